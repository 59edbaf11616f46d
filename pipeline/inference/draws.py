"""The linear model's estimates under many permutations or sign flips at once.

Moving the residuals equals moving the design the other way, so all draws are one matrix product. With the model's
orthonormal directions Q, the ordinary variance is |y|² - |Qᵀy|². The robust one is |B y|² - (Qᵀy)·(Lᵀy), with the
weights B of ``Sandwich``, G = Bᵀ B Q and the partners L = 2 G - Q Qᵀ G. So no draw needs residuals of its own.
"""

import numpy as np
from scipy import sparse

from neurocohort.pipeline.inference.linear_model import (
    LEAST_SCATTER,
    PERMUTED,
    Estimates,
    LinearModel,
    joint_effect,
)
from neurocohort.pipeline.inference.sandwich import Sandwich

# With fewer sites than this, a product for each of them takes longer than treating their indicators as any column.
_FEWEST_SITES_APART = 4
_CACHE_VALUES = 2**18


class Layout:
    """The directions that one scheme of drawing has to project on: dense ones, the tested first, and then sites'.

    A site's direction is 0 elsewhere, so all sites together cost as much as one dense direction.
    """

    def __init__(self, model: LinearModel, scheme: str) -> None:
        self.model = model
        self.scheme = scheme
        self.copies = 1 if model.is_balanced else 2  # the robust variance also projects on the partners
        indicators = np.empty((len(model.unit), 0)) if scheme == PERMUTED else _site_directions(model)
        self.sites = [np.flatnonzero(indicator) for indicator in indicators.T]

        needed = model.permuted_basis() if scheme == PERMUTED else _without(model.basis, indicators)
        self.dense = model.contrasts + needed.shape[1]
        rest = _without(model.basis, needed) if scheme == PERMUTED else indicators
        self.directions = np.hstack([model.tested, needed, rest])
        self.sandwich = Sandwich(self.directions, model.unit, model.contrasts)

    @property
    def rows(self) -> int:
        """Count the products with each column that a draw takes."""
        moves_weights = self.copies == 2 and self.scheme == PERMUTED
        return self.copies * (self.dense + bool(self.sites)) + moves_weights


def _site_directions(model: LinearModel) -> np.ndarray:
    """Give the sites' indicators as orthonormal (person, site); none unless the model has them, with whole families."""
    site = np.unique(model.subjects.of_persons(model.subjects.site), return_inverse=True)[1]
    indicators = (site[:, None] == np.arange(site.max() + 1)) / np.sqrt(np.bincount(site))
    keeps_families = len(np.unique(model.unit * len(site) + site)) == model.unit.max() + 1
    is_in_model = np.abs(model.unexplained(indicators)).max() < 1e-10
    return indicators if site.max() + 1 >= _FEWEST_SITES_APART and keeps_families and is_in_model else indicators[:, :0]


def _without(basis: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Give an orthonormal basis of what is left of a space without a ``part`` of it. Both are orthonormal."""
    left = np.linalg.svd(basis - part @ (part.T @ basis), full_matrices=False)[0]
    return left[:, : basis.shape[1] - part.shape[1]]


class Draws:
    """The design as the draws with these ``numbers`` move it, ready for any residuals."""

    def __init__(self, layout: Layout, numbers: range) -> None:
        model, directions, dense = layout.model, layout.directions, layout.dense
        self._layout = layout
        self._count = len(numbers)
        orders, factors = model.draws(numbers, layout.scheme)
        factors = factors.astype(model.precision)
        self._squared_factors = np.square(factors[0])

        spread = layout.sandwich.spread()
        partners = 2 * spread - directions @ (directions.T @ spread)
        projected = np.vstack([directions.T[:dense], partners.T[:dense]][: layout.copies]).astype(model.precision)
        self._dense = projected.take(orders, axis=1)  # (copy and direction, draw, person)
        np.multiply(self._dense, factors, out=self._dense)

        # A site's partner is dense, but its spread is 0 elsewhere, and the rest follows from the projections.
        at_own_site = np.array([directions[:, dense:].sum(axis=1), spread[:, dense:].sum(axis=1)], model.precision)
        self._by_site = [
            (at_own_site[: layout.copies, None, rows] * factors[:, rows]).reshape(-1, len(rows))
            for rows in layout.sites
        ]
        self._crossed = (spread[:, dense:].T @ directions).astype(model.precision)

        # |B y|² sums over the pairs of persons within a unit. No sign flip changes the product of such a pair.
        member = sparse.csr_array((np.ones(len(model.unit)), (model.unit, np.arange(len(model.unit)))))
        self._pairs = (member.T @ member).nonzero() if member.shape[0] < member.shape[1] else (slice(None),) * 2
        distinct = slice(None) if layout.scheme == PERMUTED and layout.copies == 2 else slice(1)
        moved = layout.sandwich.weights[orders[distinct]] * factors[distinct, :, None]
        first, second = self._pairs
        self._pair_weights = (moved[:, first] * moved[:, second]).sum(axis=-1).astype(model.precision)

    @property
    def columns_at_once(self) -> int:
        """So many columns keep the projections in the processor's cache, and the products efficient."""
        return max(256, _CACHE_VALUES // (self._count * self._layout.rows))

    def estimates(self, residuals: np.ndarray) -> Estimates:
        """Give (draw, column) from the residuals (person, column) of the model without the tested columns."""
        model, copies = self._layout.model, self._layout.copies
        dense = self._dense.reshape(-1, len(residuals)) @ residuals
        dense = dense.reshape(copies, -1, self._count, residuals.shape[1])
        sites = np.empty((len(self._by_site), copies * self._count, residuals.shape[1]), residuals.dtype)
        for rows, directions, projections in zip(self._layout.sites, self._by_site, sites, strict=True):
            np.matmul(directions, residuals[rows], out=projections)
        sites = sites.reshape(len(sites), copies, *dense.shape[2:]).swapaxes(0, 1)

        total = self._squared_factors @ np.square(residuals)
        left = total - _dot(dense[0], dense[0])
        if self._by_site:
            left -= _dot(sites[0], sites[0])
        pooled = np.maximum(left, LEAST_SCATTER * total + np.finfo(left.dtype).tiny, out=left) / model.freedom
        robust = pooled if model.is_balanced else self._robust_variance(residuals, dense, sites)
        return Estimates(joint_effect(dense[0, : model.contrasts]), robust, pooled)

    def _robust_variance(self, residuals: np.ndarray, dense: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """``dense`` and ``sites`` are the projections (copy, direction, draw, column)."""
        first, second = self._pairs
        variance = self._pair_weights @ (residuals[first] * residuals[second]) - _dot(*dense)
        if self._by_site:
            crossed = np.tensordot(self._crossed, np.concatenate([dense[0], sites[0]]), 1)
            variance -= _dot(sites[0], 2 * sites[1] - crossed)
        return np.asarray(variance)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply two arrays (direction, draw, column), and sum over the directions."""
    return np.asarray(np.einsum("dpv,dpv->pv", one, other))
