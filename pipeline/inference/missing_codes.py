"""Recognising numbers that stand for a missing value, such as -4 or 555, from a column's other values.

A column's bulk is grown outwards from its middle, up to the first gap that is too wide for it. A value beyond the bulk
is a code if it repeats there, in its column or across the table, more often than true outliers would by chance.
The list of usual codes only settles what that leaves open: a single -999, or 99 beside ages of 60.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.magnitudes import by_blocks, column_blocks
from neurocohort.pipeline.inference.terms import is_age

_REPEATED_DIGITS = [sign * int(digit * length) for sign in (1, -1) for digit in "789" for length in (3, 4, 5, 6)]
USUAL_CODES = np.array([-1, -9, -99.9, -999.9, -999.99, 99, -99, *_REPEATED_DIGITS])
# A code up to this is no value of a column that has no other negative number.
NO_VALUE = -99

# How many different codes there may be at each end of a column.
_MOST_CODES = 6
# Fewer different values show no range. Nor do a few that each repeat, as the serial numbers of scanners do.
_FEWEST_VALUES = 5
_MOST_LABELS = 12
_FAR_WITHOUT_RANGE = 20
# A long tail widens the gap that is needed, by up to this factor.
_MOST_SKEW = 10
# A gap is wider than so many steps of the column's scale: 9 lies beyond 4, and -2 beyond 0.
STEPS_IN_A_GAP, _STEPS_BELOW_ZERO = 4.5, 1.5
# Multiples of the gap that makes an outlier. A number with all of its decimals may be a copy of a measurement, and so
# has to be remote.
REMOTE, _BEYOND_DOUBT = 5, 10
# How often true outliers may look like a code: by repeating or by their sign, and by being whole among decimals.
_BY_CHANCE, _WHOLE_BY_CHANCE = 0.04, 1e-3
# The chance of a true negative value falls with its gap by this power: to the above, at half of the bulk's range.
_SIGN_POWER = 8
# A single negative number above this is taken for a code; a lower one may be the far end of a scale.
_LOWEST_SINGLE = -10
# Zeros in more of the subjects than this are true ones, as in a dose.
_MOST_ZEROS = 0.25
# Ages that were centred have more negative values than this.
_MOST_AGE_CODES = 2


class Code(NamedTuple):
    value: float
    is_sure: bool  # it cannot be a value of the column; otherwise it stands apart, or repeats


class _Levels(NamedTuple):
    """The different values of some columns: in rising order, one column after another."""

    value: np.ndarray  # (level,)
    cells_before: np.ndarray  # (level + 1,): how many cells have an earlier level

    def cells(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Count the cells of each run of levels."""
        return np.asarray(self.cells_before[last + 1] - self.cells_before[first])


class _Bulk(NamedTuple):
    """The run of levels that holds most of a column's different values. Each field is (column,)."""

    first: np.ndarray
    last: np.ndarray
    step: np.ndarray  # the least difference between two values: the precision that they are written with

    def at(self, columns: np.ndarray) -> "_Bulk":
        return _Bulk(*(field[columns] for field in self))


class _Outliers(NamedTuple):
    """Each field is (outlier,): the values beyond each column's bulk, from it downwards and then from it upwards."""

    column: np.ndarray
    value: np.ndarray
    cells: np.ndarray  # how many subjects have it
    edge_cells: np.ndarray  # how many have the nearest value of the bulk
    gap: np.ndarray  # between it and the bulk
    remoteness: np.ndarray  # that gap, over the least that would have parted them
    spread: np.ndarray  # the range of the bulk
    least: np.ndarray  # the lowest value of the bulk
    step: np.ndarray

    @property
    def is_only_negative(self) -> np.ndarray:
        return (self.value < 0) & _has_no_negative(self.least, self.step)

    def select(self, chosen: np.ndarray) -> "_Outliers":
        return _Outliers(*(field[chosen] for field in self))


