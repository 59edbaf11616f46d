"""Fitting the linear model to many columns at once, each in the persons who have it.

Columns that the same scans lack share a design. All those designs are solved together, as one stack of arrays.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.linear_model import (
    LEAST_SCATTER,
    LIKE_SIZE,
    Estimates,
    LinearModel,
    joint_effect,
    orthonormal_contrasts,
)
from neurocohort.pipeline.inference.sandwich import Sandwich, inverse_root
from neurocohort.pipeline.inference.skewness import ThirdMoments, clear_skewness, cubed_weights
from neurocohort.pipeline.inference.subjects import sums_by

FEWEST_IN_A_GROUP = 3
# Residuals this much smaller than the values are rounding error: the column is constant, or constant in each site.
_CONSTANT = 1e-10
_CACHE_VALUES = 2**17


class Fit(NamedTuple):
    """The model of each column, which is the last axis. The first three are in units of ``peak``."""

    effect: np.ndarray  # the projection on the tested direction, which has length 1; of several, their RMS
    robust: np.ndarray  # its variance, from each person's or family's own residuals
    pooled: np.ndarray  # and if all persons were independent and alike
    peak: np.ndarray  # the largest residual of the confounds; 0 if nothing varies, or the column is not estimable
    is_estimable: np.ndarray  # whether enough persons have a value, and the confounds leave something to test
    is_robust: np.ndarray  # whether t needs the robust variance
    length: np.ndarray  # of the tested column, once the confounds are taken out of it
    freedom: np.ndarray  # of the residuals
    t_freedom: np.ndarray  # Satterthwaite's, if t is robust
    skewness: np.ndarray  # of the residuals; 0 unless it is clear
    effect_skewness: np.ndarray  # of the effect's size, if everyone's errors were as skewed as that
    direction: np.ndarray  # (contrast, column): the projections, scaled to length 1

    @property
    def varies(self) -> np.ndarray:
        return self.peak > 0

    @property
    def estimates(self) -> Estimates:
        return Estimates(self.effect, np.where(self.is_robust, self.robust, self.pooled), self.pooled)

    @property
    def t(self) -> np.ndarray:
        """It is 0 where nothing varies, and where the column is not estimable."""
        return self.estimates.t

    @property
    def cohens_d(self) -> np.ndarray:
        """The adjusted difference over the residual SD. For a number, that of one SD of it."""
        return self.effect / np.sqrt(self.pooled) / self.length

    def partial_r(self, cohens_d: np.ndarray) -> np.ndarray:
        """Turn d into the correlation with what is tested, given the confounds. Of several columns: the root of η²."""
        explained = cohens_d * self.length * np.sqrt(len(self.direction))
        return explained / np.hypot(explained, np.sqrt(self.freedom))


class Residuals(NamedTuple):
    """Makes a block's residuals of the confounds again, so that no worker has to keep them.

    A draw moves or flips whole rows, so it needs a residual in every cell. One that is missing is borrowed from another
    person. The draws then give the null distribution of a complete column, to whose scale ``Observed`` brings each t.
    """

    coefficients: np.ndarray  # (confound, column)
    scale: np.ndarray  # (column,): makes them fit single precision in any unit; 0 where there is nothing to test
    fills: np.ndarray  # the values that give each missing cell its residual, in the order of the cells

    def of(self, model: LinearModel, block: np.ndarray) -> np.ndarray:
        """Give (person, column) from the same (scan, column) that was fitted."""
        dtype = np.result_type(block, model.precision)
        values = model.by_person(block, dtype)
        if self.fills.size:
            values[np.isnan(values)] = self.fills
        values -= model.basis.astype(dtype) @ self.coefficients.astype(dtype)
        values *= self.scale.astype(dtype)
        return values.astype(model.precision, copy=False)


class BlockFit(NamedTuple):
    fit: Fit
    third_moments: ThirdMoments
    residuals: Residuals


class _Designs:
    """The model's design among the scans that are ``present`` (pattern, scan). Absent persons have rows of zeros."""

    def __init__(self, model: LinearModel, present: np.ndarray) -> None:
        self._person = model.person
        scans = sums_by(model.person, present[..., None] * 1.0)
        self._scan_weights = present[..., None] / np.maximum(scans, 1)[:, model.person]
        self.has_value = scans > 0  # (pattern, person, 1)

        confounds = self.person_means(model.scan_confounds)
        values, vectors = np.linalg.eigh(confounds.mT @ confounds)
        scales = inverse_root(values)
        self.orthonormalizer = vectors * scales[:, None]
        self.basis = confounds @ self.orthonormalizer
        tested = self.person_means(model.scan_tested)
        self.tested, length = orthonormal_contrasts(tested - self.basis @ (self.basis.mT @ tested))
        self.sandwich = Sandwich(np.concatenate([self.tested, self.basis], axis=-1), model.unit, model.contrasts)

        freedom = self.has_value.sum(axis=(1, 2)) - np.count_nonzero(scales, axis=1) - model.contrasts
        is_covered = model.subjects.coverage(present.T) > model.least_coverage
        self.is_estimable = (length > 0) & (freedom >= 1) & is_covered & self._has_enough_units(model)
        self.length = np.where(self.is_estimable, length, 1)
        self.freedom = np.maximum(freedom, 1)
        # A balanced design stays so while few are missing.
        self.is_robust = (LIKE_SIZE * model.subjects.coverage(present.T) < 1) | (not model.is_balanced)
        self.t_freedom = np.where(self.is_robust, np.minimum(self.sandwich.freedom(), self.freedom), self.freedom)

    def person_means(self, values: np.ndarray) -> np.ndarray:
        """Average finite (scan, column) or (pattern, scan, column) over each person's scans that are present."""
        return sums_by(self._person, self._scan_weights * values)

    def _has_enough_units(self, model: LinearModel) -> np.ndarray:
        def count(among: np.ndarray) -> np.ndarray:
            return np.count_nonzero(sums_by(model.unit, among * 1.0), axis=(1, 2))

        if model.subjects.tested is not None:
            return count(self.has_value) >= FEWEST_IN_A_GROUP * (1 + model.contrasts)
        patient = model.subjects.of_persons(model.subjects.patient)[:, None]
        return np.minimum(count(self.has_value & patient), count(self.has_value & ~patient)) >= FEWEST_IN_A_GROUP


