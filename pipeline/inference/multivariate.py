"""Comparing the groups' means of vectors, such as a point's coordinates or a density's bins."""

import numpy as np

from neurocohort.pipeline.inference.column_fits import fit_block
from neurocohort.pipeline.inference.linear_model import Estimates, LinearModel
from neurocohort.pipeline.inference.permutation import Observed, draw_null, p_values

_DRAWS_AT_ONCE = 250


def f_statistics(estimates: Estimates, peak: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Give F of all columns (...), and its root for each run of ``length`` columns (..., vector).

    F is the sum of the squared effects over that of their variances (Goodall 1991). The estimates are (..., column),
    in units of each column's ``peak``.
    """
    squared_unit = np.square(peak / (peak.max() or 1))
    by_column = np.array([np.square(estimates.effect), estimates.robust, estimates.pooled]) * squared_unit
    squares, robust, pooled = by_column.reshape(*by_column.shape[:-1], -1, length).sum(axis=-1)
    pooled = np.maximum(pooled, 1e-300)
    whole = squares.sum(axis=-1) / np.maximum(robust, 1e-9 * pooled).sum(axis=-1)
    return whole, Estimates(np.sqrt(squares), robust, pooled).t


def any_spread_differs(model: LinearModel, values: np.ndarray) -> float:
    """Compare the persons' distances from their group's mean, as Levene's test does; give the least p of any vector."""
    residuals = model.unexplained(model.by_person(values.reshape(len(values), -1)))
    residuals -= model.tested @ (model.tested.T @ residuals)
    distances = np.linalg.norm(residuals.reshape(-1, *values.shape[1:]), axis=-1)
    return float(model.p(fit_block(model, distances[model.person]).fit.t).min())


def any_mean_differs(model: LinearModel, values: np.ndarray, draws: int) -> float:
    """Give the family-wise p of the entry of (subject, vector, entry) whose mean differs most."""
    entries = values.reshape(len(values), -1)
    fitted = fit_block(model, entries)
    observed = Observed.of(model, [fitted])
    batches = [
        draw_null(model, [(entries, fitted.residuals)], observed.statistic, range(draws)[first:][:_DRAWS_AT_ONCE])
        for first in range(0, draws, _DRAWS_AT_ONCE)
    ]
    return float(p_values(model, observed, batches)["p_fwe"].min())
