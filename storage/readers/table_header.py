"""Which of a file's rows is the header, and which hold the data: not the titles above it, nor descriptions below."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median_high

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold, is_missing, is_number
from neurocohort.storage.readers.table_files import MAX_TITLE_ROWS, Cells

# What pandas calls a first column without a name.
UNNAMED = "Unnamed: 0"


def find_header(path: Path, cells: Cells, known: Sequence[str], notes: list[Note]) -> tuple[list[str], np.ndarray]:
    """Give the columns' names, and the rows of data.

    The header is the first row that holds one of the ``known`` names, or else the first that is as wide as most.
    """
    is_filled = np.reshape(pc.not_equal(pa.chunked_array(cells.columns), ""), (len(cells.columns), -1))
    rows = np.flatnonzero(is_filled.any(axis=0))
    first_rows = rows[:MAX_TITLE_ROWS]
    top = pa.chunked_array([column[: first_rows[-1] + 1] for column in cells.columns])
    head = np.reshape(pc.utf8_trim_whitespace(top), (len(cells.columns), -1)).T[first_rows]
    widths = [1 + np.flatnonzero(is_filled[:, row])[-1] for row in first_rows]
    start = next((row for name in known for row, names in enumerate(head) if fold(name) in map(fold, names)), None)

    # Between commas, a cell too many is more likely a decimal comma.
    if cells.separator != "," and _has_row_names(head, widths, start):
        text = f"its header is one name short, so the first column is taken for R's row names, as `{UNNAMED}`."
        notes.append(Note(str(path), text, "row-names"))
        return [UNNAMED, *head[0, : widths[0]]], rows[1:]
    if start is None:
        start = next(row for row, width in enumerate(widths) if width >= median_high(widths))
    header = head[start, : widths[start]].tolist()
    header[0] = header[0] or UNNAMED * bool(is_filled[0, rows[start:]].any())
    id_position = next((position for position, name in enumerate(header) if fold(name) in map(fold, known)), 0)
    start += 1
    while _describes_columns(head[start:], id_position):
        text = f"line {cells.lines[rows[start]]} describes the columns, and is no subject's row."
        notes.append(Note(str(path), text, "descriptions"))
        start += 1
    if (is_overlong := np.any(is_filled[len(header) :, rows[start:]], axis=0)).any():
        raise InputError(
            f"{path}: line {listed(cells.lines[rows[start:][is_overlong]])} has more values than the header has names "
            f"({len(header)}). Quote values that hold the separator, such as decimal commas."
        )
    return header, rows[start:]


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
    return is_no_id and any(not is_missing(word) and any(map(is_number, below)) for word, *below in rows.T)
