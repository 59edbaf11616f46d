"""Tables as spreadsheets save them. Every cell is text until a caller asks for numbers."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed, nearest_hint
from neurocohort.storage.readers.cells import (
    Codes,
    ColumnCodes,
    Missing,
    fold,
    is_missing,
    is_number,
    listed_codes,
    same_level,
)
from neurocohort.storage.readers.table_rows import MAX_TITLE_ROWS, UNNAMED, named_header, read_rows_of, widest_header

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """Trimmed cells under a header, with each row's line in the file."""

    path: Path
    header: list[str]
    rows: list[Sequence[str]]
    lines: list[int]
    notes: list[Note] = field(default_factory=list)
    codes: Codes = frozenset()  # the study's own for a missing value, in every column
    part_of: "Table | None" = None
    column_codes: ColumnCodes = field(default_factory=ColumnCodes)

    def with_missing(self, *keys: Missing) -> "Table":
        """Give it with the codes of these `missing` keys, in place of any that it had."""
        return replace(self, codes=listed_codes(*keys), column_codes=ColumnCodes(*keys))

    def codes_of(self, name: str) -> Codes:
        return self.codes | self.column_codes.of(name)

    def position(self, name: str) -> int:
        """Find a column by its exact name, or else without regard to case."""
        found = self._positions.get(name) or [i for i, known in enumerate(self.header) if fold(known) == fold(name)]
        if not found:
            raise InputError(f"{self.path} has no column `{name}`. {nearest_hint(name, self.header)}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named `{name}`. Rename all but one.")
        return found[0]

    def has(self, name: str) -> bool:
        return name in self._positions or fold(name) in map(fold, self.header)

    @property
    def unique_names(self) -> list[str]:
        """The columns whose name no other has, in their order."""
        return [name for name, positions in self._positions.items() if len(positions) == 1]

    def column(self, name: str) -> list[str]:
        position = self.position(name)
        return [row[position] for row in self.rows]

    def select(self, rows: Sequence[int]) -> "Table":
        chosen, lines = [self.rows[i] for i in rows], [self.lines[i] for i in rows]
        return replace(self, rows=chosen, lines=lines, notes=[], part_of=self)

    def with_column(self, name: str, cells: Sequence[str]) -> "Table":
        rows: list[Sequence[str]] = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, header=[*self.header, name], rows=rows)

    def gaps(self, name: str) -> list[bool]:
        """Tell which cells of a column are missing. Beside `+`, a `-` is a category."""
        cells = self.column(name)
        codes = self.codes_of(name)
        signs = {"-"} - codes if "+" in cells else set()
        return [cell not in signs and is_missing(cell, codes) for cell in cells]

    def among(self, name: str, values: Sequence[str]) -> np.ndarray:
        """Tell which rows hold one of the values, in any spelling."""
        cells, wanted = self.column(name), set(map(same_level, values))
        found = {cell for cell in set(cells) if same_level(cell) in wanted}
        return np.array([cell in found for cell in cells], dtype=bool)

    def counted(self, name: str) -> str:
        return listed(f"{cell or 'empty'} ({count})" for cell, count in Counter(self.column(name)).most_common())

    def numbers(self, name: str) -> np.ndarray:
        """Read a column as float64, with NaN where a value is missing."""
        cells = self.column(name)
        codes = self.codes_of(name)
        others = [i for i, cell in enumerate(cells) if not is_number(cell)]
        if wrong := [i for i in others if not is_missing(cells[i], codes)]:
            where = listed(f"{cells[i]!r} on line {self.lines[i]}" for i in wrong)
            raise InputError(f"{self.path}: column `{name}` should hold numbers, but has {where}.")
        for i in others:
            cells[i] = "nan"
        unclear = next((i for i, cell in enumerate(cells) if "," in cell and _COULD_BE_THOUSANDS.fullmatch(cell)), None)
        if unclear is not None and not self._has_decimal_commas:
            raise InputError(
                f"{self.path}, line {self.lines[unclear]}: the comma in {cells[unclear]!r} (column `{name}`) "
                "could mark decimals or thousands. Save the table with decimal points and no thousands marks."
            )
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
        values[np.isin(values, [code for code in codes if isinstance(code, float)])] = np.nan
        return values

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.header):
            positions.setdefault(name, []).append(position)
        return positions

    @cached_property
    def _has_decimal_commas(self) -> bool:
        if self.part_of:
            return self.part_of._has_decimal_commas
        return any(
            "," in cell and is_number(cell) and not _COULD_BE_THOUSANDS.fullmatch(cell)
            for row in self.rows
            for cell in row
        )


def read_table(
    path: Path,
    *,
    id_column: str,
    unique: bool = True,
    hint: str = "The key `id` names the id column.",
    missing: Missing = (),
) -> Table:
    """Read a table whose header is the first row that holds ``id_column``.

    Every row has an id, and with ``unique`` no id comes twice.
    """
    table = open_table(path, [id_column], hint=hint, missing=missing)
    check_ids(table, id_column, unique=unique)
    return table


def open_table(
    path: Path,
    known: Sequence[str] = (),
    *,
    hint: str | None = None,
    missing: Missing = (),
    keep: Sequence[str] | None = None,
    most_rows: int | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx table whose header is the first row that holds one of the ``known`` names.

    Where none does, a ``hint`` ends the error; without one, the header is the first row of full width. Of a long
    table only the columns to ``keep`` are held in memory.
    """
    notes: list[Note] = []
    rows = read_rows_of(path, known, notes)
    if not (head := list(islice(rows, MAX_TITLE_ROWS))):
        raise InputError(f"{path} is empty.")
    if (start := named_header(head, known)) is None:
        header = head[start := widest_header(head)][1]
        if hint:
            raise InputError(f"{path} has no column `{known[0]}`. {nearest_hint(known[0], header)} {hint}")
        header[0] = header[0] or UNNAMED
    header = head[start][1]
    whole = Table(path, header, [], [])
    kept = [i for i, name in enumerate(header) if name] if keep is None else sorted(set(map(whole.position, keep)))
    table = Table(path, [header[i] for i in kept], [], [], notes).with_missing(missing)
    overlong = []
    for line, cells in islice(chain(head[start + 1 :], rows), most_rows):
        if len(cells) != len(header):
            if any(cells[len(header) :]):
                overlong.append(line)
            cells += [""] * (len(header) - len(cells))
        # Tuples of shared text take least memory, and the garbage collector passes them by.
        table.rows.append(tuple(map(sys.intern, map(cells.__getitem__, kept))))
        table.lines.append(line)
    if overlong:
        raise InputError(
            f"{path}: line {listed(overlong)} has more values than the header has names ({len(header)}). "
            "Quote values that hold the separator, such as decimal commas."
        )
    if not table.rows:
        raise InputError(f"{path} has a header but no rows.")
    return table


def check_ids(table: Table, id_column: str, *, unique: bool, hint: str = "") -> None:
    ids = table.column(id_column)
    problems = []
    if blank := [line for line, name in zip(table.lines, ids, strict=True) if not name]:
        problems.append(f"{table.path}: `{id_column}` is empty on line {listed(blank)}.")
    # Ids name folders, and some file systems ignore case.
    counts = Counter(name.casefold() for name in ids if name and unique)
    repeated = [
        f"{name} on line {line}" for line, name in zip(table.lines, ids, strict=True) if counts[name.casefold()] > 1
    ]
    if repeated:
        problems.append(
            f"{table.path} has duplicate ids: {listed(repeated)}. Give each scan its own id; "
            f"the key `person` ties the scans of one person together.{hint and ' '}{hint}"
        )
    if problems:
        raise InputError(*problems)
