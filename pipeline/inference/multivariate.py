"""Comparing the groups' means of vectors, such as a point's coordinates or a density's bins."""

import numpy as np

from neurocohort.pipeline.inference.linear_model import PERMUTED, Estimates, LinearModel, Residuals
from neurocohort.pipeline.inference.p_values import familywise_p, wider_null

_DRAWS_AT_ONCE = 250


def f_statistics(
    model: LinearModel, residuals: Residuals, length: int, numbers: range | None = None, scheme: str = PERMUTED
) -> tuple[np.ndarray, np.ndarray]:
    """Give F of all columns (draw,), and its root for each run of ``length`` columns (draw, vector).

    F is the sum of the squared effects over that of their variances (Goodall 1991). The residuals are not scaled.
    """
    sums = np.empty((3, 1 if numbers is None else len(numbers), len(residuals.squares)))
    for part, (effect, robust, pooled) in model.estimates(residuals, numbers, scheme):
        sums[:, :, part] = effect**2, robust, pooled
    squares, robust, pooled = sums.reshape(*sums.shape[:2], -1, length).sum(axis=-1)
    whole = squares.sum(axis=1) / np.maximum(robust, 1e-9 * pooled).sum(axis=1)
    return whole, Estimates(np.sqrt(squares), robust, pooled).t


def any_spread_differs(model: LinearModel, values: np.ndarray) -> float:
    """Compare the persons' distances from their group's mean, as Levene's test does; give the least p of any vector."""
    left = model.within_groups(model.by_person(values.reshape(len(values), -1))).reshape(-1, *values.shape[1:])
    distances = np.linalg.norm(left, axis=-1)[np.unique(model.subjects.person, return_inverse=True)[1]]
    return float(model.p(model.t(model.residuals(distances))).min())


def any_mean_differs(model: LinearModel, values: np.ndarray, draws: int) -> float:
    """Give the family-wise p of the entry of (subject, vector, entry) whose mean differs most."""
    residuals = model.residuals(values.reshape(len(values), -1))

    def largest(numbers: range | None, scheme: str) -> np.ndarray:
        return np.abs(model.t(residuals, numbers, scheme)).max(axis=1)

    batches = [range(start, min(start + _DRAWS_AT_ONCE, draws)) for start in range(0, draws, _DRAWS_AT_ONCE)]
    null = np.array([np.concatenate([largest(numbers, scheme) for numbers in batches]) for scheme in model.schemes])
    return float(familywise_p(largest(None, PERMUTED), wider_null(null.T))[0])
