"""What in a feature table would hand a classifier its answer."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from neurocohort.pipeline.inference.terms import is_age
from neurocohort.storage.errors import Note, listed
from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.feature_tables import FeatureTable
from neurocohort.storage.readers.ids import INDEX_NAME

# An index is a run of whole numbers that chance would give less often than this.
_BY_CHANCE, _FEWEST_ROWS, _FEWEST_FOR_RESTARTS = 1e-4, 8, 15
HEAD_SIZE = r"[es]?tiv|e?icv|(estimatedtotal)?intracranialvol"
_DEMOGRAPHIC = re.compile(
    rf"sex|gender|group|diagnosis|dx( group)?|site( id)?|scanner|{HEAD_SIZE}|(.* )?date|"
    r"(scan|sub|subject|participant|session|visit) ?(id|no|nr|num|number)"
)


def row_indices(table: FeatureTable, ids: Sequence[str]) -> list[str]:
    """Name the columns of a wide table that number its rows, perhaps with gaps, or as they stood before a sort."""
    if not table.lines:
        return []
    orders = np.argsort(table.lines), np.arange(len(ids)), np.argsort(ids)
    with np.errstate(invalid="ignore"):
        whole = (np.nan_to_num(table.values) % 1 == 0).all(axis=0)
    return [
        table.names[column]
        for column in np.flatnonzero(whole)
        if INDEX_NAME.fullmatch(fold(table.names[column]))
        or any(_is_index(table.values[order, column]) for order in orders)
    ]


def _is_index(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    count, steps = len(values), np.diff(values)
    if count < _FEWEST_ROWS:
        return count > 5 and bool((steps == 1).all())
    # Tables that were stacked start counting again.
    exceptions = count // _FEWEST_FOR_RESTARTS
    if min((steps <= 0).sum(), (steps >= 0).sum()) <= exceptions:
        return True
    # A person's number repeats at each visit.
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if rises + falls >= _FEWEST_ROWS and min(rises, falls) <= (rises + falls) // _FEWEST_FOR_RESTARTS:
        return True
    # Measurements within so narrow a range would repeat.
    is_distinct = len(np.unique(values)) == count
    return is_distinct and np.prod(1 - np.arange(count) / (np.ptp(values) + 1)) < _BY_CHANCE


def demographics(path: Path, names: Sequence[str]) -> Iterator[Note]:
    if found := [name for name in names if is_age(name) or _DEMOGRAPHIC.fullmatch(fold(name))]:
        text = f"{listed(found)} would be analysed as a feature. List it under the input's `drop`, or `covariates`."
        yield Note(str(path), text, "demographic-feature", "warning")


def suspect_features(path: Path, table: FeatureTable, ids: Sequence[str], groups: np.ndarray | None) -> Iterator[Note]:
    """Name what would leak: rows that were entered twice, and columns that are the diagnosis by another name."""
    owners: dict[bytes, list[str]] = {}
    for subject, row in zip(ids, table.values, strict=True):
        # A few coarse values can be the same by chance.
        if len(np.unique(row)) > 3:
            owners.setdefault(row.tobytes(), []).append(subject)
    if copies := [" = ".join(same) for same in owners.values() if len(same) > 1]:
        yield Note(
            str(path),
            f"identical rows ({listed(copies)}). A copy on both sides of a split inflates accuracy.",
            "duplicates",
            "warning",
        )
    sides = [table.values[groups == name] for name in ("patient", "control") if groups is not None]
    if sides and min(map(len, sides)) > 1:
        flat = [np.ptp(side, axis=0) == 0 for side in sides]
        if (given_away := flat[0] & flat[1] & (sides[0][0] != sides[1][0])).any():
            names = listed(np.array(table.names)[given_away])
            yield Note(
                str(path),
                f"{names}: one value in patients and another in controls. Is it the diagnosis?",
                "label-as-feature",
                "warning",
            )

        is_apart = (sides[0].min(axis=0) > sides[1].max(axis=0)) | (sides[0].max(axis=0) < sides[1].min(axis=0))
        is_apart &= (table.values % 1 == 0).all(axis=0) & ~given_away
        if min(map(len, sides)) >= _FEWEST_ROWS and is_apart.any():
            text = "whole numbers that alone tell the groups apart. If they are ids or dates, list them under `drop`."
            yield Note(str(path), f"{listed(np.array(table.names)[is_apart])}: {text}", "label-as-feature", "warning")
