"""From the user's table of participants, and a folder's scans, to a table with a row for each scan.

It is made anew whenever the study is read, so that it cannot fall behind either.
"""

import re
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from pathlib import Path

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.scans.bids import bids_scans
from neurocohort.jobs.validation.scans.listing import Scans, Session, tbss_scans
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold, is_missing
from neurocohort.storage.readers.ids import other_spelling, rows_by_id
from neurocohort.storage.readers.tables import Table, read_table

PERSON = "person"

_VISITS = "session id", "session", "ses", "visit"


def with_scans_of_study(table: Table, study: Study, may_name: Callable[[Session], bool]) -> Table:
    """Join the scans in the study's `scans` folder. Notes name only the sessions that one ``may_name``."""
    folder = study.locate(str(study.scans))
    entry = next(iter(study.images.values()), None)
    scans = tbss_scans(folder) or bids_scans(folder).get(entry.kind if entry else "")
    if not (scans and entry):
        raise InputError(f"{study.file}: `scans`: {folder} holds no BIDS, QSIPrep or TBSS scans for the first input.")
    stated = study.scans_order or ""
    if stated != scans.order and stated.startswith(f"{len(scans.files)}-"):
        raise InputError(
            f"{study.file}: the names in {folder / 'FA'} have changed, which would give subjects each other's volumes. "
            f"Put the names back. If the 4-D files have been merged again since, write `scans_order: {scans.order}`."
        )
    joined = with_scans(table, study.id, folder, scans)
    persons = joined.column(PERSON)
    if len(set(persons)) < len(persons) and not study.person:
        raise InputError(f"{study.file}: {folder} has several scans of one person. Write `person: {PERSON}`.")
    remarks = scans.remarks(may_name)
    ids = set(joined.column(study.id))
    if spare := [session.id for session in scans.files if session.id not in ids and may_name(session)]:
        remarks.append(f"scans without a row in {table.path.name} are left out: {listed(spare)}.")
    if unread := {key for files in scans.files.values() for key in files} - {*entry.patterns, "volume"}:
        remarks.append(f"some scans have files that their input does not list: {{{'}, {'.join(sorted(unread))}}}.")
    joined.notes.extend([*table.notes, *(Note(str(folder), text, "scans") for text in remarks)])
    return joined


def with_scans(table: Table, id_column: str, folder: Path, scans: Scans) -> Table:
    """Give each scan its person's row, under its own id, with the columns `person`, `session`, and those of its files.

    Someone who has no scan keeps a row, in which those are empty.
    """
    rows_of = {name: rows.tolist() for name, rows in rows_by_id(table, id_column, ()).items()}
    id_column = table.header[table.position(id_column)]
    added: list[tuple[int, dict[str, str]]] = []
    for session, files in scans.files.items():
        person = _whose(session.subject, rows_of)
        for row in _rows_of_visit(table, rows_of[person], person, session.visit) if person else ():
            labels = {PERSON: person, "session": session.visit}
            labels = {name: cell for name, cell in labels.items() if not table.has(name)}
            added.append((row, labels | _visit_columns(folder, session) | files | {id_column: session.id}))
    scanned = {table.cell(row, id_column) for row, _ in added}
    unscanned = {} if table.has(PERSON) else {name: {PERSON: name} for name in rows_of}
    added += [(rows[0], unscanned.get(name, {})) for name, rows in rows_of.items() if name not in scanned]
    added.sort(key=lambda pair: pair[0])

    people = table.select([row for row, _ in added])
    columns = {name: people.column(name) for name in table.unique_names}
    for row, (_, cells) in enumerate(added):
        for name, cell in cells.items():
            spelled = table.header[table.position(name)] if table.has(name) else name
            columns.setdefault(spelled, [""] * len(added))[row] = cell
    return Table.of(table.path, columns, people.lines)


def parts_of(name: str) -> Iterator[str]:
    """Give each run of up to six words in a name or path: the earliest first, and the longest of those."""
    words = list(re.finditer("[A-Za-z0-9]+", name))
    return (name[first.start() : last.end()] for n, first in enumerate(words) for last in words[n : n + 6][::-1])


def _whose(name: str, ids: Container[str]) -> str:
    """Find the id in a name that may also hold a group or a visit, as those in TBSS do. It is empty if none is."""
    if exact := next((spelling for spelling in (name, other_spelling(name)) if spelling in ids), None):
        return exact
    parts = {part for part in parts_of(name) if part in ids}
    parts = {part for part in parts if not any(part in other != part for other in parts if not part.isdigit())}
    if len(parts) > 1:
        raise InputError(
            f"The scan {name} could be that of id {' or '.join(sorted(parts))}. "
            "Give a table whose ids are the scans' whole names, with a column `person`."
        )
    return next(iter(parts), "")


def _rows_of_visit(table: Table, rows: list[int], person: str, visit: str) -> list[int]:
    """Give the one of a person's ``rows`` that is for this visit, if any is."""
    column = next((name for name in table.header if fold(name) in _VISITS), None)
    chosen = rows
    if column and len(rows) > 1:
        chosen = [row for row in rows if _plain(table.cell(row, column)) == _plain(visit)]
    if len(chosen) > 1:
        raise InputError(
            f"{table.path} has {len(rows)} rows for {person}. Tell them apart by a column {listed(_VISITS[1:])}."
        )
    return chosen


def _plain(visit: str) -> str:
    return visit.casefold().removeprefix("ses-").lstrip("0")


def _visit_columns(folder: Path, session: Session) -> dict[str, str]:
    """Give a scan's row of BIDS's sessions.tsv, such as the age at that visit."""
    path = folder / session.subject / f"{session.subject}_sessions.tsv"
    with suppress(ValueError):
        if path.is_file():
            table = read_table(path, id_column="session_id", hint="BIDS names its id column so.")
            row = table.column("session_id").index(session.visit)
            cells = {name: table.cell(row, name) for name in table.unique_names if name != "session_id"}
            return {name: cell for name, cell in cells.items() if not is_missing(cell)}
    return {}
