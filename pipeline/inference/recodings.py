"""Features that are a label by another name: the diagnosis as 1 and 2, or the age in months."""

from enum import Enum, auto
from functools import partial
from math import lgamma, log

import numpy as np

from neurocohort.pipeline.inference.magnitudes import by_blocks

# A label or a feature with more values than this holds amounts.
_MOST_LEVELS = 6
_FEWEST_IN_A_LEVEL, _FEWEST_APART = 2, 8
# The proportion of each group that may be entered wrongly in a copy of the diagnosis.
_MOST_SLIPS = 0.05
# A feature follows a number by construction if its order would arise by chance less often than this.
_BY_CHANCE = 1e-7


class Relation(Enum):
    COPY = auto()  # the label alone decides the feature, or the two are in the same order
    CODE = auto()  # a few values that tell the label: subtypes, or a copy with slips
    APART = auto()  # whole numbers, in a range for each of two groups: ids, dates or a true measure
    ONE_SIDED = auto()  # the same for all of one group, and not for most of the other: a dose, or a true measure


def relations_to(label: np.ndarray, values: np.ndarray) -> dict[int, Relation]:
    """Give the columns of (subject, feature) that give a label away. It is NaN, or empty text, where unknown.

    A measure that is continuous in both groups is never among them, however well it separates the groups.
    """
    is_numeric = label.dtype.kind == "f"
    known = np.isfinite(label) if is_numeric else label != ""
    label = label[known]
    values = values if known.all() else values[known]
    levels, level_of = np.unique(label, return_inverse=True)
    if len(levels) < 2:
        return {}
    if is_numeric and len(levels) > _MOST_LEVELS:
        candidates = np.flatnonzero(by_blocks(partial(_never_turns, level_of), values)).tolist()
        columns = [column for column in candidates if _is_in_order(label, values[:, column])]
        return dict.fromkeys(columns, Relation.COPY)

    relations: dict[int, Relation] = {}
    if len(levels) == 2 and np.bincount(level_of).min() >= _FEWEST_APART:
        relations |= dict.fromkeys(_one_sided(level_of == 1, values), Relation.ONE_SIDED)
        relations |= dict.fromkeys(_apart(level_of == 1, values), Relation.APART)
    for column in np.flatnonzero(by_blocks(partial(_may_tell_levels, level_of), values)).tolist():
        if relation := _relation_of_levels(level_of, values[:, column]):
            relations[column] = relation
    return relations


def _may_tell_levels(level_of: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the columns of a few values, whose least one some level all but lacks. It is a quick test of all at once."""
    ordered = np.sort(values, axis=0)
    distinct = 1 + (ordered[1:] > ordered[:-1]).sum(axis=0)
    is_least = values == ordered[0]
    in_levels = [level_of == level for level in range(level_of.max() + 1)]
    is_lacked = np.any([is_least[rows].mean(axis=0) <= 2 * _MOST_SLIPS for rows in in_levels], axis=0)
    return np.asarray(is_lacked & (distinct > 1) & (distinct <= max(_MOST_LEVELS, len(in_levels))))


def _relation_of_levels(level_of: np.ndarray, feature: np.ndarray) -> Relation | None:
    known = np.isfinite(feature)
    rows = np.unique(level_of[known], return_inverse=True)[1]
    columns = np.unique(feature[known], return_inverse=True)[1]
    counts = np.zeros((rows.max() + 1, columns.max() + 1), dtype=int)
    np.add.at(counts, (rows, columns), 1)
    in_level = counts.sum(axis=1)
    if np.count_nonzero(in_level >= _FEWEST_IN_A_LEVEL) < 2:
        return None
    # With hardly more subjects than values, any feature tells the label.
    if (counts.max(axis=1) == in_level).all() and counts.sum() >= 2 * len(counts):
        return Relation.COPY
    if (np.count_nonzero(counts, axis=0) == 1).all() and counts.sum() >= 4 * counts.shape[1]:
        return Relation.CODE
    if counts.shape == (2, 2) and np.ptp(counts.argmax(axis=1)):
        allowed = np.round(_MOST_SLIPS * in_level)
        return Relation.CODE if (counts.min(axis=1) <= allowed).all() else None
    return None


def _apart(side: np.ndarray, values: np.ndarray) -> list[int]:
    is_whole = by_blocks(lambda block: ~(block > np.floor(block)).any(axis=0), values)
    # Whole numbers are measures where most features are such, and counts where they reach 0.
    if 2 * is_whole.sum() > len(is_whole):
        return []
    whole = values[:, is_whole]
    first, second = whole[side], whole[~side]
    is_apart = (first.min(axis=0) > second.max(axis=0)) | (first.max(axis=0) < second.min(axis=0))
    return np.flatnonzero(is_whole)[is_apart & (whole > 0).all(axis=0)].tolist()


def _one_sided(side: np.ndarray, values: np.ndarray) -> list[int]:
    columns = []
    for rows in (side, ~side):
        value = np.fmin.reduce(values, axis=0, where=rows[:, None], initial=np.inf)
        is_constant = value == np.fmax.reduce(values, axis=0, where=rows[:, None], initial=-np.inf)
        is_constant &= np.isfinite(values)[rows].sum(axis=0) >= _FEWEST_APART
        # Where most features are constant in a group, they are of something that it lacks, such as lesions.
        if is_constant.mean() <= 0.5:
            others = values[np.ix_(~rows, is_constant)]
            differing = (np.isfinite(others) & (others != value[is_constant])).sum(axis=0)
            columns += np.flatnonzero(is_constant)[differing > max(len(others) / 2, _FEWEST_APART)].tolist()
    return columns


def _never_turns(ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the columns that only rise, or only fall, where the label steps up. It is a quick test of all at once."""
    steps = np.diff(values[np.argsort(ranks)], axis=0)[np.diff(np.sort(ranks)) > 0]
    return np.asarray(~((steps > 0).any(axis=0) & (steps < 0).any(axis=0)))


def _is_in_order(label: np.ndarray, feature: np.ndarray) -> bool:
    """Tell whether no two subjects are in opposite orders, as after any change of unit, logarithm or rounding."""
    known = np.isfinite(feature)
    label = label[known]
    feature = feature[known]
    if min(_log_orders(label), _log_orders(feature)) < -log(_BY_CHANCE):
        return False
    return any((np.diff(signed[np.lexsort((signed, label))]) >= 0).all() for signed in (feature, -feature))


def _log_orders(values: np.ndarray) -> float:
    """Give the logarithm of the number of distinct orders that the values can be put in."""
    repeats = np.unique(values, return_counts=True)[1]
    return lgamma(len(values) + 1) - sum(lgamma(count + 1) for count in repeats.tolist())
