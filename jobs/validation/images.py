"""Finding every subject's files for an image input, and reading their headers."""

import os
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from neurocohort.jobs.config.inputs import PATH_KEYS, AnyImage, VentriclesInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.paths import check_pattern, fill_pattern, unclaimed_files
from neurocohort.jobs.validation.protocols import other_shells, short_scans, unlike_harmonics
from neurocohort.jobs.validation.sources import Headers, Source
from neurocohort.pipeline.analyses.design.measures import tracking_of
from neurocohort.pipeline.diffusion.fibres.options import filter_volumes
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.images import find_image
from neurocohort.storage.stores.keys import file_marks, key_of, versioned
from neurocohort.storage.writers.images import is_edited


@dataclass(frozen=True)
class OpenedInput:
    """Each mapping is by subject, and holds those whose files are sound."""

    sources: dict[str, Source]
    keys: dict[str, str]  # stand for the files and how they are preprocessed
    notes: list[Note]
    failures: list[str]
    sizes: list[tuple[Grid, int]] = field(default_factory=list)  # each image's grid and volumes
    harmonics: dict[str, tuple[int, int]] = field(default_factory=dict)  # the shell and the order
    grid: Grid | None = None  # of aligned maps


def open_input(study: Study, participants: Participants, name: str, aligned_grid: Grid | None) -> OpenedInput:
    settings = study.images[name]
    patterns = settings.patterns
    for pattern in patterns.values():
        check_pattern(pattern, participants)
    unused = [key for key, value in settings.added_keys.items() if getattr(settings, key) == value]
    method, volumes = settings.model_dump(exclude={*PATH_KEYS, "aligned", *unused}), _volumes(settings, participants)
    headers, sources, keys, absent, problems = {}, {}, {}, {}, Problems()
    owners: dict[tuple[Path, int | None], list[int]] = {}
    for row, subject in enumerate(participants.ids):
        with problems.gather(f"{subject}: "):
            paths = {key: fill_pattern(text, study, participants, row) for key, text in patterns.items()}
            source = Source(settings, paths, volume=volumes[row])
            if (found := find_image(source.paths["path"])) is None:
                absent[subject] = source.paths["path"]
                continue
            owners.setdefault((Path(os.path.normpath(found)), source.volume), []).append(row)
            _look_at_scan(study, opened := source.open())
            headers[subject], sources[subject] = opened, source
            place = os.path.relpath(found, study.file.parent) + ("" if source.volume is None else f"#{source.volume}")
            keys[subject] = versioned(key_of(name, method, place, file_marks(opened.files)), settings.version)
    if absent:
        spare = unclaimed_files(patterns["path"], study, {path for path, _ in owners})
        problems.add(
            f"Input `{name}` has no file for {len(absent)} of {len(participants.ids)} subjects: "
            f"{listed(f'{subject} ({path})' for subject, path in absent.items())}."
            + (f" Files that fit the pattern but no subject of the study: {listed(spare, 5)}." if spare else "")
            + (" A path takes {id} or {column}, not wildcards." if "*" in patterns["path"] else "")
        )
    _refuse_shared_files(owners, participants)
    notes = [Note(who, f"input `{name}`: {n.text}", n.code) for who, each in headers.items() for n in each.notes]
    if settings.kind == "dwi":
        # Those of other groups too, as they are the next study's.
        others = participants.left_out if not patterns["path"].replace("{id}", "").count("{") else []
        absent |= {
            other: study.locate(patterns["path"].replace("{id}", other))
            for other in others
            if other.replace("-", "").isalnum() and other not in study.exclude
        }
        lengths = {subject: opened.image.volumes for subject, opened in headers.items()}
        notes += short_scans(
            participants, lengths | {who: n for who, path in absent.items() if (n := count_volumes(path))}
        )
        notes += other_shells(each.gradients.bval for each in headers.values() if each.gradients)
    if name in study.aligned_measures and headers:
        aligned_grid = aligned_grid or _most_common([each.image.grid for each in headers.values()])
        for subject, (image, *_) in headers.items():
            if image.grid.equals(aligned_grid):
                continue
            if image.grid.holds_same_voxels(aligned_grid):
                notes.append(Note(subject, "an aligned map has its axes in another order, and is reordered.", "axes"))
                continue
            del sources[subject]
            problems.add(
                f"{subject}: {image.path} has {image.grid.describe()}, but the aligned maps' grid has "
                f"{aligned_grid.describe()}. Resample it, or take `aligned` off to have the maps registered."
            )
    sizes = [(each.image.grid, each.volumes) for each in headers.values()]
    fits = {who: (each.harmonics.shell, each.harmonics.order) for who, each in headers.items() if each.harmonics}
    return OpenedInput(
        sources, keys, [*notes, *unlike_harmonics(fits.values())], problems.found, sizes, fits, aligned_grid
    )


