"""A table with a row for each scan, joined to the user's table of people and to their visits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from neurocohort.jobs.cli.init.tables import Found
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import fold, is_missing
from neurocohort.storage.readers.ids import other_spelling
from neurocohort.storage.readers.tables import Table, read_table

Row = dict[str, str]

_SESSIONS = "session id", "session", "ses", "visit"


def scan_table(path: Path, folder: Path, scans: list[Row], people: Found | None) -> tuple[Found, list[str]]:
    """Also give the scans that no row goes with."""
    known: dict[str, list[Row]] = {}
    for name, cells in zip(people.ids, people.table.rows, strict=True) if people else ():
        assert people
        known.setdefault(name, []).append(
            {k: cell for k, cell in zip(people.table.header, cells, strict=True) if k != people.id}
        )
    rows, unknown = [], []
    for scan in scans:
        name, more = scan.get("person", scan["participant_id"]), dict[str, str]()
        if person := _whose(name, known):
            more = _of_visit(known[person], person, scan.get("session", ""))
            scan = scan | {"person": person} if "volume" in scan else scan
        if people is not None and not more and not (person and len(known[person]) == 1):
            unknown.append(scan["participant_id"])
        more = more | _sessions_row(folder / name / f"{name}_sessions.tsv", scan.get("session", ""))
        rows.append(
            scan | {f"{key}_in_table" if fold(key) in map(fold, scan) else key: cell for key, cell in more.items()}
        )
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[Sequence[str]] = [[row.get(name) or "n/a" for name in header] for row in rows]
    return Found(Table(path, header, lines, list(range(2, 2 + len(rows)))), "participant_id"), unknown


def _whose(name: str, known: dict[str, list[Row]]) -> str | None:
    """Find the id in a name that may also hold a group or a visit, as those in TBSS do."""
    if exact := next((each for each in (name, other_spelling(name)) if each in known), None):
        return exact
    words = list(re.finditer("[A-Za-z0-9]+", name))
    parts = {name[a.start() : b.end()] for n, a in enumerate(words) for b in words[n:]} & known.keys()
    parts = {part for part in parts if not any(part in other != part for other in parts if not part.isdigit())}
    if len(parts) > 1:
        raise InputError(
            f"The scan {name} could be that of id {' or '.join(sorted(parts))}. "
            "Give a table whose ids are the scans' whole names, with a column `person`."
        )
    return next(iter(parts), None)


def _of_visit(rows: list[Row], person: str, session: str) -> Row:
    if len(rows) == 1:
        return rows[0]
    column = next((name for name in rows[0] if fold(name) in _SESSIONS), None)
    own = [row for row in rows if column and _plain(row[column]) == _plain(session)]
    if column is None or len(own) > 1:
        raise InputError(
            f"The table has {len(rows)} rows for {person}. Tell them apart by a column {listed(_SESSIONS[1:])}."
        )
    return own[0] if own else {}


def _plain(session: str) -> str:
    return session.casefold().removeprefix("ses-").lstrip("0")


def _sessions_row(path: Path, session: str) -> Row:
    with suppress(InputError, ValueError):
        table = read_table(path, id_column="session_id")
        cells = zip(table.header, table.rows[table.column("session_id").index(session)], strict=True)
        return {name: cell for name, cell in cells if name != "session_id" and not is_missing(cell)}
    return {}
