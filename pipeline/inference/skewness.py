"""Correcting t for skewed errors.

If the estimate of an effect is skewed, as with lesion volumes in a small group that also varies more, a sample that
misses the long tail has both too low a mean and too small a variance. So t has a heavy tail on the other side, which
neither permutations nor sign flips reproduce. With κ the estimate's skewness, t + κ t² / 3 is nearly symmetric (Hall
1992). Here a t on the heavy side becomes log(1 + c t) / c, with c = 2 |κ| / 3, which agrees with that to second order
and keeps rising. A t on the other side is left as it is.

The columns that give a false finding are just those whose sample hides its skew. So κ is the most adverse of three
estimates. One is from the column's own residuals, and one from each person's third moment over all columns.

The third is for a large group that is the more skewed and variable. It hardly skews the estimate, but it sets the
ordinary variance, which is the larger and so the one in t. A sample that misses its tail has a heavy t in the same way,
with the covariance of the estimate and that variance in the place of κ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

# Skewness is clear beyond this many of its standard errors under normality.
_CLEAR_FROM = 2
# Samples of a long tail show under half of its skewness.
_UNDERSTATED = 2.5
# The covariance with the ordinary variance counts 1.5 times in theory, and is understated too.
_OF_COVARIANCE = 2.0
# The logarithm of a tail grows by c t³ / 2. Up to this much, the other tail makes up for it to within 5%.
_HARMLESS = 0.3
_CACHE_VALUES = 2**18


def clear_skewness(cubes: np.ndarray, squares: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give the skewness of ``count`` residuals from their sums of cubes and squares, or 0 if it could be chance."""
    count = np.maximum(count, 1)
    skewness = cubes / count / np.maximum(squares / count, 1e-100) ** 1.5
    return np.where(np.abs(skewness) > _CLEAR_FROM * np.sqrt(6 / count), skewness, 0)


def cubed_weights(tested: np.ndarray, direction: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Sum over the persons the cube of their weight in each column's effect, times their ``moments``.

    ``tested`` is (..., person, contrast), ``direction`` (..., contrast, column) and ``moments`` (..., person, moment).
    Gives (..., moment, column).
    """
    if tested.shape[-1] == 1:
        return np.asarray((moments.mT @ tested**3) * direction**3)
    pieces = np.array_split(direction, 1 + direction.size * tested.shape[-2] // _CACHE_VALUES, axis=-1)
    return np.concatenate([moments.mT @ (tested @ piece) ** 3 for piece in pieces], axis=-1)


class ThirdMoments(NamedTuple):
    """Each person's cubed residuals, in units of the effect's standard error, summed over columns."""

    # (2, person, 2): by the robust and the ordinary error; over the columns clearly skewed to the right, and the left
    sums: np.ndarray
    columns: np.ndarray  # (person,): how many columns, skewed or not, the person has

    @classmethod
    def none(cls, persons: int) -> "ThirdMoments":
        return cls(np.zeros((2, persons, 2)), np.zeros(persons))

    @classmethod
    def of(cls, cubes: np.ndarray, variances: np.ndarray, skewness: np.ndarray, counts: np.ndarray) -> "ThirdMoments":
        """``cubes`` and whether a cell ``counts`` are (pattern, person, column), and ``skewness`` (pattern, column).

        ``variances`` is (2, pattern, column): the effect's robust and ordinary one.
        """
        sides = np.stack([skewness > 0, skewness < 0], axis=-1)
        weights = sides / np.maximum(variances, 1e-100)[..., None] ** 1.5
        return cls((cubes @ weights).sum(axis=1), counts.sum(axis=(0, 2)))

    def plus(self, other: "ThirdMoments") -> "ThirdMoments":
        return ThirdMoments(self.sums + other.sums, self.columns + other.columns)

    def effect_skewness(self, tested: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Give (estimate, 2, column): κ of each effect, if it were as skewed as is typical to the right or left.

        ``tested`` is (person, contrast), and ``direction`` (contrast, column).
        """
        by_robust, by_ordinary = self.sums / np.maximum(self.columns, 1)[:, None]
        skewness = _without_outlier(partial(cubed_weights, tested, direction), by_robust)
        covariance = _without_outlier(lambda moments: moments.T @ tested @ direction / len(tested), by_ordinary)
        return np.array([_UNDERSTATED * skewness, _OF_COVARIANCE * covariance])


def _without_outlier(weighted_sum: Callable[[np.ndarray], np.ndarray], moments: np.ndarray) -> np.ndarray:
    """Sum up ``moments`` (person, side) with nobody beyond the second most extreme, so one scan costs little power."""
    second = np.sort(np.abs(moments), axis=0)[-2]
    capped = weighted_sum(moments.clip(-second, second))
    # An outlier moves its group's mean, so without it the others seem skewed the opposite way.
    return np.asarray(capped * (capped * weighted_sum(moments) > 0))


def tail_weights(skewness: np.ndarray, own: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Give c as (2, column): for the side of 0 on which the effect lies, and for the other. It is 0 for a light tail.

    ``own`` (column,) and ``typical`` (estimate, 2, column) are the estimates of κ. A column whose residuals have a
    clear ``skewness`` is not taken to be like those that are skewed the other way.
    """
    candidates = np.vstack([own, typical[:, 0] * (skewness >= 0), typical[:, 1] * (skewness <= 0)])
    return 2 / 3 * np.array([-candidates.min(axis=0), candidates.max(axis=0)]).clip(0)


def corrected_size(size: np.ndarray, tail_weight: np.ndarray) -> np.ndarray:
    """Give log(1 + c |t|) / c; or infinity, where t needs no correction."""
    weight = _harmful_part(tail_weight, size)
    return np.divide(np.log1p(weight * size), weight, out=np.full(weight.shape, np.inf), where=weight > 0)


def uncorrected_size(size: np.ndarray, tail_weight: np.ndarray) -> np.ndarray:
    """Give about the |t| whose ``corrected_size`` this is; or 0, where it needs no correction."""
    weight = _harmful_part(tail_weight, size)
    return np.divide(np.expm1(weight * size), weight, out=np.zeros(weight.shape), where=weight > 0)


def _harmful_part(tail_weight: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (tail_weight - 2 * _HARMLESS / np.clip(size, 1e-3, 1e3) ** 3).clip(0)
