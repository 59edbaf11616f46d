"""Looking over the people that a saved model is to score: their files, sites and covariates."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurocohort.jobs.analyses.model_paths import AbsolutePaths
from neurocohort.jobs.analyses.new_outcomes import Outcome, read_outcome
from neurocohort.jobs.analyses.new_scans import Reading
from neurocohort.jobs.analyses.new_sites import check_new_sites
from neurocohort.jobs.analyses.new_values import reject_impossible_covariates
from neurocohort.jobs.analyses.trained import Trained
from neurocohort.jobs.config.inputs import PATH_KEYS, numbered
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.participants import read_participants
from neurocohort.jobs.validation.paths import SubjectPaths
from neurocohort.jobs.validation.study import ValidatedStudy, validate_inputs
from neurocohort.pipeline.analyses.options.base import GROUP
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.terms import SITE
from neurocohort.storage.errors import InputError, Note, Problems, listed, nearest_hint
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.cells import same_level
from neurocohort.storage.readers.images import find_scan
from neurocohort.storage.readers.tables import read_table
from neurocohort.storage.stores.variables import MOTION


class NewSubjects(NamedTuple):
    validated: ValidatedStudy
    site: np.ndarray  # codes into the model's sites, then into new ones
    columns: dict[str, np.ndarray]  # the site and covariates, spelled as the model does; but for measured motion
    tables: dict[str, np.ndarray]  # in the order of the model's features
    outcome: Outcome
    notes: list[Note]

    def confounds(self, model: Trained, readings: Mapping[str, Reading]) -> Confounds:
        columns, participants = self.columns, self.validated.participants
        if participants.lacks_motion:
            quality = {subject: each.quality for subject, each in readings.items()}
            columns = columns | participants.with_motion(quality, [MOTION]).covariates
        return Confounds.encode(columns, len(self.site), model.terms)


class Assessment(NamedTuple):
    model: Trained
    people: NewSubjects
    readings: dict[str, Reading]  # of those who have scans
    score: np.ndarray  # of a regression, the prediction on the scale that was fitted
    scale: float  # the model's calibration is for scores over this
    distance: np.ndarray  # above 1 is out of distribution
    unscanned: np.ndarray | float = 0  # the proportion of the model's voxels that lie beyond the field of view
    unscanned_weight: np.ndarray | float = 0  # and that of the model's squared weights

    def probability(self, prevalence: float) -> np.ndarray:
        assert self.model.calibration
        return self.model.calibration.probability(self.score / self.scale, prevalence)


def validate_new_subjects(
    model: Trained,
    table_path: Path,
    inputs: Mapping[str, str],
    *,
    absolute: AbsolutePaths,
    centre: bool,
    outcome: Mapping[str, Any],
    grid: Grid | None = None,
    feature_names: Mapping[str, list[str]] | None = None,
) -> NewSubjects:
    """Aligned maps have to lie on ``grid``, and tables to have these features."""
    problems = Problems()
    # Only a segmentation of the ventricles is written there.
    places = {"participants": str(table_path), "output": str(table_path.with_name(f"{table_path.stem}_out"))}
    settings: dict[str, Any] = copy.deepcopy(model.study) | places
    for name, entry in settings["inputs"].items():
        entry |= absolute.inputs.get(name, {})
    study = Study.from_settings(settings, table_path)
    _check_versions(model, study, in_common_space=grid is not None)
    whole = read_table(table_path, id_column=study.id)
    paths = SubjectPaths(study, whole, frozenset(whole.column(study.id)))
    _point_inputs(settings["inputs"], inputs, absolute.participants_folder or model.participants_folder, paths)
    study = Study.from_settings(settings, table_path)
    numeric = {name: not isinstance(each, list) for name, each in model.terms.items()}
    participants = read_participants(study, problems, numeric=numeric, whole=whole)
    problems.raise_any()
    with problems.gather():
        reject_impossible_covariates(model, participants)
    validated = validate_inputs(study, participants, problems, grid, feature_names or {})

    columns, notes = dict(participants.covariates), list(validated.notes)
    calibrates = centre and bool(model.confound_weights)
    outcome = {**outcome, "never_negative": model.outcome.get("target") in model.never_negative_columns}
    known = read_outcome(participants, outcome, notes, needs_groups=GROUP in model.terms, needs_target=calibrates)
    if GROUP in model.terms:
        if known.group is None or (known.group == "").any():
            raise InputError(f"{table_path}: the model is adjusted for the group, so everyone has to be in one.")
        columns[GROUP] = known.group
    site = np.zeros(len(participants.ids), dtype=int)
    if participants.site is not None:
        columns[SITE], new = _respelled(participants.site, model.sites)
        site = np.array([[*model.sites, *new].index(name) for name in columns[SITE]])
        with problems.gather():
            notes += check_new_sites(model, new, columns[SITE], known, centre=centre)
    for name, levels in model.terms.items():
        if isinstance(levels, list) and name != SITE:
            columns[name], new = _respelled(columns[name], levels)
            if new:
                problems.add(f"{table_path}: `{name}` is {listed(new)}, but the model has only seen {listed(levels)}.")
    tables = {name: table.values for name, table in validated.tables.items()}
    if problems.found or validated.failures:
        hint = "Paths start from the participants table's folder; --input NAME=PATTERN gives others."
        raise InputError(*problems.found, *validated.failures, *([hint] if validated.failures else []))
    return NewSubjects(validated, site, columns, tables, known, notes)


def _check_versions(model: Trained, study: Study, *, in_common_space: bool) -> None:
    """Reject a model whose training scans were treated in a way that new scans no longer can be."""
    changed = [
        f"the preprocessing of input `{name}`"
        for name, entry in study.images.items()
        if entry.version != model.preprocessing_versions.get(name, 1)
    ]
    if in_common_space and study.registered_by and study.space.version != model.registration_version:
        changed.append(f"`registration: {study.space.registration}`")
    if changed:
        raise InputError(
            f"Since this model was trained, {listed(changed)} has been corrected, so new scans would not match its "
            "training scans. Run the model's study again."
        )


def _point_inputs(saved: dict[str, Any], given: Mapping[str, str], folder: str, paths: SubjectPaths) -> None:
    """Put in the user's patterns, and move the others from the training table's folder to that of the new one."""

    def moved(pattern: str) -> str:
        shorter = pattern.removeprefix(folder + "/") if folder else pattern
        return shorter if shorter != pattern and find_scan(paths.fill(shorter, 0)) else pattern

    for entry in saved.values():
        for key in entry.keys() & PATH_KEYS:
            entry[key] = (
                list(map(moved, entry[key])) if isinstance(entry[key], list) else entry[key] and moved(entry[key])
            )
    for setting, pattern in given.items():
        name, key = (setting, "path") if setting in saved else setting.rpartition(".")[::2]
        entry, path = saved.get(name, {}), str(Path.cwd() / os.path.expanduser(pattern))  # noqa: PTH111
        lists = {
            numbered(k, n): (each, n)
            for k, each in entry.items()
            if k in PATH_KEYS and isinstance(each, list)
            for n in range(len(each))
        }
        if key in lists:
            lists[key][0][lists[key][1]] = path
        elif key in entry.keys() & {"series", "reverse_series"}:
            entry[key] = [pattern]
        elif key in entry.keys() & PATH_KEYS:
            entry[key] = path
        else:
            raise InputError(f"The model has no input `{setting}`. {nearest_hint(setting, list(saved))}")


def _respelled(values: np.ndarray, known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Spell labels as the model does; also give those that it does not know."""
    spelling = {same_level(name): name for name in known}
    labels = [value if value in known else spelling.get(same_level(value), value) for value in values.tolist()]
    return np.array(labels), sorted(set(labels) - set(known))
