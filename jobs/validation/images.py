"""Finding every subject's files for an image input, and reading their headers."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from neurocohort.jobs.config.inputs import PATH_KEYS, AnyImage, MapInput, VentriclesInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.headers import Headers
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.paths import SubjectPaths
from neurocohort.jobs.validation.protocols import compare_protocols, protocols_of, short_scans
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.analyses.design.measures import tracking_of
from neurocohort.pipeline.diffusion.fibres.options import filter_volumes
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.ids import LEAVE_OUT
from neurocohort.storage.readers.images import find_image, find_scan
from neurocohort.storage.stores.keys import file_marks, key_of, versioned
from neurocohort.storage.writers.images import is_edited

# DICOM is converted on the workers. A few here show early whether a series has to be chosen, and how large it is.
_CONVERTED_TO_CHECK = 2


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
    settings, paths = study.images[name], participants.paths
    for pattern in settings.patterns.values():
        paths.check(pattern)
    unused = [key for key, value in settings.added_keys.items() if getattr(settings, key) == value]
    method = settings.model_dump(exclude={*PATH_KEYS, "aligned", "first_volume", "check_units", *unused})
    notes: list[Note] = []
    volumes, problems, converted = _volumes(settings, participants), Problems(), 0
    headers, sources, keys, absent = {}, {}, {}, {}
    owners: dict[tuple[Path, object], list[int]] = {}
    for row, subject in enumerate(participants.ids):
        with problems.gather(f"{subject}: "):
            source = Source(settings, paths.of(settings, row), volume=volumes[row])
            if source.dicom_folders:
                source = replace(source, series=paths.series(settings, row))
            if (found := find_scan(source.paths["path"])) is None:
                absent[subject] = source.paths["path"]
                continue
            owners.setdefault((Path(os.path.normpath(found)), source.series.get("path", source.volume)), []).append(row)
            files = source.files() if source.dicom_folders else None
            if not files or (converted := converted + 1) <= _CONVERTED_TO_CHECK:
                with source.converted([]) as readable:
                    _look_at_scan(study, opened := readable.open())
                # Those of DICOM come from the workers, for everyone.
                headers[subject] = opened._replace(notes=[]) if files else opened
            place = os.path.relpath(found, study.file.parent) + ("" if source.volume is None else f"#{source.volume}")
            key = key_of(name, method, place, file_marks(files or opened.files), *filter(None, [source.series]))
            sources[subject] = source
            keys[subject] = versioned(versioned(key, settings.version), settings.revision)
    if absent:
        problems.add(_absent(name, settings.patterns["path"], absent, {path for path, _ in owners}, paths))
    _reject_shared_files(owners, participants)
    notes += [
        Note(who, f"input `{name}`: {n.text}", n.code, n.level) for who, each in headers.items() for n in each.notes
    ]
    if settings.kind == "dwi":
        protocols = {
            who: {"distortion correction": "a `reverse`" if "reverse" in source.paths else "no `reverse`"}
            for who, source in sources.items()
        }
        # The gradients of DICOM are compared once all of it has been converted.
        if not converted:
            bvals = {who: opened.gradients.bval for who, opened in headers.items() if opened.gradients}
            notes += short_scans(participants, bvals, _lengths_without_image(settings.patterns["path"], absent, paths))
            for who, protocol in protocols_of(bvals, headers).items():
                protocols[who] |= protocol
        notes += compare_protocols(participants, protocols)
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
    sizes += sizes[:1] * (len(sources) - len(sizes))
    fits = {who: (each.harmonics.shell, each.harmonics.order) for who, each in headers.items() if each.harmonics}
    return OpenedInput(sources, keys, notes, problems.found, sizes, fits, aligned_grid)


def _absent(name: str, pattern: str, absent: dict[str, Path], claimed: set[Path], paths: SubjectPaths) -> str:
    spare = paths.unclaimed(pattern, claimed)
    return (
        f"Input `{name}` has no file for {len(absent)} of {len(paths.ids)} subjects: "
        f"{listed(f'{subject} ({path})' for subject, path in absent.items())}."
        + (f" Files that fit the pattern but no subject of the study: {listed(spare, 5)}." if spare else "")
        + (f" {LEAVE_OUT}" if claimed else "")
    )


def _lengths_without_image(pattern: str, absent: dict[str, Path], paths: SubjectPaths) -> dict[str, int]:
    """Count the b-values of scans that are absent, and of those of other groups, as they are the next study's."""
    others = paths.others if not pattern.replace("{id}", "").count("{") else []
    absent = absent | {
        other: paths.study.locate(pattern.replace("{id}", other))
        for other in others
        if other.replace("-", "").isalnum() and other not in paths.study.exclude
    }
    return {who: count for who, path in absent.items() if (count := count_volumes(path))}


def open_segmentations(study: Study, participants: Participants, name: str, scans: dict[str, Source]) -> OpenedInput:
    """Only some subjects need have seeds or a correction."""
    settings = study.inputs[name]
    assert isinstance(settings, VentriclesInput)
    sources, keys, problems, used = {}, {}, Problems(), set()
    for pattern in settings.patterns.values():
        participants.paths.check(pattern)
    for row, subject in enumerate(participants.ids):
        if (scan := scans.get(subject)) is None:
            continue
        with problems.gather(f"{subject}: "):
            place = partial(study.out.segmentation, subject)
            exports = {"labels": place(name), "scan": place(str(settings.scan))}
            found = {key: find_image(path) for key, path in participants.paths.of(settings, row).items()}
            paths = {key: path for key, path in found.items() if path}
            used |= set(paths)
            if isinstance(ours := exports["labels"], Path) and is_edited(ours):
                if (other := paths.get("corrected")) and not other.samefile(ours):
                    raise InputError(f"both {other} and {ours} are corrections. Move one of them away.")
                paths["corrected"] = ours
            source = Source(settings, {"path": scan.paths["path"]} | paths, exports)
            key = key_of(name, settings.scan, settings.use_template, list(source.paths), file_marks(source.files()))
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
    if not (isinstance(settings, MapInput) and (column := settings.volume)):
        return [None] * len(participants.ids)
    first = settings.first_volume or 0
    numbers = replace(participants.table, codes=frozenset()).numbers(column) - first
    if wrong := [name for name, n in zip(participants.ids, numbers, strict=True) if not (n >= 0 and n.is_integer())]:
        raise InputError(f"`{column}` has to be a volume's number, from {first}, but is not for {listed(wrong)}.")
    if settings.first_volume is None and not participants.whole.among(column, ["0"]).any():
        raise InputError(
            f"no row has 0 in `{column}`, so it may count from 0 or from 1, and the wrong guess would give everyone "
            "another subject's map. Set the input's `first_volume: 0` or `first_volume: 1`."
        )
    return list(map(int, numbers))


def _reject_shared_files(owners: dict[tuple[Path, object], list[int]], participants: Participants) -> None:
    problems = Problems()
    for (path, _), rows in owners.items():
        if len(rows) > 1:
            who = listed(f"{participants.ids[row]} (line {participants.table.lines[row]})" for row in rows)
            problems.add(f"{path} is listed for {who}. One scan can only count once.")
    problems.raise_any()
