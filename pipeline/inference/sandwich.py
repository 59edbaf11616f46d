"""Standard errors that allow for unequal variances, and for relatives."""

import numpy as np
from scipy import sparse


class Sandwich:
    """The mean robust variance of the projections on the first few of some orthonormal directions Q.

    For one of them it is |B (I - Q Qᵀ) y|², where B has a row of weights for each unit (Bell and McCaffrey 2002); for
    several, their rows are stacked. That equals |B y|² less (Qᵀy)·(Lᵀy), with the partners L = 2 G - Q Qᵀ G and the
    spread G = Bᵀ B Q, so no draw needs residuals of its own.
    """

    def __init__(self, directions: np.ndarray, unit: np.ndarray, tested: int = 1) -> None:
        member = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
        self._member, self._directions = member, directions
        self._pairs = (member.T @ member).nonzero() if len(unit) > member.shape[0] else None
        weights = directions[:, :tested] * _inverse_root(1 - (directions**2).sum(axis=1))[:, None]
        for number in np.flatnonzero(np.bincount(unit) > 1):
            own = directions[unit == number]
            values, vectors = np.linalg.eigh(np.eye(len(own)) - own @ own.T)
            weights[unit == number] = vectors * _inverse_root(values) @ (vectors.T @ own[:, :tested])
        self._weights = weights.T / np.sqrt(tested)
        summed = np.array([member @ (each[:, None] * directions) for each in self._weights])
        self.spread = np.einsum("tp,tpd->pd", self._weights, summed[:, unit])
        self.partners = 2 * self.spread - directions @ (directions.T @ self.spread)
        # Satterthwaite's degrees of freedom of the form with matrix B (I - Q Qᵀ) Bᵀ.
        lengths = np.array([member @ (each * self._weights).T for each in self._weights])
        fitted, stacked = np.einsum("tud,sud->tus", summed, summed), np.concatenate(summed)
        squares = np.vdot(lengths, lengths - 2 * fitted) + np.sum((stacked.T @ stacked) ** 2)
        self.freedom = max(float(np.einsum("tut", lengths - fitted).sum() ** 2 / max(squares, 1e-300)), 1)

    def of_pairs(self, values: np.ndarray) -> np.ndarray:
        """Multiply (..., person) within each unit, in all pairs. |B y|² is ``pair_weights`` times those of y."""
        return values**2 if self._pairs is None else values[..., self._pairs[0]] * values[..., self._pairs[1]]

    def pair_weights(self, orders: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Give (draw, pair), for draws that move and multiply the residuals so."""
        return np.asarray(sum(self.of_pairs(each[orders] * factors) for each in self._weights))

    def variance(self, values: np.ndarray) -> np.ndarray:
        left, total = values - self._directions @ (self._directions.T @ values), np.zeros(values.shape[1])
        for weights in self._weights:
            summed = left * weights[:, None] if self._pairs is None else self._member @ (left * weights[:, None])
            total += np.einsum("uv,uv->v", summed, summed)
        return total


def _inverse_root(values: np.ndarray) -> np.ndarray:
    """Give 0 where the model leaves no residual, as for the only person with some level."""
    return np.where(values > 1e-9, values, np.inf) ** -0.5
