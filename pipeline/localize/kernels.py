"""The inner loops. Numba's disk cache is off, as it crashes workers that share a file system."""

import numpy as np
from numba import njit


@njit(nogil=True, fastmath={"reassoc", "contract"})
def weigh(block: np.ndarray, rows: np.ndarray, dual: np.ndarray, out: np.ndarray) -> None:
    """``out[:] = block[rows] @ dual``, in double precision and without the copy."""
    for number in range(len(rows)):
        values, total = block[rows[number]], 0.0
        for subject in range(len(dual)):
            total += values[subject] * dual[subject]
        out[number] = total


@njit(nogil=True, fastmath={"reassoc"})
def take_centred(block: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Copy ``block[rows]`` to ``out``, each row less its mean."""
    for number in range(len(rows)):
        values, total = block[rows[number]], 0.0
        for subject in range(len(values)):
            total += values[subject]
        mean = total / len(values)
        for subject in range(len(values)):
            out[number, subject] = values[subject] - mean


@njit(nogil=True)
def join(earlier: np.ndarray, voxels: np.ndarray, sign: np.ndarray, place: np.ndarray, root: np.ndarray) -> None:
    """Set ``root`` to the first member of each voxel's object, by union-find. ``place`` has to be filled with -1."""
    for number in range(len(voxels)):
        voxel, own = voxels[number], number
        place[voxel] = root[number] = number
        for side in range(earlier.shape[1]):
            other = place[earlier[voxel, side]]
            if other < 0 or sign[other] != sign[number]:
                continue
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            root[max(own, other)] = min(own, other)
            own = min(own, other)
    for number in range(len(voxels)):
        root[number] = root[root[number]]
