"""From scores to probabilities, by Platt scaling of held-out scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

CALIBRATED_SPLITS = 500


class Calibration(NamedTuple):
    """The log likelihood ratio, patient to control, is ``slope * score + intercept``."""

    slope: float
    intercept: float

    def probability(self, score: np.ndarray, prevalence: float) -> np.ndarray:
        return expit(self.slope * score + self.intercept + logit(prevalence))


def calibrate(score: np.ndarray, patient: np.ndarray, person: np.ndarray) -> Calibration:
    """Fit held-out scores (split, subject), NaN in training. Both groups, and all persons in one, weigh the same.

    Platt's softened targets keep probabilities off 0 and 1 when the groups separate. Scores that did no better
    than chance get a slope of 0, and so say no more than the prevalence.
    """
    from sklearn.linear_model import LogisticRegression

    split, subject = np.nonzero(~np.isnan(score[:CALIBRATED_SPLITS]))
    values, label, who = score[split, subject], patient[subject], person[subject]
    if not np.ptp(values):
        return Calibration(0.0, 0.0)
    persons = np.array([len(np.unique(who[label == side])) for side in (False, True)])[label.astype(int)]
    weight = 1 / (np.bincount(who)[who] * persons)
    target = np.where(label, persons + 1, 1) / (persons + 2)
    # Large weights stand for a slight penalty, whose own argument differs between versions of scikit-learn.
    fit = LogisticRegression(tol=1e-8).fit(
        np.tile(values / values.std(), 2)[:, None],
        np.repeat([True, False], len(values)),
        sample_weight=1e8 * np.concatenate([weight * target, weight * (1 - target)]),
    )
    slope = float(fit.coef_.item() / values.std())
    return Calibration(slope, float(fit.intercept_.item())) if slope > 0 else Calibration(0.0, 0.0)
