"""Standard errors that allow for unequal variances, and for relatives."""

import numpy as np
from scipy import sparse


class Sandwich:
    """The robust variance of the projection on the first of some orthonormal directions Q (Bell and McCaffrey 2002).

    It is |B (I - Q Qᵀ) y|², where B has a row of weights for each unit. That equals |B y|² less (Qᵀy)·(Lᵀy), with the
    partners L = 2 G - Q Qᵀ G and the spread G = Bᵀ B Q, so no draw needs residuals of its own.
    """

    def __init__(self, directions: np.ndarray, unit: np.ndarray) -> None:
        member = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
        self._member, self._directions = member, directions
        self._pairs = (member.T @ member).nonzero() if len(unit) > member.shape[0] else None
        self.weights = directions[:, 0] * _inverse_root(1 - (directions**2).sum(axis=1))
        for number in np.flatnonzero(np.bincount(unit) > 1):
            own = directions[unit == number]
            values, vectors = np.linalg.eigh(np.eye(len(own)) - own @ own.T)
            self.weights[unit == number] = vectors * _inverse_root(values) @ (own[:, 0] @ vectors)
        summed = member @ (self.weights[:, None] * directions)
        self.spread = self.weights[:, None] * summed[unit]
        self.partners = 2 * self.spread - directions @ (directions.T @ self.spread)
        # Satterthwaite's degrees of freedom of the form with matrix B (I - Q Qᵀ) Bᵀ.
        lengths, fitted = member @ self.weights**2, (summed**2).sum(axis=1)
        squares = lengths @ (lengths - 2 * fitted) + np.sum((summed.T @ summed) ** 2)
        self.freedom = max(float((lengths - fitted).sum() ** 2 / max(squares, 1e-300)), 1)

    def of_pairs(self, values: np.ndarray) -> np.ndarray:
        """Multiply (..., person) within each unit, in all pairs. |B y|² is those of the weights times those of y."""
        return values**2 if self._pairs is None else values[..., self._pairs[0]] * values[..., self._pairs[1]]

    def variance(self, values: np.ndarray) -> np.ndarray:
        left = values - self._directions @ (self._directions.T @ values)
        left *= self.weights[:, None]
        summed = left if self._pairs is None else self._member @ left
        return np.asarray(np.einsum("uv,uv->v", summed, summed))


def _inverse_root(values: np.ndarray) -> np.ndarray:
    """Give 0 where the model leaves no residual, as for the only person with some level."""
    return np.where(values > 1e-9, values, np.inf) ** -0.5
