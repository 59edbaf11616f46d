"""From a column of the participants table to numbers, or to labels with one spelling each."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from neurocohort.pipeline.inference.missing_codes import codes_in
from neurocohort.pipeline.inference.terms import is_age
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import as_code, fold, is_number, same_level
from neurocohort.storage.readers.tables import Table

_AGE = re.compile(
    r"(?P<least>>=?|≥)? ?(?P<number>\d+(?:[.,]\d+)?) ?"
    r"(?P<unit>y(?:o|rs?|ears?)?|m(?:os?|onths?)?|w(?:ks?|eeks?)?|d(?:ays?)?)?\.?"
    r"(?P<plus> ?\+| (?:or|and) (?:older|over|above))?",
    re.IGNORECASE,
)
# DICOM's age string, and the cap that de-identification puts on ages.
_SURELY_AGE = re.compile(r"\d{3}[DWMY]|(89|90)\+")
_DECLARE = "A code for a missing value belongs under `missing`."
_MOST_LABELS = 8
_OLDEST, _CODES_FROM = 125, 999
_IN_A_YEAR = {"y": 1, "m": 12, "w": 365.25 / 7, "d": 365.25}


def for_identifiers(table: Table) -> Table:
    """99 may be a code for a missing value, and still someone's id, unless it is declared for that column."""
    codes = frozenset(code for code in table.codes if isinstance(code, str) or code <= 0)
    return replace(table, codes=codes, column_codes=table.column_codes.without_patterns())


def with_persons_from_ids(table: Table, id_column: str, pattern: str | None) -> Table:
    """Add a column under the name of a ``pattern`` such as `{person}_ses-*`. An id that does not fit is a person's."""
    if not pattern or "{person}" not in pattern:
        return table
    fit = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\{person\}", "(.+)"))
    persons = [match[1] if (match := fit.fullmatch(name)) else name for name in table.column(id_column)]
    return table.with_column(pattern, persons)


def labels_in(table: Table, name: str, who: Sequence[str], same: Callable[[str], str] = same_level) -> np.ndarray:
    """Give each label in its most common spelling."""
    cells, spelling = _complete(table, name, who), dict[str, str]()
    usual = {cell: spelling.setdefault(same(cell), cell) for cell, _ in Counter(cells).most_common()}
    # Among labels, only a negative code is sure to be one.
    codes = np.array([min(float(as_code(cell)), 0) if is_number(cell) else 0 for cell in cells])
    for code in codes_in(codes):
        if code.is_sure:
            whose = listed(np.array(who)[codes == code.value])
            raise InputError(
                f"{table.path}: `{name}` is {code.value:g} for {whose}, which looks like a code for a missing value. "
                f"Declare it with `missing: [{code.value:g}]`."
            )
    return np.array([usual[cell] for cell in cells])


def covariate_of(table: Table, name: str, who: Sequence[str], as_number: bool | None, notes: list[Note]) -> np.ndarray:
    """Give numbers or labels; by default whichever the column seems to hold."""
    cells = _complete(table, name, who)
    if as_number is not False and (years := _years(table, name, who, notes)) is not None:
        values = years
    elif _meant_as_numbers(cells) if as_number is None else as_number:
        try:
            values = table.numbers(name)
        except InputError as error:
            raise InputError(f"{error} {_DECLARE}") from None
    else:
        return labels_in(table, name, who)
    if not np.isfinite(values).all():
        raise InputError(f"{table.path}: `{name}` is too large for {who[np.isfinite(values).argmin()]}.")
    return values


def described_levels(table: Table, name: str, labels: np.ndarray) -> str:
    """Count each level, with the other spellings that it took in."""
    spellings: dict[str, set[str]] = {}
    for label, cell in zip(labels.tolist(), table.column(name), strict=True):
        spellings.setdefault(label, set()).add(cell)
    counts = Counter(labels.tolist())
    return f"`{name}` has " + listed(
        (f"{' = '.join(sorted(spellings[each]))} ({counts[each]})" for each in sorted(counts)), 40
    )


def _complete(table: Table, name: str, who: Sequence[str]) -> list[str]:
    if gaps := [subject for subject, is_gap in zip(who, table.gaps(name), strict=True) if is_gap]:
        raise InputError(
            f"{table.path}: `{name}` is missing for {listed(gaps)}. Fill it in, or leave those subjects out, as a "
            "study does with `exclude_incomplete: true`."
        )
    return table.column(name)


def _years(table: Table, name: str, who: Sequence[str], notes: list[Note]) -> np.ndarray | None:
    """Read ages with units or a cap, such as 022Y, 264M and 89+. None if the column holds no such ages."""
    cells = table.column(name)
    written = [cell for cell in cells if not is_number(cell)]
    if not (written and (is_age(name) or any(map(_SURELY_AGE.fullmatch, written)))):
        return None
    found = {cell: match for cell in written if (match := _AGE.fullmatch(cell))}
    if wrong := [
        f"{cell!r} for {subject}"
        for subject, cell in zip(who, cells, strict=True)
        if not (cell in found or is_number(cell))
    ]:
        if 2 * len(wrong) >= len(cells):
            return None
        raise InputError(f"{table.path}: `{name}` should hold ages, but has {listed(wrong)}. {_DECLARE}")
    units = [cell for cell, match in found.items() if match["unit"]]
    bare = [float(as_code(cell)) for cell in cells if is_number(cell)]
    if (
        units
        and bare
        and (re.search("month|week|day|mos?$", fold(name)) or any(_OLDEST < age < _CODES_FROM for age in bare))
    ):
        raise InputError(
            f"{table.path}: `{name}` has ages with a unit, such as {units[0]}, and without. Give all in one unit."
        )
    years = {
        cell: float(match["number"].replace(",", ".")) / _IN_A_YEAR[(match["unit"] or "y")[0].lower()]
        for cell, match in found.items()
    }
    capped = [cell for cell, match in found.items() if match["least"] or match["plus"]]
    shown = [*{found[cell]["unit"][0].lower(): cell for cell in units}.values(), *capped]
    examples = listed(f"{cell} as {years[cell]:.3g}" for cell in shown)
    text = f"`{name}` is read {'in years' if units else 'as numbers'}: {examples}."
    notes.append(Note(str(table.path), text, "ages"))
    return np.array([years[cell] if cell in years else as_code(cell) for cell in cells])


def _meant_as_numbers(cells: Sequence[str]) -> bool:
    """Tell a column of numbers with mistakes or units, such as 4O or 1523 ml, from labels such as 1.5T and 3T."""
    is_mostly_digits = 2 * sum(cell.lstrip("+-.,<>~$€£ ")[:1].isdigit() for cell in cells) > len(cells)
    return is_mostly_digits and (any(map(is_number, cells)) or len(set(cells)) > max(_MOST_LABELS, len(cells) / 4))
