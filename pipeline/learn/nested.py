"""Choices made by cross-validation inside a training set: the number of components, and how to join measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.learn.discriminant import (
    Contrast,
    Leading,
    Rule,
    Spectrum,
    class_weights,
    fit_discriminant,
    sweep_terms,
)
from neurocohort.pipeline.learn.splits import Fold

MOST_AUTO_COMPONENTS = 100


class Join(NamedTuple):
    """A score is the measures' margins times ``weights``, less ``offset``."""

    weights: np.ndarray  # (labelling, measure)
    offset: np.ndarray  # (labelling, 1)

    def scores(self, margins: np.ndarray) -> np.ndarray:
        """Give (labelling, subject) from (labelling, measure, subject)."""
        return (self.weights[:, None] @ margins)[:, 0] - self.offset


def held_out_labels(folds: Sequence[Fold], labels: np.ndarray) -> np.ndarray:
    return labels[:, np.concatenate([fold.test for fold in folds])]


def choose_components(folds: Sequence[Fold], spectra: Sequence[Spectrum], labels: np.ndarray) -> Leading:
    """Choose, per labelling, the fewest components that reach the best balanced accuracy over the inner folds."""
    count = min(MOST_AUTO_COMPONENTS, *(spectrum.usable for spectrum in spectra))
    if count <= 1:
        return Leading(1)
    edges = np.cumsum([len(fold.test) for fold in folds])[:-1]
    weights = np.split(class_weights(held_out_labels(folds, labels)), edges, axis=1)
    accuracy = np.zeros((len(labels), count))
    for fold, spectrum, weight in zip(folds, spectra, weights, strict=True):
        for rows, terms in sweep_terms(spectrum, Contrast.of(spectrum, labels[:, fold.train]), count=count):
            accuracy[rows] += (weight[rows, None] @ (terms.cumsum(axis=-1, out=terms) > 0).astype(float))[:, 0]
    return Leading(1 + (accuracy >= accuracy.max(axis=1, keepdims=True) - 1e-12).argmax(axis=1))


def out_of_fold_margins(
    folds: Sequence[Fold], spectra: Sequence[Spectrum], labels: np.ndarray, rule: Rule
) -> np.ndarray:
    """Give (labelling, subject), in the order of ``held_out_labels``."""
    return np.hstack(
        [
            fit_discriminant(spectrum, Contrast.of(spectrum, labels[:, fold.train]), rule).margins(spectrum.test)
            for fold, spectrum in zip(folds, spectra, strict=True)
        ]
    )


def fit_join(margins: np.ndarray, labels: np.ndarray) -> Join:
    """Fit a second LDA, with equal priors, to out-of-fold margins of shape (labelling, measure, subject)."""
    sides = np.stack([~labels, labels], axis=-1).astype(float)
    means = margins @ (sides / np.maximum(sides.sum(axis=1, keepdims=True), 1))
    residuals = margins - means @ sides.mT
    covariance = residuals @ residuals.mT / labels.shape[1]
    weights = (np.linalg.pinv(covariance, 1e-10, hermitian=True) @ np.diff(means))[..., 0]
    return Join(weights, (weights * means.mean(axis=-1)).sum(axis=1, keepdims=True))
