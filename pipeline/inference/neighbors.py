"""Nearest neighbours among subjects, in blocks whose size does not grow with the square of the cohort's."""

from collections.abc import Iterator

import numpy as np

_BLOCK_VALUES = 2**22


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Give at most ``most`` of the indices below ``count``, spread over their whole range."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def row_blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Divide ``rows`` so that a matrix of one block by ``width`` columns stays small."""
    height = max(1, _BLOCK_VALUES // width)
    for start in range(0, len(rows), height):
        yield rows[start : start + height]


def nearest_neighbors(points: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the ``count`` other points nearest to each of ``rows``, among ``points`` (subject, coordinate).

    Gives their indices and their Euclidean distances, both as (row, neighbour), nearest first.
    """
    squared_norms = (points**2).sum(axis=1)
    indices = []
    distances = []
    for block in row_blocks(rows, len(points)):
        squared = squared_norms[block, None] + squared_norms - 2 * points[block] @ points.T
        squared[np.arange(len(block)), block] = np.inf
        nearest = np.argpartition(squared, count - 1, axis=1)[:, :count]
        squared = np.take_along_axis(squared, nearest, axis=1)
        order = np.argsort(squared, axis=1)
        indices.append(np.take_along_axis(nearest, order, axis=1))
        distances.append(np.sqrt(np.take_along_axis(squared, order, axis=1).clip(0)))
    return np.concatenate(indices), np.concatenate(distances)


def nearest_with_gaps(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Find each subject's nearest row of another ``person``, by the mean squared difference of the cells both have.

    ``values`` is (subject, feature), standardised, with NaN for a missing cell. Rows are only compared if they share
    over a third of the subject's cells. Gives -1 for a subject who has no such row.
    """
    present = np.isfinite(values).astype(np.float32)
    filled = np.nan_to_num(values).astype(np.float32)
    is_complete = present.all()
    # One product gives the sum of a² + b² - 2ab over the shared cells.
    if is_complete:
        squared_norms = (filled**2).sum(axis=1, keepdims=True)
        left = np.hstack([squared_norms, present[:, :1], -2 * filled])
        right = np.hstack([present[:, :1], squared_norms, filled])
    else:
        left = np.hstack([filled**2, present, -2 * filled])
        right = np.hstack([present, filled**2, filled])
    nearest = np.empty(len(values), dtype=int)
    for block in row_blocks(np.arange(len(values)), len(values)):
        squared = left[block] @ right.T
        if not is_complete:
            shared = present[block] @ present.T
            squared /= np.maximum(shared, 1)
            squared[3 * shared <= present[block].sum(axis=1, keepdims=True)] = np.inf
        squared[person[block, None] == person] = np.inf
        best = squared.argmin(axis=1)
        nearest[block] = np.where(np.isfinite(squared[np.arange(len(block)), best]), best, -1)
    return nearest
