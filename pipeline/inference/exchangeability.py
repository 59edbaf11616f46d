"""Who may trade places with whom if the groups do not differ (Winkler et al. 2015).

A person moves with all of their scans, and only among those scanned at the same site or sites. A family moves whole, to
the place of one of the same make-up, and its members trade places within it. Blocks can narrow that to persons who are
alike in their covariates. A draw depends on the seed and on the order of the codes, not on that of the rows.
"""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from neurocohort.pipeline.inference.balance import imbalanced
from neurocohort.pipeline.inference.subjects import Subjects, means_by
from neurocohort.pipeline.inference.terms import SITE

# More ways to permute than this are given as this many.
MOST_COUNTED = 10**9

# Smaller blocks would match better, but leave few ways to permute.
_FEWEST_TO_HALVE, _FEWEST_IN_A_BLOCK = 6, 2
# Random streams, after those of the splits.
_PERMUTATIONS, _SIGNS, _WITHIN_FAMILIES = 3, 4, 5


def strata(person: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Give (person,): those with the same number were scanned at the same site or sites."""
    persons, sites = (np.unique(codes, return_inverse=True)[1] for codes in (person, site))
    seen_at = np.zeros((persons.max() + 1, sites.max() + 1), dtype=bool)
    seen_at[persons, sites] = True
    return np.unique(seen_at, axis=0, return_inverse=True)[1].ravel()


def _uniform(seed: int, stream: int, numbers: range, width: int) -> np.ndarray:
    """Give some rows of one endless table, so that batches draw as one."""
    bits = np.random.PCG64([seed, stream]).advance(numbers.start * width)
    return np.random.Generator(bits).random((len(numbers), width))


def sign_flips(unit: np.ndarray, numbers: range, seed: int) -> np.ndarray:
    """Give (draw, row): 1 or -1, the same for all rows of a unit."""
    index = np.unique(unit, return_inverse=True)[1]
    return np.where(_uniform(seed, _SIGNS, numbers, int(index.max()) + 1) < 0.5, -1.0, 1.0)[:, index]


class Exchangeability:
    """Blocks are matched on the covariates in ``matched_on``, and most closely on those with the largest weights."""

    def __init__(self, subjects: Subjects, matched_on: Mapping[str, float] | None = None) -> None:
        self.subjects, self.matched_on = subjects, dict(matched_on or {})
        self._stratum = strata(subjects.person, subjects.site)
        self._unit = np.unique(subjects.of_persons(subjects.unit), return_inverse=True)[1]
        make_up = self._per_unit(self._stratum)
        numbers = {each: number for number, each in enumerate(sorted(set(make_up)))}
        alike = np.array([numbers[each] for each in make_up])
        self._block = _matched(alike, subjects, slice(None), subjects.unit, self.matched_on)[self._unit]

    @classmethod
    def matched(cls, subjects: Subjects, *, on_all: bool = False) -> "Exchangeability":
        """Match on the covariates that differ between the groups, as regression may leave some of their effect.

        Kernels on densities find what is left of any covariate, so they match ``on_all``, the others less closely.
        """
        return cls(subjects, dict.fromkeys(_covariates(subjects) if on_all else (), 0.01) | imbalanced(subjects))

    def _per_unit(self, codes: np.ndarray) -> list[tuple[int, ...]]:
        lined_up = codes[np.lexsort((codes, self._unit))]
        return [tuple(each.tolist()) for each in np.split(lined_up, np.bincount(self._unit).cumsum()[:-1])]

    @property
    def fixed(self) -> np.ndarray:
        """Give (person,): no permutation takes anyone to a place with another number."""
        return self._block * (self._stratum.max() + 1) + self._stratum

    def orders(self, numbers: range, seed: int) -> np.ndarray:
        """Give (permutation, person): whose place each person takes."""
        persons, units = len(self._unit), int(self._unit.max()) + 1
        keys = [self._block + _uniform(seed, _PERMUTATIONS, numbers, units)[:, self._unit]]
        if units < persons:
            keys.insert(0, self._stratum + _uniform(seed, _WITHIN_FAMILIES, numbers, persons))
        return np.lexsort(keys)[:, np.argsort(np.lexsort((self._stratum, self._unit, self._block)))]

    def labellings(self, count: int, seed: int) -> np.ndarray:
        """Give (1 + permutation, subject): the persons' true labels, then permuted ones."""
        own = self.subjects.averaged().labels
        rows = np.vstack([own, own[self.orders(range(count), seed)]])
        return rows[:, np.unique(self.subjects.person, return_inverse=True)[1]]

    def count_labellings(self) -> int:
        """Count those that ``labellings`` draws from, the true one included."""
        codes = np.unique(self.subjects.averaged().compared, axis=0, return_inverse=True)[1].ravel()
        patterns, kinds = self._patterns(codes), int(codes.max()) + 1
        within = math.prod(_arrangements([n // kinds for n in each], list(each)) for _, each in patterns if each[1:])
        return min(_arrangements(*map(list, zip(*patterns, strict=True))) * within, MOST_COUNTED)

    def count_distinct(self) -> int:
        """Give one over the least p. Swapping the groups, if a permutation can do that, changes no two-sided test."""
        patient, count = self.subjects.of_persons(self.subjects.patient), self.count_labellings()
        can_swap = self.subjects.tested is None and count < MOST_COUNTED
        can_swap = can_swap and Counter(self._patterns(patient)) == Counter(self._patterns(~patient))
        return count // 2 if can_swap else count

    def _patterns(self, codes: np.ndarray) -> list[tuple[int, tuple[int, ...]]]:
        """Give each unit's block, and its members' strata and labels, which are numbered along the persons."""
        blocks = self._block[np.unique(self._unit, return_index=True)[1]].tolist()
        return list(zip(blocks, self._per_unit((codes.max() + 1) * self._stratum + codes), strict=True))


def _arrangements(blocks: list[int], items: list) -> int:
    """Count the distinct ways to reorder items within their blocks."""
    whole, alike = (Counter(each).values() for each in (blocks, zip(blocks, items, strict=True)))
    return math.prod(map(math.factorial, whole)) // math.prod(map(math.factorial, alike))


def _covariates(subjects: Subjects) -> dict[str, float]:
    return {name: 1.0 for name in subjects.confounds.term.tolist() if name != SITE}


def matched_blocks(subjects: Subjects, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Number these rows' blocks of persons who are alike in site and every covariate. No other row has a say."""
    person, site = np.unique(subjects.person[rows], return_inverse=True)[1], subjects.site[rows]
    block = strata(person, site) if person.max() + 1 < len(person) else site[np.argsort(person)]
    return _matched(block, subjects, rows, person, _covariates(subjects))[person]


def _matched(
    block: np.ndarray, subjects: Subjects, rows: np.ndarray | slice, unit: np.ndarray, weights: Mapping[str, float]
) -> np.ndarray:
    """Halve the units' blocks for as long as they are large enough."""
    if not weights:
        return block
    confounds = subjects.confounds
    columns = np.isin(confounds.term, list(weights))
    values = means_by(unit, confounds.values[rows][:, columns])
    values /= np.where(np.ptp(values, axis=0), values.std(axis=0), 1)
    values *= np.sqrt([weights[name] for name in confounds.term[columns]])
    waiting, block, number = [np.flatnonzero(block == code) for code in np.unique(block)], block.copy(), 0
    while waiting:
        members = waiting.pop()
        if (side := _halve(values[members], confounds.is_level[columns])) is None:
            block[members], number = number, number + 1
        else:
            waiting += [members[side], members[~side]]
    return block


def _halve(values: np.ndarray, is_level: np.ndarray) -> np.ndarray | None:
    """Divide by a label if any differs, or else at the median of the number that varies most."""
    for column in np.lexsort((-values.var(axis=0).round(9), ~is_level)):
        own = values[:, column]
        middle = np.median(own)
        side = max(own > middle, own >= middle, key=lambda side: min(side.sum(), (~side).sum()))
        is_label = is_level[column] or len(set(own)) == 2
        if min(side.sum(), (~side).sum()) >= _FEWEST_IN_A_BLOCK and (is_label or len(own) >= _FEWEST_TO_HALVE):
            return side
    return None
