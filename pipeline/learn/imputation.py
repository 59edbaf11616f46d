"""The voxels that some subjects lack, in a model of all voxels at once.

A gap gets the value that the subject's site and covariates lead one to expect, so nothing is left of it once those are
regressed out. That sees no label and is the same for every split, so all splits still share one Gram matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.learn.procedure import Features

# A voxel that fewer of the subjects have is made constant, so that it takes no part in the model.
LEAST_COVERAGE = 0.9
# Each round leaves of the error only the proportion of a site's subjects who lack the voxel.
_ROUNDS = 10


class Imputation(NamedTuple):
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
        for _ in range(_ROUNDS):
            coefficients[:, imputed] = basis.T @ values
            np.copyto(values, basis @ coefficients[:, imputed], where=gaps)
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


def without_zeros(features: Features) -> Features:
    """Make NaN of each 0."""
    values = features.values.map_blocks(_nan_for_zero, meta=features.values._meta)
    return Features(values, has_missing=True)


def _nan_for_zero(block: np.ndarray) -> np.ndarray:
    return np.where(block == 0, np.nan, block)
