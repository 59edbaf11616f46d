"""Tables as spreadsheets save them. Every cell is text until a caller asks for numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from neurocohort.storage.errors import InputError, Note, Problems, listed, nearest_hint
from neurocohort.storage.readers import cells as rules
from neurocohort.storage.readers.cells import Codes, ColumnCodes, Missing, fold, is_missing, is_number, same_level
from neurocohort.storage.readers.table_files import TEXT, read_cells, stacked

_AT_ONCE = 1000  # columns, which bounds the memory for their copies


@dataclass(frozen=True)
class Table:
    """Some rows of a file's cells, under a header."""

    path: Path
    header: list[str]
    cells: list[pa.ChunkedArray]  # each column of the whole file
    file_lines: np.ndarray  # the line of each row of ``cells``
    rows: np.ndarray  # those that the table has
    notes: list[Note] = field(default_factory=list)
    codes: Codes = frozenset()  # the study's own for a missing value, in every column
    column_codes: ColumnCodes = field(default_factory=ColumnCodes)

    @classmethod
    def of(cls, path: Path, columns: Mapping[str, Sequence[str]], lines: np.ndarray | None = None) -> "Table":
        cells = [pa.chunked_array([column], TEXT) for column in columns.values()]
        rows = np.arange(len(cells[0]))
        return cls(path, list(columns), cells, rows + 2 if lines is None else lines, rows)

    @cached_property
    def lines(self) -> np.ndarray:
        return self.file_lines[self.rows]

    def with_missing(self, *keys: Missing) -> "Table":
        """Give it with the codes of these `missing` keys, in place of any that it had."""
        return replace(self, codes=rules.listed_codes(*keys), column_codes=ColumnCodes(*keys))

    def codes_of(self, name: str) -> Codes:
        return self.codes | self.column_codes.of(name)

    def position(self, name: str) -> int:
        """Find a column by its exact name, or else without regard to case."""
        found = self._positions.get(name) or [i for i, known in enumerate(self.header) if fold(known) == fold(name)]
        if not found:
            is_a_row = fold(name) in map(fold, self.cells[0].to_pylist())
            hint = "It has a row of that name: is it transposed?" if is_a_row else nearest_hint(name, self.header)
            raise InputError(f"{self.path} has no column `{name}`. {hint}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named `{name}`. Rename all but one.")
        return found[0]

    def has(self, name: str) -> bool:
        return name in self._positions or fold(name) in map(fold, self.header)

    @property
    def unique_names(self) -> list[str]:
        """The columns whose name no other has, in their order."""
        return [name for name, positions in self._positions.items() if len(positions) == 1]

    def cell(self, row: int, name: str) -> str:
        return self.cells[self.position(name)][self.rows[row]].as_py().strip()

    def column(self, name: str) -> list[str]:
        return [cell.strip() for cell in self.cells[self.position(name)].take(self.rows).to_pylist()]

    def levels(self, name: str) -> tuple[list[str], np.ndarray]:
        """Give a column's different cells, and each row's number among them. This is fast on millions of rows."""
        typed = self.cells[self.position(name)].dictionary_encode().combine_chunks()
        used = typed.indices.take(self.rows).dictionary_encode()
        trimmed = pc.utf8_trim_whitespace(typed.dictionary.take(used.dictionary)).dictionary_encode()
        return trimmed.dictionary.to_pylist(), trimmed.indices.take(used.indices).to_numpy()

    def select(self, rows: Sequence[int] | np.ndarray) -> "Table":
        return replace(self, rows=self.rows[np.asarray(rows, dtype=int)], notes=[])

    def with_column(self, name: str, cells: Sequence[str]) -> "Table":
        column = np.full(len(self.file_lines), "", dtype=object)
        column[self.rows] = cells
        return replace(self, header=[*self.header, name], cells=[*self.cells, pa.chunked_array([column], TEXT)])

    def gaps(self, name: str) -> list[bool]:
        """Tell which cells of a column are missing. Beside `+`, a `-` is a category."""
        cells = self.column(name)
        codes = self.codes_of(name)
        signs = {"-"} - codes if "+" in cells else set()
        return [cell not in signs and is_missing(cell, codes) for cell in cells]

    def among(self, name: str, values: Sequence[str]) -> np.ndarray:
        """Tell which rows hold one of the values, in any spelling."""
        cells, numbers = self.levels(name)
        wanted = set(map(same_level, values))
        return np.array([same_level(cell) in wanted for cell in cells], dtype=bool)[numbers]

    def counted(self, name: str) -> str:
        return listed(f"{cell or 'empty'} ({count})" for cell, count in Counter(self.column(name)).most_common())

    def plain_numbers(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Read many columns at once, as (row, column). Also mark those that need ``numbers``, as for decimal commas."""
        values, needs_more = np.empty((len(self.rows), len(names))), np.empty(len(names), dtype=bool)
        for part in (slice(start, start + _AT_ONCE) for start in range(0, len(names), _AT_ONCE)):
            cells = stacked([self.cells[self.position(name)] for name in names[part]])
            is_plain = pc.match_substring_regex(cells, rules.PLAIN_NUMBER)
            is_read = pc.or_(is_plain, pc.is_in(cells, pa.array(["", "NA", "NaN", "nan", "n/a"])))
            shape = -1, len(self.file_lines)
            values[:, part] = np.reshape(pc.if_else(is_plain, cells, None).cast("float64"), shape).T[self.rows]
            needs_more[part] = ~np.all(np.reshape(is_read, shape).T[self.rows], axis=0)
        return values, needs_more

    def numbers(self, name: str) -> np.ndarray:
        """Read a column as float64, with NaN where a value is missing."""
        values, (is_written_otherwise,) = self.plain_numbers([name])
        values = self._written_numbers(name) if is_written_otherwise else values[:, 0]
        values[np.isin(values, [code for code in self.codes_of(name) if isinstance(code, float)])] = np.nan
        return values

    def _written_numbers(self, name: str) -> np.ndarray:
        """Read a column that has decimal commas, thousands marks, or words."""
        cells = self.column(name)
        codes = self.codes_of(name)
        if wrong := [row for row, cell in enumerate(cells) if not (is_number(cell) or is_missing(cell, codes))]:
            where = listed(f"{cells[row]!r} on line {self.lines[row]}" for row in wrong)
            raise InputError(f"{self.path}: column `{name}` should hold numbers, but has {where}.")
        marks = rules.thousands_marks(self.cells[self.position(name)].to_pylist())
        for line, cell in zip(self.lines, cells, strict=True):
            if "," not in marks and rules.UNCLEAR_COMMA.fullmatch(cell) and not self._has_decimal_commas:
                raise InputError(
                    f"{self.path}, line {line}: the comma in {cell!r} (column `{name}`) could mark decimals or "
                    "thousands. Save the table with decimal points and no thousands marks."
                )
        return np.array([float(rules.plain_number(cell, marks)) if is_number(cell) else np.nan for cell in cells])

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.header):
            positions.setdefault(name, []).append(position)
        return positions

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return pc.any(pc.match_substring_regex(stacked(self.cells), rules.DECIMAL_COMMA)).as_py()


def read_table(
    path: Path,
    *,
    id_column: str,
    unique: bool = True,
    hint: str = "The key `id` names the id column.",
    missing: Missing = (),
) -> Table:
    """Read a table in which every row has an id, and with ``unique`` no id comes twice."""
    table = open_table(path, [id_column], hint=hint, missing=missing)
    check_ids(table, id_column, unique=unique)
    return table


def open_table(path: Path, known: Sequence[str] = (), *, hint: str | None = None, missing: Missing = ()) -> Table:
    """Read a CSV, TSV or xlsx table. With a ``hint``, which ends the error, it has to have the first ``known`` name."""
    notes: list[Note] = []
    header, cells, lines, rows = read_cells(path, known, notes)
    named = [position for position, name in enumerate(header) if name]
    table = Table(path, [header[i] for i in named], [cells[i] for i in named], lines, rows, notes)
    if hint and not table.has(known[0]):
        raise InputError(f"{path} has no column `{known[0]}`. {nearest_hint(known[0], table.header)} {hint}")
    if not len(rows):
        raise InputError(f"{path} has a header but no rows.")
    return table.with_missing(missing)


def check_ids(table: Table, id_column: str, *, unique: bool, hint: str = "") -> None:
    problems = Problems()
    ids, numbers = table.levels(id_column)
    if "" in ids:
        problems.add(f"{table.path}: `{id_column}` is empty on line {listed(table.lines[numbers == ids.index('')])}.")
    if unique:
        # Ids name folders, and some file systems ignore case.
        rows = list(zip(table.column(id_column), table.lines, strict=True))
        counts = Counter(name.casefold() for name, _ in rows if name)
        if repeated := [f"{name} on line {line}" for name, line in rows if counts[name.casefold()] > 1]:
            problems.add(
                f"{table.path} has duplicate ids: {listed(repeated)}. Give each scan its own id; "
                f"the key `person` ties the scans of one person together.{hint and ' '}{hint}"
            )
    problems.raise_any()
