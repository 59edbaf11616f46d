"""Missing values, in a model of all features at once.

A gap gets the value that the subject's site and covariates lead one to expect, so nothing is left of it once those are
regressed out. The plain mean would leave minus the site's offset there, by which a model can tell who has gaps.

A table is imputed anew in each training set. Images are imputed once, without a label, so that all splits still share
one Gram matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neurocohort.pipeline.inference.confounds import Regression, basis_of
from neurocohort.pipeline.learn.procedure import Features

# A voxel that fewer of the subjects have is made constant, so that it takes no part in the model.
LEAST_COVERAGE = 0.8
# An imputed value says nothing of its subject. With a larger proportion of them, a score is drawn towards the mean.
MOST_IMPUTED = 0.1
# Each round leaves of the error only the proportion of a site's subjects who lack the feature.
_MOST_ROUNDS, _CONVERGED = 50, 1e-8


def fill_by_regression(values: np.ndarray, gaps: np.ndarray, regression: Regression) -> np.ndarray:
    """Regress (subject, feature) on the confounds where it has no ``gaps``, and write the fit into those.

    The gaps start at any guess, and are fitted and filled in turn. Gives the coefficients of ``regression.basis``.
    """
    coefficients = regression.fitted.T @ values
    for _ in range(_MOST_ROUNDS):
        np.copyto(values, regression.basis @ coefficients, where=gaps)
        earlier, coefficients = coefficients, regression.fitted.T @ values
        if (np.abs(coefficients - earlier) <= _CONVERGED * np.abs(coefficients).max(axis=0)).all():
            break
    return np.asarray(coefficients)


class Imputation(NamedTuple):
    """Of the voxels that some subjects lack."""

    basis: np.ndarray  # (subject, confound), orthonormal
    coefficients: np.ndarray  # (confound, voxel)
    constant: np.ndarray  # (voxel,): the mean of a voxel that too few subjects have, and NaN for the others

    @classmethod
    def fit(cls, block: np.ndarray, design: np.ndarray) -> "Imputation":
        """Regress each incomplete column of (subject, voxel) on the design, in the subjects who have it."""
        basis = basis_of(design)
        is_missing = np.isnan(block)
        count = len(block) - is_missing.sum(axis=0)
        mean = np.nansum(block, axis=0, dtype=float) / np.maximum(count, 1)
        is_kept = count >= LEAST_COVERAGE * len(block)

        coefficients = np.zeros((basis.shape[1], block.shape[1]))
        imputed = is_kept & (count < len(block))
        gaps = is_missing[:, imputed]
        values = np.where(gaps, mean[imputed], block[:, imputed])
        coefficients[:, imputed] = fill_by_regression(values, gaps, Regression(basis, basis))
        return cls(basis, coefficients, np.where(is_kept, np.nan, mean))

    @classmethod
    def joined(cls, blocks: Sequence["Imputation"]) -> "Imputation":
        coefficients = np.hstack([block.coefficients for block in blocks])
        return cls(blocks[0].basis, coefficients, np.concatenate([block.constant for block in blocks]))

    def fill(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """Complete (subject, voxel), whose rows are the subjects from the ``first`` on."""
        expected = self.basis[first : first + len(values)] @ self.coefficients
        filled = np.where(np.isnan(values), expected, values)
        return np.where(np.isnan(self.constant), filled, self.constant).astype(values.dtype)


def impute_block(block: np.ndarray, design: np.ndarray) -> np.ndarray:
    return Imputation.fit(block, design).fill(block) if np.isnan(block).any() else block


def imputed_proportion(values: Any, least_coverage: float = LEAST_COVERAGE) -> Any:
    """Give how much each row of (subject, feature) lacks of the features that enough have. Lazy if ``values`` is."""
    is_missing = np.isnan(values)
    is_used = (~is_missing).mean(axis=0) >= least_coverage
    return (is_missing & is_used).sum(axis=1) / np.maximum(is_used.sum(), 1)


def without_zeros(features: Features) -> Features:
    """Make NaN of each 0."""
    values = features.values.map_blocks(_nan_for_zero, meta=features.values._meta)
    return Features(values, has_missing=True)


def _nan_for_zero(block: np.ndarray) -> np.ndarray:
    return np.where(block == 0, np.nan, block)
