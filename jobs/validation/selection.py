"""One analysis's subjects among a study's participants, with its own groups, target or effect."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.validation.columns import covariate_of
from neurocohort.jobs.validation.groups import values_in
from neurocohort.jobs.validation.missing_codes import Declared
from neurocohort.jobs.validation.participants import Participants
from neurocohort.pipeline.analyses.design.labels import Labels, in_subgroup, rows_of, sides_in
from neurocohort.pipeline.analyses.options.base import GROUP, NEITHER, Options
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.tables import Table


class Selection(NamedTuple):
    rows: np.ndarray
    labels: Labels
    notes: list[Note]


def select_subjects(participants: Participants, options: Options) -> Selection:
    study, table, notes = participants.paths.study, _with_groups(participants), list[Note]()
    among, count = partial(_among, participants), len(participants.ids)
    neither = np.zeros(count, dtype=bool) if participants.neither is None else participants.neither
    rows, everyone = rows_of(options, among, neither, study.group.column if study.group else ""), participants
    if options.own_group:
        everyone = replace(everyone, patient=sides_in(options.own_group, among)[0], neither=None)
    if train_on := getattr(options, "train_on", None):
        everyone = replace(everyone, reference=in_subgroup(train_on, among, count))
    if not (column := options.outcome):
        return Selection(rows, everyone.select(rows), notes)

    if options.own_group:
        everyone = replace(everyone, group_value=values_in(table, [options.own_group.column]))
    if study.exclude_incomplete and (gaps := np.array(table.gaps(column))[rows]).any():
        ids = ", ".join(np.array(participants.ids)[rows[gaps]])
        text = (
            f"{gaps.sum()} of {len(rows)} subjects are left out of the analysis of `{column}`, as they lack it: {ids}."
        )
        rows = rows[~gaps]
        notes.append(Note(str(table.path), text, "incomplete"))
    own = table.select(rows.tolist())
    who = [f"{participants.ids[row]} (line {line})" for row, line in zip(rows, own.lines, strict=True)]
    values = covariate_of(own, column, who, None, notes)
    if values.dtype.kind == "f":
        Declared(study).reject_odd_numbers(own.path, column, values, who)
    else:
        Declared(study).reject_odd_levels(own.path, column, values)
    return Selection(rows, replace(everyone.select(rows), outcome=values), notes)


def analysed_columns(participants: Participants) -> dict[str, np.ndarray]:
    """Give everyone's values in the columns that analyses read: NaN, or empty text, where they have none."""
    table = _with_groups(participants)
    return {name: _whole_column(table, name) for name in participants.paths.study.columns}


def compared_labels(participants: Participants) -> dict[str, np.ndarray]:
    """Give the groups, targets and effects of all analyses, for everyone: NaN, or empty text, where they have none."""
    table = participants.table
    labels = {}
    if (groups := participants.groups) is not None:
        labels[GROUP] = np.where(groups == NEITHER, "", groups)
    for name, options in participants.paths.study.analyses.items():
        # What is wrong with an analysis's own columns is told when it is checked.
        with suppress(InputError):
            if group := options.own_group:
                sides = [table.among(group.column, values) for values in (group.patient, group.control)]
                labels[f"analyses.{name}.group"] = np.select(sides, ["patient", "control"], "")
            if options.outcome and options.outcome != GROUP:
                labels[options.outcome] = _whole_column(table, options.outcome)
    return labels


def _whole_column(table: Table, name: str) -> np.ndarray:
    known = np.flatnonzero(~np.array(table.gaps(name)))
    filled = table.select(known.tolist())
    values = np.array(filled.column(name))
    # Only the subjects of the analysis have had to be in order.
    with suppress(InputError):
        values = covariate_of(filled, name, values.tolist(), None, [])
    column = np.full(len(table.rows), np.nan if values.dtype.kind == "f" else "", values.dtype)
    column[known] = values
    return column


def _with_groups(participants: Participants) -> Table:
    """Unless the table has a column of that name, `group` is `patient` or `control`, as in a cohort."""
    table, groups = participants.table, participants.groups
    return table if groups is None or table.has(GROUP) else table.with_column(GROUP, groups.tolist())


def _among(participants: Participants, column: str, values: Sequence[str]) -> np.ndarray:
    table = _with_groups(participants) if column == GROUP else participants.table
    if not (found := table.among(column, values)).any():
        is_left_out = participants.whole.has(column) and participants.whole.among(column, values).any()
        hint = " The rows that have it are excluded, or in no analysis's `group`." if is_left_out else ""
        raise InputError(
            f"no subject has {listed(values)} in column `{column}`. It holds {table.counted(column)}.{hint}"
        )
    return found
