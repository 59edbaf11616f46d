"""Joining a table's rows to the study's subjects, by id and never by order."""

import re
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.tables import Table

INDEX_NAME = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.\d+|(level|index) \d+|index|idx|row ?(names?|number|id)?")
LEAVE_OUT = "`exclude_incomplete: true` leaves out the subjects who lack data."
_FRACTION = re.compile(r"[+-]?\d*[.,]0*[1-9]\d*([eE][+-]?\d+)?$")


def other_spelling(subject: str) -> str:
    """Add BIDS's ``sub-`` prefix to an id, or take it off."""
    return subject.removeprefix("sub-") if subject.startswith("sub-") else f"sub-{subject}"


def both_spellings(ids: Iterable[str]) -> set[str]:
    return {each for name in ids for each in (name, other_spelling(name))}


def rows_by_id(table: Table, id_column: str, known: Sequence[str]) -> dict[str, np.ndarray]:
    """Give each id's rows, under the study's spelling of it."""
    ids, numbers = table.levels(id_column)
    rows = dict(zip(ids, np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()), strict=False))
    unknown = rows.keys() - set(known)
    for name in set(known) - rows.keys():
        # FreeSurfer keeps the slash of a subject's folder.
        if found := unknown & {other_spelling(name), f"{name}/", f"{other_spelling(name)}/"}:
            rows[name] = rows.pop(spelling := min(found))
            unknown.remove(spelling)
    return rows


def match_ids(
    path: Path, rows: dict[str, np.ndarray], subjects: Sequence[str], others: Sequence[str], forgotten: Container[str]
) -> tuple[list[np.ndarray], list[Note]]:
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


def bare_ids(cells: Iterable[str]) -> set[str]:
    """Reduce ids to what two tables have to agree in: not BIDS's ``sub-``, nor the slash of FreeSurfer's folders."""
    return {cell.removeprefix("sub-").removesuffix("/") for cell in cells if cell}


def id_candidates(table: Table) -> list[str]:
    """Give the columns that could hold ids or labels, as they are no row index and start with no fractions."""
    rows = range(min(len(table.rows), 20))
    names = [name for name in table.unique_names if not any(_FRACTION.match(table.cell(row, name)) for row in rows)]
    return [name for name in names if not _counts_rows(table, name)]


def find_id_column(table: Table, ids: Sequence[str], usual: str) -> str | None:
    """Give the column that holds most of the ``ids``. Among several that hold numbers, it needs the ``usual`` name."""
    wanted = bare_ids(ids)
    shared = {name: bare_ids(table.levels(name)[0]) & wanted for name in id_candidates(table)}
    if of_text := [name for name, cells in shared.items() if cells and not is_number(table.cell(0, name))]:
        return max(of_text, key=lambda name: len(shared[name]))
    # An age, or a node's number, is among the ids by chance.
    names = [name for name, cells in shared.items() if 2 * len(cells) >= min(len(wanted), len(table.rows)) > 0]
    names = [name for name in names if fold(name) == fold(usual)] or names
    if len(names) > 1 and len({tuple(table.column(name)) for name in names}) > 1:
        raise InputError(f"{table.path}: the ids could be in {listed(names)}. Name the right column `{usual}`.")
    return next(iter(names), None)


def _counts_rows(table: Table, name: str) -> bool:
    cells = table.levels(name)[0] if INDEX_NAME.fullmatch(fold(name)) or name == "X" else []
    return bool(cells) and all(cell.isdigit() for cell in cells) and min(map(len, cells)) == 1