def open_segmentations(study: Study, participants: Participants, name: str, scans: dict[str, Source]) -> OpenedInput:
    """Only some subjects need have seeds or a correction."""
    settings = study.inputs[name]
    assert isinstance(settings, VentriclesInput)
    sources, keys, problems, used = {}, {}, Problems(), set()
    for pattern in settings.patterns.values():
        check_pattern(pattern, participants)
    for row, subject in enumerate(participants.ids):
        if (scan := scans.get(subject)) is None:
            continue
        with problems.gather(f"{subject}: "):
            place = partial(study.out.segmentation, subject)
            exports = {"labels": place(name), "scan": place(str(settings.scan))}
            found = {
                k: find_image(fill_pattern(text, study, participants, row)) for k, text in settings.patterns.items()
            }
            paths = {key: path for key, path in found.items() if path}
            used |= set(paths)
            if isinstance(ours := exports["labels"], Path) and is_edited(ours):
                if (other := paths.get("corrected")) and not other.samefile(ours):
                    raise InputError(f"both {other} and {ours} are corrections. Move one of them away.")
                paths["corrected"] = ours
            source = Source(settings, {"path": scan.paths["path"]} | paths, exports)
            key = key_of(
                name, settings.scan, settings.use_template, list(source.paths), file_marks(source.open().files)
            )
            sources[subject], keys[subject] = source, versioned(key, settings.version)
    unused = sorted(settings.patterns.keys() - used)
    notes = [Note(f"input `{name}`", f"no subject has a file under `{key}`.", "unused-key") for key in unused]
    return OpenedInput(sources, keys, notes, problems.found)


def _look_at_scan(study: Study, opened: Headers) -> None:
    for name, options in study.analyses.items():
        try:
            if study.scan and opened.gradients and (tracking := tracking_of(options, study.contents)):
                filter_volumes(*opened.gradients[:2], full=tracking.full, max_b=study.scan.max_b)
        except DataError as error:
            raise InputError(f"{opened.image.path} {error} See the `measures` of analysis `{name}`.") from None


def _most_common(grids: list[Grid]) -> Grid:
    names = [(grid.shape, (grid.affine.round(2) + 0.0).tobytes()) for grid in grids]
    return grids[names.index(Counter(names).most_common(1)[0][0])]


def _volumes(settings: AnyImage, participants: Participants) -> list[int | None]:
    if not (column := getattr(settings, "volume", None)):
        return [None] * len(participants.ids)
    numbers = participants.table.numbers(column)
    if wrong := [
        name
        for name, number in zip(participants.ids, numbers, strict=True)
        if not (number >= 0 and number.is_integer())
    ]:
        raise InputError(f"`{column}` has to be a volume's number, from 0, but is not for {listed(wrong)}.")
    return list(map(int, numbers))


def _refuse_shared_files(owners: dict[tuple[Path, int | None], list[int]], participants: Participants) -> None:
    problems = Problems()
    for (path, _), rows in owners.items():
        if len(rows) > 1:
            who = listed(f"{participants.ids[row]} (line {participants.table.lines[row]})" for row in rows)
            problems.add(f"{path} is listed for {who}. One scan can only count once.")
    problems.raise_any()
