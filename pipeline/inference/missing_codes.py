"""Recognising numbers that stand for a missing value, such as -999, from a column's other values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.terms import holds_codes, is_age

_REPEATED_DIGITS = [sign * int(digit * length) for sign in (1, -1) for digit in "789" for length in (3, 4, 5, 6)]
USUAL_CODES = np.array([-1, -9, -99.9, -999.9, -999.99, 99, -99, *_REPEATED_DIGITS])
# A code up to this is no value of a column that has no other negative number.
NO_VALUE = -99

_FEWEST_VALUES = 5
# Ages that were centred have more negative values than this.
_MOST_AGE_CODES = 2
# Codes at one end of a column: how many there may be, and the proportion of the subjects who may have them.
_MOST_CODES, _MOST_CODED = 3, 0.25
# A value that one subject has may be an outlier, unless it lies this many times the others' range beyond them.
_FAR_IF_SINGLE = 10
_REPEATED = 3


class Code(NamedTuple):
    value: float
    is_sure: bool  # it cannot be a value of the column; otherwise it stands apart, or repeats


def codes_in(values: np.ndarray, more: Sequence[float] = ()) -> Iterator[Code]:
    """Find the usual codes, and any ``more``, that stand apart from a column's values.

    The other values are taken without the codes, so it does not matter how many subjects have one.
    """
    is_coded = np.isin(values, [*USUAL_CODES, *more])
    others, repeats = np.unique(values[~is_coded & np.isfinite(values)], return_counts=True)
    is_measured = len(others) >= _FEWEST_VALUES
    spread = np.ptp(others) if others.size else 0
    for code, count in zip(*np.unique(values[is_coded], return_counts=True), strict=True):
        gap = max(others[0] - code, code - others[-1]) if others.size else 0
        if abs(code) <= 1:
            if is_measured and others[0] > 0 and (code or gap > spread / 4):
                yield Code(float(code), bool(code and gap > spread))
        elif (gap > spread > 0 and (is_measured or gap > 20 * spread)) or (code <= NO_VALUE and (others >= 0).all()):
            yield Code(float(code), True)
        elif is_measured and (gap * min(count, 3) > spread / 4 or count > 3 * repeats.max()):
            yield Code(float(code), False)


def _low_codes(values: np.ndarray) -> list[float]:
    """Give the negative values, or else those and 0, if they lie well below the others, or are one that repeats."""
    for is_low in (values < 0, values <= 0):
        if not _may_be_codes(values, is_low):
            continue
        low, others = values[is_low], values[~is_low]
        gap = others.min() - low.max()
        is_repeated = len(low) >= _REPEATED and low.min() == low.max() < 0 and gap > 1
        if is_repeated or gap > np.ptp(others) / 2:
            return list(np.unique(low))
    return []


def _high_codes(values: np.ndarray) -> list[float]:
    """Give the few highest values, if they lie further above the others than those range."""
    for least in np.unique(values)[-_MOST_CODES:]:
        is_high = values >= least
        if not _may_be_codes(values, is_high):
            continue
        high, others = np.unique(values[is_high]), values[~is_high]
        ranges = 1 if is_high.sum() > len(high) else _FAR_IF_SINGLE
        if least - others.max() > ranges * np.ptp(others):
            return list(high)
    return []


def _may_be_codes(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Tell whether the ``chosen`` cells hold a few whole numbers, for a few of the subjects, beside a scale."""
    codes = np.unique(values[chosen])
    if not (0 < len(codes) <= _MOST_CODES and (codes % 1 == 0).all() and chosen.mean() <= _MOST_CODED):
        return False
    others = values[~chosen]
    steps = np.diff(np.unique(others))
    # The serial numbers of scanners lie at any distance from each other.
    return len(steps) >= _FEWEST_VALUES - 1 and not (holds_codes(others) and np.median(steps) > 1)


def codes_by_column(names: Sequence[str], values: np.ndarray, *, are_features: bool = True) -> dict[Code, list[int]]:
    """Give each code in (subject, column), with the columns that have it. An age of 0 or less may be one too.

    Features are searched for the usual codes alone, as some among thousands have outliers that repeat.
    """
    ages = np.array([is_age(name) for name in names], dtype=bool)
    is_searched = np.isin(values, USUAL_CODES).any(axis=0) | ages | (not are_features)
    columns: dict[Code, list[int]] = {}
    for column in np.flatnonzero(is_searched).tolist():
        cells = values[:, column]
        not_positive = np.unique(cells[cells <= 0]).tolist()
        more = not_positive if ages[column] and len(not_positive) <= _MOST_AGE_CODES else []
        if not are_features:
            known = cells[np.isfinite(cells)]
            more += _low_codes(known) + _high_codes(known)
        for code in codes_in(cells, more):
            columns.setdefault(code, []).append(column)
    return columns


def is_chance_value(code: Code, values: np.ndarray) -> bool:
    """Tell whether a feature may equal a code by chance, as one of a thousand volumes in whole voxels will."""
    known = values[np.isfinite(values)]
    is_rare = np.count_nonzero(known == code.value) <= 3
    return bool(not code.is_sure and is_rare and code.value > 0 and (known % 1 == 0).all())


def lies_among(code: float, values: np.ndarray, declared: Sequence[float]) -> bool:
    """Tell whether a declared code occurs in a column as one of its true values.

    It does if it lies between the other values, or continues a scale of whole numbers, as 0 does beside 1.
    """
    if code not in values:
        return False
    others = values[np.isfinite(values) & ~np.isin(values, [*declared, *USUAL_CODES])]
    if (others < code).any() and (others > code).any():
        return True
    return bool(code >= 0 and (others % 1 == 0).all() and (np.abs(others - code) == 1).any())
