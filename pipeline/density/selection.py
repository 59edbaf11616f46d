"""Which measures differ between the groups: a permutation test of the maximum mean discrepancy (MMD)."""

from functools import cache

import numpy as np

LEVEL = 0.05
# With the observed labelling that is 200, so the level is met exactly.
PERMUTATIONS = 199

_STREAM, _TIE = 10, 1e-12


def draw_orders(persons: int, seed: int) -> np.ndarray:
    """Give (permutation, person): numbers that put any set of persons in a random order."""
    return np.random.default_rng([seed, _STREAM]).random((persons, PERMUTATIONS)).T


@cache
def _pairs(count: int) -> np.ndarray:
    return np.flatnonzero(np.tri(count, k=-1, dtype=bool))


def over_median(squared: np.ndarray) -> np.ndarray:
    """Divide squared distances (..., subject, training subject) by their median in training, which comes first."""
    pairs = squared.reshape(*squared.shape[:-2], -1)[..., _pairs(squared.shape[-1])]
    middle = [(pairs.shape[-1] - 1) // 2, pairs.shape[-1] // 2]
    pairs.partition(middle)
    median = (pairs[..., middle[0], None, None] + pairs[..., middle[1], None, None]) / 2
    return squared / np.where(median > 0, median, 1)


def alike_rows(flags: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """Give each distinct row, with the numbers of all that equal it."""
    alike: dict[bytes, list[int]] = {}
    for number, row in enumerate(flags):
        alike.setdefault(row.tobytes(), []).append(number)
    return [(flags[numbers[0]], numbers) for numbers in alike.values()]


def mmd(kernels: np.ndarray, patient: np.ndarray) -> np.ndarray:
    """Give the unbiased squared MMD, (measure, labelling), of kernels with a zero diagonal."""
    chosen = patient.T.astype(float)
    patients, controls = chosen.sum(axis=0), len(chosen) - chosen.sum(axis=0)
    totals = kernels.sum(axis=2)
    within = np.einsum(
        "mpl,pl->ml", (kernels.reshape(-1, len(chosen)) @ chosen).reshape(len(kernels), *chosen.shape), chosen
    )
    across = totals @ chosen - within
    others = totals.sum(axis=1, keepdims=True) - within - 2 * across
    return (
        within / (patients * (patients - 1)) + others / (controls * (controls - 1)) - 2 * across / (patients * controls)
    )


def person_kernels(squared: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Give (measure, person, person) in the order of their codes: the mean of the scans' kernels, 0 on the diagonal."""
    kernels = np.exp(-0.5 * over_median(squared))
    persons, first, visits = np.unique(person, return_index=True, return_counts=True)
    if len(persons) < len(person):
        means = (person == persons[:, None]) / visits[:, None]
        kernels = means @ kernels @ means.T
    elif (np.diff(first) < 0).any():
        kernels = kernels[:, first][:, :, first]
    np.einsum("mpp->mp", kernels)[:] = 0
    return kernels


def mmd_p_values(
    squared: np.ndarray, labels: np.ndarray, person: np.ndarray, stratum: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """Give (labelling, measure) from a training set's squared distances (measure, subject, subject).

    A person is one observation, the mean of their scans' kernels, and trades groups within their ``stratum``.
    """
    kernels, (persons, first) = person_kernels(squared, person), np.unique(person, return_index=True)
    labels, stratum = labels[:, first], stratum[first]
    places = np.argsort(np.argsort(stratum + orders[:, persons]))

    p = np.ones((len(labels), len(kernels)))
    # The null depends only on how many patients each stratum has, so labellings share it.
    for lined_up, rows in alike_rows(np.sort(2 * stratum + labels) % 2 == 1):
        if 2 <= lined_up.sum() <= len(lined_up) - 2:
            values = mmd(kernels, np.concatenate([lined_up[places], labels[rows]]))
            hits = (values[:, None, :PERMUTATIONS] >= values[:, PERMUTATIONS:, None] - _TIE).sum(axis=2)
            p[rows] = (1 + hits.T) / (1 + PERMUTATIONS)
    return p
