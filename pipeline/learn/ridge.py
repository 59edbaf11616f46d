"""Tuning ridge's penalty in closed form: one decomposition of a training set serves every penalty and labelling."""

from collections.abc import Sequence

import numpy as np

from neurocohort.pipeline.learn.discriminant import Ridge, Spectrum
from neurocohort.pipeline.learn.nested import MOST_AUTO_COMPONENTS, out_of_fold_margins
from neurocohort.pipeline.learn.splits import Fold

# Times a subject's mean squared length. Beyond the ends, ridge is least squares or the difference of the means.
PENALTIES = np.logspace(-3, 3, 25)


def unit_penalty(spectrum: Spectrum) -> float:
    return float(spectrum.eigenvalues.sum() / len(spectrum.train)) or 1.0


def by_marginal_likelihood(spectrum: Spectrum, labels: np.ndarray, confounds: np.ndarray) -> Ridge:
    """Choose for each of the training set's labellings, given an orthonormal basis of its ``confounds``.

    What those leave of the labels, y, lies in m dimensions and is taken to be normal with covariance s (K + λ I). At
    the best s, minus twice its log likelihood is m log(yᵀ (K + λ I)⁻¹ y) + log |K + λ I|.
    """
    left = labels - labels @ confounds @ confounds.T
    values, along = spectrum.eigenvalues, (left @ spectrum.train) ** 2
    freedom, penalties = len(confounds) - confounds.shape[1], PENALTIES * unit_penalty(spectrum)
    outside = np.maximum((left**2).sum(axis=1) - along.sum(axis=1), 1e-300)
    form = along @ (1 / (values[:, None] + penalties)) + outside[:, None] / penalties
    determinant = np.log(values[:, None] + penalties).sum(axis=0) + (freedom - len(values)) * np.log(penalties)
    return Ridge(penalties[(freedom * np.log(form) + determinant).argmin(axis=1)])


def by_inner_folds(outer: Spectrum, folds: Sequence[Fold], spectra: Sequence[Spectrum], labels: np.ndarray) -> Ridge:
    """Choose the least squared error. The likelihood would reward recognising a person's other scans, or relatives."""
    penalties, target = PENALTIES * unit_penalty(outer), np.zeros(labels.shape)
    for fold in folds:
        target[:, fold.test] = labels[:, fold.test] - labels[:, fold.train].mean(axis=1, keepdims=True)
    errors = [
        ((out_of_fold_margins(folds, spectra, labels, Ridge(each), uncut=True) - target) ** 2).sum(axis=1)
        for each in penalties
    ]
    return Ridge(penalties[np.argmin(errors, axis=0)])


def untuned_margins(folds: Sequence[Fold], spectra: Sequence[Spectrum], labels: np.ndarray) -> np.ndarray:
    """Give the out-of-fold margins of a classifier that does well on most data without any tuning."""
    count = MOST_AUTO_COMPONENTS
    spectra = [Spectrum(a[:count], b[:, :count], c[:, :count], d) for a, b, c, d in spectra]
    return out_of_fold_margins(folds, spectra, labels, Ridge(unit_penalty(spectra[0])), uncut=True)
