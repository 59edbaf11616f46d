"""Looking a study over before any work: every problem at once, from tables and headers alone."""

import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from neurocohort.jobs.config.inputs import PATH_KEYS, AnyImage, LandmarksInput, TableInput, VentriclesInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.feature_leaks import refuse_labels_as_features, suspect_features
from neurocohort.jobs.validation.participants import Participants, read_participants
from neurocohort.jobs.validation.paths import check_pattern, fill_pattern, unclaimed_files
from neurocohort.jobs.validation.protocols import other_shells, short_scans, unlike_harmonics
from neurocohort.jobs.validation.sources import Headers, Source
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.feature_tables import FeatureTable, read_features
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.images import find_image, open_map
from neurocohort.storage.readers.landmarks import Landmarks, read_landmarks
from neurocohort.storage.stores.keys import file_marks, key_of
from neurocohort.storage.writers.images import is_edited

FIX_OR_EXCLUDE = "Mend these subjects' files, or list the subjects under `exclude`."

_SAMPLED = 20


@dataclass
class ValidatedStudy:
    study: Study
    roster: Participants
    sources: dict[str, dict[str, Source]] = field(default_factory=dict)  # by subject, then input
    keys: dict[str, list[str]] = field(default_factory=dict)  # by subject: one for each of its sources
    sizes: dict[str, list[tuple[Grid, int]]] = field(default_factory=dict)  # by input: each image's grid and volumes
    scan_keys: dict[str, str] = field(default_factory=dict)  # by subject, after ingest: stands for its DWI
    quality: dict[str, dict[str, float]] = field(default_factory=dict)  # by subject, as the stages measure it
    prepared: Counter[str] = field(default_factory=Counter)  # how many subjects went through each step
    harmonics: dict[str, tuple[int, int]] = field(default_factory=dict)  # by subject: the shell and the order
    tables: dict[str, FeatureTable] = field(default_factory=dict)
    landmarks: dict[str, Landmarks] = field(default_factory=dict)
    aligned_grid: Grid | None = None
    notes: list[Note] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of single subjects, who are not in ``sources``

    def sample_of_files(self) -> list[Path]:
        """Give files from all over the table, enough to tell whether another machine sees the inputs."""
        subjects = list(self.sources.values())
        chosen = [*subjects[:: 1 + len(subjects) // _SAMPLED], *subjects[-1:]]
        return [file for sources in chosen for source in sources.values() for file in source.open().files]

    def raise_failures(self, *more: str) -> None:
        if self.failures or more:
            raise InputError(*self.failures, *more, FIX_OR_EXCLUDE)


def validate_study(study: Study) -> ValidatedStudy:
    """Raise the problems of the study as a whole. Those of single subjects need not stop the others' work."""
    problems = Problems()
    roster = read_participants(study, problems)
    roster_is_sound = not problems.found
    survey = validate_inputs(study, roster, problems)
    with problems.gather(f"{study.file}: "):
        study.out.check_is_ours()
    for key, path in (("space.template", study.space.template), ("mask.path", study.mask and study.mask.path)):
        if path and path != "study":
            with problems.gather(f"{study.file}: `{key}`: "):
                image = open_map(study.locate(path))
                image.check_length()
                survey.notes += image.notes
    with problems.gather(f"{study.file}: `atlas`: "):
        survey.notes += atlas.notes if (atlas := study.read_atlas()) else []
    for name, analysis in study.analyses.items() if roster_is_sound else ():
        with problems.gather(f"{study.file}: analysis `{name}`: "):
            survey.notes += [
                Note(f"analysis `{name}`", text, "design", "warning") for text in analysis.check(study, survey.roster)
            ]
    if study.aligned_measures and study.registered_by:
        text = "registered measures are put on the aligned maps' grid, which has to be in the template's space."
        survey.notes.append(Note(str(study.file), text, "mixed-spaces"))
    if problems.found:
        raise InputError(*problems.found, *survey.failures)
    return survey


def validate_inputs(
    study: Study, roster: Participants, problems: Problems, aligned_grid: Grid | None = None
) -> ValidatedStudy:
    survey = ValidatedStudy(study, roster, aligned_grid=aligned_grid, notes=[*study.notes, *roster.notes])
    survey.sources = {subject: {} for subject in roster.ids} if study.images else {}
    survey.keys = {subject: [] for subject in survey.sources}
    failed: set[str] = set()
    for name, image in study.images.items():
        with problems.gather(f"{study.file}: input `{name}`: "):
            if isinstance(image, VentriclesInput):
                failed |= _open_segmentations(survey, name, image)
                continue
            headers = _open_input(survey, name)
            survey.notes += other_shells(each.gradients.bval for each in headers.values() if each.gradients)
            if name in study.aligned_measures:
                headers = _on_one_grid(survey, headers)
            survey.sizes[name] = [(each.image.grid, each.image.volumes) for each in headers.values()]
            failed |= set(roster.ids) - headers.keys()
    survey.notes += unlike_harmonics(survey.harmonics.values())
    survey.sources = {subject: sources for subject, sources in survey.sources.items() if subject not in failed}
    for name, entry in study.inputs.items():
        if isinstance(entry, TableInput):
            with problems.gather():
                path = study.locate(entry.path)
                table = read_features(path, id_column=study.id, subjects=roster.ids, others=roster.left_out)
                refuse_labels_as_features(study, path, table)
                survey.tables[name] = table
                survey.notes += [*table.notes, *suspect_features(roster, path, table)]
        elif isinstance(entry, LandmarksInput):
            with problems.gather():
                path = study.locate(entry.path)
                found = read_landmarks(path, id_column=study.id, subjects=roster.ids, others=roster.left_out)
                survey.landmarks[name] = found
                survey.notes += found.notes
    return survey


def _open_input(survey: ValidatedStudy, name: str) -> dict[str, Headers]:
    study, roster = survey.study, survey.roster
    settings = study.images[name]
    patterns = settings.patterns
    for pattern in patterns.values():
        check_pattern(pattern, roster)
    unset = [key for key in ("harmonics", "volume") if not getattr(settings, key, None)]
    method, volumes = settings.model_dump(exclude={*PATH_KEYS, "aligned", *unset}), _volumes(settings, roster)
    headers, absent, problems = {}, {}, Problems()
    owners: dict[tuple[Path, int | None], list[int]] = {}
    for row, subject in enumerate(roster.ids):
        with problems.gather(f"{subject}: "):
            paths = {key: fill_pattern(text, study, roster, row) for key, text in patterns.items()}
            source = Source(settings, paths, volume=volumes[row])
            if (found := find_image(source.paths["path"])) is None:
                absent[subject] = source.paths["path"]
                continue
            owners.setdefault((Path(os.path.normpath(found)), source.volume), []).append(row)
            opened = source.open()
            _look_at_scan(survey, subject, opened)
            headers[subject] = opened
            survey.sources[subject][name] = source
            place = os.path.relpath(found, study.file.parent) + (
                f"#{source.volume}" if source.volume is not None else ""
            )
            survey.keys[subject].append(key_of(name, method, place, file_marks(opened.files)))
            survey.notes += [Note(subject, f"input `{name}`: {note.text}", *note[2:]) for note in opened.notes]
    if absent:
        spare = unclaimed_files(patterns["path"], study, {path for path, _ in owners})
        problems.add(
            f"Input `{name}` has no file for {len(absent)} of {len(roster.ids)} subjects: "
            f"{listed(f'{subject} ({path})' for subject, path in absent.items())}."
            + (f" Files that fit the pattern but no subject of the study: {listed(spare, 5)}." if spare else "")
            + (" A path takes {id} or {column}, not wildcards." if "*" in patterns["path"] else "")
        )
    survey.failures += problems.found
    _refuse_shared_files(owners, roster)
    if settings.kind == "dwi":
        lengths = {subject: opened.image.volumes for subject, opened in headers.items()}
        # Those of other groups too, as they are the next study's.
        others = roster.left_out if not patterns["path"].replace("{id}", "").count("{") else []
        absent |= {
            name: study.locate(patterns["path"].replace("{id}", name))
            for name in others
            if name.replace("-", "").isalnum() and name not in study.exclude
        }
        survey.notes += short_scans(
            roster, lengths | {name: n for name, path in absent.items() if (n := count_volumes(path))}
        )
    return headers


def _volumes(settings: AnyImage, roster: Participants) -> list[int | None]:
    if not (column := getattr(settings, "volume", None)):
        return [None] * len(roster.ids)
    numbers = roster.table.numbers(column)
    if wrong := [
        name for name, number in zip(roster.ids, numbers, strict=True) if not (number >= 0 and number.is_integer())
    ]:
        raise InputError(f"`{column}` has to be a volume's number, from 0, but is not for {listed(wrong)}.")
    return list(map(int, numbers))


def _open_segmentations(survey: ValidatedStudy, name: str, settings: VentriclesInput) -> set[str]:
    """Only some subjects need have seeds or a correction. Give those whose files are at fault."""
    study, roster, problems, failed, used = survey.study, survey.roster, Problems(), set(survey.roster.ids), set()
    for pattern in settings.patterns.values():
        check_pattern(pattern, roster)
    for row, subject in enumerate(roster.ids):
        if (scan := survey.sources[subject].get(str(settings.scan))) is None:
            continue
        with problems.gather(f"{subject}: "):
            exports = {
                "labels": study.out.segmentation(subject, name),
                "scan": study.out.segmentation(subject, str(settings.scan)),
            }
            paths = {key: find_image(fill_pattern(text, study, roster, row)) for key, text in settings.patterns.items()}
            used |= {key for key, path in paths.items() if path}
            if isinstance(ours := exports["labels"], Path) and is_edited(ours):
                if (other := paths.get("corrected")) and not other.samefile(ours):
                    raise InputError(f"both {other} and {ours} are corrections. Move one of them away.")
                paths["corrected"] = ours
            source = Source(
                settings, {"path": scan.paths["path"]} | {k: path for k, path in paths.items() if path}, exports
            )
            marks = file_marks(source.open().files)
            survey.sources[subject][name] = source
            survey.keys[subject].append(key_of(name, settings.scan, settings.use_template, list(source.paths), marks))
            failed.remove(subject)
    for key in settings.patterns.keys() - used:
        survey.notes.append(Note(f"input `{name}`", f"no subject has a file under `{key}`.", "unused-key"))
    survey.failures += problems.found
    return failed


def _look_at_scan(survey: ValidatedStudy, subject: str, opened: Headers) -> None:
    study, gradients = survey.study, opened.gradients
    if not (study.scan and gradients):
        return
    for name, analysis in study.analyses.items():
        try:
            analysis.check_scan(study, study.scan, gradients.bval, gradients.bvec)
        except DataError as error:
            raise InputError(f"{opened.image.path} {error} See the `measures` of analysis `{name}`.") from None
    if opened.harmonics:
        survey.harmonics[subject] = opened.harmonics.shell, opened.harmonics.order


def _refuse_shared_files(owners: dict[tuple[Path, int | None], list[int]], roster: Participants) -> None:
    problems = Problems()
    for (path, _), rows in owners.items():
        if len(rows) > 1:
            who = listed(f"{roster.ids[row]} (line {roster.table.lines[row]})" for row in rows)
            problems.add(f"{path} is listed for {who}. One scan can only count once.")
    problems.raise_any()


def _on_one_grid(survey: ValidatedStudy, headers: dict[str, Headers]) -> dict[str, Headers]:
    """Keep the maps that hold the voxels of the most common grid."""
    if survey.aligned_grid is None and headers:
        grids = [opened.image.grid for opened in headers.values()]
        names = [(grid.shape, (grid.affine.round(2) + 0.0).tobytes()) for grid in grids]
        survey.aligned_grid = grids[names.index(Counter(names).most_common(1)[0][0])]
    kept = {}
    for subject, opened in headers.items():
        grid, common = opened.image.grid, survey.aligned_grid
        assert common is not None
        if not grid.equals(common):
            if not grid.holds_same_voxels(common):
                survey.failures.append(
                    f"{subject}: {opened.image.path} has {grid.describe()}, but the aligned maps' grid has "
                    f"{common.describe()}. Resample it, or take `aligned` off to have the maps registered."
                )
                continue
            survey.notes.append(
                Note(subject, "an aligned map has its axes in another order, and is reordered.", "reordered")
            )
        kept[subject] = opened
    return kept
