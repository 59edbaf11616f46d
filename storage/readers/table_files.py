"""The cells of a table's file, be it text or a workbook, and which of its rows is the header."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold, is_missing, is_number
from neurocohort.storage.readers.text import read_bytes, read_text

MAX_TABLE_BYTES = 2**30
MAX_TITLE_ROWS = 50
TEXT = pa.large_string()

# In the order of preference: a cell may hold a comma, but hardly a tab.
_SEPARATORS = "\t;|, "
_NO_SEPARATOR = "\x1f"  # for a table of one column
_SNIFFED_LETTERS = 2000
_LARGE = 2**20  # bytes
_WIDE = 1000  # columns; parsing fewer a part at a time saves time and memory
_UNNAMED = "Unnamed: 0"  # as pandas calls a first column without a name
_INVISIBLE = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
_OTHER_FORMATS = {
    ".xls": "Excel 97", ".ods": "LibreOffice", ".numbers": "Numbers", ".sav": "SPSS", ".dta": "Stata",
    ".sas7bdat": "SAS", ".rds": "R", ".rdata": "R", ".mat": "MATLAB", ".parquet": "Parquet", ".h5": "HDF5",
}  # fmt: skip


def read_cells(
    path: Path, known: Sequence[str], notes: list[Note]
) -> tuple[list[str], list[pa.ChunkedArray], np.ndarray, np.ndarray]:
    """Give a file's header, its columns as text, the line of each row, and the rows that hold data.

    The header is the first row that holds one of the ``known`` names, or else the first that is as wide as most.
    """
    columns, lines, separator = _parse(path, known, notes)
    is_filled = np.reshape(pc.not_equal(stacked(columns), ""), (len(columns), -1))
    rows = np.flatnonzero(is_filled.any(axis=0))
    first_rows = rows[:MAX_TITLE_ROWS]
    top = stacked([column[: first_rows[-1] + 1] for column in columns])
    head = np.reshape(pc.utf8_trim_whitespace(top), (len(columns), -1)).T[first_rows]
    widths = [1 + np.flatnonzero(is_filled[:, row])[-1] for row in first_rows]
    start = next((row for name in known for row, names in enumerate(head) if fold(name) in map(fold, names)), None)

    # Between commas, a cell too many is more likely a decimal comma.
    if separator != "," and _has_row_names(head, widths, start):
        text = f"its header is one name short, so the first column is taken for R's row names, as `{_UNNAMED}`."
        notes.append(Note(str(path), text, "row-names"))
        return [_UNNAMED, *head[0, : widths[0]]], columns, lines, rows[1:]
    if start is None:
        start = next(row for row, width in enumerate(widths) if width >= median_high(widths))
    header = head[start, : widths[start]].tolist()
    header[0] = header[0] or _UNNAMED * bool(is_filled[0, rows[start:]].any())
    id_position = next((position for position, name in enumerate(header) if fold(name) in map(fold, known)), 0)
    start += 1
    while _describes_columns(head[start:], id_position):
        text = f"line {lines[rows[start]]} describes the columns, and is no subject's row."
        notes.append(Note(str(path), text, "descriptions"))
        start += 1
    if (is_overlong := np.any(is_filled[len(header) :, rows[start:]], axis=0)).any():
        raise InputError(
            f"{path}: line {listed(lines[rows[start:][is_overlong]])} has more values than the header has names "
            f"({len(header)}). Quote values that hold the separator, such as decimal commas."
        )
    return header, columns, lines, rows[start:]


def stacked(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Put columns end to end without copying them, so that one call works on thousands."""
    return pa.chunked_array([chunk for column in columns for chunk in column.chunks], TEXT)


