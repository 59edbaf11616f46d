"""A linear model of the group and the confounds at each voxel, and its Freedman-Lane permutations."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.confounds import orthonormalizer
from neurocohort.pipeline.learn.procedure import Subjects
from neurocohort.pipeline.learn.splits import permuted_persons, strata

_CACHE_VALUES = 2**17
# Residuals this much smaller than the values are rounding error: the voxel is constant, or constant in each site.
_CONSTANT = 1e-10
# What is left within the groups at a voxel that separates them perfectly.
_LEAST_SCATTER = 1e-12


class Residuals(NamedTuple):
    """What the confounds leave of a block of voxels."""

    values: np.ndarray  # (person, voxel)
    squares: np.ndarray  # (voxel,): their sum of squares; 0 where nothing varies


class LinearModel:
    """Each person is one observation: the mean of their scans, of which all must have the same number."""

    def __init__(self, subjects: Subjects, seed: int = 0) -> None:
        self.subjects, self.seed = subjects, seed
        self._scans = np.argsort(subjects.person, kind="stable").reshape(len(np.unique(subjects.person)), -1)
        confounds = subjects.confounds
        design = self.by_person(confounds.design(confounds.moments(np.arange(len(subjects.person)))))
        self._basis = design @ orthonormalizer(design)
        group = self.unexplained(self.by_person(subjects.patient))
        self._length = float(np.linalg.norm(group))
        self.freedom = len(design) - self._basis.shape[1] - 1
        if self._length < 1e-6 or self.freedom < 1:
            raise DataError("cannot tell the groups from what it adjusts for, once each person's scans are averaged.")
        # What is constant within strata, such as the site, is the same after every permutation: no residual has any.
        stratum = strata(subjects.person, subjects.site)
        member = stratum[:, None] == np.unique(stratum)
        within = self._basis - member @ (member.T @ self._basis / member.sum(axis=0)[:, None])
        _, size, turn = np.linalg.svd(within, full_matrices=False)
        self._directions = np.column_stack([group / self._length, self._basis @ turn[size > 1e-9].T]).T

    def by_person(self, values: np.ndarray) -> np.ndarray:
        return values[self._scans].mean(axis=1, dtype=float)

    def residuals(self, block: np.ndarray) -> Residuals:
        values, squares = np.zeros((len(self._scans), block.shape[1]), dtype=np.float32), np.zeros(block.shape[1])
        for part in _pieces(block.shape[1], len(block)):
            observed = self.by_person(block[:, part])
            left = self.unexplained(observed)
            peak = np.abs(left).max(axis=0)
            # Scaled, so that any unit fits single precision.
            values[:, part] = left / np.where(peak > _CONSTANT * np.abs(observed).max(axis=0), peak, np.inf)
            squares[part] = np.square(values[:, part], dtype=float).sum(axis=0)
        return Residuals(values, squares)

    def directions(self, permutations: range | None = None) -> np.ndarray:
        """Give (direction, permutation, person), orthonormal: the group, then the confounds that permuting moves."""
        orders = np.arange(len(self._scans))[None]
        if permutations is not None:
            orders = permuted_persons(self.subjects.person, self.subjects.site, permutations, seed=self.seed)
        return self._directions[:, orders]

    def t(self, residuals: Residuals, permutations: range | None = None) -> np.ndarray:
        """Give (1, voxel) for the true groups, or (permutation, voxel): patients minus controls.

        Permuting the residuals equals permuting the design the other way. With c their projection on the group and
        q that on the confounds, t = c / sqrt((sum of squares - c² - |q|²) / degrees of freedom).
        """
        directions = self.directions(permutations).reshape(-1, len(self._scans))
        t = np.empty((len(directions) // len(self._directions), len(residuals.squares)), dtype=np.float32)
        for part in _pieces(t.shape[1], max(directions.shape)):
            along = (directions @ residuals.values[:, part].astype(float)).reshape(len(self._directions), len(t), -1)
            squares = residuals.squares[part]
            left = np.maximum(squares - np.einsum("dpv,dpv->pv", along, along), _LEAST_SCATTER * squares + 1e-300)
            t[:, part] = along[0] / np.sqrt(left / self.freedom)
        return t

    def p(self, t: np.ndarray) -> np.ndarray:
        return 2 * stdtr(self.freedom, -np.abs(t, dtype=float))

    def cohens_d(self, t: np.ndarray) -> np.ndarray:
        """Give the adjusted difference over the residual SD."""
        return t / self._length

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Give the group's coefficient for (subject, column), in the values' own units."""
        return self._directions[0] @ self.by_person(values) / self._length

    def inflation(self, residuals: Residuals) -> np.ndarray:
        """Give (voxel,): the variance of the group's coefficient over the one that t assumes; 0 if nothing varies.

        The first is from each person's own residual (HC2). Their ratio is 1 on average if all are equally noisy.
        """
        group = self._directions[0]
        weights = group**2 / np.maximum(1 - group**2 - (self._basis**2).sum(axis=1), 1e-9)
        ratio = np.zeros(len(residuals.squares))
        for part in _pieces(len(ratio), len(group)):
            squares = (residuals.values[:, part] - np.outer(group, group @ residuals.values[:, part])) ** 2
            ratio[part] = self.freedom * (weights @ squares) / np.maximum(squares.sum(axis=0), 1e-300)
        return ratio

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """Take the confounds out of (person, column)."""
        return values - self._basis @ (self._basis.T @ values)


def _pieces(voxels: int, rows: int) -> list[slice]:
    step = max(256, _CACHE_VALUES // rows)
    return [slice(start, start + step) for start in range(0, voxels, step)]
