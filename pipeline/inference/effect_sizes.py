"""Cohen's d with its confidence interval, for columns that need not be complete."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, nctdtrinc, ndtri, stdtrit

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel, Residuals, tail
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.inference.subjects import Subjects

FEWEST_IN_A_GROUP = 3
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
    d: np.ndarray
    variance: np.ndarray  # of d
    low: np.ndarray
    high: np.ndarray
    t: np.ndarray
    p: np.ndarray
    ordinary_p: np.ndarray  # with the residual degrees of freedom
    error: np.ndarray  # of the difference
    partial_r: np.ndarray
    r_low: np.ndarray
    r_high: np.ndarray
    freedom: np.ndarray  # of t
    is_robust: np.ndarray  # 1 or 0


class Pattern(NamedTuple):
    """Columns that the same scans have, and the model of those scans."""

    columns: np.ndarray
    model: LinearModel
    values: np.ndarray  # (scan, column), of those alone
    residuals: Residuals


def missing_patterns(values: np.ndarray) -> list[np.ndarray]:
    """Group the columns of (scan, column) by the scans that lack them."""
    columns: dict[bytes, list[int]] = {}
    for number, marks in enumerate(np.packbits(np.isnan(values), axis=0).T):
        columns.setdefault(marks.tobytes(), []).append(number)
    return list(map(np.array, columns.values()))


def can_compare(subjects: Subjects, rows: np.ndarray) -> bool:
    unit, patient = subjects.unit[rows], subjects.patient[rows]
    if subjects.tested is not None:
        return len(np.unique(unit)) >= FEWEST_IN_A_GROUP * (1 + subjects.tested.shape[1])
    return min(len(np.unique(unit[side])) for side in (patient, ~patient)) >= FEWEST_IN_A_GROUP


def patterns(subjects: Subjects, values: np.ndarray, seed: int = 0) -> Iterator[Pattern]:
    """Nothing is imputed: a column is tested in those who have it, if they are enough."""
    for columns in missing_patterns(values) if len(values) else ():
        if can_compare(subjects, rows := ~np.isnan(values[:, columns[0]])):
            with suppress(DataError):
                model, own = LinearModel(subjects.select(rows), seed), values[np.ix_(rows, columns)]
                yield Pattern(columns, model, own, model.residuals(own))


def effects_of(subjects: Subjects, values: np.ndarray) -> Effects:
    found = np.full((len(Effects._fields), values.shape[1]), np.nan)
    for columns, model, own, residuals in patterns(subjects, values):
        estimates, varies = model.observed(residuals), residuals.squares > 0
        d, t, unit = model.cohens_d(estimates), estimates.t, model.error_of_d(estimates) * varies
        low, high = np.where(varies, unit * noncentrality_interval(t, model.t_freedom), 0)
        variance = unit**2 + d**2 / (2 * model.freedom)
        tests = t, model.p(t), tail(t, model.freedom, model.contrasts), model.standard_error(estimates, residuals)
        sizes = model.partial_r(np.array([d, low, high]))
        found[:-2, columns] = model.difference(own) * varies, d, variance, low, high, *tests, *sizes
        found[-2:, columns] = [[model.t_freedom], [not model.is_balanced]]
        found[1:, columns[np.abs(d) > _LARGEST_D]] = np.nan
    return Effects(*found)


def coefficient_interval(effects: Effects) -> np.ndarray:
    """Give (column, bound): that of the difference or slope, in its own unit. It is 0 where nothing varies."""
    margin = stdtrit(effects.freedom, 1 - ALPHA / 2) * effects.error
    return effects.difference[:, None] + np.outer(margin, [-1, 1])


def noncentrality_interval(t: np.ndarray, freedom: float) -> np.ndarray:
    """Give (bound, column): the true values of t that the observed one does not rule out."""
    tails, size = np.array([[1 - ALPHA / 2], [ALPHA / 2]]), np.abs(t)
    exact = nctdtrinc(freedom, tails, np.minimum(size, _LARGEST_EXACT_T))
    rough = size + [[-1], [1]] * np.hypot(ndtri(tails), size * (np.sqrt(chdtri(freedom, tails) / freedom) - 1))
    bounds = np.where((size <= _LARGEST_EXACT_T) & np.isfinite(exact), exact, rough)
    return np.where(t < 0, -bounds[::-1], bounds)
