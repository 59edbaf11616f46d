"""The three classifiers. Each scores the test subjects under many labellings of one training set at once.

Matrices are (training then test subject, training subject). A score is (labelling, test subject), and is positive for a
patient.
"""

import numpy as np

from neurocohort.pipeline.density.selection import over_median
from neurocohort.pipeline.density.svm import svm_scores

# Kernel SDs over the median distance, in the order of preference among those with equal error.
SVM_WIDTHS = np.array([1, 2, 0.5, 4, 0.25])
PARZEN_WIDTHS = np.array([0.5, 0.25, 1, 0.125, 0.0625])
SVM_COST = 10

# Keeps exp away from subnormal numbers, which are slow.
_LEAST_EXPONENT = -300


def nearest_neighbours(products: np.ndarray, lengths: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Give the margin of votes among the nearest by cosine. The nearest has half a vote more, which breaks a tie."""
    train = products.shape[1]
    nearest = np.argsort(-products[train:] / lengths[:train], axis=1, kind="stable")[:, :count]
    votes = 2.0 * labels[:, nearest] - 1
    return (votes.sum(axis=2) + votes[..., 0] / 2) / (nearest.shape[1] + 0.5)


def _weights(labels: np.ndarray, same_person: np.ndarray) -> np.ndarray:
    """Give (side, labelling, training subject): each group sums to 1, and each person counts once in it."""
    weights = np.stack([~labels, labels]) / same_person.sum(axis=1)
    return weights / np.maximum(weights.sum(axis=2, keepdims=True), 0.5)


def _gaussians(squared: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(squared * (-0.5 / widths[:, None, None] ** 2), _LEAST_EXPONENT))


def support_vectors(squared: np.ndarray, labels: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Give the decision function, at the width whose leave-one-person-out error in training is least."""
    same_person = person[:, None] == person
    costs = SVM_COST * (1 / same_person.sum(axis=1)).sum() / 2 * _weights(labels, same_person).sum(axis=0)
    scores = np.zeros((len(labels), len(squared) - len(person)))
    kernels = _gaussians(over_median(squared), SVM_WIDTHS)
    kernels, labels, costs = map(np.ascontiguousarray, (kernels, labels, costs))
    svm_scores(kernels, labels, costs, person.astype(np.int64), scores)
    return scores


def parzen_windows(squared: np.ndarray, labels: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Give (p - c) / (p + c) of the groups' kernel densities, at a width that is chosen likewise."""
    train, same_person = len(person), person[:, None] == person
    scaled, weights = over_median(squared), _weights(labels, same_person)
    scaled[:train][same_person] = np.finfo(np.float32).max
    # Relative to each subject's nearest, as a narrow kernel would else round to 0 for both groups.
    kernels = _gaussians(scaled - scaled.min(axis=1, keepdims=True), PARZEN_WIDTHS)
    sums = weights.reshape(-1, train) @ kernels.reshape(-1, train).T
    sums = sums.reshape(2, len(labels), len(kernels), -1)
    sums[..., :train] /= np.maximum(1 - weights @ same_person, 1e-9)[:, :, None]
    scores = (sums[1] - sums[0]) / (sums[1] + sums[0])
    errors = (((scores[..., :train] > 0) != labels[:, None]) * weights.sum(axis=0)[:, None]).sum(axis=2)
    return scores[np.arange(len(labels)), errors.round(9).argmin(axis=1), train:]
