"""Random-effects meta-analysis of many columns at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from neurocohort.pipeline.inference.p_values import ALPHA

_MOST_STEPS, _CLOSE_ENOUGH = 100, 1e-10


class Combined(NamedTuple):
    """Each runs along the columns, and is NaN where fewer than two studies have an effect."""

    effect: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    tau_squared: np.ndarray  # the variance of the studies' true effects
    i_squared: np.ndarray  # the proportion of their observed variance that is more than chance


def random_effects(effects: np.ndarray, variances: np.ndarray) -> Combined:
    """Combine (study, column), in which NaN is no estimate.

    Tau² is that of Paule and Mandel (1982). The interval is on t with one less than the studies, as that of Knapp and
    Hartung (2003), and never narrower for their agreeing by chance.
    """
    found = np.full((len(Combined._fields), effects.shape[1]), np.nan)
    enough = np.isfinite(effects).sum(axis=0) > 1
    known = np.isfinite(effects[:, enough])
    effects, variances = np.where(known, effects[:, enough], 0), np.where(known, variances[:, enough], np.inf)
    freedom, tau_squared = known.sum(axis=0) - 1, np.zeros(enough.sum())
    for step in range(_MOST_STEPS):
        weights = 1 / (variances + tau_squared)
        mean = (weights * effects).sum(axis=0) / weights.sum(axis=0)
        squares = weights * (effects - mean) ** 2
        excess = (squares.sum(axis=0) - freedom).clip(0)
        if not step:
            i_squared = excess / (excess + freedom)
        if excess.max(initial=0) < _CLOSE_ENOUGH:
            break
        # Q falls ever more slowly with tau², so Newton's steps never overshoot.
        tau_squared += excess / np.maximum((weights * squares).sum(axis=0), np.finfo(float).tiny)
    error = weights.sum(axis=0) ** -0.5
    margin, p = stdtrit(freedom, 1 - ALPHA / 2) * error, 2 * stdtr(freedom, -np.abs(mean) / error)
    found[:, enough] = mean, mean - margin, mean + margin, p, tau_squared, i_squared
    return Combined(*found)
