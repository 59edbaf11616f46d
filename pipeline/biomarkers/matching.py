"""Blocks of persons who are alike in site and covariates, within which groups are permuted.

A covariate that shifts a measure changes the bins of its density in no linear way, so regression leaves much of it, and
the kernels find what is left. Only a permutation among like persons keeps that from counting as a group difference.
"""

import numpy as np

from neurocohort.pipeline.learn.confounds import SITE
from neurocohort.pipeline.learn.procedure import Subjects
from neurocohort.pipeline.learn.splits import strata

# Smaller blocks would match better, but leave few ways to permute.
_FEWEST_TO_HALVE, _FEWEST_IN_A_BLOCK = 6, 2


def matched_blocks(subjects: Subjects, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Number the block of each of these rows. No group and no other row has a say."""
    _, person, visits = np.unique(subjects.person[rows], return_inverse=True, return_counts=True)
    site, confounds = subjects.site[rows], subjects.confounds
    block = strata(person, site) if len(visits) < len(person) else site[np.argsort(person)].copy()
    if (columns := confounds.term != SITE).any():
        values = np.zeros((len(visits), columns.sum()))
        np.add.at(values, person, confounds.values[rows][:, columns] / visits[person, None])
        values /= np.maximum(values.std(axis=0), 1e-300)
        waiting, number = [np.flatnonzero(block == code) for code in np.unique(block)], 0
        while waiting:
            members = waiting.pop()
            if (side := _halve(values[members], confounds.is_level[columns])) is None:
                block[members], number = number, number + 1
            else:
                waiting += [members[side], members[~side]]
    return block[person]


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
