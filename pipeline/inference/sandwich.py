"""Standard errors that allow for unequal variances, and for relatives."""

import numpy as np

from neurocohort.pipeline.inference.subjects import sums_by

_SINGULAR = 1e-9


class Sandwich:
    """The robust variance of the projections on the first few of some orthonormal directions Q, averaged over those.

    For one direction it is |B (I - Q Qᵀ) y|², where B has a row of weights for each unit: CR2 of Bell and McCaffrey
    (2002), which is HC2 if each unit is one person. For several directions their rows are stacked.

    ``directions`` is (..., person, direction), so that one object serves a stack of designs. ``unit`` numbers each
    person's family from 0.
    """

    def __init__(self, directions: np.ndarray, unit: np.ndarray, tested: int = 1) -> None:
        self._directions = directions
        self._unit = unit
        self.weights = _leverage_corrected(directions, unit, tested) / np.sqrt(tested)  # (..., person, tested)

    def variance(self, residuals: np.ndarray) -> np.ndarray:
        """Give (..., column) from what the whole model leaves, (..., person, column)."""
        return np.square(self._times_weights(residuals)).sum(axis=(0, -2))

    def freedom(self) -> np.ndarray:
        """Give Satterthwaite's degrees of freedom: trace(A)² / trace(A²), with A = B (I - Q Qᵀ) Bᵀ."""
        projected = self._times_weights(self._directions)  # B Q
        own = self._times_weights(self.weights)  # B Bᵀ, which is 0 between units
        fitted = np.einsum("t...ud,s...ud->t...us", projected, projected)
        trace = np.einsum("t...ut->...", own - fitted)
        crossed = (projected.mT @ projected).sum(axis=0)
        squares = (own * (own - 2 * fitted)).sum(axis=(0, -2, -1)) + np.square(crossed).sum(axis=(-2, -1))
        return np.maximum(trace**2 / np.maximum(squares, 1e-300), 1)

    def spread(self) -> np.ndarray:
        """Give Bᵀ B Q of one design, as (person, direction)."""
        return np.einsum("pt,tpd->pd", self.weights, self._times_weights(self._directions)[:, self._unit])

    def _times_weights(self, values: np.ndarray) -> np.ndarray:
        """Give B times (..., person, column), as (tested, ..., unit, column)."""
        weights = np.moveaxis(self.weights, -1, 0)[..., None]
        return sums_by(self._unit, weights * values)


def _leverage_corrected(directions: np.ndarray, unit: np.ndarray, tested: int) -> np.ndarray:
    """Multiply the tested directions by (I - Q Qᵀ)^(-1/2) within each unit, as fitting shrinks the residuals."""
    leverage = np.einsum("...pd,...pd->...p", directions, directions)
    weights = directions[..., :tested] * inverse_root(1 - leverage)[..., None]
    unit_size = np.bincount(unit)[unit]
    by_unit = np.argsort(unit, kind="stable")
    for size in np.unique(unit_size[unit_size > 1]):
        members = by_unit[unit_size[by_unit] == size].reshape(-1, size)
        rows = directions[..., members, :]
        values, vectors = np.linalg.eigh(np.eye(size) - rows @ rows.mT)
        weights[..., members, :] = (vectors * inverse_root(values)[..., None, :]) @ (vectors.mT @ rows[..., :tested])
    return weights


def inverse_root(eigenvalues: np.ndarray) -> np.ndarray:
    """Give one over the root of eigenvalues of about 1 or less, and 0 for those that are only rounding error."""
    return np.where(eigenvalues > _SINGULAR, eigenvalues, np.inf) ** -0.5
