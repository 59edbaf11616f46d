"""The linear model of the group and the confounds: its design, and how its null distribution is drawn.

A person is one observation, the mean of their scans. The null distribution comes from the residuals of the model
without the group. Permuting them (Freedman and Lane 1983) holds for any distribution that all persons share, and
flipping their signs for any variances, if errors are symmetric. In a balanced design sign flips and the ordinary t are
enough. In any other, t is robust, both are drawn, and the larger p counts. What neither covers, skew together with
unequal variances, is taken out of the observed t by ``skewness``.

Other columns than the group may be tested, always with robust errors. Where they are several, "t" is the root of F: of
the mean of their squared effects, over the mean of their variances.

``column_fits`` fits the model to data, and ``permutation`` tests it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.balance import has_like_groups, imbalanced
from neurocohort.pipeline.inference.confounds import orthonormalizer
from neurocohort.pipeline.inference.design_matrix import design_of_scans
from neurocohort.pipeline.inference.exchangeability import MOST_COUNTED, Exchangeability, sign_flips
from neurocohort.pipeline.inference.sandwich import Sandwich, inverse_root
from neurocohort.pipeline.inference.subjects import Subjects, averaging

PERMUTED, FLIPPED = "permutations", "sign flips"
# A design is balanced up to this ratio of the groups' sizes, and if no covariate explains more of the group than this.
LIKE_SIZE, _MOST_EXPLAINED = 1.1, 0.1
# What is left within the groups, of the sum of squares of a column that separates them perfectly.
LEAST_SCATTER = 1e-12
# Sign flips alone are only approximate in a smaller cohort than this.
_FEWEST_TO_FLIP = 20
# Permutations that leave more of the groups' contrast in place than this would keep a true effect in their null.
_MOST_KEPT = 0.25
# Above this many persons, draws are computed in single precision.
_MOST_IN_DOUBLE = 1000


class Estimates(NamedTuple):
    """Of the projection of residuals on the tested direction. All have one shape, which ends in the columns."""

    effect: np.ndarray
    robust: np.ndarray  # the effect's variance from each person's or family's own residuals, where t is robust
    pooled: np.ndarray  # and if all persons were independent and alike

    @property
    def variance(self) -> np.ndarray:
        """A small group's own variance is often far too low by chance, so the pooled one is its floor."""
        return np.maximum(self.robust, self.pooled)

    @property
    def t(self) -> np.ndarray:
        return self.effect / np.sqrt(self.variance)


