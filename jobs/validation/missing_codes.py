"""Noticing codes for a missing value that the study file does not declare."""

from collections.abc import Iterator, Sequence

import numpy as np

from neurocohort.storage.errors import Note, Problems, listed

_CODES = np.array(
    [-9, -99.9, -999.9, -999.99, 99, -99, *(sign * int(d * n) for sign in (1, -1) for d in "789" for n in (3, 4, 5, 6))]
)
_NO_VALUE = -99
# A feature whose median is this many robust SDs above 0 is never truly 0.
_CLEAR_OF_ZERO, _FEWEST_VALUES = 4, 5


def codes_in(values: np.ndarray) -> Iterator[tuple[float, bool]]:
    """Give the usual codes that stand apart from a column's other values, and whether they cannot be values.

    The others are found without the codes, so it does not matter how many subjects have one.
    """
    coded = np.isin(values, _CODES)
    others, repeats = np.unique(values[~coded & np.isfinite(values)], return_counts=True)
    for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True):
        gap, spread = (max(others[0] - code, code - others[-1]), np.ptp(others)) if others.size else (0, 0)
        is_far = gap > spread > 0 and (len(others) >= _FEWEST_VALUES or gap > 20 * spread)
        if is_far or (code <= _NO_VALUE and (others >= 0).all()):
            yield code, True
        elif len(others) >= _FEWEST_VALUES and (gap > spread / 4 or count > 3 * repeats.max()):
            yield code, False


def check_codes(
    source: object, names: Sequence[str], values: np.ndarray, who: Sequence[str], *, is_declared: bool = False
) -> list[Note]:
    """Reject what can only be a code in (subject, column), and warn of what may be one.

    Once the study ``is_declared`` to have these codes and no others, a positive number may stand.
    """
    found: dict[tuple[float, bool], list[int]] = {}
    for column in np.flatnonzero(np.isin(values, _CODES).any(axis=0)).tolist():
        for each in codes_in(values[:, column]):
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
