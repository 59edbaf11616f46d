"""What a training set teaches about each feature before PCA: an imputed value, ComBat, a regression and a scale."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.combat import ComBat, fit_combat, prior_sums
from neurocohort.pipeline.learn.imputation import fill_by_regression
from neurocohort.pipeline.learn.procedure import Procedure


def training_means(values: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Average each feature over the training subjects that have it; NaN where none has."""
    means = (values if len(train) == len(values) else values[train]).mean(axis=0, dtype=float)
    if not np.isnan(means).any():
        return means
    known = ~np.isnan(values[train])
    with np.errstate(invalid="ignore"):
        return np.where(known, values[train], 0).sum(axis=0, dtype=float) / known.sum(axis=0)


def impute(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Put training means where values are missing. A feature that training never saw becomes 0 for everyone."""
    if not (np.isnan(means).any() or np.isnan(values).any()):
        return values.astype(float, copy=False)
    return np.where(np.isnan(means), 0, np.where(np.isnan(values), means, values))


def imputed(values: np.ndarray, confounds: Confounds, train: np.ndarray) -> np.ndarray:
    """Put what the training set's regression on the confounds predicts where (subject, feature) is missing."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values.astype(float, copy=False)
    means = training_means(values, train)
    filled = impute(values, means)
    gaps = is_missing & ~np.isnan(means)
    if confounds.term.size and (incomplete := gaps.any(axis=0)).any():
        columns = filled[:, incomplete]
        fill_by_regression(columns, gaps[:, incomplete], confounds.regression(train))
        filled[:, incomplete] = columns
    return filled


def _covariates(confounds: Confounds, train: np.ndarray) -> np.ndarray:
    return confounds.covariates(confounds.design(confounds.moments(train)))


def combat_sums(values: np.ndarray, subjects: Subjects, train: np.ndarray) -> np.ndarray:
    filled = imputed(values, subjects.confounds, train)
    return prior_sums(filled[train], subjects.site[train], _covariates(subjects.confounds, train)[train])


def harmonized(
    values: np.ndarray, subjects: Subjects, train: np.ndarray, sums: np.ndarray | None
) -> tuple[np.ndarray, ComBat | None]:
    """Impute; and if its ``sums`` are given, fit ComBat to the training subjects, never to their groups, and apply it.

    ComBat moves the imputed values off the regression, so they are imputed again after it.
    """
    filled = imputed(values, subjects.confounds, train)
    if sums is None:
        return filled, None
    covariates = _covariates(subjects.confounds, train)
    combat = fit_combat(filled[train], subjects.site[train], covariates[train], sums, sites=subjects.site.max() + 1)
    corrected = combat.apply(filled, subjects.site, covariates)
    corrected[np.isnan(values)] = np.nan
    return imputed(corrected, subjects.confounds, train), combat


class Scatter(NamedTuple):
    """Finds the total or within-class variance of adjusted features, for many training sets by matrix products."""

    trained: np.ndarray  # (set, subject), 1 or 0
    directions: np.ndarray  # (set, direction, subject): the squares of projections on these change the sum of squares
    signs: np.ndarray  # (direction,): -1 for what regression and class means take away, 1 for what weights leave
    shared: np.ndarray  # (subject, direction), orthonormal: what every set's regression takes away, from everyone
    freedom: np.ndarray  # (set, 1): n - 2 for the pooled variance, and n for the total one

    @classmethod
    def of(cls, confounds: Confounds, sets: list[tuple[np.ndarray, np.ndarray]], *, pooled: bool) -> "Scatter":
        """Prepare training sets, each given as its rows and everyone's labels, which only count if ``pooled``."""
        subjects, room = len(confounds.values), confounds.whole_design().shape[1] + 1
        trained, directions = np.zeros((len(sets), subjects)), np.zeros((len(sets), 2 * room, subjects))
        # Each training set places a spline's knots itself, so only the lines are shared.
        shared = replace(confounds, splines={}, by_site=()).regression(np.arange(subjects)).basis
        redundant = 1 + len(confounds.term) - shared.shape[1]
        for number, (train, labels) in enumerate(sets):
            basis, fitted = (array[train] for array in confounds.regression(train))
            contrast = (labels[train] - labels[train].mean()) * pooled
            contrast /= max(np.linalg.norm(contrast), 1e-300)
            rank = basis.shape[1]
            trained[number, train] = 1
            directions[number][: 1 + rank, train] = [contrast - fitted @ (contrast @ basis), *basis.T]
            directions[number][room : room + rank, train] = (fitted - basis).T
            if rank < room - 1 - redundant:
                shared = np.full((subjects, 1), subjects**-0.5)
        used = directions.any(axis=(0, 2))
        freedom = np.maximum(trained.sum(axis=1, keepdims=True) - 2 * pooled, 1)
        return cls(trained, directions[:, used], np.repeat([-1, 1], room)[used], shared, freedom)

    def of_set(self, number: int) -> "Scatter":
        own = slice(number, number + 1)
        return self._replace(trained=self.trained[own], directions=self.directions[own], freedom=self.freedom[own])

    def precision(self, centred: np.ndarray) -> np.ndarray:
        """Give one over the variance, as (set, feature); 0 for a feature that is constant in the classes."""
        total, within = self.sums(centred, centred**2, slice(None))
        within[within <= 1e-11 * total] = np.inf
        return np.divide(self.freedom, within, out=within)

    def sums(self, centred: np.ndarray, squared: np.ndarray, sets: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give the training sets' sums of squares, in all and within the classes, in the precision of ``centred``."""
        trained, directions = (a[sets].astype(centred.dtype, copy=False) for a in (self.trained, self.directions))
        total = trained @ squared
        parts = (directions.reshape(-1, len(centred)) @ centred).reshape(*directions.shape[:2], -1)
        within = total.copy()
        for sign, part in zip(self.signs, np.square(parts, out=parts).swapaxes(0, 1), strict=True):
            (np.add if sign > 0 else np.subtract)(within, part, out=within)
        return total, within


def prepared(
    values: np.ndarray, subjects: Subjects, train: np.ndarray, sums: np.ndarray | None, scatter: Scatter | None
) -> np.ndarray:
    """Give the ``harmonized`` values, centred, and standardised by the ``scatter`` of this one training set."""
    values = harmonized(values, subjects, train, sums)[0]
    values = values - values[train].mean(axis=0)
    if scatter:
        values *= np.sqrt(scatter.precision(values))
    return np.asarray(values)


class Cleaning(NamedTuple):
    """The steps as fitted to a whole cohort, to be applied to it or to new people. Features are the last axis."""

    means: np.ndarray
    combat: ComBat | None
    coefficients: np.ndarray  # (1 + confound column, feature)
    factor: np.ndarray  # one over the SD, or 1
    fills_with_means: bool = False  # a missing value was taken for the mean, and not for what the confounds predict

    def adjust(self, values: np.ndarray, site: np.ndarray, confounds: Confounds, design: np.ndarray) -> np.ndarray:
        """Give residuals in the measure's own units. The ``design`` has the training cohort's moments."""
        is_missing = np.isnan(values)
        values = impute(values, self.means)
        if self.combat:
            values = self.combat.apply(values, site, confounds.covariates(design))
        fitted = design @ self.coefficients
        residuals = np.subtract(values, fitted, out=fitted)
        if not self.fills_with_means:
            residuals[is_missing] = 0
        return np.asarray(residuals)

    def of(self, features: slice) -> "Cleaning":
        combat = self.combat and ComBat(*(array[:, features] for array in self.combat))
        return Cleaning(
            self.means[features], combat, self.coefficients[:, features], self.factor[features], self.fills_with_means
        )


def fit_cleaning(values: np.ndarray, subjects: Subjects, sums: np.ndarray | None, procedure: Procedure) -> Cleaning:
    """Fit a block of features on all subjects. ``sums`` are ComBat's, over all blocks, if it is wanted."""
    everyone = np.arange(len(values))
    means = training_means(values, everyone)
    values, combat = harmonized(values, subjects, everyone, sums)
    factor = np.ones(values.shape[1])
    if procedure.standardizes:
        scatter = Scatter.of(subjects.confounds, [(everyone, subjects.patient)], pooled=procedure.pooled)
        factor = np.sqrt(scatter.precision(values - values.mean(axis=0))[0])
    return Cleaning(means, combat, subjects.confounds.coefficients(values), factor)
