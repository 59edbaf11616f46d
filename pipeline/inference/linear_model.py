"""A linear model of the group and the confounds for many columns at once, with errors that need not be alike.

A person is one observation, the mean of their scans. The null distribution comes from the residuals of the model
without the group. Permuting them (Freedman and Lane 1983) holds for any distribution that all persons share, and
flipping their signs for any variances, if errors are symmetric. In a balanced design skew cancels between the
groups, so sign flips and the ordinary t are enough. In any other, t is robust, both are drawn, and the larger p counts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.balance import has_like_groups, imbalanced
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.design_matrix import design_of_persons
from neurocohort.pipeline.inference.exchangeability import MOST_COUNTED, Exchangeability, sign_flips
from neurocohort.pipeline.inference.sandwich import Sandwich
from neurocohort.pipeline.inference.subjects import Subjects, averaging

PERMUTED, FLIPPED = "permutations", "sign flips"

_CACHE_VALUES = 2**17
# Residuals this much smaller than the values are rounding error: the voxel is constant, or constant in each site.
_CONSTANT = 1e-10
# What is left within the groups at a voxel that separates them perfectly.
LEAST_SCATTER = 1e-12
# Sign flips alone are only approximate in a smaller cohort than this.
_FEWEST_TO_FLIP = 20
# Permutations that leave more of the groups' contrast in place than this would keep a true effect in their null.
_MOST_KEPT = 0.25
# A design is balanced up to this ratio of the groups' sizes, and if no covariate explains more of the group than this.
_LIKE_SIZE, _MOST_EXPLAINED = 1.1, 0.1


class Residuals(NamedTuple):
    """What the confounds leave of a block of voxels."""

    values: np.ndarray  # (person, voxel)
    squares: np.ndarray  # (voxel,): their sum of squares; 0 where nothing varies
    factor: np.ndarray  # (voxel,): what they were multiplied by


class Estimates(NamedTuple):
    """Each is (draw, column), in the unit of the residuals."""

    effect: np.ndarray
    robust: np.ndarray  # the effect's variance, from each person's or family's own residuals (HC2, CR2), if t is robust
    pooled: np.ndarray  # and if all persons were independent and alike

    @property
    def variance(self) -> np.ndarray:
        """A small group's own variance is often far too low by chance, so the pooled one is its floor."""
        return np.maximum(self.robust, self.pooled)

    @property
    def t(self) -> np.ndarray:
        return self.effect / np.sqrt(self.variance)


