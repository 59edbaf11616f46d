"""The leading eigenpairs of a symmetric matrix."""

import numpy as np
from scipy.linalg import lapack

# With more than this share of the eigenvectors wanted, finding all of them is faster.
_FEW = 0.25


def leading_eigenpairs(matrix: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Give eigenvalues, largest first, and their eigenvectors as columns: at least ``count``, or by default all.

    LAPACK's own driver for a subset finds eigenvalues by bisection, which for a hundred subjects is no faster than
    a whole decomposition. Its parts, with the QR algorithm for that step, take half the time.
    """
    size = len(matrix)
    if count and count <= _FEW * size:
        reflectors, diagonal, beside, factors, _ = lapack.dsytrd(matrix.T, lower=1, lwork=32 * size)
        values, failed = lapack.dsterf(diagonal, beside)
        one_block = np.ones(size, dtype=np.int32), np.full(size, size, dtype=np.int32)
        vectors, unconverged = lapack.dstein(diagonal, beside, values[-count:], *one_block)
        # Inverse iteration needs the eigenvalues to stand apart from rounding error.
        if not (failed or unconverged) and values[-count] > 1e-9 * values[-1] > 0:
            vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], lwork=64 * count)[0]
            return values[: -count - 1 : -1], np.ascontiguousarray(vectors[:, ::-1])
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1])
