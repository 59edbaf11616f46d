"""Tables for spreadsheets and statistics programs."""

import csv
import io
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from neurocohort.storage.places import Place, write_file
from neurocohort.storage.readers.cells import is_number

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: Place, columns: Mapping[str, ArrayLike]) -> None:
    """Write with tabs, or to a .csv with commas."""
    write_file(path, table_text(columns, "," if path.suffix.lower() == ".csv" else "\t").encode())


def table_text(columns: Mapping[str, ArrayLike], separator: str = "\t") -> str:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for row in zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True):
        writer.writerow(map(_cell, row))
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) and not is_number(value) else value
    if isinstance(value, float):
        return "n/a" if np.isnan(value) else f"{value:.8g}"
    return str(value)