def codes_by_column(names: Sequence[str], values: np.ndarray, *, are_features: bool = True) -> dict[Code, list[int]]:
    """Give each code in (subject, column), with the columns that have it.

    A covariate, target or effect is held to more than features are, of which some among thousands have outliers.
    """
    if not values.size:
        return {}
    by_block = [_outliers(values[:, block], block.start) for block in column_blocks(values)]
    outliers = _Outliers(*map(np.concatenate, zip(*by_block, strict=True)))
    if are_features:
        # Their zeros are judged by ``never_zero``.
        outliers = outliers.select(outliers.value != 0)
    codes = outliers.select(_are_codes(outliers, values, are_features=are_features))
    places = zip(codes.column.tolist(), codes.value.tolist(), strict=True)
    are_sure = _are_sure(codes)
    is_sure_at = dict(zip(places, are_sure.tolist(), strict=True))

    # What is surely a code in one column is suspect in the others, as the usual codes are.
    suspects = np.union1d(USUAL_CODES, codes.value[are_sure])
    is_age_column = np.array(["age" in name.lower() and is_age(name) for name in names], dtype=bool)
    suspect_cells = by_blocks(lambda block: _count_suspects(block, suspects), values)
    settled_cells = np.bincount(codes.column, codes.cells * np.isin(codes.value, suspects), minlength=len(names))
    for column in np.flatnonzero((suspect_cells > settled_cells) | is_age_column).tolist():
        cells = values[:, column]
        not_positive = np.unique(cells[cells <= 0]).tolist()
        no_ages = not_positive if is_age_column[column] and len(not_positive) <= _MOST_AGE_CODES else []
        for code in codes_in(cells, [*suspects, *no_ages]):
            if not (are_features and _is_chance_value(code, cells)):
                is_sure_at.setdefault((column, code.value), code.is_sure)

    columns: dict[Code, list[int]] = {}
    for (column, value), is_sure in sorted(is_sure_at.items()):
        columns.setdefault(Code(value, is_sure), []).append(column)
    return columns


def sure_codes(names: Sequence[str], values: np.ndarray) -> dict[str, list[float]]:
    """Give the codes in (subject, column) that cannot be values, by the column's name."""
    by_name: dict[str, list[float]] = {}
    for code, columns in sorted(codes_by_column(names, values).items()):
        for column in columns if code.is_sure else ():
            by_name.setdefault(names[column], []).append(int(code.value) if code.value.is_integer() else code.value)
    return by_name


def codes_in(values: np.ndarray, suspects: Sequence[float] | np.ndarray = USUAL_CODES) -> Iterator[Code]:
    """Find those of the ``suspects`` that stand apart from a column's other values, or repeat far more than any."""
    is_suspect = np.isin(values, suspects)
    others, repeats = np.unique(values[~is_suspect & np.isfinite(values)], return_counts=True)
    for code, count in zip(*np.unique(values[is_suspect], return_counts=True), strict=True):
        if code <= NO_VALUE and (others >= 0).all():
            yield Code(float(code), True)
        elif len(others) >= _FEWEST_VALUES:
            gap = max(others[0] - code, code - others[-1])
            spread = others[-1] - others[0]
            is_only_negative = code < 0 <= others[0] and gap > 1
            stands_out = gap * min(count, 3) > spread / 4 or count > 3 * repeats.max()
            # -1 and 0 may be the end of a scale.
            if is_only_negative or (stands_out and (abs(code) > 1 or others[0] > 0)):
                yield Code(float(code), bool(code and gap > spread))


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


def _outliers(values: np.ndarray, first_column: int) -> _Outliers:
    """Find the values that lie beyond the bulk of their column, in (subject, column)."""
    ordered = np.sort(np.ascontiguousarray(values.T, dtype=float))
    is_known = np.isfinite(ordered)
    with np.errstate(invalid="ignore"):
        steps = np.diff(ordered, prepend=np.nan)
    is_new = is_known & (steps != 0)
    levels = _Levels(ordered[is_new], np.append(np.flatnonzero(is_new[is_known]), is_known.sum()))
    counts = is_new.sum(axis=1)
    columns = np.flatnonzero(counts > 1)
    last = counts.cumsum()[columns] - 1
    step = steps.min(axis=1, where=steps > 0, initial=np.inf)
    whole = _Bulk(last + 1 - counts[columns], last, step[columns])
    bulk = _grown_bulk(levels, whole)

    below = bulk.first[:, None] - np.arange(1, 2 * _MOST_CODES + 1)
    above = bulk.last[:, None] + np.arange(1, 2 * _MOST_CODES + 1)
    beyond = np.hstack([below, above])
    owner, place = np.nonzero((beyond >= whole.first[:, None]) & (beyond <= whole.last[:, None]))
    level = beyond[owner, place]
    bulk = bulk.at(owner)
    edge = level.clip(bulk.first, bulk.last)
    gap, remoteness = _distance(levels, bulk, level)
    return _Outliers(
        column=first_column + columns[owner],
        value=levels.value[level],
        cells=levels.cells(level, level),
        edge_cells=levels.cells(edge, edge),
        gap=gap,
        remoteness=remoteness,
        spread=levels.value[bulk.last] - levels.value[bulk.first],
        least=levels.value[bulk.first],
        step=bulk.step,
    )


