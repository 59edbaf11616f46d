"""Looking a whole study over, and what the stages get of that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neurocohort.jobs.config.inputs import LandmarksInput, TableInput, VentriclesInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.features import read_table_input
from neurocohort.jobs.validation.images import OpenedInput, open_input, open_segmentations
from neurocohort.jobs.validation.independence import check_measures_of_scans
from neurocohort.jobs.validation.missing_codes import reject_codes_in_landmarks, reject_unknown_columns
from neurocohort.jobs.validation.participants import Participants, read_participants
from neurocohort.jobs.validation.selection import Selection, compared_labels, select_subjects
from neurocohort.jobs.validation.sources import Source
from neurocohort.jobs.validation.space import check_space
from neurocohort.pipeline.analyses.design.feasibility import check_subjects
from neurocohort.pipeline.analyses.design.independence import landmark_distances, sampled_columns
from neurocohort.pipeline.analyses.design.measures import check_measures
from neurocohort.pipeline.analyses.options.base import Comparison, Options
from neurocohort.pipeline.errors import CohortError
from neurocohort.storage.errors import InputError, Note, Problems
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.feature_tables import FeatureTable
from neurocohort.storage.readers.landmarks import Landmarks, read_landmarks
from neurocohort.storage.stores.variables import MOTION

FIX_OR_EXCLUDE = "Fix these subjects' files, or list the subjects under `exclude`."

_SAMPLED = 20


@dataclass(frozen=True)
class ValidatedStudy:
    study: Study
    participants: Participants
    images: dict[str, OpenedInput]
    tables: dict[str, FeatureTable]
    landmarks: dict[str, Landmarks]
    aligned_grid: Grid | None
    notes: tuple[Note, ...]

    @cached_property
    def sources(self) -> dict[str, dict[str, Source]]:
        """By subject, then input. It lacks the subjects who have one of the ``failures``."""
        images = self.images
        sound = [
            who for who in self.participants.ids if images and all(who in each.sources for each in images.values())
        ]
        return {subject: {name: each.sources[subject] for name, each in images.items()} for subject in sound}

    @cached_property
    def selections(self) -> dict[str, Selection]:
        """Each analysis's subjects."""
        return {name: select_subjects(self.participants, each) for name, each in self.study.analyses.items()}

    @property
    def failures(self) -> list[str]:
        return [problem for each in self.images.values() for problem in each.failures]

    def options_so_far(self, name: str) -> Options:
        """Give an analysis's options, without adjusting for the motion while that is still to be measured."""
        options = self.study.analyses[name]
        if self.participants.lacks_motion and isinstance(options, Comparison) and options.adjust:
            return options.model_copy(update={"adjust": [each for each in options.adjust if each != MOTION]})
        return options

    def keys_of(self, subject: str) -> list[str]:
        return [each.keys[subject] for each in self.images.values()]

    def sample_of_files(self) -> list[Path]:
        """Give files from all over the table, enough to tell whether another machine sees the inputs."""
        subjects = list(self.sources.values())
        chosen = [*subjects[:: 1 + len(subjects) // _SAMPLED], *subjects[-1:]]
        return [file for sources in chosen for source in sources.values() for file in source.files()[:_SAMPLED]]

    def raise_failures(self, *more: str) -> None:
        if self.failures or more:
            raise InputError(*self.failures, *more, FIX_OR_EXCLUDE)


def validate_study(study: Study) -> ValidatedStudy:
    """Raise the problems of the study as a whole. Those of single subjects need not stop the others' work."""
    problems = Problems()
    participants = read_participants(study, problems)
    table_is_sound = not problems.found
    validated = validate_inputs(study, participants, problems)
    notes = list(validated.notes)
    if len(validated.tables) == sum(isinstance(entry, TableInput) for entry in study.inputs.values()):
        columns = [*participants.whole.header, *(name for table in validated.tables.values() for name in table.columns)]
        with problems.gather():
            reject_unknown_columns(str(study.file), study.missing, [*columns, *("xyz" if validated.landmarks else ())])
    notes += check_space(study, validated.aligned_grid, problems)
    feasible = []
    for name in study.analyses if table_is_sound else ():
        with problems.gather(f"{study.file}: analysis `{name}`: "):
            notes += _check(name, validated)
            feasible.append(name)
    with problems.gather():
        _check_independence(feasible, validated)
    if study.aligned_measures and study.registered_by:
        text = "registered measures are put on the aligned maps' grid, which has to be in the template's space."
        notes.append(Note(str(study.file), text, "mixed-spaces"))
    if problems.found:
        raise InputError(*problems.found, *validated.failures)
    return replace(validated, notes=tuple(notes))


def _check(name: str, validated: ValidatedStudy) -> list[Note]:
    study, participants, options = validated.study, validated.participants, validated.options_so_far(name)
    try:
        check_measures(options, study.contents)
        _, labels, notes = select_subjects(participants, options)
        warnings = check_subjects(options, labels, participants.ids, study.seed)
        return [*notes, *(Note(f"analysis `{name}`", text, "design", "warning") for text in warnings)]
    except CohortError as error:
        raise InputError(*error.args) from None


def _check_independence(analyses: list[str], validated: ValidatedStudy) -> None:
    """Look for copies, repeat scans and relatives in the tables and landmarks of these analyses."""
    study, participants = validated.study, validated.participants

    def read(name: str) -> np.ndarray:
        if name in validated.tables:
            return sampled_columns(validated.tables[name].values)
        return landmark_distances(validated.landmarks[name].points)

    selections = {name: select_subjects(participants, study.analyses[name]) for name in analyses}
    check_measures_of_scans(participants, validated.tables, selections, [*validated.tables, *validated.landmarks], read)


def validate_inputs(
    study: Study,
    participants: Participants,
    problems: Problems,
    grid: Grid | None = None,
    features: Mapping[str, list[str]] | None = None,
) -> ValidatedStudy:
    """Aligned maps have to lie on ``grid``, or else on their most common one. A saved model gives its ``features``."""
    images, tables, landmarks = dict[str, OpenedInput](), {}, {}
    notes, ids, others = [*study.notes, *participants.notes], participants.ids, participants.paths.others
    for name, image in study.images.items():
        with problems.gather(f"{study.file}: input `{name}`: "):
            if not isinstance(image, VentriclesInput):
                images[name] = open_input(study, participants, name, grid)
                grid = images[name].grid
            elif image.scan in images:
                images[name] = open_segmentations(study, participants, name, images[image.scan].sources)
    notes += [note for each in images.values() for note in each.notes]
    for name, entry in study.inputs.items():
        with problems.gather():
            if isinstance(entry, TableInput) and (features is None or name in features):
                labels = compared_labels(participants)
                tables[name] = read_table_input(participants.paths, name, labels, (features or {}).get(name))
                notes += tables[name].notes
            elif isinstance(entry, LandmarksInput):
                landmarks[name] = read_landmarks(
                    study.locate(entry.path),
                    id_column=study.id,
                    subjects=ids,
                    others=others,
                    forgotten=participants.paths.forgotten,
                    missing=study.missing,
                )
                notes += landmarks[name].notes
                reject_codes_in_landmarks(study.locate(entry.path), landmarks[name], ids)
    return ValidatedStudy(study, participants, images, tables, landmarks, grid, tuple(notes))
