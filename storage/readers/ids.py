"""Joining a table's rows to the study's subjects, by id and never by order."""

import re
from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.tables import Table

T = TypeVar("T")

INDEX_NAME = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.\d+|(level|index) \d+|index|idx|row ?(names?|number|id)?")
LEAVE_OUT = "`exclude_incomplete: true` leaves out the subjects who lack data."


def other_spelling(subject: str) -> str:
    """Add BIDS's ``sub-`` prefix to an id, or take it off."""
    return subject.removeprefix("sub-") if subject.startswith("sub-") else f"sub-{subject}"


def both_spellings(ids: Iterable[str]) -> set[str]:
    return {each for name in ids for each in (name, other_spelling(name))}


def rows_by_id(table: Table, id_column: str, known: Sequence[str]) -> dict[str, list[int]]:
    """Give each id's rows, under the study's spelling of it."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.column(id_column)):
        rows.setdefault(name, []).append(row)
    unknown = rows.keys() - set(known)
    for name in set(known) - rows.keys():
        # FreeSurfer keeps the slash of a subject's folder.
        if found := unknown & {other_spelling(name), f"{name}/", f"{other_spelling(name)}/"}:
            rows[name] = rows.pop(spelling := min(found))
            unknown.remove(spelling)
    return rows


def match_ids(
    path: Path, rows: dict[str, T], subjects: Sequence[str], others: Sequence[str], forgotten: Container[str]
) -> tuple[list[T], list[Note]]:
    """Give each subject what ``rows`` holds under their id. No note names ``others`` or the ``forgotten``."""
    known = {*subjects, *others}
    spare = [name for name in rows if name not in known and name not in forgotten]
    if absent := [name for name in subjects if name not in rows]:
        raise InputError(
            f"{path} has no row for {listed(absent)}. Its ids that match no participant: {listed(spare) or 'none'}. "
            f"Ids are compared as text, leading zeros included. {LEAVE_OUT}"
        )
    notes = []
    if spare:
        notes.append(Note(str(path), f"rows that match no participant are left out: {listed(spare)}.", "spare-rows"))
    return [rows[name] for name in subjects], notes


def count_shared(cells: Sequence[str], ids: Sequence[str]) -> int:
    """Count the ids that a column holds."""
    return len(
        {cell.removeprefix("sub-").removesuffix("/") for cell in cells if cell}
        & {name.removeprefix("sub-") for name in ids}
    )


def find_id_column(table: Table, ids: Sequence[str]) -> str:
    """Take the first column that holds the ids and is no row index. Further on, numbers can look like ids by chance."""
    names = [name for name in table.unique_names if not counts_rows(table, name)]
    words = {name for name in both_spellings(ids) if not is_number(name)}
    for position, name in enumerate(names):
        cells = table.column(name)
        if count_shared(cells, ids) if position < 2 else words.intersection(cells):
            return name
    return [*names, *table.header][0]


def counts_rows(table: Table, name: str) -> bool:
    cells = table.column(name) if INDEX_NAME.fullmatch(fold(name)) or name == "X" else []
    return bool(cells) and all(cell.isdigit() for cell in cells) and min(map(len, cells)) == 1
