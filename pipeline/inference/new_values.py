"""Recognising new people's values that a model's training subjects rule out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.missing_codes import REMOTE, STEPS_IN_A_GAP, are_round
from neurocohort.pipeline.inference.terms import is_age

# How many SDs a new value may lie from the training mean; or above it in a skewed column, on a logarithmic scale.
_MOST_SDS, _MOST_LOG_SDS = 10, 5


class Training(NamedTuple):
    """What a saved model knows of some columns among its training subjects. Each field is (column,)."""

    mean: np.ndarray
    sd: np.ndarray
    never_negative: np.ndarray


def unlike_training(names: Sequence[str], values: np.ndarray, training: Training, *, are_features: bool) -> np.ndarray:
    """Mark the cells of new people's (subject, column) that cannot be values of what a model was trained on."""
    mean, sd, never_negative = training
    # Some among many features have long tails, and no mean and SD show which.
    may_be_skewed = (mean > 0) & (are_features | (sd > mean))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
        lognormal_reach = mean * np.exp(_MOST_LOG_SDS * log_sd - log_sd**2 / 2) - mean
        reach = np.fmax(_MOST_SDS * sd, np.where(may_be_skewed & (values > mean), lognormal_reach, 0))
        remoteness = np.where(sd > 0, np.abs(values - mean) / reach, 0)
    is_round = are_round(values)
    is_negative = (is_round & (values <= -1)) | ((values < 0) & (remoteness > 1))
    is_unlike = is_negative & (never_negative | (mean > 3 * sd))
    if are_features:
        # A whole row that lies far away is a scan in another unit, which its distance from the training data shows.
        is_far_row = (remoteness > 1).mean(axis=1, keepdims=True) > 0.5
        return np.asarray(is_unlike | (is_round & (remoteness > 1)) | (~is_far_row & (remoteness > REMOTE)))

    # A rare 1 among zeros lies many SDs away.
    is_binary = (sd > 0) & np.isclose(sd**2, mean % 1 * (1 - mean % 1))
    is_unlike |= np.where(is_binary, np.abs(values - mean) > STEPS_IN_A_GAP, remoteness > 1)
    are_ages = np.array([is_age(name) for name in names])
    return np.asarray(is_unlike | (are_ages & (((values < 0) & (mean > sd)) | ((values == 0) & (mean > 2 * sd)))))
