"""Dividing persons into training and held-out sets, and permuting their groups.

Persons and sites are integer codes along the subjects. A draw depends on the seed and on the order of those codes,
not on the order of the rows.
"""

import math
from typing import NamedTuple

import numpy as np

INNER_FOLDS = 5

_DRAWN_AT_ONCE = 1000
_FOLDS, _RANDOM_SPLITS, _INNER, _PERMUTATIONS = range(4)


class Splits(NamedTuple):
    held_out: np.ndarray  # (split, subject)
    repeat: np.ndarray  # (split,)


class Fold(NamedTuple):
    """Row numbers of the subjects that a model learns from, and of those that it scores."""

    train: np.ndarray
    test: np.ndarray


class _Persons:
    def __init__(self, person: np.ndarray, site: np.ndarray, patient: np.ndarray | None) -> None:
        _, first, self.of_subject = np.unique(person, return_index=True, return_inverse=True)
        self.count = len(first)
        self.patient = np.zeros(self.count, dtype=bool) if patient is None else patient[first]
        sites, site_index = np.unique(site, return_inverse=True)
        self.seen_at = np.zeros((self.count, len(sites)), dtype=bool)
        self.seen_at[self.of_subject, site_index] = True
        self.site = self.seen_at.argmax(axis=1)

    @property
    def stratum(self) -> np.ndarray:
        """Number the sets of sites that persons were scanned at."""
        return np.unique(self.seen_at, axis=0, return_inverse=True)[1].ravel()

    def lined_up(self, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """Give ``count`` orders of the persons: by group, then by site, and otherwise at random."""
        draws = rng.random((count, self.count + self.seen_at.shape[1]))
        site_rank = draws[:, self.count :].argsort(axis=1)
        return np.argsort(self.patient * site_rank.shape[1] + site_rank[:, self.site] + draws[:, : self.count])

    def dealt(self, folds: int, rng: np.random.Generator) -> np.ndarray:
        """Give (fold, subject). Dealing the line-up like cards spreads each group and site evenly, however small."""
        fold = np.empty(self.count, dtype=int)
        fold[self.lined_up(rng)[0]] = np.arange(self.count) % folds
        return fold[self.of_subject] == np.arange(folds)[:, None]


def repeated_folds(
    person: np.ndarray, site: np.ndarray, patient: np.ndarray | None, *, folds: int, repeats: int, seed: int
) -> Splits:
    """Draw repeated k-fold splits, stratified by site and, unless ``patient`` is None, by group."""
    persons = _Persons(person, site, patient)
    held_out = [persons.dealt(folds, np.random.default_rng([seed, _FOLDS, repeat])) for repeat in range(repeats)]
    return Splits(np.concatenate(held_out), np.repeat(np.arange(repeats), folds))


def random_splits(
    person: np.ndarray, site: np.ndarray, patient: np.ndarray | None, *, train: float, count: int, seed: int
) -> Splits:
    """Draw independent splits that train on this share of the persons, stratified as in ``repeated_folds``."""
    persons = _Persons(person, site, patient)
    sizes = [size for size in np.bincount(persons.patient) if size]
    order_rng, start_rng = np.random.default_rng([seed, _RANDOM_SPLITS]).spawn(2)
    held_out = np.zeros((count, persons.count), dtype=bool)
    for rows in np.split(held_out, range(_DRAWN_AT_ONCE, count, _DRAWN_AT_ONCE)):
        groups = np.split(persons.lined_up(order_rng, len(rows)), sizes[:-1], axis=1)
        for group, start in zip(groups, start_rng.random((len(rows), len(sizes))).T, strict=True):
            # Evenly spaced along the line-up, from a random start.
            size = group.shape[1]
            wanted = max(1, round(size * (1 - train)))
            places = (np.arange(wanted) * size + (start[:, None] * size).astype(int)) // wanted
            np.put_along_axis(rows, np.take_along_axis(group, places, axis=1), True, axis=1)
    return Splits(held_out[:, persons.of_subject], np.arange(count))


def site_splits(site: np.ndarray) -> Splits:
    """Hold out one site at a time."""
    held_out = site == np.unique(site)[:, None]
    return Splits(held_out, np.zeros(len(held_out), dtype=int))


def inner_folds(train: np.ndarray, person: np.ndarray, site: np.ndarray, *, seed: int) -> list[Fold]:
    """Divide a training set for nested choices. No label is used, so that all permutations share the folds."""
    persons = _Persons(person[train], site[train], None)
    held_out = persons.dealt(min(INNER_FOLDS, persons.count), np.random.default_rng([seed, _INNER]))
    return [Fold(train[~row], train[row]) for row in held_out]


def strata(person: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Give (person,): those with the same number were scanned at the same site or sites."""
    return _Persons(person, site, None).stratum


def permuted_persons(person: np.ndarray, site: np.ndarray, numbers: range, *, seed: int) -> np.ndarray:
    """Give (permutation, person): whose place each person takes, within their stratum. Batches draw as one."""
    stratum = strata(person, site)
    stream = np.random.PCG64([seed, _PERMUTATIONS]).advance(numbers.start * len(stratum))
    shuffled = np.argsort(stratum + np.random.Generator(stream).random((len(numbers), len(stratum))))
    return shuffled[:, np.argsort(np.argsort(stratum, kind="stable"))]


def permuted_groups(person: np.ndarray, site: np.ndarray, patient: np.ndarray, *, count: int, seed: int) -> np.ndarray:
    """Give (permutation, subject): whole persons trade groups, with others scanned at the same site or sites."""
    persons = _Persons(person, site, patient)
    return persons.patient[permuted_persons(person, site, range(count), seed=seed)][:, persons.of_subject]


def count_labellings(person: np.ndarray, site: np.ndarray, patient: np.ndarray) -> int:
    """Count the labellings that ``permuted_groups`` draws from, the true one included."""
    persons = _Persons(person, site, patient)
    sizes, patients = np.bincount(persons.stratum), np.bincount(persons.stratum, persons.patient)
    return math.prod(math.comb(int(size), int(count)) for size, count in zip(sizes, patients, strict=True))
