"""Finding a folder's tables, the one that lists the participants, and its id column."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from neurocohort.jobs.cli.init.columns import guess_covariates, guess_groups
from neurocohort.jobs.validation.scans.bids import IMAGE
from neurocohort.jobs.validation.scans.join import parts_of
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.places import names_in
from neurocohort.storage.readers.cells import is_number
from neurocohort.storage.readers.ids import bare_ids, find_id_column, id_candidates
from neurocohort.storage.readers.tables import Table, open_table

_TABLE = re.compile(r"\.([tc]sv(\.gz)?|xlsx?|ods|sav|dta|sas7bdat|rds)$", re.IGNORECASE)
_MAYBE_TABLE = re.compile(r"\.(txt|stats|table)(\.gz)?$", re.IGNORECASE)

_MOST_TRIED = 5


class People(NamedTuple):
    table: Table
    id: str  # the column's name, as the table spells it

    @property
    def ids(self) -> list[str]:
        return self.table.column(self.id)


def tables_in(folder: Path, id_column: str | None, faults: Problems) -> Iterator[Table]:
    """Give those in a folder, or one below it, that are no results. Add those that cannot be read to ``faults``."""
    below = [each for each in folder.iterdir() if not each.name.startswith((".", "sub-")) and each.is_dir()]
    for place in (folder, *sorted(below)):
        names = names_in(place)
        for name in names if not {"cohort.zarr", "runs"} & set(names) else ():
            if (_TABLE.search(name) or _MAYBE_TABLE.search(name)) and name[0] not in ".~":
                with faults.gather() if _TABLE.search(name) else suppress(InputError):
                    yield open_table(place / name, [id_column] if id_column else [])


def find_people(
    tables: Sequence[Table], others: Sequence[Table], names: Sequence[str], stated: str | None
) -> People | None:
    """Give the first table with the ``stated`` id column, or whose ids match ``names`` of files or ``others``."""
    if stated and tables:
        table = next((table for table in tables if table.has(stated)), tables[0])
        return People(table, table.header[table.position(stated)])
    words = {word for name in names for word in (*parts_of(name), *re.findall(r"\d+", name))}
    words = bare_ids(words) | {word.lstrip("0") for word in words if word.isdigit()}
    for table in tables[:_MOST_TRIED]:
        rest = [other for other in others if not other.path.samefile(table.path)]
        counts = {name: _count_matches(table, name, rest, words) for name in id_candidates(table)}
        if best := [name for name, count in counts.items() if count == max(counts.values()) > 0]:
            return People(table, _surest(table, best, rest))
    return None


def _surest(table: Table, names: list[str], others: Sequence[Table]) -> str:
    """Choose among columns that match equally well. Numbers can match by chance, and row numbers always do."""
    if of_text := [name for name in names if not is_number(table.cell(0, name))]:
        return of_text[0]
    name, *rivals = [name for name in names if any(other.has(name) for other in others)][:1] or names
    if any(table.column(rival) != table.column(name) for rival in rivals):
        raise InputError(f"{table.path}: the ids could be in {listed(names)}. Name their column with --id.")
    sharing = [each for each in (table, *others) if each.has(name)]
    if len(sharing) > 1 and _text_ids(table) and all(_counts_up(each.column(name)) for each in sharing):
        raise InputError(
            f"{table.path} matches the other tables only in `{name}`, which counts their rows. If that is the id, "
            "say so with --id. If not, write the ids alike in each table."
        )
    return name


def ranked(tables: Sequence[Table]) -> list[Table]:
    """Put first the table that looks most like one of participants."""

    def merit(table: Table) -> tuple[object, ...]:
        groups = guess_groups(table)
        is_of_bids = table.path.stem.casefold() == "participants"
        has_controls = bool(groups and groups.control)
        is_wide = any(2 * _count(table, name) > len(table.rows) for name in id_candidates(table))
        return is_of_bids, is_wide, has_controls, bool(groups), guess_covariates(table) != []

    return sorted(tables, key=lambda table: (merit(table), -len(table.header)), reverse=True)


def by_own_id(table: Table) -> People:
    """Take the column that tells every row from the others: the first of text, or else numbers at the table's start."""
    if names := _text_ids(table) or [
        name for name in id_candidates(table)[:2] if _count(table, name) == len(table.rows)
    ]:
        return People(table, names[0])
    raise InputError(f"{table.path} has no column of ids that tells its rows apart. Name it with --id.")


def _text_ids(table: Table) -> list[str]:
    names = [
        name for name in id_candidates(table) if not (is_number(cell := table.cell(0, name)) or IMAGE.search(cell))
    ]
    return [name for name in names if _count(table, name) == len(table.rows)]


def _counts_up(cells: list[str]) -> bool:
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _count(table: Table, name: str) -> int:
    return len(table.levels(name)[0])


def _count_matches(table: Table, name: str, others: Sequence[Table], words: set[str]) -> int:
    """Count a column's values that are in the names of files, or in one column of another table."""
    cells = table.levels(name)[0]
    ids = bare_ids(cells)
    counts = [len(ids & words)] if 2 * len(ids & words) >= len(ids) or not any(map(is_number, ids)) else []
    # A sex or a site matches too.
    if 2 * len(ids) < len(table.rows):
        return max(counts, default=0) if len(ids) > 8 else 0
    for other in others:
        # That a table's ids could be in several columns is told when it is tried as an input.
        with suppress(InputError):
            if column := find_id_column(other, cells, name):
                counts.append(len(ids & bare_ids(other.levels(column)[0])))
    return max(counts, default=0)
