"""Keeping what is no measurement out of an analysis: codes, zeros for "not found", other units, and labels.

A study's tables and a hand-built Dataset are held to these same rules. Only the remedies differ.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from neurocohort.pipeline.analyses.options.base import CONTROL, GROUP, PATIENT
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.magnitudes import impossible_ages, in_other_unit, is_amount, never_zero
from neurocohort.pipeline.inference.missing_codes import codes_by_column
from neurocohort.pipeline.inference.recodings import Relation, relations_to
from neurocohort.pipeline.inference.terms import is_age

# The attribute of a variable that says its values are true ones. A study sets it where its file says so.
CHECKED = "checked"

_DEMOGRAPHIC = re.compile(
    r"sex|gender|group|diagnosis|dx( group)?|(site|scanner) ?(id|no|nr|num|number)?|(.* )?date|"
    r"birth ?year|year of birth|(scan|sub|subject|participant|session|visit) ?(id|no|nr|num|number)"
)
_AGE_FROM_SCANS = re.compile("brain|predict|gap")
# Where this proportion of a group has 0, that may be what sets the group apart.
_WHOLE_GROUP = 0.9
_DOUBTS = {
    Relation.APART: "whole numbers that alone tell the groups apart. If they are ids, dates or clinical scores",
    Relation.ONE_SIDED: "one value in all of a group, and others in most of the rest. If they are doses or the like",
}


class Remedies(Protocol):
    """What the user has stated of some columns, and how they can state more."""

    def is_true(self, column: str, code: float | None = None) -> bool:
        """Tell whether all of a column's values, or at least this code, are stated to be true values."""

    def as_missing(self, columns: Sequence[str], code: float) -> str:
        """Say how to have a code count as missing, in words that can follow "If it is,"."""

    def as_true(self, columns: Sequence[str]) -> str:
        """Say likewise how to have their values taken as they are."""


class FeatureRemedies(Remedies, Protocol):
    def is_feature(self, column: str) -> bool:
        """Tell whether a column is stated to be a measure."""

    def as_feature(self, columns: Sequence[str]) -> str:
        """Say how to state that."""

    def as_no_feature(self, columns: Sequence[str]) -> str:
        """Say how to leave columns out."""


class Screened(NamedTuple):
    kept: np.ndarray  # (feature,): the positions of the columns that are features
    values: np.ndarray  # (subject, feature), with NaN for the zeros that are no measurement
    never_zero: list[str]  # the features in which a 0 is missing, whether or not anyone has one
    notes: list[tuple[str, str]]  # what sort of thing each is, and its text


def screen_features(
    table: str,
    names: Sequence[str],
    values: np.ndarray,
    ids: Sequence[str],
    labels: Mapping[str, np.ndarray],
    remedies: FeatureRemedies,
) -> Screened:
    """Set aside the columns of (subject, feature) that are no measures, and blank the zeros that are no values.

    ``table`` is its name. ``labels`` are what analyses compare or predict, along the subjects. Raises what only the
    user can settle.
    """
    aside, notes, problems = _not_measures(table, names, values, labels, remedies)
    kept = np.array([column for column in range(len(names)) if column not in aside], dtype=int)
    names = [names[column] for column in kept]
    values = values[:, kept] if aside else values
    if codes := list(_code_problems(names, values, ids, remedies, are_features=True)):
        raise CohortError(*problems, *codes)

    is_never_zero = columns_without_zeros(table, names, values, remedies)
    absent = (values == 0) & is_never_zero
    if absent.any():
        problems += _doubtful_zeros(names, absent, labels.get(GROUP), remedies)
        columns = _named(names, absent)
        text = (
            f"{_quoted(columns)}: 0 counts as missing for {_whose(ids, absent)}, as it is unlike every other value. "
            f"If it is a true value, {remedies.as_true(columns)}."
        )
        notes.append(("zeros", text))
        values = np.where(absent, np.nan, values)
    problems += _unit_problems(names, values, ids, remedies)
    if problems:
        raise CohortError(*problems)
    return Screened(kept, values, [names[column] for column in np.flatnonzero(is_never_zero).tolist()], notes)


def screen_column(name: str, values: np.ndarray, ids: Sequence[str], remedies: Remedies) -> None:
    """Reject a covariate, target or effect that holds an undeclared code, or values in another unit."""
    problems = list(_code_problems([name], values[:, None], ids, remedies, are_features=False))
    if problems := problems or list(_unit_problems([name], values[:, None], ids, remedies)):
        raise CohortError(*problems)


def columns_without_zeros(table: str, names: Sequence[str], values: np.ndarray, remedies: Remedies) -> np.ndarray:
    """Mark the features in which a 0 means "not found". In counts and lesion volumes it is a value."""
    is_never_zero = never_zero(values)
    for column in np.flatnonzero(is_never_zero).tolist():
        is_never_zero[column] = not (is_amount(names[column], table) or remedies.is_true(names[column]))
    return is_never_zero


