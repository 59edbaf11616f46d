"""Tables of ready-made features: an id column, then one column per feature."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.readers.tables import read_table

T = TypeVar("T")


class FeatureTable(NamedTuple):
    names: list[str]
    values: np.ndarray  # (subject, feature), NaN where missing
    notes: list[Note]


def read_features(path: Path, *, id_column: str, subjects: Sequence[str], others: Sequence[str] = ()) -> FeatureTable:
    """Read the rows of ``subjects``, in their order. Ids match with or without BIDS's ``sub-`` prefix.

    ``others`` are ids that the study knows and leaves out, so that their rows are no surprise.
    """
    table = read_table(path, id_column=id_column)
    ids = table.column(id_column)
    rows, notes = match_ids(path, {name: row for row, name in enumerate(ids)}, subjects, others)
    notes = [*table.notes, *notes]

    id_position = table.position(id_column)
    names = [name for position, name in enumerate(table.header) if position != id_position]
    if not names:
        raise InputError(f"{path} has no feature column beside `{id_column}`.")
    counts = [[str(start + row) for row in range(len(ids))] for start in (0, 1)]
    if len(ids) > 5 and (counters := [name for name in names if table.column(name) in counts]):
        raise InputError(
            f"{path}: column `{counters[0]}` counts the rows, and would give the groups away if they are sorted. "
            "Take it out."
        )
    chosen = table.select(rows)
    values = np.empty((len(subjects), len(names)))
    problems = Problems()
    for position, name in enumerate(names):
        with problems.gather():
            values[:, position] = chosen.numbers(name)
    if problems.found:
        raise InputError(*problems.found, f"Every column of {path.name} but `{id_column}` counts as a feature.")

    missing = np.isnan(values)
    if np.isinf(values).any():
        raise InputError(f"{path} has values too large to be numbers, for {_where(subjects, np.isinf(values))}.")
    if missing.all(axis=1).any():
        empty = listed(np.asarray(subjects)[missing.all(axis=1)])
        raise InputError(f"{path} has no value at all for {empty}. Fill them in, or leave those subjects out.")
    if missing.any():
        text = f"{missing.sum()} values are missing ({_where(subjects, missing)}); training means fill them."
        notes.append(Note(str(path), text, "missing-values"))
    return FeatureTable(names, values, notes)


def match_ids(
    path: Path, rows: dict[str, T], subjects: Sequence[str], others: Sequence[str]
) -> tuple[list[T], list[Note]]:
    """Give each subject what ``rows`` holds under their id."""
    known = {*subjects, *others}
    for name in known - rows.keys():
        if other_spelling(name) in rows.keys() - known:
            rows[name] = rows.pop(other_spelling(name))
    spare = [name for name in rows if name not in known]
    if absent := [name for name in subjects if name not in rows]:
        raise InputError(
            f"{path} has no row for {listed(absent)}. Its ids that match no participant: {listed(spare) or 'none'}. "
            "Ids are compared as text, leading zeros included. Mend them, or leave those subjects out."
        )
    notes = []
    if spare:
        notes.append(Note(str(path), f"rows that match no participant are left out: {listed(spare)}.", "spare-rows"))
    return [rows[name] for name in subjects], notes


def other_spelling(subject: str) -> str:
    """Add BIDS's ``sub-`` prefix to an id, or take it off."""
    return subject.removeprefix("sub-") if subject.startswith("sub-") else f"sub-{subject}"


def _where(subjects: Sequence[str], flagged: np.ndarray) -> str:
    return listed(np.asarray(subjects)[flagged.any(axis=1)], 5)
