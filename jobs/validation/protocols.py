"""Pointing out diffusion scans that were not acquired like the others."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from neurocohort.jobs.validation.headers import Headers
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.diffusion.design import shells
from neurocohort.storage.errors import Note, listed


def unlike_protocols(
    participants: Participants, bvals: Mapping[str, np.ndarray], more_lengths: Mapping[str, int]
) -> Iterator[Note]:
    yield from _short_scans(participants, {who: len(bval) for who, bval in bvals.items()} | dict(more_lengths))
    yield from _other_shells(bvals.values())


def some_reversed(sources: Mapping[str, Source]) -> Iterator[Note]:
    if 0 < len(without := [who for who, source in sources.items() if "reverse" not in source.paths]) < len(sources):
        text = (
            "no `reverse`, which the others have. Their distortion stays, and can look like a difference in the brain."
        )
        yield Note(listed(without), text, "no-reverse", "warning")


def unlike_phase_encodings(headers: Mapping[str, Headers]) -> Iterator[Note]:
    """Of the scans whose distortion stays, and whose sidecars give the polarity."""
    found: dict[str, list[str]] = {}
    for subject, each in headers.items():
        if each.sidecar.phase_sign and each.sidecar.phase_axis is not None and not (each.reverse or each.corrected):
            along = each.sidecar.phase_sign * each.image.grid.affine[:3, each.sidecar.phase_axis]
            axis = np.abs(along).argmax()
            found.setdefault(("LR", "PA", "IS")[axis][:: 1 if along[axis] > 0 else -1], []).append(subject)
    if len(found) > 1:
        kinds = "; ".join(f"{name} in {listed(subjects, 3)}" for name, subjects in found.items())
        text = f"it differs ({kinds}), and the distortion with it. Let `site` tell the protocols apart."
        yield Note("phase encoding", text, "phase-encodings", "warning")


def _short_scans(participants: Participants, volumes: Mapping[str, int]) -> Iterator[Note]:
    """Name the scans with fewer volumes than is usual at their site."""
    site_of = {
        subject: "" if participants.site is None else participants.site[row]
        for row, subject in enumerate(participants.ids)
    }
    lengths: dict[str | None, Counter[int]] = {}
    for subject, count in volumes.items():
        lengths.setdefault(site_of.get(subject), Counter())[count] += 1
    for subject, count in volumes.items():
        usual = max(lengths[site_of.get(subject)].items(), key=lambda item: item[::-1])[0]
        if count < usual:
            text = f"{count} volumes where others have {usual}. The scan may have been cut short."
            yield Note(subject, text + (" It is not in this study." if subject not in site_of else ""), "short-scan")


def _other_shells(tables: Iterable[np.ndarray]) -> Iterator[Note]:
    if len(found := Counter(listed(round(b, -2) for b in shells(bval)) for bval in tables)) > 1:
        kinds = "; ".join(f"b = {values} in {count}" for values, count in found.most_common(5))
        yield Note(
            "b-values",
            f"they differ ({kinds}), and every measure with them. Let `site` tell the protocols apart.",
            "b-values",
            "warning",
        )


def unlike_harmonics(fits: Iterable[tuple[int, int]]) -> Iterator[Note]:
    if len(counts := Counter(fits)) > 1:
        found = listed(f"order {order} at b = {b} in {count}" for (b, order), count in counts.most_common())
        text = f"they differ between the scans ({found}), and `gfa` and `gn` with them. `harmonics` can set one fit."
        yield Note("harmonics", text, "harmonics", "warning")
