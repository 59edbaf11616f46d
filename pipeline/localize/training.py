"""PCA/LDA on one training set, from a Gram matrix, with the way back to the voxels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.learn.discriminant import Contrast, Leading, Spectrum, class_weights, fit_discriminant
from neurocohort.pipeline.learn.nested import MOST_AUTO_COMPONENTS, choose_components
from neurocohort.pipeline.learn.procedure import Subjects
from neurocohort.pipeline.learn.splits import Fold, inner_folds


class Fit(NamedTuple):
    margin: np.ndarray  # (subject,), positive like a patient; 0 if nothing varies
    dual: np.ndarray  # (subject,): the map is the sum of the subjects' images, as they are stored, times this


class Training:
    """The subjects that a model learns from.

    Those who are ``pruned`` still count in the regression. They were picked by their groups, and a regression
    without them would leave each site an offset that goes with its mix of groups.
    """

    def __init__(self, subjects: Subjects, rows: np.ndarray, pruned: np.ndarray | None = None) -> None:
        self.subjects, self.rows = subjects, rows
        self._regression = subjects.confounds.regression(rows)
        self._kept = rows if pruned is None else rows[~pruned[rows]]

    @classmethod
    def without(cls, subjects: Subjects, held_out: np.ndarray) -> "Training":
        return cls(subjects, np.flatnonzero(~held_out))

    def fit(self, gram: np.ndarray, components: int) -> Fit:
        spectrum = self._spectrum(gram, components)
        contrast = Contrast.of(spectrum, self.subjects.patient[None, self._kept])
        model = fit_discriminant(spectrum, contrast, Leading(components))
        dual = np.zeros(len(gram))
        dual[self._kept] = spectrum.train @ (model.coefficients[0] / spectrum.eigenvalues)
        dual[self._kept] -= dual[self._kept].mean()
        basis, fitted = self._regression
        return Fit(model.margins(spectrum.test)[0], dual - fitted @ (dual @ basis))

    def margins(self, products: np.ndarray) -> np.ndarray:
        """Give a fit's margins from each image's product with its map, where the Gram matrix lacks some subjects."""
        basis, fitted = self._regression
        return self.cut_midway(products - basis @ (products @ fitted))

    def cut_midway(self, scores: np.ndarray) -> np.ndarray:
        """Shift scores so that 0 lies midway between the groups' means, pruned subjects included."""
        return scores - scores[self.rows] @ np.abs(class_weights(self.subjects.patient[self.rows]))

    def inner_folds(self, seed: int) -> list[Fold]:
        return inner_folds(self.rows, self.subjects.person, self.subjects.site, seed=seed)

    def choose_components(self, gram: np.ndarray, seed: int) -> int:
        folds = self.inner_folds(seed)
        spectra = [Training(self.subjects, fold.train)._spectrum(gram, MOST_AUTO_COMPONENTS) for fold in folds]
        spectra = [each._replace(test=each.test[fold.test]) for each, fold in zip(spectra, folds, strict=True)]
        return int(np.max(choose_components(folds, spectra, self.subjects.patient[None]).count))

    def _spectrum(self, gram: np.ndarray, count: int) -> Spectrum:
        """Decompose the training subjects, and score everyone."""
        products = self._regression.adjust_gram(gram, self._kept)
        if len(self._kept) < len(self.rows):
            products -= products[self._kept].mean(axis=0)
            products -= products.mean(axis=1, keepdims=True)
        total = gram.diagonal()[self._kept].sum()
        # The number of features only matters to shrinkage, which is not used here.
        return Spectrum.of_gram(products[self._kept], products, features=0, total=total, count=count)


def error_of(margins: np.ndarray, patient: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give one minus the balanced accuracy of margins (..., subject), on some rows. No model at all has 0.5."""
    return np.abs(np.round(0.5 - (margins[..., rows] > 0) @ class_weights(patient[rows]), 12))


def cross_validated_error(
    grams: Iterable[np.ndarray], subjects: Subjects, held_out: np.ndarray, components: int
) -> np.ndarray:
    """Give the mean error over the splits, for each Gram matrix."""
    trainings = [Training.without(subjects, row) for row in held_out]
    errors = [
        [
            error_of(training.fit(gram, components).margin, subjects.patient, row)
            for training, row in zip(trainings, held_out, strict=True)
        ]
        for gram in grams
    ]
    return np.mean(errors, axis=1)
