"""One split's training sets, and the products of their adjusted Gram matrices, which are never formed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurocohort.pipeline.inference.confounds import Regression, centre_sites
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.discriminant import is_continuous
from neurocohort.pipeline.learn.large_grams import LargeGram, scale_of
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.splits import Fold


@dataclass(frozen=True)
class Trial:
    """One split, with the labellings that can share its Gram matrices."""

    subjects: Subjects
    procedure: Procedure
    split: int
    folds: list[Fold]  # the split itself, then any inner folds
    labels: np.ndarray  # (labelling, subject)

    @property
    def is_uncut(self) -> bool:
        """Whether margins stay centred on the training mean, and are not cut midway between the groups."""
        return self.procedure.out_of_fold or is_continuous(self.labels)

    @cached_property
    def regressions(self) -> list[Regression]:
        return [self.subjects.confounds.regression(fold.train) for fold in self.folds]

    def centred(self, number: int, held_out: np.ndarray) -> np.ndarray:
        """Centre a left-out site on itself, in anything that is linear in a fold's held-out subjects (first axis)."""
        if number or not (self.procedure.centre_new_sites and self.procedure.removes_site(self.subjects)):
            return held_out
        train, test = (self.subjects.site[rows] for rows in self.folds[0])
        on = None if self.subjects.reference is None else self.subjects.reference[self.folds[0].test]
        return centre_sites(held_out, test, np.setdiff1d(test, train), on)


class Products:
    """Multiplies vectors over any of the training sets by (I - B Fᵀ) K (I - F Bᵀ), in one pass over K for them all.

    Products are of the matrix's ``dtype``, and are to be multiplied by ``scale``.
    """

    def __init__(self, gram: LargeGram, folds: Sequence[Fold], regressions: Sequence[Regression]) -> None:
        self.scale, self._trained, order = scale_of(gram), len(folds[0].train), np.concatenate(folds[0])
        self.dtype = gram.dtype
        self._times, self._scored = gram.multiplier(folds[0].train, order), len(order)
        place = np.zeros(len(gram.diagonal), dtype=int)
        place[order] = np.arange(len(order))
        self._places = [Fold(place[train], place[test]) for train, test in folds]
        self._maps = [
            [each.astype(self.dtype) for each in (basis[train], fitted[train], basis[test])]
            for (train, test), (basis, fitted) in zip(folds, regressions, strict=True)
        ]

    def unadjusted(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by K alone, within the split's own training set."""
        return self._times(vectors.astype(self.dtype), self._trained)

    def __call__(self, vectors: Mapping[int, np.ndarray]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Take (vector, training subject) by the fold's number; give that, and (vector, held-out subject)."""
        edges = np.cumsum([0, *map(len, vectors.values())])
        rows = dict(zip(vectors, map(slice, edges, edges[1:]), strict=True))
        stacked = np.zeros((edges[-1], self._trained), self.dtype)
        for number, own in vectors.items():
            basis, fitted, _ = self._maps[number]
            stacked[rows[number], self._places[number].train] = own - own @ basis @ fitted.T
        products, found = self._times(stacked, self._scored if 0 in vectors else self._trained), {}
        for number in vectors:
            basis, fitted, held_out = self._maps[number]
            train, test = (products[rows[number]].take(each, axis=1) for each in self._places[number])
            explained = train @ fitted
            found[number] = train - explained @ basis.T, test - explained @ held_out.T
        return found
