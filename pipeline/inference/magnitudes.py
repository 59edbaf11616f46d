"""Values that are of another magnitude than the rest of their column: zeros for "not found", and other units.

Nothing here sees a group.
"""

import re
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from neurocohort.pipeline.inference.terms import is_age

# A column is narrow if its 90th percentile is less than twice its 10th. FA, diffusivities, thicknesses and the volumes
# of most structures are; counts and lesion volumes are not.
_NARROW = 2.0
# Few values can be close by chance, so they have to be closer.
_FEWEST_VALUES, _FEW_VALUES, _NARROW_IF_FEW = 5, 8, 1.5
# Many values may lie wider apart, as tracts' volumes do, if the least is a tenth of the median and no small count.
_NARROW_IF_MANY, _FAR_FROM_ZERO = 4.0, 10
# Columns that are 0 for the same subjects, as the nodes of a tract are, are judged together, by their median.
_FEWEST_TOGETHER, _NARROW_TOGETHER = 5, 3.0
_WIDEST_TOGETHER = 5.0
# More neighbouring columns than this, with the same zeros, are a tract.
_RUN = 10
# The factor between neighbouring values that marks another unit, in a narrow column and in a wide one.
_LEAST_GAP, _WIDE_GAP = 7.0, 100.0
_MANY_VALUES = 15
_SEVERAL, _GAP_OF_SEVERAL = 3, 30.0
_OLDEST = 125
# A wide table is worked on in parts of this many cells, which stay in the processor's cache.
_BLOCK_CELLS = 2**18

_AMOUNT = re.compile(
    r"lesion|hy(po|per)intens|bleed|lacune|infarct|\b(wmh|load|burden|counts?|n|num|number|streamlines?)\b"
)
_MEAN = re.compile(r"\b(fa|md|ad|rd|thickness|length)\b")
_WITHOUT_DIGITS = str.maketrans("0123456789", " " * 10)


