"""Picking blocks out of a large matrix, which NumPy's indexing does at a quarter of the speed."""

import numpy as np
from numba import njit


@njit(nogil=True)
def take_block(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, factor: float, out: np.ndarray) -> None:
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(columns)):
            out[i, j] = factor * row[np.uintp(columns[j])]


@njit(nogil=True)
def take_triangle(matrix: np.ndarray, rows: np.ndarray, is_lower: bool, out: np.ndarray) -> None:
    """Fill only that triangle of ``out``, from the same one of the matrix. The rows ascend."""
    for i in range(len(rows)):
        row, into = matrix[rows[i]], out[i]
        for j in range(0 if is_lower else i, i + 1 if is_lower else len(rows)):
            into[np.uintp(j)] = row[np.uintp(rows[np.uintp(j)])]
