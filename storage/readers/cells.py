"""What the text of a table's cell means: a number, a label in one of its spellings, or a missing value."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

# As statistics packages and spreadsheets write it.
_MISSING = {"", "n/a", "na", "n.a.", "<na>", "nan", "-nan", "-nan(ind)", "null", ".", "?", "-", "--", "–", "—"}
_MISSING |= {"#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
PLAIN_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
UNCLEAR_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
DECIMAL_COMMA = r"^[+-]?(\d*,(\d{1,2}|\d{4,})([eE][+-]?\d+)?|(0|\d{4,}),\d+|\d+(\.\d{3})+,\d+) *$"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# Such as 1,523,456 or 1.523,4 or 1 523. A single comma or point before three digits could mark decimals.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?![.,]\d{3}$)(?P<mark>[.,'’ ])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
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
# A `missing` key: codes for every column, or codes by a column's name or pattern.
Missing = Sequence[str] | Mapping[str, Sequence[str]]


def fold(text: str) -> str:
    """Reduce a name or label to what matters when comparing it: not its case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def matches(name: str, pattern: str) -> bool:
    """In any letter case. Only `*` and `?` are special, as names hold brackets."""
    return fnmatchcase(name.casefold(), pattern.casefold().replace("[", "[[]"))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def thousands_marks(cells: Iterable[str]) -> str:
    """Give the marks that some of these numbers show to part thousands."""
    return "".join({grouped["mark"] for cell in cells if (grouped := _GROUPED.fullmatch(cell.strip()))})


def plain_number(cell: str, marks: str = "") -> str:
    """Write a number with a decimal point, and without thousands marks: its own, and the ``marks`` of its column."""
    for mark in marks + thousands_marks([cell]):
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d+)?", cell):
            cell = cell.replace(mark, "")
    return cell.replace(",", ".")


def as_code(cell: str) -> str | float:
    """A code is the same whether it is written -999 or -999.0."""
    return float(plain_number(cell)) if is_number(cell) else fold(cell)


def numbers_among(cells: Iterable[str]) -> np.ndarray:
    return np.array([code for code in map(as_code, cells) if isinstance(code, float)])


def as_codes(cells: Iterable[str]) -> Codes:
    return frozenset(map(as_code, cells))


class ColumnCodes:
    """Codes for a missing value by column. Names match in any case and spacing, and may be patterns."""

    def __init__(self, *keys: Missing) -> None:
        """Take those of the ``keys`` that are mappings."""
        pairs = [pair for key in keys if isinstance(key, Mapping) for pair in key.items()]
        self._patterns = [(name, as_codes(codes)) for name, codes in pairs if "*" in name or "?" in name]
        self._by_name: dict[str, list[Codes]] = {}
        for name, codes in pairs:
            self._by_name.setdefault(fold(name), []).append(as_codes(codes))

    def without_patterns(self) -> "ColumnCodes":
        named = ColumnCodes()
        named._by_name = self._by_name
        return named

    def entries_for(self, column: str) -> list[Codes]:
        by_pattern = [codes for pattern, codes in self._patterns if matches(column, pattern)]
        return [*self._by_name.get(fold(column), ()), *by_pattern]

    def of(self, column: str) -> Codes:
        return frozenset().union(*self.entries_for(column))


def listed_codes(*keys: Missing) -> Codes:
    """Give the codes of those `missing` keys that are lists, and so hold for every column."""
    return as_codes(code for key in keys if not isinstance(key, Mapping) for code in key)


def is_missing(cell: str, codes: Codes = frozenset()) -> bool:
    # DICOM writes an age of 999 as 999Y.
    return cell.casefold() in _MISSING or bool(
        codes and not codes.isdisjoint(map(as_code, {cell, cell.removesuffix("Y")}))
    )


def same_id(cell: str) -> str:
    """Reduce a person or family to what tells it from another. A spreadsheet may have written 7 as 7.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(cell.casefold().split()))


@lru_cache(maxsize=2**14)
def same_level(cell: str) -> str:
    """Reduce a site or category to what tells it from another: 1 is 1.0, `site-A` is `Site A`, and M is Male."""
    if is_number(cell) and "e" not in cell.casefold():
        return f"{Decimal(plain_number(cell)).normalize() + 0:f}"
    text = _JOINT.sub("", fold(cell)).removesuffix(".")
    return _SYNONYMS.get(text, text)
