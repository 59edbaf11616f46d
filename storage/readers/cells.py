"""What the text of a table's cell means: a number, a label in one of its spellings, or a missing value."""

import re
from collections.abc import Iterable
from decimal import Decimal
from fnmatch import fnmatchcase

import numpy as np

# As statistics packages and spreadsheets write it.
_MISSING = {"", "n/a", "na", "n.a.", "<na>", "nan", "null", ".", "?", "-", "--", "\u2013", "\u2014"} | {
    "-nan",
    "-nan(ind)",
    "#n/a",
    "#null!",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "#name?",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# Spaces and hyphens, other than between two digits.
_JOINT = re.compile(r"(?<=[^\W\d])[ -]+(?=\w)|(?<=\w)[ -]+(?=[^\W\d])")
# No two letters mean the same, as they may be codes for something else.
_SYNONYMS = {
    spelling: word
    for word, spellings in {
        "male": ("m", "man"),
        "female": ("f", "woman"),
        "yes": ("y", "true"),
        "no": ("n", "false"),
        "left": ("l", "lefthanded"),
        "right": ("r", "righthanded"),
        "ambidextrous": ("ambi",),
    }.items()
    for spelling in spellings
}

Codes = frozenset[str | float]


def fold(text: str) -> str:
    """Reduce a name or label to what matters when comparing it: not its case or spacing."""
    return " ".join(text.casefold().replace("_", " ").split())


def matches(name: str, pattern: str) -> bool:
    """In any letter case. Only `*` and `?` are special, as names hold brackets."""
    return fnmatchcase(name.casefold(), pattern.casefold().replace("[", "[[]"))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def as_code(cell: str) -> str | float:
    """A code is the same whether it is written -999 or -999.0."""
    return float(cell.replace(",", ".")) if is_number(cell) else fold(cell)


def numbers_among(cells: Iterable[str]) -> np.ndarray:
    return np.array([code for code in map(as_code, cells) if isinstance(code, float)])


def as_codes(cells: Iterable[str]) -> Codes:
    return frozenset(map(as_code, cells))


def is_missing(cell: str, codes: Codes = frozenset()) -> bool:
    # DICOM writes an age of 999 as 999Y.
    return cell.casefold() in _MISSING or bool(
        codes and not codes.isdisjoint(map(as_code, {cell, cell.removesuffix("Y")}))
    )


def same_id(cell: str) -> str:
    """Reduce a person or family to what tells it from another. A spreadsheet may have written 7 as 7.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(cell.casefold().split()))


def same_level(cell: str) -> str:
    """Reduce a site or category to what tells it from another: 1 is 1.0, `site-A` is `Site A`, and M is Male."""
    if is_number(cell) and "e" not in cell.casefold():
        return f"{Decimal(cell.replace(',', '.')).normalize() + 0:f}"
    text = _JOINT.sub("", fold(cell)).removesuffix(".")
    return _SYNONYMS.get(text, text)
