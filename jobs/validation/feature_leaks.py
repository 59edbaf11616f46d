"""What in a feature table would hand a classifier its answer."""

from collections.abc import Sequence

import numpy as np

from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.feature_tables import FeatureTable
from neurocohort.storage.readers.ids import INDEX_NAME

# An index is a run of whole numbers that chance would give less often than this.
_BY_CHANCE, _FEWEST_ROWS, _FEWEST_FOR_RESTARTS = 1e-4, 8, 15
HEAD_SIZE = r"[es]?tiv|e?icv|(estimatedtotal)?intracranialvol"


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
