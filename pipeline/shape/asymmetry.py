"""Asymmetry by the paired discriminant: w = S⁻¹ d, with d the mean of left minus right and S its covariance."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.learn.resample import permutation_p
from neurocohort.pipeline.shape.mesh import unit

_FOLDS = 10
_SIGNS = 4  # a random stream of its own, after those of the splits
_LEAST_SHRINKAGE = 1e-9


class Paired(NamedTuple):
    direction: np.ndarray  # of unit length
    extent: float  # the mean difference along it
    strength: float  # dᵀ S⁻¹ d


def paired_discriminant(differences: np.ndarray, shrinkage: float | None = None) -> Paired:
    """Fit (person, mode). S is shrunk towards a sphere, by default as far as Ledoit and Wolf's (2004) rule says."""
    persons, modes = differences.shape
    mean = differences.mean(axis=0)
    centred = differences - mean
    scatter = centred.T @ centred / persons
    level = max(scatter.trace() / modes, 1e-300)
    if shrinkage is None:
        norm = np.vdot(scatter, scatter)
        noise, spread = (np.mean((centred**2).sum(axis=1) ** 2) - norm) / persons, norm - modes * level**2
        # Two persons give the rule no noise to see.
        shrinkage = min(noise / spread, 1) if spread > 0 and persons > 2 else 1
    shrinkage = max(shrinkage, _LEAST_SHRINKAGE)
    weights = np.linalg.solve((1 - shrinkage) * scatter / level + shrinkage * np.eye(modes), mean)
    return Paired(unit(weights), float(unit(weights) @ mean), float(weights @ mean) / level)


def contrast(differences: np.ndarray, patient: np.ndarray, shrinkage: float | None) -> np.ndarray:
    """Give (labelling, 2): the patients' extent less the controls', and the degrees between their directions."""
    found = np.empty((len(patient), 2))
    for row, labels in zip(found, patient, strict=True):
        one, other = (paired_discriminant(differences[side], shrinkage) for side in (labels, ~labels))
        row[:] = one.extent - other.extent, np.degrees(np.arccos(np.clip(one.direction @ other.direction, -1, 1)))
    return found


def two_sided_p(extent_difference: float, null: np.ndarray) -> float:
    """Count the nearer tail twice. The smaller group's extent is the more overrated, so the null is not about 0."""
    return min(1, 2 * min(permutation_p(sign * extent_difference, sign * null) for sign in (1, -1)))


def swapped_strengths(differences: np.ndarray, permutations: range, shrinkage: float | None, seed: int) -> np.ndarray:
    """Fit again with left and right swapped in a random half of the persons. Batches draw as one."""
    stream = np.random.PCG64([seed, _SIGNS]).advance(permutations.start * len(differences))
    signs = np.where(np.random.Generator(stream).random((len(permutations), len(differences), 1)) < 0.5, -1, 1)
    return np.array([paired_discriminant(sign * differences, shrinkage).strength for sign in signs])


def held_out_asymmetry(differences: np.ndarray, person: np.ndarray, shrinkage: float | None) -> np.ndarray:
    """Project each scan (subject, mode) on a direction that was fitted without its person, in up to ten folds."""
    codes, counts = np.unique(person, return_inverse=True, return_counts=True)[1:]
    means, scores = by_person(differences, codes), np.empty(len(person))
    fold = np.arange(len(counts)) % _FOLDS
    for number in np.unique(fold):
        own = fold[codes] == number
        scores[own] = differences[own] @ paired_discriminant(means[fold != number], shrinkage).direction
    return scores


def by_person(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    codes, counts = np.unique(person, return_inverse=True, return_counts=True)[1:]
    sums = np.zeros((len(counts), values.shape[1]))
    np.add.at(sums, codes, values)
    return sums / counts[:, None]
