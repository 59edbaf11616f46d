"""A linear model of the group and the confounds for many columns at once, with errors that need not be alike.

A person is one observation, the mean of their scans. The null distribution comes from the residuals of the model
without the group. Permuting them (Freedman and Lane 1983) holds for any distribution that all persons share, and
flipping their signs for any variances, if errors are symmetric. In a balanced design skew cancels between the
groups, so sign flips and the ordinary t are enough. In any other, t is robust, both are drawn, and the larger p counts.

Other columns than the group may be tested, always with robust errors. Where they are several, "t" is the root of F: of
the mean of their squared effects, over the mean of their variances.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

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
        # Numbers are scaled, so that their unit has no say in what counts as rounding error.
        self._spread = 1 if subjects.tested is None else subjects.tested.std(axis=0).max() or 1
        compared = self.by_person(subjects.compared - subjects.compared.mean(axis=0)) / self._spread
        tested, lengths = np.linalg.qr(self.unexplained(compared))
        self._tested, self.contrasts = tested * np.sign(lengths.diagonal()), compared.shape[1]
        self._length = float(np.abs(lengths.diagonal()).min())
        self.freedom = len(design) - self.basis.shape[1] - self.contrasts
        if self._length < 1e-6 or self.freedom < 1:
            what = "the groups" if subjects.tested is None else "the effect"
            raise DataError(f"cannot tell {what} from what it adjusts for, once each person's scans are averaged.")

        # What is constant within strata, such as the site, is the same after every permutation: no residual has any.
        fixed = self._exchangeable.fixed
        within = self.basis - (averaging(fixed) @ self.basis)[np.unique(fixed, return_inverse=True)[1]]
        _, size, turn = np.linalg.svd(within, full_matrices=False)
        self.moving = self.contrasts + int((size > 1e-9).sum())
        self.directions = np.column_stack([self._tested, self.basis @ turn.T])
        self.sandwich = Sandwich(self.directions, self.unit, self.contrasts)

        is_plain = len(self.unit) == self.unit.max() + 1 and not np.ptp(np.diff(self._means.indptr))
        is_even = is_plain and subjects.tested is None and has_like_groups(subjects, _LIKE_SIZE)
        self.is_balanced = is_even and max(imbalanced(subjects).values(), default=0) < _MOST_EXPLAINED
        if self.is_balanced:
            only_flip = len(design) >= _FEWEST_TO_FLIP
        else:
            orders = self._exchangeable.orders(range(200), 0)
            only_flip = np.mean([each[orders] @ each for each in self._tested.T]) > _MOST_KEPT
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
        weights = self.sandwich.pair_weights(orders[rows], factors[rows])
        for part in _pieces(len(residuals.squares), max(directions.shape)):
            values, squares = residuals.values[:, part].astype(float), residuals.squares[part]
            along, partners = np.split((directions @ values).reshape(len(both), len(orders), -1), [count])
            total = squares if scheme == PERMUTED else factors[0] ** 2 @ values**2
            left = np.maximum(total - np.einsum("dpv,dpv->pv", along, along), LEAST_SCATTER * squares + 1e-300)
            pooled = robust = left / self.freedom
            if is_robust:
                robust = weights @ self.sandwich.of_pairs(values.T).T - np.einsum("dpv,dpv->pv", along, partners)
            yield part, Estimates(self.joint(along), robust, pooled)

    def joint(self, along: np.ndarray) -> np.ndarray:
        """Take the effect from the projections on the directions: the first, or the RMS of the tested ones."""
        return along[0] if self.contrasts == 1 else np.sqrt(np.square(along[: self.contrasts]).mean(axis=0))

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
        return self.freedom if self.is_balanced else min(self.sandwich.freedom, self.freedom)

    def p(self, t: np.ndarray) -> np.ndarray:
        return tail(t, self.t_freedom, self.contrasts)

    def partial_r(self, cohens_d: np.ndarray) -> np.ndarray:
        """Give the correlation with what is tested, given the confounds. For several columns, it is the root of η²."""
        explained = cohens_d * self._length * np.sqrt(self.contrasts)
        return explained / np.hypot(explained, np.sqrt(self.freedom))

    def cohens_d(self, found: Estimates) -> np.ndarray:
        """Give the adjusted difference over the residual SD."""
        return found.effect / np.sqrt(found.pooled) / self._length

    def error_of_d(self, found: Estimates) -> np.ndarray:
        """Give the difference's standard error over the residual SD, which is d over t."""
        return np.sqrt(found.variance / found.pooled) / self._length

    def standard_error(self, found: Estimates, residuals: Residuals) -> np.ndarray:
        """Give that of ``difference``; 0 where nothing varies."""
        unit = np.divide(1, residuals.factor, out=np.zeros(len(residuals.factor)), where=residuals.factor > 0)
        return np.sqrt(found.variance) * unit / self._length / self._spread

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Give the coefficient of the group, or of the one tested column, for (subject, column) in their own units."""
        return self._tested[:, 0] @ self.by_person(values) / self._length / self._spread


def tail(t: np.ndarray, freedom: np.ndarray | float, contrasts: int = 1) -> np.ndarray:
    """Give the two-sided p of t, or that of F from its root."""
    size = np.abs(t, dtype=float)
    return 2 * stdtr(freedom, -size) if contrasts == 1 else fdtrc(contrasts, freedom, size**2)


def _pieces(voxels: int, rows: int, least: int = 256) -> list[slice]:
    step = max(least, _CACHE_VALUES // rows)
    return [slice(start, start + step) for start in range(0, voxels, step)]
