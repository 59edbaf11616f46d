"""How far a prediction lies from that of a reference person: with age as the target, the brain-age gap.

Predictions shrink towards the mean, so the young come out older and the old younger. Taken against the target itself,
any group that is older would seem to have younger brains.
"""

from typing import NamedTuple

import numpy as np


class Norm(NamedTuple):
    """The reference subjects' held-out predictions, as a linear function of their confounds and their target."""

    coefficients: list[float]

    @classmethod
    def fit(cls, prediction: np.ndarray, design: np.ndarray, target: np.ndarray) -> "Norm":
        centre, spread = target.mean(), target.std() or 1
        found = np.linalg.lstsq(np.column_stack([design, (target - centre) / spread]), prediction, rcond=1e-9)[0]
        found[-1] /= spread
        # The first column is the intercept.
        found[0] -= found[-1] * centre
        return cls(found.tolist())

    def expected(self, design: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.column_stack([design, target]) @ self.coefficients
