"""What the table of new people says of their outcome. It may be incomplete, and shapes no score of their own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurocohort.jobs.validation.columns import covariate_of, for_identifiers, with_persons_from_ids
from neurocohort.jobs.validation.features import with_covariates_of_inputs
from neurocohort.jobs.validation.missing_codes import check_codes
from neurocohort.jobs.validation.participants import Participants
from neurocohort.pipeline.analyses.options.base import CONTROL, PATIENT
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import same_id
from neurocohort.storage.readers.tables import Table

# A new subject's target may lie this many SDs from the mean in training.
_MOST_SDS = 10


class Outcome(NamedTuple):
    """Each runs along the subjects."""

    group: np.ndarray | None  # empty text where it is not known
    target: np.ndarray | None  # NaN likewise
    reference: np.ndarray  # who is like those that the model was trained on, as far as the table tells
    unit: np.ndarray  # names the family, or else the person
    absent_columns: list[str]  # those of the model's `train_on` that the table lacks


def read_outcome(
    participants: Participants, wanted: Mapping[str, Any], notes: list[Note], *, needs_groups: bool, needs_target: bool
) -> Outcome:
    """A column that is amiss is an error only if the user named it, or if it is a target that is needed."""
    if target := wanted.get("target"):
        participants = replace(participants, table=with_covariates_of_inputs(participants.paths, [target])[0])
    table, found = participants.table, dict[str, np.ndarray | None]()
    for key, read in (("group", _groups), ("target", partial(_target, outcome=wanted))):
        found[key] = None
        if key == "group" and "target" in wanted and not needs_groups:
            continue
        column = wanted.get(key) and (wanted[key]["column"] if key == "group" else wanted[key])
        try:
            if column and (wanted.get("is_stated") or table.has(column)) and not all(table.gaps(column)):
                found[key] = read(participants, wanted[key], notes)
        except InputError as error:
            if wanted.get("is_stated") or (key == "target" and needs_target):
                raise
            # `predict` has no study file in which to declare a code.
            text = " ".join(error.problems) + (" Here, leave such a cell empty." if key == "target" else "")
            notes.append(Note(f"the {key} is not used, for validation or anything else", text, "outcome", "warning"))
    reference = np.ones(len(table.rows), dtype=bool)
    absent_columns = []
    for column, values in wanted.get("train_on", {}).items():
        trained = f"the model was trained on those whose `{column}` is {listed(values)}"
        if not table.has(column):
            absent_columns.append(column)
            text = f"{trained}. The table has no such column, so any metric is of everyone."
            notes.append(Note(str(table.path), text, "reference", "warning"))
            continue
        reference &= (found_in := table.among(column, values))
        if not found_in.any():
            text = f"{trained}, and only those count for a metric. It holds {table.counted(column)}."
            notes.append(Note(str(table.path), text, "reference", "warning"))
    table = with_persons_from_ids(table, participants.paths.study.id, wanted.get("person"))
    units = _units(for_identifiers(table), participants.ids, wanted)
    return Outcome(found["group"], found["target"], reference, units, absent_columns)


def _groups(participants: Participants, group: Mapping[str, Any], notes: list[Note]) -> np.ndarray:
    table, column = participants.table, group["column"]
    patient, control = (table.among(column, group[side]) for side in (PATIENT, CONTROL))
    if (patient & control).any():
        raise InputError(f"a value of `{column}` is in both groups.")
    if not (known := patient | control).any():
        raise InputError(
            f"`{column}` holds {table.counted(column)}, and the model's groups are {listed(group[PATIENT])} against "
            f"{listed(group[CONTROL])}. --patient and --control give other values."
        )
    if not known.all():
        others = table.select(np.flatnonzero(~known).tolist()).counted(column)
        notes.append(Note(str(table.path), f"scored, but in neither group by `{column}`: {others}.", "other-groups"))
    return np.select([patient, control], [PATIENT, CONTROL], "")


def _target(participants: Participants, column: str, notes: list[Note], outcome: Mapping[str, Any]) -> np.ndarray:
    """Give (subject,), with NaN where it is unknown. ``outcome`` says what the model knows of it."""
    known = np.flatnonzero(~np.array(participants.table.gaps(column)))
    table, who = participants.table.select(known.tolist()), [participants.ids[row] for row in known]
    values, is_declared = np.full(len(participants.ids), np.nan), participants.paths.study.declares_missing
    values[known] = covariate_of(table, column, who, True, notes)
    notes += check_codes(table.path, [column], values[known, None], who, is_declared=is_declared)
    if "target_moments" in outcome:
        mean, sd = outcome["target_moments"]
        is_negative = (values <= -1) & outcome["never_negative"]
        far = np.flatnonzero(is_negative | (np.abs(values - mean) > _MOST_SDS * sd)).tolist()
        if far:
            whose = listed(f"{participants.ids[row]} ({values[row]:g})" for row in far)
            raise InputError(
                f"{table.path}: `{column}` is a code, or in another unit, for {whose}: it was {mean:.3g} with an SD of "
                f"{sd:.3g} in training. Correct those cells, or leave them empty."
            )
    return values


def _units(table: Table, ids: list[str], wanted: Mapping[str, Any]) -> np.ndarray:
    units = np.array([f"scan {name}" for name in ids], dtype=object)
    for key in ("person", "family"):
        if (column := wanted.get(key)) and table.has(column):
            known = ~np.array(table.gaps(column))
            units[known] = np.array([f"{key} {same_id(cell)}" for cell in table.column(column)], dtype=object)[known]
    return units.astype(str)
