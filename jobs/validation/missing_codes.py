"""Noticing codes for a missing value that the study file does not declare."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from neurocohort.pipeline.inference.terms import is_age
from neurocohort.storage.errors import Note, Problems, listed
from neurocohort.storage.readers.cells import numbers_among
from neurocohort.storage.readers.tables import Table

_CODES = np.array(
    [
        -1,
        -9,
        -99.9,
        -999.9,
        -999.99,
        99,
        -99,
        *(sign * int(d * n) for sign in (1, -1) for d in "789" for n in (3, 4, 5, 6)),
    ]
)
_NO_VALUE = -99
# A feature whose median is this many robust SDs above 0 is never truly 0.
_CLEAR_OF_ZERO, _FEWEST_VALUES = 4, 5


def codes_in(values: np.ndarray, more: Sequence[float] = ()) -> Iterator[tuple[float, bool]]:
    """Give the usual codes, and any ``more``, that stand apart from a column's values; and whether they cannot be any.

    The others are found without the codes, so it does not matter how many subjects have one.
    """
    coded = np.isin(values, [*_CODES, *more])
    others, repeats = np.unique(values[~coded & np.isfinite(values)], return_counts=True)
    for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True):
        gap, spread = (max(others[0] - code, code - others[-1]), np.ptp(others)) if others.size else (0, 0)
        is_measured = len(others) >= _FEWEST_VALUES
        if abs(code) <= 1:
            if is_measured and others[0] > 0 and (code or gap > spread / 4):
                yield code, bool(code and gap > spread)
        elif (gap > spread > 0 and (is_measured or gap > 20 * spread)) or (code <= _NO_VALUE and (others >= 0).all()):
            yield code, True
        elif is_measured and (gap * count.clip(max=3) > spread / 4 or count > 3 * repeats.max()):
            yield code, False


def sure_codes(columns: Iterable[np.ndarray]) -> list[float]:
    """Give the codes that cannot be values, as a study file would list them."""
    found = {float(code) for values in columns for code, is_sure in codes_in(values) if is_sure}
    return [int(code) if code.is_integer() else code for code in sorted(found)]


def check_codes(
    source: object, names: Sequence[str], values: np.ndarray, who: Sequence[str], *, is_declared: bool = False
) -> list[Note]:
    """Reject what can only be a code in (subject, column), and warn of what may be one.

    Once the study ``is_declared`` to have these codes and no others, a positive number may stand.
    """
    found: dict[tuple[float, bool], list[int]] = {}
    ages = np.array([is_age(name) for name in names], dtype=bool)
    for column in np.flatnonzero(np.isin(values, _CODES).any(axis=0) | ages).tolist():
        for each in codes_in(values[:, column], [0] if ages[column] else []):
            found.setdefault(each, []).append(column)
    problems, notes = Problems(), []
    for (code, is_sure), columns in found.items():
        rows = np.flatnonzero((values[:, columns] == code).any(axis=1)).tolist()
        where = listed((f"`{names[column]}`" for column in columns), 4)
        text = (
            f"{where} is {code:g} for {listed(who[row] for row in rows)}, "
            f"which {'looks like' if is_sure else 'may be'} a code for a missing value. "
            f"Declare it with `missing: [{code:g}]`{'' if is_sure else ' if it is'}."
        )
        if is_sure and not (is_declared and code > 0):
            problems.add(f"{source}: {text}" + (" If it is a true value, write `missing: []`." if code > 0 else ""))
        else:
            notes.append(Note(str(source), text, "missing-code", "warning"))
    problems.raise_any()
    return notes


def codes_among_values(table: Table, names: Sequence[str]) -> Iterator[Note]:
    """Warn where a declared code lies between a column's other values, and so may well be one."""
    codes, found = [code for code in table.codes if isinstance(code, float) and code > _NO_VALUE], {}
    for name in filter(table.has, names if codes else ()):
        values = numbers_among(table.column(name))
        others = values[~np.isin(values, [code for code in table.codes if isinstance(code, float)])]
        if inside := [code for code in codes if code in values and (others < code).any() and (others > code).any()]:
            found[name] = inside[0]
    if found:
        text = (
            f"{listed(f'{code:g} in `{name}`' for name, code in found.items())} counts as missing, though other values "
            "lie on either side of it. Empty the cells that are missing instead, or give `missing` to one input alone."
        )
        yield Note(str(table.path), text, "code-among-values", "warning")


def codes_among_labels(source: object, name: str, labels: np.ndarray) -> Iterator[Note]:
    numbers = numbers_among(np.unique(labels).tolist())
    for code in numbers[np.isin(numbers, _CODES) & (numbers > 0)]:
        if code > 2 * numbers[~np.isin(numbers, _CODES)].max(initial=0):
            text = (
                f"{code:g} counts as a level of `{name}`. If it means unknown, declare it with `missing: [{code:g}]`."
            )
            yield Note(str(source), text, "missing-code", "warning")


def zeros_for_missing(values: np.ndarray) -> np.ndarray:
    """Mark the zeros of (subject, feature) where no other value comes near 0, as for a tract that was not found."""
    zero = values == 0
    for column in np.flatnonzero(zero.any(axis=0)):
        others = values[~zero[:, column] & np.isfinite(values[:, column]), column]
        is_amount = len(np.unique(others)) >= _FEWEST_VALUES
        zero[:, column] &= (
            is_amount
            and (middle := np.median(others)) > _CLEAR_OF_ZERO * 1.4826 * np.median(np.abs(others - middle)) > 0
        )
    return zero
