"""How far a prediction lies from that of a reference person: with age as the target, the brain-age gap.

Predictions shrink towards the mean, so the young come out older and the old younger. Taken against the target itself,
any group that is older would seem to have younger brains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.terms import curves, knots_of, spline_freedom

# With fewer reference persons, a curve adds about as much error as it takes away.
_FEWEST_REFERENCE_PERSONS = 20


class Norm(NamedTuple):
    """The reference subjects' held-out predictions, as a function of their confounds and a spline of their target.

    A line would not do: the brain changes faster at some ages than at others, so predictions level off.
    """

    coefficients: list[float]  # of the confounds' design matrix, then of the spline
    knots: Sequence[float] = (0.0, 1.0)  # any two make a line

    @classmethod
    def fit(cls, prediction: np.ndarray, design: np.ndarray, target: np.ndarray, persons: int) -> "Norm":
        """Fit (scan,) predictions on the (scan, column) ``design``, whose first column is the intercept."""
        freedom = spline_freedom(persons) if persons >= _FEWEST_REFERENCE_PERSONS else 1
        knots = knots_of(target, freedom)
        spline = _spline(target, knots)
        centre = spline.mean(axis=0)
        spread = target.std() or 1
        predictors = np.column_stack([design, (spline - centre) / spread])
        coefficients = np.linalg.lstsq(predictors, prediction, rcond=1e-9)[0]
        of_spline = slice(design.shape[1], None)
        coefficients[of_spline] /= spread
        coefficients[0] -= coefficients[of_spline] @ centre
        return cls(coefficients.tolist(), knots.tolist())

    def expected(self, design: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Give (scan,): the prediction for a reference person with these confounds and this target."""
        return np.column_stack([design, _spline(target, np.array(self.knots))]) @ self.coefficients


def _spline(target: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.column_stack([target, curves(target, knots)])
