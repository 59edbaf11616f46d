"""The robust linear model, from its textbook formula."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import fractional_matrix_power


class Fit(NamedTuple):
    effect: np.ndarray
    robust: np.ndarray
    t: np.ndarray
    sd: np.ndarray


def robust_fit(values, design, family=None):
    """Fit (person, column), for the first column of the design. Errors are CR2, which is HC2 without families."""
    solver = np.linalg.pinv(design, 1e-9)
    maker, family = np.eye(len(design)) - design @ solver, np.arange(len(design)) if family is None else family
    residuals, robust = maker @ values, 0
    for own in family == np.unique(family)[:, None]:
        robust += (solver[0, own] @ fractional_matrix_power(maker[own][:, own], -0.5).real @ residuals[own]) ** 2
    sd = np.sqrt((residuals**2).sum(axis=0) / maker.trace())
    effect = solver[0] @ values
    return Fit(effect, robust, effect / np.sqrt(np.maximum(robust, sd**2 * (solver[0] ** 2).sum())), sd)


def additive_means(values):
    """Fit (subject, voxel) by least squares on subject and voxel, and give each subject's mean fitted value."""
    subject, voxel = np.nonzero(~np.isnan(values))
    design = np.hstack([np.eye(values.shape[0])[subject], np.eye(values.shape[1])[voxel]])
    offsets, levels = np.split(np.linalg.lstsq(design, values[subject, voxel])[0], [len(values)])
    return np.where(np.isnan(values).all(axis=1), np.nan, offsets + levels.mean())
