"""The rows of a table's file, be it text or a workbook, and which of them is the header."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from statistics import median_high

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.text import read_bytes, read_text

MAX_TABLE_BYTES = 2**30
MAX_TITLE_ROWS = 50
# What pandas calls a first column without a name.
UNNAMED = "Unnamed: 0"

_SEPARATORS = "\t,;|"

Row = tuple[int, list[str]]  # its line, and its cells


def read_rows_of(path: Path, known: Sequence[str], notes: list[Note]) -> Iterator[Row]:
    """Give the rows that are not empty. The header may hold one of the ``known`` names."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return iter(_workbook_rows(path))
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: this spreadsheet format is not read. Save it as xlsx or CSV.")
    return _text_rows(path, read_text(path, notes, limit=MAX_TABLE_BYTES), known, notes)


def named_header(head: Sequence[Row], known: Sequence[str]) -> int | None:
    """Find the first row that holds the first of the ``known`` names that is there at all."""
    names = [set(map(fold, cells)) for _, cells in head]
    return next((i for name in known for i, cells in enumerate(names) if fold(name) in cells), None)


def widest_header(head: Sequence[Row]) -> int:
    """Find the first row that is as wide as most, which a title is not."""
    widths = [max(i for i, cell in enumerate(cells) if cell) for _, cells in head]
    return next(i for i, width in enumerate(widths) if width >= median_high(widths))


def _clean(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
    return text.strip()


def _text_rows(path: Path, text: str, known: Sequence[str], notes: list[Note]) -> Iterator[Row]:
    def split(separator: str, *, strict: bool) -> Iterator[Row]:
        lines = (found[0] for found in re.finditer(r".*\n|.+", text))
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
        line = 1
        try:
            for raw in reader:
                cells = list(map(tidy, raw))
                if any(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise InputError(f"{path}, line {line}: {error}. Look for a stray or unclosed quote.") from None

    def fit(separator: str) -> tuple[bool, int]:
        head = list(islice(split(separator, strict=False), MAX_TITLE_ROWS))
        if (start := named_header(head, known)) is not None:
            return True, len(head[start][1])
        return False, len(head[widest_header(head)][1]) if head else 0

    tidy: Callable[[str], str] = str.strip if text.isascii() else _clean
    separator = max(_SEPARATORS, key=fit)
    if fit(separator) < (False, 2):
        separator = " "
    else:
        # Strict parsing is what notices an unclosed quote, but it would also reject a space after a closed one.
        text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    head = list(islice(rows := split(separator, strict=True), MAX_TITLE_ROWS))
    # Between commas, a cell too many is more likely a decimal comma.
    if separator != "," and _has_row_names(head, known):
        head[0][1].insert(0, UNNAMED)
        text = f"its header is one name short, so the first column is taken for R's row names, as `{UNNAMED}`."
        notes.append(Note(str(path), text, "row-names"))
    return chain(head, rows)


def _has_row_names(head: Sequence[Row], known: Sequence[str]) -> bool:
    """R's write.table starts each row with its name, and leaves that column out of the header."""
    if len(head) < 3:
        return False
    (header, *rows), named = (cells for _, cells in head), named_header(head, known)
    names = {cells[0] for cells in rows}
    fits = {len(cells) for cells in rows} == {len(header) + 1} and any(cells[-1] for cells in rows)
    if not (fits and len(names) == len(rows)):
        return False
    if named is None:
        return len(header) > 1 and any(map(is_number, rows[0][1:]))
    return named == 0 and all(name.isdigit() for name in names)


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
