"""Turning a cohort of ``benchmarks.designs`` into what each kind of analysis takes."""

import dask
import dask.array as da
import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks.designs import Cohort

LEVEL = 0.05
PERMUTATIONS = {"fast": 99, "slow": 19}
SPLITS, BIOMARKER_SPLITS, MIN_SIZE = {"folds": 5, "repeats": 1}, 5, 5


def computed(tasks: object) -> object:
    return dask.compute(tasks, scheduler="sync", optimize_graph=False)[0]


def as_points(values: np.ndarray) -> np.ndarray:
    """Take the features for coordinates: (scan, side, point, axis)."""
    return values[:, : values.shape[1] // 3 * 3].reshape(len(values), 1, -1, 3)


def as_modes(values: np.ndarray) -> np.ndarray:
    """Take 36 of them for left minus right, about an asymmetry that everyone shares; keep 95% of the variance."""
    left, singular, _ = np.linalg.svd(values[:, :: values.shape[1] // 36][:, :36] + 0.5, full_matrices=False)
    return (left * singular)[:, : 1 + np.sum((singular**2).cumsum() < 0.95 * (singular**2).sum())]


def as_densities(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """Give (scan, measure, bin), with each half of the features as one measure.

    Noisier voxels would widen a density, which is a true effect. So it is the densities that get the larger SD.
    """
    halves = np.array_split((values - cohort.excess).clip(-5.99, 5.99), 2, axis=1)
    counts = np.array([[np.histogram(row, 30, (-6, 6))[0] for row in half] for half in halves], dtype=float)
    proportions = gaussian_filter1d(counts.swapaxes(0, 1), 1)
    proportions /= proportions.sum(axis=2, keepdims=True)
    return proportions + (cohort.patients_sd - 1) * cohort.patient[:, None, None] * (
        proportions - proportions.mean(axis=0)
    )


def arguments(cohort: Cohort) -> tuple:
    """Give what a ``Design`` takes after its requirements."""
    sites = sorted(set(cohort.confounds["site"])) if "site" in cohort.confounds else []
    ids = np.arange(len(cohort.person))
    return cohort.seed, ids, cohort.patient, cohort.person, cohort.site, sites, cohort.confounds, [*cohort.confounds]


def as_array(values: np.ndarray) -> da.Array:
    return da.from_array(values, chunks=-1, name=False)
