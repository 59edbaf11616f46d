"""The cells of a table's file, be it text or a workbook, before it is known which row is the header."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.text import read_bytes, read_text

MAX_TABLE_BYTES = 2**30
MAX_TITLE_ROWS = 50

# In the order of preference: a name may hold a comma or a space, but hardly a tab.
_SEPARATORS = "\t;|, "
_SNIFFED_LETTERS = 2000
_INVISIBLE = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
_OTHER_FORMATS = {
    ".xls": "Excel 97", ".ods": "LibreOffice", ".numbers": "Numbers", ".sav": "SPSS", ".dta": "Stata",
    ".sas7bdat": "SAS", ".rds": "R", ".rdata": "R", ".mat": "MATLAB", ".parquet": "Parquet", ".h5": "HDF5",
}  # fmt: skip


class Cells(NamedTuple):
    columns: list[pa.Array]  # of text, with a row for each of the file's
    lines: np.ndarray  # the line on which each row starts
    separator: str


def read_cells(path: Path, known: Sequence[str], notes: list[Note]) -> Cells:
    """Parse a file whose header may hold one of the ``known`` names."""
    import pandas as pd

    if program := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(f"{path} is in the format of {program}, which is not read. Export it as CSV or xlsx.")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    text = _workbook_text(path) if is_workbook else read_text(path, notes, limit=MAX_TABLE_BYTES)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    head = [match[0] for match, _ in zip(re.finditer(".*[^\\W_].*", text), range(MAX_TITLE_ROWS), strict=False)]
    if not head:
        raise InputError(f"{path} is empty.")
    separator = _separator(head, known)
    width = 2 + max(line.count(separator) for line in head)
    content = io.BytesIO(text.encode())
    del text
    try:
        as_text = {
            "dtype": pd.ArrowDtype(pa.large_string()),
            "na_filter": False,
            "skipinitialspace": True,
            "low_memory": False,
        }
        frame = pd.read_csv(content, sep=separator, names=range(width), skip_blank_lines=False, **as_text)
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{path}: {cause}. Look for an unclosed quote, or a value that holds {separator!r}.") from None
    columns = [pa.array(column.array) for _, column in frame.items()]
    lines = 1 + np.arange(len(frame))
    if b'"' in content.getvalue():
        lines[1:] += np.cumsum(_line_breaks(path, columns, separator))[:-1]
    return Cells(columns, lines, separator)


def _separator(head: Sequence[str], known: Sequence[str]) -> str:
    """Sniff the line that is likeliest to be the header, which has neither decimal commas nor free text."""
    lines = [line for line in head if any(fold(name) in fold(line[:_SNIFFED_LETTERS]) for name in known)] or head
    widths = [len(re.findall("[\t;|,]", line[:_SNIFFED_LETTERS])) for line in lines]
    header = next(line for line, width in zip(lines, widths, strict=True) if width >= median_high(widths))
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    return sniffer.sniff(header[:_SNIFFED_LETTERS] + " ", _SEPARATORS).delimiter


def _line_breaks(path: Path, columns: list[pa.Array], separator: str) -> np.ndarray:
    """Count the line breaks within each row's cells. Reject a cell in which two stray quotes have swallowed rows."""
    cells = pa.chunked_array(columns)
    breaks = np.reshape(pc.count_substring(cells, "\n"), (len(columns), -1))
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