class LinearModel:
    def __init__(self, subjects: Subjects, seed: int = 0) -> None:
        self.subjects, self.seed, self._means = subjects, seed, averaging(subjects.person)
        self.rows_are_persons = bool((np.diff(subjects.person) > 0).all())
        self.unit = np.unique(subjects.of_persons(subjects.unit), return_inverse=True)[1]
        self._exchangeable = Exchangeability(subjects)
        design, self.added_terms = design_of_persons(subjects)
        self.basis = basis_of(design)
        group = self.unexplained(self.by_person(subjects.patient))
        self._length = float(np.linalg.norm(group))
        self.freedom = len(design) - self.basis.shape[1] - 1
        if self._length < 1e-6 or self.freedom < 1:
            raise DataError("cannot tell the groups from what it adjusts for, once each person's scans are averaged.")
        self._group = group / self._length

        # What is constant within strata, such as the site, is the same after every permutation: no residual has any.
        fixed = self._exchangeable.fixed
        within = self.basis - (averaging(fixed) @ self.basis)[np.unique(fixed, return_inverse=True)[1]]
        _, size, turn = np.linalg.svd(within, full_matrices=False)
        self.moving = 1 + int((size > 1e-9).sum())
        self.directions = np.column_stack([self._group, self.basis @ turn.T])
        self.sandwich = Sandwich(self.directions, self.unit)

        explained = max(imbalanced(subjects).values(), default=0)
        is_plain = len(self.unit) == self.unit.max() + 1 and not np.ptp(np.diff(self._means.indptr))
        self.is_balanced = is_plain and has_like_groups(subjects, _LIKE_SIZE) and explained < _MOST_EXPLAINED
        if self.is_balanced:
            only_flip = len(design) >= _FEWEST_TO_FLIP
        else:
            only_flip = (self._group[self._exchangeable.orders(range(200), 0)] @ self._group).mean() > _MOST_KEPT
        self.schemes = [FLIPPED] if only_flip else [PERMUTED, FLIPPED]

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records of the model. Flipping every sign gives the same two-sided test again."""
        counts = {PERMUTED: self._exchangeable.count_distinct(), FLIPPED: 2 ** int(self.unit.max())}
        fewest = min(MOST_COUNTED, *(counts[scheme] for scheme in self.schemes))
        return {
            "null_schemes": self.schemes,
            "robust_errors": not self.is_balanced,
            "added_terms": self.added_terms,
            "distinct_draws": fewest,
        }

    def by_person(self, values: np.ndarray) -> np.ndarray:
        return values.astype(float) if self.rows_are_persons else self._means @ values

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """Take the confounds out of (person, column)."""
        return values - self.basis @ (self.basis.T @ values)

    def within_groups(self, values: np.ndarray) -> np.ndarray:
        """Take the confounds and the group out of (person, column)."""
        return values - self.directions @ (self.directions.T @ values)

    def residuals(self, block: np.ndarray, *, scaled: bool = True) -> Residuals:
        """Unless they are to be summed, columns are ``scaled`` to a peak of 1, to fit single precision in any unit."""
        values, squares = np.zeros((len(self.unit), block.shape[1]), dtype=np.float32), np.zeros(block.shape[1])
        factor = np.zeros(block.shape[1])
        for part in _pieces(block.shape[1], len(block), least=32):
            observed = self.by_person(block[:, part])
            left = self.unexplained(observed)
            peak = np.abs(left).max(axis=0)
            varies = peak > _CONSTANT * np.abs(observed).max(axis=0)
            # The tail of a density can be too small to have a reciprocal.
            factor[part] = varies / (np.maximum(peak, np.finfo(float).tiny) if scaled else 1)
            values[:, part] = left * factor[part]
            squares[part] = np.square(values[:, part], dtype=float).sum(axis=0)
        return Residuals(values, squares, factor)

    def draws(self, numbers: range | None, scheme: str = PERMUTED) -> tuple[np.ndarray, np.ndarray]:
        """Give orders and factors (draw, person): a person's residual, times the factor, goes to that place."""
        everyone = np.arange(len(self.unit))[None]
        if numbers is None or scheme == PERMUTED:
            orders = everyone if numbers is None else self._exchangeable.orders(numbers, self.seed)
            return orders, np.ones(orders.shape)
        # Fitting the confounds shrinks the residuals of those with high leverage.
        restoring = np.maximum(1 - (self.basis**2).sum(axis=1), 1e-6) ** -0.5
        return everyone.repeat(len(numbers), axis=0), sign_flips(self.unit, numbers, self.seed) * restoring

    def estimates(
        self, residuals: Residuals, numbers: range | None = None, scheme: str = PERMUTED
    ) -> Iterator[tuple[slice, Estimates]]:
        """Fit the true groups, or the draws with these numbers, a few columns at a time.

        Moving the residuals equals moving the design the other way, so all draws are one matrix product.
        """
        orders, factors = self.draws(numbers, scheme)
        count = self.moving if numbers is not None and scheme == PERMUTED else self.directions.shape[1]
        is_robust = not self.is_balanced
        both = np.vstack([self.directions.T[:count], self.sandwich.partners.T[: count * is_robust]])
        directions = (both[:, orders] * factors).reshape(-1, len(self.unit))
        # No flip changes a product of two residuals within a family, and no permutation the sum of squares.
        rows = slice(None) if scheme == PERMUTED else slice(1)
        weights = self.sandwich.of_pairs((self.sandwich.weights[orders] * factors)[rows])
        for part in _pieces(len(residuals.squares), max(directions.shape)):
            values, squares = residuals.values[:, part].astype(float), residuals.squares[part]
            along, partners = np.split((directions @ values).reshape(len(both), len(orders), -1), [count])
            total = squares if scheme == PERMUTED else factors[0] ** 2 @ values**2
            left = np.maximum(total - np.einsum("dpv,dpv->pv", along, along), LEAST_SCATTER * squares + 1e-300)
            pooled = robust = left / self.freedom
            if is_robust:
                robust = weights @ self.sandwich.of_pairs(values.T).T - np.einsum("dpv,dpv->pv", along, partners)
            yield part, Estimates(along[0], robust, pooled)

    def observed(self, residuals: Residuals) -> Estimates:
        """Give (column,) each."""
        parts = [np.array(found)[:, 0] for _, found in self.estimates(residuals)]
        return Estimates(*np.hstack([np.empty((3, 0)), *parts]))

    def robust_variance(self, residuals: Residuals) -> np.ndarray:
        """Give (column,), also where the design is balanced and t does without it."""
        pieces = _pieces(len(residuals.squares), len(self.unit), least=32)
        return np.concatenate([self.sandwich.variance(residuals.values[:, part]) for part in pieces])

    def t(self, residuals: Residuals, numbers: range | None = None, scheme: str = PERMUTED) -> np.ndarray:
        """Give (1, column) for the true groups, or (draw, column): patients minus controls."""
        t = np.empty((1 if numbers is None else len(numbers), len(residuals.squares)), dtype=np.float32)
        for part, found in self.estimates(residuals, numbers, scheme):
            t[:, part] = found.t
        return t

    @property
    def t_freedom(self) -> float:
        """There are fewer degrees of freedom where few persons carry the comparison."""
        return self.freedom if self.is_balanced else self.sandwich.freedom

    def p(self, t: np.ndarray) -> np.ndarray:
        return 2 * stdtr(self.t_freedom, -np.abs(t, dtype=float))

    def cohens_d(self, found: Estimates) -> np.ndarray:
        """Give the adjusted difference over the residual SD."""
        return found.effect / np.sqrt(found.pooled) / self._length

    def error_of_d(self, found: Estimates) -> np.ndarray:
        """Give the difference's standard error over the residual SD, which is d over t."""
        return np.sqrt(found.variance / found.pooled) / self._length

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Give the group's coefficient for (subject, column), in the values' own units."""
        return self._group @ self.by_person(values) / self._length


def _pieces(voxels: int, rows: int, least: int = 256) -> list[slice]:
    step = max(least, _CACHE_VALUES // rows)
    return [slice(start, start + step) for start in range(0, voxels, step)]
