"""Finding a folder's tables, their id columns, and the one that lists the participants."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from neurocohort.jobs.cli.init.columns import guess_covariates, guess_groups
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import names_in
from neurocohort.storage.readers.ids import count_shared, counts_rows, find_id_column
from neurocohort.storage.readers.tables import Table, open_table

# FreeSurfer names the id column after the measure: Measure:volume, lh.aparc.thickness.
FREESURFER = re.compile(r"Measure:(?P<of_aseg>\w+)|(?P<side>[lr]h)\.(?P<atlas>.+)\.(?P<measure>\w+)")
HEAD_ROWS = 100_000

_TABLE = re.compile(r"\.((tsv|csv|txt|stats|table)(\.gz)?|xlsx)$", re.IGNORECASE)
_OF_PEOPLE = re.compile("participant|subject|demograph|phenotyp|people|clinical|covariat")

_IDS = (
    "participant_id",
    "scan_id",
    "subject_id",
    "subjectid",
    "subid",
    "sub_id",
    "subject",
    "participant",
    "id",
    "sub",
    "sid",
    "code",
)


class Found(NamedTuple):
    table: Table
    id: str  # the column's name, as the table spells it
    is_named: bool = True  # or else that is merely its first column

    @property
    def ids(self) -> list[str]:
        return self.table.column(self.id)


def table_files(folder: Path) -> list[Path]:
    """Give those in a folder, or one below it, that are no results."""
    below = [each for each in folder.iterdir() if not each.name.startswith((".", "sub-")) and each.is_dir()]
    places = [each for each in (folder, *sorted(below)) if not {"cohort.zarr", "runs"} & set(names_in(each))]
    return [place / name for place in places for name in names_in(place) if _TABLE.search(name) and name[0] not in ".~"]


def tables_in(folder: Path) -> Iterator[Found]:
    """Of a long table, only the first rows are read."""
    for path in table_files(folder):
        with suppress(InputError):
            yield read_with_ids(path, most_rows=HEAD_ROWS)


def read_with_ids(path: Path, id_column: str | None = None, most_rows: int | None = None) -> Found:
    """Prefer a column in which no id comes twice."""
    names = [id_column] if id_column else _IDS
    table = open_table(path, names, hint=id_column and "See --id.", most_rows=most_rows)
    found = [Found(table, table.header[table.position(name)]) for name in names if table.has(name)]
    first = Found(table, name := find_id_column(table, []), bool(FREESURFER.fullmatch(name)))
    return next((each for each in found if len(set(each.ids)) == len(table.rows)), [*found, first][0])


def participants_among(tables: Sequence[Found]) -> Found | None:
    def merit(each: Found) -> tuple[bool, ...]:
        groups, name = guess_groups(each.table), each.table.path.stem.casefold()
        return (
            name == "participants",
            len(set(each.ids)) == len(each.ids),
            not FREESURFER.fullmatch(each.id),
            bool(groups and groups.control),
            bool(groups),
            bool(_OF_PEOPLE.search(name)),
            bool(guess_covariates(each.table)),
        )

    def is_joined(each: Found) -> bool:
        return any(other.is_named and count_shared(each.ids, other.ids) > 1 for other in tables)

    return max((each for each in tables if each.is_named or is_joined(each)), key=merit, default=None)


def with_shared_ids(people: Found, others: Sequence[Found]) -> Found:
    """Of a table with several kinds of id, take the column that the other tables use."""
    table, theirs = people.table, [list(set(each.ids)) for each in others if each.is_named]
    names = [people.id, *table.unique_names]
    shared = [max((count_shared(table.column(name), ids) for ids in theirs), default=0) for name in names]
    best = names[shared.index(max(shared))]
    return Found(table, best) if not shared[0] and max(shared) > 1 and not counts_rows(table, best) else people