def is_demographic(name: str) -> bool:
    words = " ".join(name.casefold().replace("_", " ").split())
    is_true_age = "age" in words and is_age(name) and not _AGE_FROM_SCANS.search(words)
    return is_true_age or bool(_DEMOGRAPHIC.fullmatch(words))


def _not_measures(
    table: str, names: Sequence[str], values: np.ndarray, labels: Mapping[str, np.ndarray], remedies: FeatureRemedies
) -> tuple[set[int], list[tuple[str, str]], list[str]]:
    """Give the columns to set aside, notes on them, and the problems of those that may be no measures."""
    aside: set[int] = set()
    notes = []
    problems = []
    for label, label_values in labels.items():
        recoded = []
        doubtful: dict[Relation, list[str]] = {relation: [] for relation in _DOUBTS}
        for column, relation in relations_to(label_values, values).items():
            name = names[column]
            is_measure = remedies.is_feature(name) or is_amount(name, table)
            if column in aside or (is_measure and relation is not Relation.COPY):
                continue
            if relation not in _DOUBTS:
                recoded.append(name)
                aside.add(column)
            elif not (is_demographic(name) or (relation is Relation.ONE_SIDED and remedies.is_true(name))):
                doubtful[relation].append(name)
        if recoded:
            notes.append(("label-as-feature", f"not features, as they are `{label}` recoded: {listed(recoded)}."))
        problems += [
            f"{listed(columns)}: {_DOUBTS[relation]}, {remedies.as_no_feature(columns)}. "
            f"If they are measures, {remedies.as_feature(columns)}."
            for relation, columns in doubtful.items()
            if columns
        ]

    demographic = {
        column: name
        for column, name in enumerate(names)
        if column not in aside and is_demographic(name) and not remedies.is_feature(name)
    }
    if demographic:
        columns = list(demographic.values())
        text = (
            f"not features, as they are not measured from a scan: {listed(columns)}. "
            f"To analyse them all the same, {remedies.as_feature(columns)}."
        )
        notes.append(("demographic-feature", text))
    return aside | demographic.keys(), notes, problems


def _code_problems(
    names: Sequence[str], values: np.ndarray, ids: Sequence[str], remedies: Remedies, *, are_features: bool
) -> Iterator[str]:
    for code, columns in codes_by_column(names, values, are_features=are_features).items():
        columns = [column for column in columns if not remedies.is_true(names[column], code.value)]
        if columns:
            coded = [names[column] for column in columns]
            yield (
                f"{_quoted(coded)} is {code.value:.8g} for {_whose(ids, values[:, columns] == code.value)}, which "
                f"{'looks like' if code.is_sure else 'may be'} a code for a missing value. If it is, "
                f"{remedies.as_missing(coded, code.value)}. If it is a true value, {remedies.as_true(coded)}."
            )


def _doubtful_zeros(
    names: Sequence[str], absent: np.ndarray, groups: np.ndarray | None, remedies: Remedies
) -> Iterator[str]:
    """Zeros in most subjects, or in a whole group, may as well be true: a lesion that no control has."""
    sides = [] if groups is None else [groups == side for side in (PATIENT, CONTROL) if side in groups]
    is_doubtful = absent.mean(axis=0) > 0.5
    for side in sides:
        is_doubtful |= absent[side].mean(axis=0) >= _WHOLE_GROUP
    if is_doubtful.any():
        columns = _named(names, absent & is_doubtful)
        yield (
            f"{_quoted(columns)} is 0 for most subjects, or most of a group, and far above 0 for the others. "
            f"If 0 means not found, {remedies.as_missing(columns, 0)}. "
            f"If it is a true value, {remedies.as_true(columns)}."
        )


def _unit_problems(names: Sequence[str], values: np.ndarray, ids: Sequence[str], remedies: Remedies) -> Iterator[str]:
    cells = in_other_unit(values)
    if len(names) == 1:
        cells[:, 0] |= impossible_ages(names[0], values[:, 0])
    for column in np.flatnonzero(cells.any(axis=0)).tolist():
        cells[:, column] &= not remedies.is_true(names[column])
    if cells.any():
        row, column = np.argwhere(cells)[0]
        usual = np.nanmedian(values[~cells[:, column], column])
        columns = _named(names, cells)
        yield (
            f"{_quoted(columns)} is of another magnitude for {_whose(ids, cells)}: {values[row, column]:.4g} where "
            f"most have about {usual:.3g}. Give all values in one unit and without thousands marks, or exclude "
            f"those subjects. "
            f"If they are true values, {remedies.as_true(columns)}."
        )


def _named(names: Sequence[str], cells: np.ndarray) -> list[str]:
    return [names[column] for column in np.flatnonzero(cells.any(axis=0)).tolist()]


def _quoted(names: Sequence[str]) -> str:
    return listed((f"`{name}`" for name in names), 4)


def _whose(ids: Sequence[str], cells: np.ndarray) -> str:
    return listed(ids[row] for row in np.flatnonzero(cells.any(axis=1)).tolist())
