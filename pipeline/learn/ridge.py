"""Tuning ridge's penalty inside a training set, for every labelling at once.

A small cohort's training set is decomposed, which gives any penalty. A large one is solved for a few.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from neurocohort.pipeline.inference.confounds import Regression
from neurocohort.pipeline.learn.discriminant import Ridge, Spectrum
from neurocohort.pipeline.learn.nested import held_out_targets, out_of_fold_margins
from neurocohort.pipeline.learn.splits import Fold
from neurocohort.pipeline.learn.ways import MOST_AUTO_COMPONENTS

# Times a subject's mean squared length. Beyond the ends, ridge is least squares or the difference of the means.
PENALTIES = np.logspace(-3, 3, 25)

_DECADES = 3
# Of the deviance: a likelihood ratio of 20,000.
_HOPELESS = 20


class Solution(NamedTuple):
    """For one training set and penalty λ. K is its adjusted Gram matrix, and y what ``unexplained`` gives."""

    margins: np.ndarray  # (labelling, held-out subject), centred on the training mean
    form: np.ndarray  # (labelling,): yᵀ (K + λ I)⁻¹ y
    log_determinant: float  # of K + λ I, in the dimensions that the confounds leave
    dual: np.ndarray | None = None  # (labelling, subject): (K + λ I)⁻¹ y, if nobody is held out


class RidgePath(Protocol):
    """Ridge on a split and its inner folds, at each of some penalties; at none if no feature varies."""

    penalties: np.ndarray

    def solution(self, number: int, index: int) -> Solution:
        """Give that of a fold, 0 being the split itself, at the penalty with this index."""

    def refine(self, choice: np.ndarray) -> bool:
        """Improve the solutions, and say so, unless they are final at each labelling's chosen index."""


def powers_of_ten(length: float, resolution: float) -> np.ndarray:
    """Give those around a subject's mean squared length. Unlike its multiples, other training sets have them too."""
    if length <= resolution:
        return np.empty(0)
    # A penalty has to outweigh the rounding error, which lies some way below the resolution.
    least = np.ceil(np.log10(resolution)) - 1
    return np.asarray(10.0 ** np.maximum(round(np.log10(length)) + np.arange(-_DECADES, _DECADES + 1), least))


def unexplained(labels: np.ndarray, regression: Regression, train: np.ndarray) -> np.ndarray:
    """Give the part of (labelling, training subject) that adjusted features can reach."""
    fitted = regression.fitted[train]
    return labels - np.linalg.solve(fitted.T @ fitted, fitted.T @ labels.T).T @ fitted.T


def unit_penalty(spectrum: Spectrum) -> float:
    return float(spectrum.eigenvalues.sum() / len(spectrum.train)) or 1.0


def deviance(form: np.ndarray, log_determinant: np.ndarray | float, freedom: int) -> np.ndarray:
    """Give minus twice the log marginal likelihood, but for a constant.

    What the confounds leave of the labels, y, lies in m dimensions and is taken to be normal with covariance
    s (K + λ I). At the best s, that is m log(yᵀ (K + λ I)⁻¹ y) + log |K + λ I|.
    """
    return freedom * np.log(np.maximum(form, 1e-300)) + log_determinant


def by_marginal_likelihood(spectrum: Spectrum, labels: np.ndarray, confounds: np.ndarray) -> Ridge:
    """Choose for each of the training set's labellings, given an orthonormal basis of its ``confounds``."""
    left = labels - labels @ confounds @ confounds.T
    values, along = spectrum.eigenvalues, (left @ spectrum.train) ** 2
    freedom, penalties = len(confounds) - confounds.shape[1], PENALTIES * unit_penalty(spectrum)
    outside = np.maximum((left**2).sum(axis=1) - along.sum(axis=1), 1e-300)
    form = along @ (1 / (values[:, None] + penalties)) + outside[:, None] / penalties
    determinant = np.log(values[:, None] + penalties).sum(axis=0) + (freedom - len(values)) * np.log(penalties)
    return Ridge(penalties[deviance(form, determinant, freedom).argmin(axis=1)])


def likeliest(path: RidgePath, freedom: int) -> np.ndarray:
    """Give each labelling's index. From the middle, go each way until the likelihood has fallen far below the best."""
    count = len(path.penalties)

    def at(index: int) -> np.ndarray:
        solution = path.solution(0, index)
        return deviance(solution.form, solution.log_determinant, freedom)

    best = at(count // 2)
    choice = np.full(len(best), count // 2)
    for indices in (range(count // 2 + 1, count), reversed(range(count // 2))):
        is_going = np.ones(len(best), dtype=bool)
        for index in indices:
            found = np.where(is_going, at(index), np.inf)
            choice[found < best], best = index, np.minimum(best, found)
            if not (is_going := found < best + _HOPELESS).any():
                break
    return choice


def by_inner_folds(
    folds: Sequence[Fold], labels: np.ndarray, margins: Callable[[int], np.ndarray], penalties: int
) -> np.ndarray:
    """Give each labelling the index whose out-of-fold margins have the least squared error.

    The likelihood would reward recognising a person's other scans, or relatives.
    """
    target = held_out_targets(folds, labels)
    return np.asarray(np.argmin([((margins(index) - target) ** 2).sum(axis=1) for index in range(penalties)], axis=0))


def untuned_margins(folds: Sequence[Fold], spectra: Sequence[Spectrum], labels: np.ndarray) -> np.ndarray:
    """Give the out-of-fold margins of a classifier that does well on most data without any tuning."""
    count = MOST_AUTO_COMPONENTS
    spectra = [Spectrum(a[:count], b[:, :count], c[:, :count], d) for a, b, c, d in spectra]
    return out_of_fold_margins(folds, spectra, labels, Ridge(unit_penalty(spectra[0])), uncut=True)