def column_blocks(values: np.ndarray) -> list[slice]:
    """Cut the columns of (subject, column) into blocks, so that no step copies the whole of a wide table."""
    width = max(1, _BLOCK_CELLS // max(1, len(values)))
    return [slice(first, first + width) for first in range(0, max(1, values.shape[1]), width)]


def by_blocks(work: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply ``work`` to each block of (subject, column), and join the results along their last axis."""
    return np.concatenate([work(values[:, block]) for block in column_blocks(values)], axis=-1)


def is_amount(feature: str, table: str) -> bool:
    """Tell by its name, or else its table's, whether a feature counts what there may be none of, such as lesions."""
    by_name = _names_an_amount(feature.translate(_WITHOUT_DIGITS))
    return bool(_names_an_amount(table) if by_name is None else by_name)


@lru_cache(maxsize=1024)
def _names_an_amount(name: str) -> bool | None:
    """Give None if the name does not tell. Without their numbers, the nodes of a tract share one name."""
    words = re.sub("[^a-z]+", " ", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if _MEAN.search(words):
        return False
    return True if _AMOUNT.search(words) else None


def _width(ordered: np.ndarray, first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give the 90th percentile over the 10th, of ``count`` values from row ``first`` on in each sorted column."""
    last = first + np.maximum(count - 1, 0)
    tail = np.maximum(count - 1, 0) // 10
    rows = np.minimum([first + tail, last - tail], len(ordered) - 1)
    low, high = np.take_along_axis(ordered, rows, axis=0)
    return np.divide(high, low, out=np.full(len(low), np.inf), where=low > 0)


def _describe_nonzero(values: np.ndarray) -> np.ndarray:
    """Give six rows by column, of its values other than 0: count, different ones, width, least, median, least step."""
    ordered = np.sort(np.where(values == 0, np.nan, values), axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    steps = np.diff(ordered, axis=0)
    distinct = 1 + (steps > 0).sum(axis=0)
    width = _width(ordered, np.zeros_like(count), count)
    median = np.take_along_axis(ordered, count[None] // 2, axis=0)[0]
    smallest_step = np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)
    return np.array([count, distinct, width, ordered[0], median, smallest_step])


def never_zero(values: np.ndarray) -> np.ndarray:
    """Mark the columns of (subject, feature) in which a 0 is no measurement, as their other values show."""
    count, distinct, width, least, median, smallest_step = by_blocks(_describe_nonzero, values)
    is_clear = (distinct >= _FEWEST_VALUES) & (width < np.where(count < _FEW_VALUES, _NARROW_IF_FEW, _NARROW))
    stays_above_zero = least > np.maximum(median / _FAR_FROM_ZERO, _FAR_FROM_ZERO * smallest_step)
    is_clear |= (distinct >= _MANY_VALUES) & (width < _NARROW_IF_MANY) & stays_above_zero

    is_continuous = 2 * distinct > count
    whose_zeros = np.packbits(values == 0, axis=0).T
    blocks: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(distinct >= _FEWEST_VALUES).tolist():
        blocks.setdefault(whose_zeros[column].tobytes(), []).append(column)
    for columns in blocks.values():
        if len(columns) < _FEWEST_TOGETHER:
            continue
        if np.median(width[columns]) < _NARROW_TOGETHER:
            is_clear[columns] = width[columns] < _WIDEST_TOGETHER
        # Z-scores and volumes may be 0, but not in many columns, or all along a tract, for just the same subjects.
        is_signed = is_continuous[columns].all() and (least[columns] < 0).any()
        is_run = (np.subtract(columns[_RUN:], columns[:-_RUN]) == _RUN).any()
        if whose_zeros[columns[0]].any() and (is_signed or is_run):
            is_clear[columns] = True
    return np.asarray(is_clear)


def in_other_unit(values: np.ndarray) -> np.ndarray:
    """Mark the cells of (subject, column) that a wide gap in magnitude parts from most of their column.

    Zeros and NaN are passed over. Real outliers, and the tails of skewed volumes, leave no such gap.
    """
    if len(values) < _FEW_VALUES:
        return np.zeros(values.shape, dtype=bool)
    is_other_unit, is_low = by_blocks(_parted_cells, values)
    # Real profiles fall towards 0 at the end of a tract, so a single low value counts only all along a row.
    is_low_row = is_low.sum(axis=1) > max(1, values.shape[1] / 3)
    return np.asarray(is_other_unit | (is_low & is_low_row[:, None]))


def _parted_cells(values: np.ndarray) -> np.ndarray:
    """Give two masks of (subject, column): the cells in another unit, and the one or two far below their column."""
    sizes = np.where(values == 0, np.nan, np.abs(values))
    ordered = np.sort(sizes, axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.fmax(ordered[1:] / ordered[:-1], 1)
    gap = steps.max(axis=0)
    below = steps.argmax(axis=0) + 1
    most_are_below = 2 * below >= count
    usual = np.where(most_are_below, below, count - below)
    width = _width(ordered, np.where(most_are_below, 0, below), usual).clip(max=1e30)

    # The wider a column, or the fewer its values, the wider the gaps that chance leaves in its tails.
    least_gap = np.where(usual < _MANY_VALUES, 3 * _LEAST_GAP, _LEAST_GAP)
    needed = np.clip(width**6, least_gap, np.maximum(_WIDE_GAP, 20 * width))
    is_parted = (gap > needed) & (usual >= _FEW_VALUES - 1)
    is_below = sizes <= np.take_along_axis(ordered, below[None] - 1, axis=0)
    high = is_parted & most_are_below & ~is_below & np.isfinite(sizes)
    low = is_parted & ~most_are_below & is_below

    # A whole group of subjects may truly have ten times the others' value.
    are_several = count - usual >= _SEVERAL
    is_other_unit = (are_several & (gap > _GAP_OF_SEVERAL) & (high | low)) | (~are_several & high)
    return np.array([is_other_unit, low & ~are_several])


def impossible_ages(name: str, values: np.ndarray) -> np.ndarray:
    """Mark the ages that cannot be years where the others are: slips of the pen, or months."""
    is_high = values > _OLDEST
    if not is_age(name) or re.search("month|week|day", name.lower()) or is_high.all() or not is_high.any():
        return np.zeros(len(values), dtype=bool)
    return is_high & (values[is_high].min() > 2 * values[~is_high].max())
