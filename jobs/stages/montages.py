"""The images of the quality stage: a montage file for each scan that was processed, and small pictures of the worst."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.jobs.stages.s3_register import Registered
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.storage.places import names_in, write_file
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.output import SUBJECT_FILES, Output

VERSION = 1
_PICTURES, _PICTURE_PIXELS = 48, 72
_BY_VOLUME = "volume_displacement", "volume_dropout"


def montage_keys(subjects: Preprocessed, registered: Registered) -> dict[str, str]:
    """Aligned maps and tables went through no step that a montage could show."""
    if not (subjects.validated.study.scan or registered.transforms):
        return {}
    return {
        who: versioned(key_of(own, subjects.scan_keys[who], registered.transforms.get(who, {}).get("key")), VERSION)
        for who, own in subjects.digests.items()
    }


def stale_montages(keys: Mapping[str, str], earlier: xr.Dataset, out: Output) -> set[str]:
    drawn = earlier["montage_key"].to_series().to_dict() if "montage_key" in earlier else {}
    files = set(names_in(out.montages)) if keys else set()
    return {who for who, key in keys.items() if drawn.get(who) != key or out.montage(who).name not in files}


def remove_other_montages(subjects: Collection[str], out: Output) -> None:
    """Remove the montages of everyone but these subjects."""
    names = {out.montage(subject).name for subject in subjects}
    if others := [out.montages / name for name in names_in(out.montages) if name not in names]:
        out.ledger(SUBJECT_FILES).remove(others)


def with_images(
    quality: xr.Dataset,
    keys: Mapping[str, str],
    stale: Collection[str],
    validated: ValidatedStudy,
    registered: Registered,
    workers: Workers,
) -> xr.Dataset:
    """Draw the ``stale`` montages, and add what the store holds of the images. The subjects come worst first."""
    study, ids, shown = validated.study, quality["subject"].values.tolist(), quality.attrs["settings"]["shown"]
    measure = study.registered_by if registered.transforms else None
    wanted = {
        who: (study.out, who, shown if rank < _PICTURES else None, who in stale, measure)
        for rank, who in enumerate(ids if keys else ids[:_PICTURES])
    }
    with study.out.ledger(SUBJECT_FILES).writing([study.out.montage(subject) for subject in stale]):
        found, failures = for_subjects(workers, "QC montages", _draw, wanted)
    validated.raise_failures(*failures)
    pictures, *by_volume = zip(*found.values(), strict=True)
    quality = quality.assign(picture=(("shown", "row", "column"), np.array(pictures[:_PICTURES])))
    longest = max(len(row) for rows in by_volume for row in rows)
    for name, rows in zip(_BY_VOLUME, by_volume, strict=True):
        if any(map(len, rows)):
            padded = [np.r_[row, np.full(longest - len(row), np.nan)] for row in rows]
            quality[name] = ("subject", "volume"), np.array(padded, dtype=np.float32)
    return quality.assign(montage_key=("subject", [keys[who] for who in ids])) if keys else quality


def _draw(
    out: Output, subject: str, pictured: str | None, is_stale: bool, registered_by: str | None
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    from neurocohort.jobs.stages.subject import montage

    picture, by_volume = None, montage.read_by_volume(out.subject(subject))
    if is_stale:
        write_file(out.montage(subject), montage.montage(out, subject, registered_by, by_volume))
    if pictured:
        volume = montage.read_shown(out.subject(subject), pictured)
        picture = (255 * montage.grey(volume, montage.planes_through(volume, _PICTURE_PIXELS))).astype(np.uint8)
    return picture, *by_volume