def fit_block(model: LinearModel, block: np.ndarray) -> BlockFit:
    """Fit each column of (scan, column), in which NaN is a missing value."""
    is_missing = np.isnan(block)
    third_moments = ThirdMoments.none(len(model.unit))
    coefficients = np.empty((model.basis.shape[1], block.shape[1]))
    completed = model.by_person(block, np.result_type(block, np.float32)) if is_missing.any() else None
    fits, places = [], []
    for present, all_columns in _patterns(is_missing, model.basis.shape[1] * model.contrasts):
        designs = _Designs(model, present)
        pieces = min(all_columns.shape[1], 1 + all_columns.size * len(block) // _CACHE_VALUES)
        for columns in np.array_split(all_columns, pieces, axis=1):
            scans = np.where(present[..., None], np.moveaxis(block[:, columns], 0, 1), 0)
            values = designs.person_means(scans)
            projections = designs.basis.mT @ values
            residuals = values - designs.basis @ projections
            fit, moments = _fit_columns(designs, residuals, np.abs(values).max(axis=1))
            fits.append([field.reshape(*field.shape[:-2], -1) for field in fit])
            places.append(columns.ravel())
            third_moments = third_moments.plus(moments)

            fitted = designs.orthonormalizer @ projections
            if completed is not None and not present.all():
                filled = _with_borrowed(residuals, designs.has_value[..., 0])
                completed[:, columns] = np.moveaxis(model.basis @ fitted + filled, 1, 0)
                fitted += model.basis.T @ filled
            coefficients[:, columns] = np.moveaxis(fitted, 1, 0)

    order = np.argsort(np.concatenate(places))
    fit = Fit(*(np.concatenate(field, axis=-1)[..., order] for field in zip(*fits, strict=True)))
    scale = np.divide(1, fit.peak, out=np.zeros(len(order)), where=fit.varies)
    fills = np.empty(0) if completed is None else completed[sums_by(model.person, is_missing) > 0]
    return BlockFit(fit, third_moments, Residuals(coefficients, scale, fills))


def _patterns(is_missing: np.ndarray, design_width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the columns by the scans that lack them, and stack the patterns that have equally many columns.

    Yields who is present (pattern, scan), and the columns' numbers (pattern, column).
    """
    packed = np.ascontiguousarray(np.packbits(is_missing, axis=0).T)
    _, pattern, counts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True)
    by_pattern = np.argsort(pattern, kind="stable")
    at_once = max(1, _CACHE_VALUES // (len(is_missing) * design_width))
    for count in np.unique(counts):
        columns = by_pattern[counts[pattern[by_pattern]] == count].reshape(-1, count)
        for first in range(0, len(columns), at_once):
            stack = columns[first : first + at_once]
            yield ~is_missing[:, stack[:, 0]].T, stack


def _fit_columns(designs: _Designs, residuals: np.ndarray, size: np.ndarray) -> tuple[Fit, ThirdMoments]:
    """Fit the confounds' residuals (pattern, person, column), of values as large as ``size`` (pattern, column)."""
    peak = np.abs(residuals).max(axis=1)
    varies = designs.is_estimable[:, None] & (peak > _CONSTANT * size)
    # The tail of a density can be too small to have a reciprocal.
    peak = np.maximum(peak, np.finfo(float).tiny)
    scaled = residuals * (varies / peak)[:, None]

    projections = designs.tested.mT @ scaled  # (pattern, contrast, column)
    errors = scaled - designs.tested @ projections
    explained = np.square(projections).sum(axis=1)
    scatter = np.einsum("npc,npc->nc", errors, errors)
    pooled = np.maximum(scatter, LEAST_SCATTER * (scatter + explained) + 1e-300) / designs.freedom[:, None]
    robust = designs.sandwich.variance(errors)

    cubes = errors * errors * errors
    skewness = clear_skewness(cubes.sum(axis=1), scatter, designs.has_value.sum(axis=1))
    skewness *= scatter > LEAST_SCATTER * explained
    direction = projections / np.sqrt(np.maximum(explained, 1e-300))[:, None]
    effect_skewness = skewness * cubed_weights(designs.tested, direction, designs.has_value)[..., 0, :]
    moments = ThirdMoments.of(cubes, np.array([robust, pooled]), skewness, designs.has_value * varies[:, None])

    def by_column(of_designs: np.ndarray) -> np.ndarray:
        return np.broadcast_to(of_designs[:, None], peak.shape)

    fit = Fit(
        effect=joint_effect(projections.swapaxes(0, 1)),
        robust=robust,
        pooled=pooled,
        peak=peak * varies,
        is_estimable=by_column(designs.is_estimable),
        is_robust=by_column(designs.is_robust),
        length=by_column(designs.length),
        freedom=by_column(designs.freedom),
        t_freedom=by_column(designs.t_freedom),
        skewness=skewness,
        effect_skewness=effect_skewness,
        direction=direction.swapaxes(0, 1),
    )
    return fit, moments


def _with_borrowed(residuals: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """Fill the rows of (pattern, person, column) that have no value with those that have, in a fixed random order."""
    shuffled = np.random.default_rng(0).permutation(has_value.shape[1])
    donors = shuffled[np.argsort(~has_value[:, shuffled], axis=1, kind="stable")]
    turn = (~has_value).cumsum(axis=1) % np.maximum(has_value.sum(axis=1, keepdims=True), 1)
    source = np.where(has_value, np.arange(has_value.shape[1]), np.take_along_axis(donors, turn, axis=1))
    return np.take_along_axis(residuals, source[..., None], axis=1)