class LinearModel:
    """The design of all subjects. A column is tested only if over ``least_coverage`` of each group's scans have it."""

    def __init__(self, subjects: Subjects, seed: int = 0, *, least_coverage: float = 0) -> None:
        self.subjects = subjects
        self.seed = seed
        self.least_coverage = least_coverage
        self.person = np.unique(subjects.person, return_inverse=True)[1]  # (scan,), from 0
        self.unit = np.unique(subjects.of_persons(subjects.unit), return_inverse=True)[1]  # (person,), from 0
        self.precision = np.float32 if len(self.unit) > _MOST_IN_DOUBLE else np.float64
        self._means = averaging(subjects.person)
        self._exchangeable = Exchangeability(subjects)

        design, self.added_terms = design_of_scans(subjects)
        self.scan_confounds = design @ orthonormalizer(self.by_person(design))
        self.basis = self.by_person(self.scan_confounds)  # (person, confound), orthonormal

        # Numbers are scaled, so that their unit has no say in what counts as rounding error.
        self.tested_sd = 1 if subjects.tested is None else subjects.tested.std(axis=0).max() or 1
        self.scan_tested = (subjects.compared - subjects.compared.mean(axis=0)) / self.tested_sd
        self.tested, length = orthonormal_contrasts(self.unexplained(self.by_person(self.scan_tested)))
        self.contrasts = self.tested.shape[1]
        self.freedom = len(self.unit) - self.basis.shape[1] - self.contrasts
        if not length or self.freedom < 1:
            what = "the groups" if subjects.tested is None else "the effect"
            raise DataError(f"cannot tell {what} from what it adjusts for, once each person's scans are averaged.")

        self.is_balanced = self._is_balanced()
        self.schemes = [FLIPPED] if self._only_flips() else [PERMUTED, FLIPPED]
        # There are fewer degrees of freedom where few persons carry the comparison.
        sandwich = Sandwich(np.hstack([self.tested, self.basis]), self.unit, self.contrasts)
        self.t_freedom = self.freedom if self.is_balanced else min(float(sandwich.freedom()), self.freedom)

    def _is_balanced(self) -> bool:
        has_relatives = len(self.unit) > self.unit.max() + 1
        has_unequal_visits = np.ptp(np.bincount(self.person)) > 0
        if has_relatives or has_unequal_visits or self.subjects.tested is not None:
            return False
        explained = max(imbalanced(self.subjects).values(), default=0)
        return has_like_groups(self.subjects, LIKE_SIZE) and explained < _MOST_EXPLAINED

    def _only_flips(self) -> bool:
        if self.is_balanced:
            return len(self.unit) >= _FEWEST_TO_FLIP
        orders = self._exchangeable.orders(range(200), 0)
        return bool(np.mean([contrast[orders] @ contrast for contrast in self.tested.T]) > _MOST_KEPT)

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
            "corrects_skew": True,
        }

    def by_person(self, values: np.ndarray, dtype: Any = float) -> np.ndarray:
        """Average (scan, column) over each person's scans, into a new array."""
        if np.array_equal(self.person, np.arange(len(self.person))):
            return values.astype(dtype, order="C")
        return np.asarray(self._means.astype(dtype) @ values, dtype)

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """Take the confounds out of (person, column)."""
        return values - self.basis @ (self.basis.T @ values)

    def permuted_basis(self) -> np.ndarray:
        """Give the confounds' directions along which permuted residuals can lie, as (person, direction).

        What is constant among those who trade places, such as the site, is in no residual before or after.
        """
        stratum = np.unique(self._exchangeable.fixed, return_inverse=True)[1]
        within = self.basis - (averaging(stratum) @ self.basis)[stratum]
        _, sizes, rotation = np.linalg.svd(within, full_matrices=False)
        return self.basis @ rotation[sizes > 1e-9].T

    def draws(self, numbers: range, scheme: str) -> tuple[np.ndarray, np.ndarray]:
        """Give orders and factors (draw, person): a person's residual, times the factor, goes to that place."""
        if scheme == PERMUTED:
            orders = self._exchangeable.orders(numbers, self.seed)
            return orders, np.ones(orders.shape)
        # Fitting the confounds shrinks the residuals of those with high leverage.
        restoring = np.maximum(1 - (self.basis**2).sum(axis=1), 1e-6) ** -0.5
        in_place = np.tile(np.arange(len(self.unit)), (len(numbers), 1))
        return in_place, sign_flips(self.unit, numbers, self.seed) * restoring

    def p(self, t: np.ndarray) -> np.ndarray:
        """Give the two-sided p of t in a column that everyone has, from its distribution."""
        return tail(t, self.t_freedom, self.contrasts)


def orthonormal_contrasts(tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make (..., person, contrast) orthonormal. Also give the length of its shortest axis; 0 if that is none."""
    persons = tested.shape[-2]
    values, vectors = np.linalg.eigh(tested.mT @ tested / persons)
    scales = inverse_root(values) / np.sqrt(persons)
    length = np.sqrt(persons * values[..., 0].clip(0)) * (scales[..., 0] > 0)
    return tested @ (vectors * scales[..., None, :]) @ vectors.mT, length


def joint_effect(projections: np.ndarray) -> np.ndarray:
    """Turn the projections on the tested directions, (contrast, ...), into one effect: the only one, or their RMS."""
    return projections[0] if len(projections) == 1 else np.sqrt(np.square(projections).mean(axis=0))


def tail(t: np.ndarray, freedom: np.ndarray | float, contrasts: int = 1) -> np.ndarray:
    """Give the two-sided p of t, or that of F from its root."""
    size = np.abs(t, dtype=float)
    return 2 * stdtr(freedom, -size) if contrasts == 1 else fdtrc(contrasts, freedom, size**2)