def _grown_bulk(levels: _Levels, whole: _Bulk) -> _Bulk:
    """Start from each column's middle, and take in the nearer of the two next levels until neither is near."""
    trimmed = np.minimum((whole.last - whole.first) // 2, _MOST_CODES)
    first = whole.first + trimmed
    last = np.where(trimmed < _MOST_CODES, first, whole.last - trimmed)
    # Several negative codes may outnumber the levels of a short scale.
    for _ in range(_MOST_CODES):
        is_in_codes = (first == last) & (levels.value[first] < 0) & (levels.value[whole.last] > 0)
        first = first + is_in_codes
        last = last + is_in_codes

    growing = np.arange(len(first))
    while growing.size:
        bulk = _Bulk(first, last, whole.step).at(growing)
        neighbours = np.clip([bulk.first - 1, bulk.last + 1], whole.first[growing], whole.last[growing])
        gaps, remoteness = _distance(levels, bulk, neighbours)
        is_near = (gaps > 0) & (remoteness <= 1) & ~_is_only_negative(levels, bulk, neighbours)
        below, above = np.where(is_near, gaps, np.inf)
        first[growing[below < above]] -= 1
        last[growing[(above <= below) & (above < np.inf)]] += 1
        growing = growing[np.minimum(below, above) < np.inf]
    return _Bulk(first, last, whole.step)


def _distance(levels: _Levels, bulk: _Bulk, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a level's gap to the bulk, and that gap over the widest that the bulk's true values may leave.

    That is the bulk's range, and more on the side of a long tail. To 0, it is half as much.
    """
    value = levels.value[level]
    low = levels.value[bulk.first]
    high = levels.value[bulk.last]
    middle = (levels.value[(bulk.first + bulk.last) // 2] + levels.value[(bulk.first + bulk.last + 1) // 2]) / 2
    near_half = np.where(value > high, high - middle, middle - low)
    skew = near_half / np.maximum(high - low - near_half, bulk.step / 2)
    widest = np.where(value == 0, 0.5, 1) * (high - low) * skew.clip(1, _MOST_SKEW)

    count = bulk.last - bulk.first + 1
    # Apart from the least value, which may be a floor.
    are_shared = levels.cells(bulk.first + 1, bulk.last) > 1.5 * (count - 1)
    are_even = high - low < 2 * bulk.step * (count - 1)
    is_short_scale = are_shared & are_even & (bulk.step <= 1) & ((low <= 1) | (count > 2))
    are_labels = are_shared & ~are_even & (count <= _MOST_LABELS) & (bulk.step >= 1)
    has_range = is_short_scale | ((count >= _FEWEST_VALUES) & ~are_labels)
    widest = np.where(has_range, widest, _FAR_WITHOUT_RANGE * np.maximum(-low, high))

    gap = np.maximum(value - high, low - value)
    return gap, gap / np.maximum(widest, STEPS_IN_A_GAP * bulk.step)


def _is_only_negative(levels: _Levels, bulk: _Bulk, level: np.ndarray) -> np.ndarray:
    """Tell whether a level is a negative number, apart from a bulk that has none."""
    value = levels.value[level]
    low = levels.value[bulk.first]
    is_apart = low - value > _STEPS_BELOW_ZERO * bulk.step
    return (value <= -1) & _has_no_negative(low, bulk.step) & is_apart & (bulk.last > bulk.first)


def _has_no_negative(least: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Tell that of a bulk by its least value. In whole numbers that may be -1, a code which no gap sets apart."""
    return np.asarray((least >= 0) | ((least == -1) & (step == 1)))


def _are_codes(outliers: _Outliers, values: np.ndarray, *, are_features: bool) -> np.ndarray:
    """Mark the outliers of (subject, column) that true values would hardly give.

    Each chance is multiplied by the number of the table's other outliers, which had the same chance.
    """
    if not outliers.value.size:
        return np.zeros(0, dtype=bool)
    from scipy.special import gammainc

    same_value = np.unique(outliers.value, return_inverse=True)[1]
    repeats = np.bincount(same_value, outliers.cells)[same_value]
    is_negative = outliers.is_only_negative
    # Where other columns run on below 0, this one may.
    signed_columns = np.count_nonzero(np.fmin.reduce(values) < 0) - len(np.unique(outliers.column[is_negative]))
    rivals = 1 + len(same_value) - np.bincount(same_value)[same_value] + is_negative * signed_columns

    # Another outlier could as well lie at any step from where outliers begin, so the repeats are a Poisson count.
    room = np.where(is_negative, outliers.gap, outliers.gap * (1 - 1 / outliers.remoteness.clip(1)) + outliers.step)
    by_ties = gammainc(repeats - 1, rivals * outliers.step / room)
    # A true tail thins out before a gap, and seldom jumps below 0.
    by_edge = np.where(outliers.cells > 1, 1 / outliers.edge_cells, 1)
    by_sign = np.where(is_negative, (outliers.spread / (outliers.spread + outliers.gap)) ** _SIGN_POWER, 1)
    may_repeat = (outliers.cells > 1) | (repeats > 2)
    is_repeated = may_repeat & (rivals * by_ties * np.minimum(by_edge, by_sign) < _BY_CHANCE)
    is_round = are_round(outliers.value)
    is_remote = outliers.remoteness > REMOTE
    is_code = is_repeated & (is_round | is_remote)

    # One cell is enough if its sign or its digits tell against it too.
    is_whole = outliers.value % 1 == 0
    is_code |= is_round & (outliers.value > _LOWEST_SINGLE) & (by_sign < _BY_CHANCE) & (rivals == 1)
    is_code |= is_whole & (rivals * outliers.step < _WHOLE_BY_CHANCE)
    is_code |= is_remote & np.isin(outliers.value, USUAL_CODES) & (outliers.value != -1)
    if not are_features:
        is_code |= is_whole & ((outliers.remoteness > _BEYOND_DOUBT) | (is_negative & is_remote))
        is_code = np.where(outliers.value == 0, outliers.cells <= _MOST_ZEROS * len(values), is_code)
    return np.asarray(is_code & ~_ends_a_scale(outliers, is_code))


def _ends_a_scale(outliers: _Outliers, is_code: np.ndarray) -> np.ndarray:
    """Mark rare outliers that true ones lead up to, and the mirror of the highest value, as -100 is in handedness."""
    tail = 2 * outliers.column + (outliers.value > outliers.least)
    is_true = ~is_code & (outliers.value != 0)
    last_true = np.maximum.accumulate(np.where(is_true, np.arange(len(tail)), 0))
    follows_one = is_true[last_true] & (tail[last_true] == tail) & (outliers.cells <= 2)
    reach = np.where(outliers.cells > 1, 2, _BEYOND_DOUBT) * outliers.gap[last_true] + outliers.spread
    is_led_up_to = follows_one & (outliers.gap < reach)
    is_mirror = (outliers.value <= _LOWEST_SINGLE) & (outliers.value == -(outliers.least + outliers.spread))
    return np.asarray(is_led_up_to | is_mirror)


def _are_sure(codes: _Outliers) -> np.ndarray:
    """Mark the codes that can be no values, so that nobody need be asked."""
    is_usual = np.isin(codes.value, USUAL_CODES)
    is_whole = (codes.value % 1 == 0) & (codes.value != 0)
    is_no_value = codes.is_only_negative & (codes.value <= NO_VALUE)
    is_far = (is_usual | (is_whole & codes.is_only_negative)) & (codes.gap > codes.spread)
    return np.asarray(is_far | (is_usual & is_no_value) | (is_whole & (codes.remoteness > _BEYOND_DOUBT)))


def _count_suspects(values: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Count the cells of each column that ``codes_in`` may flag: suspects beyond the other values, or very common."""
    is_in_range = (suspects >= np.fmin.reduce(values, None)) & (suspects <= np.fmax.reduce(values, None))
    if not is_in_range.any():
        return np.zeros(values.shape[1], dtype=int)
    is_suspect = np.isin(values, suspects[is_in_range])
    others = np.sort(np.where(is_suspect, np.nan, values), axis=0)
    is_inside = (values > others[0]) & (values < np.fmax.reduce(others))
    inside = (is_suspect & is_inside).sum(axis=0)
    # Another value with a third as many cells shows, in the sorted column, as two equal cells that far apart.
    further = np.arange(len(values))[:, None] + (inside - 1).clip(0) // 3
    is_matched = (np.take_along_axis(others, further % len(values), axis=0) == others).any(axis=0)
    return np.asarray((is_suspect & ~is_inside).sum(axis=0) + inside * ~is_matched)


def are_round(values: np.ndarray) -> np.ndarray:
    """Mark the numbers that someone may have chosen: whole ones, and from 1 on those of up to three digits."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        digits = values * 10 ** (2 - np.floor(np.log10(np.abs(values))))
        return np.asarray((values % 1 == 0) | ((np.abs(values) > 1) & (np.abs(digits - digits.round()) < 1e-4)))


def _is_chance_value(code: Code, values: np.ndarray) -> bool:
    """Tell whether a feature may equal a code by chance, as one of a thousand volumes in whole voxels will."""
    known = values[np.isfinite(values)]
    is_rare = np.count_nonzero(known == code.value) <= 3
    return bool(not code.is_sure and is_rare and code.value > 0 and (known % 1 == 0).all())
