"""The t of many draws in a large cohort: in single precision, and with one product for all sites' indicators."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import sgemm

from neurocohort.pipeline.inference.linear_model import LEAST_SCATTER, PERMUTED, LinearModel, Residuals
from neurocohort.pipeline.inference.sandwich import Sandwich

_SUMMED_VALUES = 2**18


class Recipe(NamedTuple):
    """Makes a block's ``Residuals`` again, quickly, where a worker cannot keep them all."""

    coefficients: np.ndarray  # (confound, voxel)
    factor: np.ndarray  # (voxel,)
    squares: np.ndarray

    @classmethod
    def of(cls, model: LinearModel, block: np.ndarray, residuals: Residuals) -> "Recipe":
        pieces = np.array_split(block, 1 + block.size // _SUMMED_VALUES, axis=1)
        coefficients = np.hstack([model.basis.T @ model.by_person(piece) for piece in pieces])
        return cls(coefficients.astype(np.float32), residuals.factor.astype(np.float32), residuals.squares)

    def values(self, model: LinearModel, block: np.ndarray) -> np.ndarray:
        values = np.array(block if model.rows_are_persons else model.by_person(block), np.float32, order="C")
        sgemm(-1, self.coefficients, model.basis, beta=1, c=values.T, trans_a=True, trans_b=True, overwrite_c=True)
        return np.multiply(values, self.factor, out=values)


class Layout:
    """The model's orthonormal directions under one scheme: dense ones, the tested first, and one for each site.

    A permutation keeps everyone at their site, so it needs none of those.
    """

    def __init__(self, model: LinearModel, scheme: str) -> None:
        self.model, self.scheme, self.sites = model, scheme, list[np.ndarray]()
        self.directions, self.sandwich = model.directions, model.sandwich
        self.dense = model.moving if scheme == PERMUTED else model.directions.shape[1]
        site = np.unique(model.subjects.of_persons(model.subjects.site), return_inverse=True)[1]
        indicators = (site[:, None] == np.arange(site.max() + 1)) / np.sqrt(np.bincount(site))
        keeps_families = len(np.unique(model.unit * len(site) + site)) == model.unit.max() + 1
        if scheme != PERMUTED and keeps_families and np.abs(model.unexplained(indicators)).max() < 1e-10:
            self.sites, self.dense = [np.flatnonzero(each) for each in indicators.T], self.dense - len(indicators.T)
            rest = np.linalg.svd(model.basis - indicators @ (indicators.T @ model.basis), full_matrices=False)[0]
            count = model.contrasts
            self.directions = np.column_stack([model.directions[:, :count], rest[:, : self.dense - count], indicators])
            self.sandwich = Sandwich(self.directions, model.unit, count)

    @property
    def rows(self) -> int:
        """Count the products with each voxel that a draw takes."""
        copies = 1 if self.model.is_balanced else 2
        return copies * (self.dense + bool(self.sites)) + (copies == 2 and self.scheme == PERMUTED)


class Draws:
    """As ``LinearModel.estimates``, whose terms these are."""

    def __init__(self, layout: Layout, numbers: range) -> None:
        model, sandwich, dense = layout.model, layout.sandwich, layout.dense
        self._layout, self._copies = layout, 1 if model.is_balanced else 2
        orders, factors = model.draws(numbers, layout.scheme)
        self._draws, factors = len(numbers), factors.astype(np.float32)
        both = np.vstack([layout.directions.T[:dense], sandwich.partners.T[:dense]][: self._copies]).astype(np.float32)
        self._dense = both.take(orders, axis=1)
        self._dense *= factors
        own = np.array([layout.directions[:, dense:].sum(axis=1), sandwich.spread[:, dense:].sum(axis=1)], np.float32)
        self._by_site = [
            (own[: self._copies, None, rows] * factors[:, rows]).reshape(-1, len(rows)) for rows in layout.sites
        ]
        self._crossed = (sandwich.spread[:, dense:].T @ layout.directions).astype(np.float32)
        self._restoring = None if layout.scheme == PERMUTED else factors[0] ** 2
        rows = slice(None) if layout.scheme == PERMUTED and self._copies == 2 else slice(1)
        self._weights = sandwich.pair_weights(orders[rows], factors[rows]).astype(np.float32)

    def t(self, values: np.ndarray, squares: np.ndarray, out: np.ndarray) -> None:
        """Fill (draw, voxel) from residuals (person, voxel)."""
        layout, shape = self._layout, (self._copies, -1, self._draws, values.shape[1])
        dense = (self._dense.reshape(-1, len(values)) @ values).reshape(shape)
        by_site = np.empty((len(layout.sites), self._copies * self._draws, values.shape[1]), np.float32)
        for rows, directions, into in zip(layout.sites, self._by_site, by_site, strict=True):
            np.matmul(directions, values[rows], out=into)
        sites = by_site.reshape(len(by_site), self._copies, *shape[2:]).swapaxes(0, 1)
        total = squares if self._restoring is None else self._restoring @ np.square(values)
        variance = total - _summed(dense[0], dense[0]) - _summed(sites[0], sites[0])
        variance = np.maximum(variance, LEAST_SCATTER * squares + 1e-30) / layout.model.freedom
        if self._copies == 2:
            robust = self._weights @ layout.sandwich.of_pairs(values.T).T - _summed(*dense)
            step = max(1, _SUMMED_VALUES // (len(self._crossed.T) * values.shape[1]))
            for first in range(0, self._draws if layout.sites else 0, step):
                some = slice(first, first + step)
                crossed = np.tensordot(self._crossed, np.concatenate([dense[0, :, some], sites[0, :, some]]), 1)
                robust[some] -= _summed(sites[0, :, some], 2 * sites[1, :, some] - crossed)
            variance = np.maximum(variance, robust)
        np.divide(layout.model.joint(dense[0]), np.sqrt(variance), out=out)


def _summed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("dpv,dpv->pv", one, other))
