"""Tables as spreadsheets save them. Every cell is text until a caller asks for numbers."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed, nearest_hint
from neurocohort.storage.readers.text import read_bytes, read_text

MAX_TABLE_BYTES = 2**30
MAX_TITLE_ROWS = 50

_MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
_SEPARATORS = "\t,;|"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


def fold(text: str) -> str:
    """Reduce a name or label to what matters when comparing it: not its case or spacing."""
    return " ".join(text.casefold().replace("_", " ").split())


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


@dataclass(frozen=True)
class Table:
    """Trimmed cells under a header, with each row's line in the file."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[Note] = field(default_factory=list)

    def position(self, name: str) -> int:
        """Find a column by its exact name, or else without regard to case."""
        found = self._positions.get(name) or [i for i, known in enumerate(self.header) if fold(known) == fold(name)]
        if not found:
            raise InputError(f"{self.path} has no column `{name}`. {nearest_hint(name, self.header)}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named `{name}`. Rename all but one.")
        return found[0]

    def column(self, name: str) -> list[str]:
        position = self.position(name)
        return [row[position] for row in self.rows]

    def select(self, rows: Sequence[int]) -> "Table":
        return Table(self.path, self.header, [self.rows[i] for i in rows], [self.lines[i] for i in rows])

    def numbers(self, name: str) -> np.ndarray:
        """Read a column as float64, with NaN where a value is missing."""
        cells = self.column(name)
        wrong = [i for i, cell in enumerate(cells) if not (is_number(cell) or is_missing(cell))]
        if wrong:
            where = listed(f"{cells[i]!r} on line {self.lines[i]}" for i in wrong)
            raise InputError(f"{self.path}: column `{name}` should hold numbers, but has {where}.")
        unclear = next((i for i, cell in enumerate(cells) if _COULD_BE_THOUSANDS.fullmatch(cell)), None)
        if unclear is not None and not self._has_decimal_commas:
            raise InputError(
                f"{self.path}, line {self.lines[unclear]}: the comma in {cells[unclear]!r} (column `{name}`) "
                "could mark decimals or thousands. Save the table with decimal points and no thousands marks."
            )
        return np.array([np.nan if is_missing(cell) else float(cell.replace(",", ".")) for cell in cells])

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.header):
            positions.setdefault(name, []).append(position)
        return positions

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return any(
            "," in cell and is_number(cell) and not _COULD_BE_THOUSANDS.fullmatch(cell)
            for row in self.rows
            for cell in row
        )


def read_table(
    path: Path, *, id_column: str, unique: bool = True, hint: str = "The key `id` names the id column."
) -> Table:
    """Read a CSV, TSV or xlsx table whose header is the first row that holds ``id_column``.

    Every row has an id, and with ``unique`` no id comes twice.
    """
    notes: list[Note] = []
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows = _workbook_rows(path)
    elif path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: this spreadsheet format is not read. Save it as xlsx or CSV.")
    else:
        rows = _text_rows(path, read_text(path, notes, limit=MAX_TABLE_BYTES), id_column)
    start = _header_row(rows, id_column)
    if start is None:
        if not rows:
            raise InputError(f"{path} is empty.")
        nearest = nearest_hint(id_column, max((cells for _, cells in rows[:5]), key=len))
        raise InputError(f"{path} has no column `{id_column}`. {nearest} {hint}")
    header, body = rows[start][1], rows[start + 1 :]
    overlong = [line for line, cells in body if any(cells[len(header) :])]
    if overlong:
        raise InputError(
            f"{path}: line {listed(overlong)} has more values than the header has names ({len(header)}). "
            "Quote values that hold the separator, such as decimal commas."
        )
    named = [i for i, name in enumerate(header) if name]
    padded = [cells + [""] * (len(header) - len(cells)) for _, cells in body]
    table = Table(
        path,
        [header[i] for i in named],
        [[cells[i] for i in named] for cells in padded],
        [line for line, _ in body],
        notes,
    )
    _check_ids(table, id_column, unique=unique)
    return table


def _check_ids(table: Table, id_column: str, *, unique: bool) -> None:
    ids = table.column(id_column)
    if not ids:
        raise InputError(f"{table.path} has a header but no rows.")
    problems = []
    if blank := [line for line, name in zip(table.lines, ids, strict=True) if not name]:
        problems.append(f"{table.path}: `{id_column}` is empty on line {listed(blank)}.")
    # Ids name folders, and some file systems ignore case.
    counts = Counter(name.casefold() for name in ids if name)
    repeated = [
        f"{name} on line {line}" for line, name in zip(table.lines, ids, strict=True) if counts[name.casefold()] > 1
    ]
    if repeated and unique:
        problems.append(
            f"{table.path} has duplicate ids: {listed(repeated)}. Give each scan its own id; "
            "the key `person` ties the scans of one person together."
        )
    if problems:
        raise InputError(*problems)


def _header_row(rows: Sequence[Row], id_column: str) -> int | None:
    wanted = fold(id_column)
    return next((i for i, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]) if wanted in map(fold, cells)), None)


def _clean(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
    return text.strip()


def _text_rows(path: Path, text: str, id_column: str) -> list[Row]:
    def split(separator: str, *, strict: bool) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
        line = 1
        try:
            for raw in reader:
                cells = [_clean(cell) for cell in raw]
                if any(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise InputError(f"{path}, line {line}: {error}. Look for a stray or unclosed quote.") from None

    def fit(separator: str) -> tuple[bool, int]:
        head = list(islice(split(separator, strict=False), MAX_TITLE_ROWS))
        start = _header_row(head, id_column)
        if start is None:
            return False, max((len(cells) for _, cells in head), default=0)
        return True, len(head[start][1])

    separator = max(_SEPARATORS, key=fit)
    # Strict parsing is what notices an unclosed quote, but it would also refuse a space after a closed one.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    return list(split(separator, strict=True))


def _workbook_rows(path: Path) -> list[Row]:
    import openpyxl

    content = io.BytesIO(read_bytes(path, limit=MAX_TABLE_BYTES))
    try:
        with zipfile.ZipFile(content) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_TABLE_BYTES:,} bytes.")
        sheet = openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets[0]
        sheet.reset_dimensions()
        rows = [(line, [_shown(cell) for cell in cells]) for line, cells in enumerate(sheet.iter_rows(), start=1)]
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"{path} is not a readable xlsx workbook ({error}).") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _shown(cell: object) -> str:
    """Give a workbook cell's text, with the leading zeros that a format such as 0000000 shows."""
    text, pattern = _clean(getattr(cell, "value", None)), getattr(cell, "number_format", None) or ""
    return text.zfill(len(pattern)) if text.isdigit() and set(pattern) == {"0"} else text