def _parse(path: Path, known: Sequence[str], notes: list[Note]) -> tuple[list[pa.ChunkedArray], np.ndarray, str]:
    """Give the columns, the line on which each row starts, and the separator."""
    import pandas as pd

    if program := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(f"{path} is in the format of {program}, which is not read. Export it as CSV or xlsx.")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    text = _workbook_text(path) if is_workbook else read_text(path, notes, limit=MAX_TABLE_BYTES)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    if not (head := [line[0] for line in islice(re.finditer(r"(?m)^.*\w.*", text), MAX_TITLE_ROWS)]):
        raise InputError(f"{path} is empty.")
    separator = _separator(head, known)
    names = range(2 + max(line.count(separator) for line in head))
    if len(names) > _WIDE and len(names) * text.count("\n") > MAX_TABLE_BYTES:
        raise InputError(f"{path} has over the limit of {MAX_TABLE_BYTES:,} cells, counting empty ones.")
    has_quotes = '"' in text
    # pandas parses a file, but no buffer, on several cores.
    is_as_on_disk = text.isascii() and _LARGE < len(text) == path.stat().st_size and path.suffix in (".csv", ".tsv")
    content = path if is_as_on_disk else io.BytesIO(text.encode())
    del text
    as_typed = {"dtype": pd.ArrowDtype(TEXT), "na_filter": False, "skipinitialspace": True, "skip_blank_lines": False}
    try:
        frame = pd.read_csv(content, sep=separator, names=names, low_memory=len(names) < _WIDE, **as_typed)
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{path}: {cause}. Look for an unclosed quote, or a value that holds {separator!r}.") from None
    columns = [column.array.__arrow_array__() for _, column in frame.items()]
    lines = 1 + np.arange(len(frame))
    if has_quotes:
        lines[1:] += np.cumsum(_line_breaks(path, columns, separator))[:-1]
    return columns, lines, separator


def _separator(head: Sequence[str], known: Sequence[str]) -> str:
    """Sniff the line that is likeliest to be the header, which has neither decimal commas nor free text."""
    # Titles and names hold marks that the data do not, as in UK Biobank's "Age | Instance 2".
    data = head[len(head) // 2 :]
    marks = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in data) >= len(data)]
    lines = [line for line in head if any(fold(name) in fold(line[:_SNIFFED_LETTERS]) for name in known)] or head
    widths = [sum(line.count(mark) for mark in marks if mark != " ") for line in lines]
    header = next(line for line, width in zip(lines, widths, strict=True) if width >= 0.8 * median_high(widths))
    sniffer = csv.Sniffer()
    sniffer.preferred = [*marks, _NO_SEPARATOR]
    return sniffer.sniff(header[:_SNIFFED_LETTERS] + _NO_SEPARATOR, "".join(sniffer.preferred)).delimiter


def _line_breaks(path: Path, columns: list[pa.ChunkedArray], separator: str) -> np.ndarray:
    """Count the line breaks within each row's cells. Reject a cell in which two stray quotes have swallowed rows."""
    breaks = np.reshape(pc.count_substring(stacked(columns), "\n"), (len(columns), -1))
    for column, row in np.argwhere(breaks):
        if separator != " " and columns[column][row].as_py().count(separator) >= len(columns) - 2:
            raise InputError(f"{path}, line {row + 1}: a cell spans several rows. Look for a stray or unclosed quote.")
    return breaks.sum(axis=0)


def _workbook_text(path: Path) -> str:
    """Give the first sheet as it would be saved with tabs."""
    import openpyxl

    content, text = io.BytesIO(read_bytes(path, limit=MAX_TABLE_BYTES)), io.StringIO()
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > MAX_TABLE_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_TABLE_BYTES:,} bytes.")
        sheet = openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets[0]
        sheet.reset_dimensions()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_shown, row) for row in sheet.iter_rows())
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"{path} is not a readable xlsx workbook ({error}).") from None
    return text.getvalue()


def _shown(cell: Any) -> str:
    """Give a workbook cell's text on one line, with the leading zeros that a format such as 0000000 shows."""
    value = int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value
    text = "" if value is None else " ".join(str(value).split())
    return text.zfill(len(cell.number_format)) if text.isdigit() and set(cell.number_format) == {"0"} else text


def _has_row_names(head: np.ndarray, widths: Sequence[int], named_row: int | None) -> bool:
    """R's write.table starts each row with its name, and leaves that column out of the header."""
    names = head[1:, 0]
    if len(names) < 2 or set(widths[1:]) != {widths[0] + 1} or len(set(names)) < len(names):
        return False
    if named_row is None:
        return widths[0] > 1 and any(map(is_number, head[1, 1:]))
    return named_row == 0 and all(name.isdigit() for name in names)


def _describes_columns(rows: np.ndarray, id_position: int) -> bool:
    """Tell whether the first row holds descriptions or units: no id, and words above the others' numbers."""
    if len(rows) < 3 or any(map(is_number, rows[0])):
        return False
    first_id, *ids = rows[:, id_position]
    is_no_id = not first_id or (" " in first_id and not any(" " in name for name in ids))
    is_no_id |= not any(map(str.isdigit, first_id)) and all(any(map(str.isdigit, name)) for name in ids[1:])
    words = [word for word, *below in rows.T if any(map(is_number, below))] if is_no_id else []
    return bool(words) and not (first_id and all(map(is_missing, words)))
