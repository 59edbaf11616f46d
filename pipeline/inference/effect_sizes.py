"""Cohen's d, differences and partial correlations of a fitted linear model, with their confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, nctdtrinc, ndtri, stdtrit

from neurocohort.pipeline.inference.column_fits import FEWEST_IN_A_GROUP
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.inference.permutation import Observed
from neurocohort.pipeline.inference.skewness import uncorrected_size
from neurocohort.pipeline.inference.subjects import Subjects

# The noncentral t distribution is a series whose length grows with t, until it seems never to end.
_LARGEST_EXACT_T = 100
# A larger d has only rounding error for its SD.
_LARGEST_D = 1e4


class Effects(NamedTuple):
    """Each runs along the columns.

    All is NaN where those who have a value cannot be compared, and all but the difference where nothing varies within
    the groups. Where nothing varies at all, the variance is 0. If a number is tested, the difference is its slope, and
    d is for one SD of it.
    """

    difference: np.ndarray
    difference_low: np.ndarray
    difference_high: np.ndarray
    d: np.ndarray
    variance: np.ndarray  # of d
    low: np.ndarray
    high: np.ndarray
    t: np.ndarray
    partial_r: np.ndarray
    r_low: np.ndarray
    r_high: np.ndarray
    freedom: np.ndarray  # of t
    is_robust: np.ndarray  # 1 or 0

    @property
    def difference_interval(self) -> np.ndarray:
        """Give (..., column, bound), in the column's own unit."""
        return np.stack([self.difference_low, self.difference_high], axis=-1)


def can_compare(subjects: Subjects, rows: np.ndarray) -> bool:
    """Tell whether these scans hold enough unrelated patients and controls."""
    unit, patient = subjects.unit[rows], subjects.patient[rows]
    return min(len(np.unique(unit[side])) for side in (patient, ~patient)) >= FEWEST_IN_A_GROUP


def effects_of(model: LinearModel, observed: Observed) -> Effects:
    """Give the effect sizes with 95% confidence intervals. Those reach further on a side where t has a heavy tail."""
    fit = observed.fit
    standard_error = np.sqrt(fit.estimates.variance) * fit.varies
    critical = stdtrit(fit.t_freedom, 1 - ALPHA / 2)
    stretch = _stretch(observed, critical)

    margin = critical * standard_error * fit.peak / fit.length / model.tested_sd
    difference_bounds = observed.difference + np.array([-margin, margin]) * stretch

    d = fit.cohens_d
    d_error = standard_error / np.sqrt(fit.pooled) / fit.length
    d_bounds = d + (d_error * noncentrality_interval(fit.t, fit.t_freedom) - d) * stretch
    variance = d_error**2 + d**2 / (2 * fit.freedom)

    correlations = fit.partial_r(np.array([d, *d_bounds]))
    of_test = fit.t_freedom, fit.is_robust
    table = np.array([observed.difference, *difference_bounds, d, variance, *d_bounds, fit.t, *correlations, *of_test])
    table[1:, np.abs(d) > _LARGEST_D] = np.nan
    table[:, ~fit.is_estimable] = np.nan
    return Effects(*table)


def _stretch(observed: Observed, critical: np.ndarray) -> np.ndarray:
    """Give (bound, column): how many times further from the estimate skew moves each bound."""
    fit = observed.fit
    tail_weight = np.where(fit.effect > 0, observed.tail_weight, observed.tail_weight[::-1])
    reach = uncorrected_size(critical, tail_weight) * np.sqrt(fit.robust / fit.estimates.variance)
    return np.maximum(reach / critical, 1)


def noncentrality_interval(t: np.ndarray, freedom: np.ndarray | float) -> np.ndarray:
    """Give (bound, column): the true values of t that the observed one does not rule out."""
    tails, size = np.array([[1 - ALPHA / 2], [ALPHA / 2]]), np.abs(t)
    exact = nctdtrinc(freedom, tails, np.minimum(size, _LARGEST_EXACT_T))
    rough = size + [[-1], [1]] * np.hypot(ndtri(tails), size * (np.sqrt(chdtri(freedom, tails) / freedom) - 1))
    bounds = np.where((size <= _LARGEST_EXACT_T) & np.isfinite(exact), exact, rough)
    return np.where(t < 0, -bounds[::-1], bounds)
