"""Least-squares fits of the diffusion tensor to many voxels at once.

Voxels lie along the last axis throughout, so each step of the 7 x 7 solve is one vector operation.
"""

from typing import Literal

import numpy as np

Method = Literal["wls", "ols"]

# dipy's floor, so that the logarithm of a zero signal is finite and the two fits agree.
MIN_SIGNAL = 1e-4

_ROWS, _COLUMNS = np.tril_indices(7)
# A pivot this small beside its diagonal entry has lost too many digits to the normal equations.
_WORST_PIVOT = 1e-7


class TensorModel:
    """Log-linear least squares; ``wls`` fits again, weighting by the squared signal that the first fit predicts."""

    def __init__(self, design: np.ndarray, method: Method) -> None:
        self._method = method
        self._scale = np.abs(design).max(axis=0)
        self._design = design / self._scale
        self._inverse = np.linalg.pinv(self._design)
        self._products = np.ascontiguousarray((self._design[:, _ROWS] * self._design[:, _COLUMNS]).T)

    def fit(self, signal: np.ndarray) -> np.ndarray:
        """Fit signals (voxel, gradient), giving (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz) as (6, voxel)."""
        log_signal = np.maximum(signal, MIN_SIGNAL, dtype=np.float64)
        np.log(log_signal, out=log_signal)
        solution = self._inverse @ log_signal.T
        if self._method == "wls":
            solution = self._refit(log_signal, solution)
        return solution[:6] / self._scale[:6, None]

    def _refit(self, log_signal: np.ndarray, first: np.ndarray) -> np.ndarray:
        # S0 scales all of a voxel's weights alike, so it is left out.
        weights = first[:6].T @ (2 * self._design[:, :6].T)
        np.exp(weights, out=weights)
        normal = self._products @ weights.T
        solution, sound = _solve_cholesky(normal, self._design.T @ (weights * log_signal).T)
        if not sound.all():
            roots = np.sqrt(weights[~sound])
            inverses = np.linalg.pinv(roots[:, :, None] * self._design)
            solution[:, ~sound] = np.einsum("vij,vj->iv", inverses, roots * log_signal[~sound])
        return solution


def _solve_cholesky(packed: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve symmetric systems in place, given their lower triangles by rows; also say which were sound."""
    size = len(right)
    lower = [packed[i * (i + 1) // 2 :][: i + 1] for i in range(size)]
    sound = np.ones(right.shape[1], dtype=bool)
    with np.errstate(all="ignore"):
        for i, row in enumerate(lower):
            floor = _WORST_PIVOT * row[i]
            for j in range(i + 1):
                for k in range(j):
                    row[j] -= row[k] * lower[j][k]
                if j < i:
                    row[j] *= lower[j][j]
            sound &= row[i] > floor
            row[i] = 1 / np.sqrt(row[i])
            for k in range(i):
                right[i] -= row[k] * right[k]
            right[i] *= row[i]
        for i in reversed(range(size)):
            for k in range(i + 1, size):
                right[i] -= lower[k][i] * right[k]
            right[i] *= lower[i][i]
    return right, sound
