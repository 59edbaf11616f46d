"""Writing the guessed study file, with a comment for each guess. Nothing that is there is overwritten."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from neurocohort.jobs.schema import SCHEMA_NAME, schema_text
from neurocohort.jobs.starter import columns
from neurocohort.jobs.starter.columns import Found
from neurocohort.jobs.starter.layouts import Layout, find_layout
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.exports import table_text
from neurocohort.storage.feature_tables import other_spelling
from neurocohort.storage.places import write_file
from neurocohort.storage.tables import Table, fold, is_missing, read_table

_SKELETON = {"tfce_extent": 1, "connectivity": 26}


class _Page:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.guesses: list[str] = []

    def say(self, text: str) -> None:
        self.guesses.append(text := " ".join("".join(c if c.isprintable() else " " for c in text).split()))
        self.lines.append(f"# {text}")

    def set(self, key: str, value: Any, *, used: bool = True, indent: str = "") -> None:
        self.lines.append(f"{indent}{'# ' * (not used)}{key}: {_as_yaml(value)}")


def _as_yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_as_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_yaml, value)) + "]"
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_./-]*", value) and value.casefold() != "null":
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def write_study(folder: Path, file: Path, table: Path | None, id_column: str | None) -> list[str]:
    """Give the guesses."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if file.exists():
        raise InputError(f"{file} exists, and is kept. Give another name with -o.")
    tables = list(columns.tables_in(folder))
    if table is None and (id_column or not tables):
        table = next(iter(sorted(folder.glob("[!.~]*.[ct]sv")) + sorted(folder.glob("[!.~]*.xlsx"))), None)
    people = columns.read_with_ids(table, id_column) if table else columns.participants_among(tables)
    layout = find_layout(
        folder, people, [each for each in tables if not (people and each.table.path == people.table.path)]
    )
    page, files = _Page(), {}

    def relative(path: Path) -> str:
        near = Path(os.path.relpath(path, file.parent.resolve()))
        return (path if near.parts.count("..") > 1 else near).as_posix()

    page.lines += [
        f"# yaml-language-server: $schema={SCHEMA_NAME}",
        "# Paths start from this file. Check each guess below.",
        "",
    ]
    page.say(f"This is {layout.name}.")
    for text in layout.remarks:
        page.say(text)
    if layout.scans or people is None:
        people = _scan_table(file.with_name(f"{file.stem}_scans.tsv"), folder, layout, people, page)
        files[people.table.path] = table_text(
            dict(zip(people.table.header, zip(*people.table.rows, strict=True), strict=True))
        )
        layout.subjects = people.ids
    page.set("participants", relative(people.table.path.parent.resolve() / people.table.path.name))
    page.set("id", people.id)
    compared = _design(page, people, layout)
    _inputs(page, layout, relative(folder.resolve()))
    _analyses(page, layout, compared=compared)
    page.lines += ["", "output: out", "seed: 0"]
    files[file] = "\n".join(page.lines) + "\n"
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is kept. Give the study file another name with -o.")
    try:
        for path, text in {file.with_name(SCHEMA_NAME): schema_text(), **files}.items():
            write_file(path, text.encode())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Give another place with -o.") from None
    return page.guesses


def _scan_table(path: Path, folder: Path, layout: Layout, people: Found | None, page: _Page) -> Found:
    """Give each scan a row, with its person's columns and its visit's."""
    scans = layout.scans or [{"participant_id": name} for name in layout.subjects or ()]
    known = (
        {}
        if people is None
        else {
            name: dict(zip(people.table.header, row, strict=True))
            for name, row in zip(people.ids, people.table.rows, strict=True)
        }
    )
    rows, unknown = [], []
    for scan in scans:
        person = scan.get("person", scan["participant_id"])
        # TBSS's users put the group in front of the id, to sort by it.
        names = (
            person,
            other_spelling(person),
            *(person[m.end() :] for m in re.finditer("[_-]", person)),
            person.split("_")[0],
        )
        own = next((known[name] for name in names if name in known), None)
        unknown += [person] * (own is None and people is not None)
        more = {
            name: cell
            for name, cell in ((own or {}) | _visit(folder, person, scan.get("session"))).items()
            if people is None or name != people.id
        }
        rows.append(
            scan | {f"{name}_in_table" if fold(name) in map(fold, scan) else name: cell for name, cell in more.items()}
        )
    header = list(dict.fromkeys(name for row in rows for name in row))
    source = f", with the columns of {people.table.path.name}" if people else ". Add each one's group to it"
    page.say(f"{path.name} was written with a row for each of the {len(rows)} scans{source}.")
    if unknown:
        page.say(f"The table has no row for {listed(dict.fromkeys(unknown))}.")
    cells = [[row.get(name) or "n/a" for name in header] for row in rows]
    return Found(Table(path, header, cells, list(range(2, 2 + len(rows)))), "participant_id")


def _visit(folder: Path, person: str, session: str | None) -> dict[str, str]:
    with suppress(InputError, ValueError):
        table = read_table(folder / person / f"{person}_sessions.tsv", id_column="session_id")
        row = table.rows[table.column("session_id").index(session or "")]
        return {
            name: cell
            for name, cell in zip(table.header, row, strict=True)
            if name != "session_id" and not is_missing(cell)
        }
    return {}


def _design(page: _Page, people: Found, layout: Layout) -> bool:
    table, having = (
        people.table,
        {each for name in layout.subjects or people.ids for each in (name, other_spelling(name))},
    )
    lacking = [name for name in people.ids if name not in having]
    table = table.select([row for row, name in enumerate(people.ids) if name in having])
    groups = columns.guess_groups(table)
    page.lines.append("")
    if groups and groups.control:
        counts = listed(f"{value} ({count})" for value, count in groups.counts.most_common())
        page.say(
            f"`{groups.column}` holds {counts}. Taken as the patients: {groups.patient}; "
            f"as the controls: {groups.control}."
        )
        page.set("group", {"column": groups.column, "patient": groups.patient, "control": groups.control})
        chosen = {fold(groups.control), fold(groups.patient or "")}
        table = table.select([row for row, cell in enumerate(table.column(groups.column)) if fold(cell) in chosen])
    else:
        found = (
            f"`{groups.column}` holds {listed(groups.counts)}, but which are the controls?"
            if groups
            else "No column looks like the diagnosis."
        )
        page.say(f"{found} Fill in `group` to compare groups.")
        page.set(
            "group",
            {"column": groups.column if groups else "diagnosis", "patient": "FILL_IN", "control": "FILL_IN"},
            used=False,
        )

    def gaps(column: str) -> list[str]:
        return [
            name for name, cell in zip(table.column(people.id), table.column(column), strict=True) if is_missing(cell)
        ]

    def is_complete(name: str, why: str) -> bool:
        missing = f" It is left off, as it is missing for {listed(gaps(name), 4)}." if gaps(name) else ""
        page.say(f"`{name}` {why}.{missing}")
        return not missing

    if site := columns.guess_site(table):
        page.set("site", site, used=is_complete(site, "is taken as the site, whose effect is removed"))
    if person := columns.guess_person(table):
        page.set("person", person, used=is_complete(person, "keeps one person's scans on one side of each split"))
    covariates = [name for name in columns.guess_covariates(table) if is_complete(name, "is taken as a covariate")]
    page.set("covariates", covariates or ["age", "sex"], used=bool(covariates))
    if lacking:
        page.say(f"{len(lacking)} of the table's {len(people.ids)} rows have no scan, and are excluded.")
        page.set("exclude", lacking)
    if spare := [
        name for name in dict.fromkeys(layout.subjects or ()) if not {name, other_spelling(name)} & set(people.ids)
    ]:
        page.say(f"These have a scan, but no row in the table: {listed(spare)}.")
    return bool(groups and groups.control)


def _inputs(page: _Page, layout: Layout, folder: str) -> None:
    def placed(entry: dict[str, Any]) -> dict[str, Any]:
        return {
            key: f"{folder}/{value}" if key in ("path", "mask") and folder != "." else value
            for key, value in entry.items()
        }

    page.lines.append("")
    for name, entry in layout.inputs.items():
        page.say(
            f"`{name}` is taken to be of kind {entry['kind']}" + f", at {entry.get('path')}" * ("path" in entry) + "."
        )
    if layout.offered:
        page.say(f"Also found, and left off: {listed(layout.offered)}.")
    page.lines.append("inputs:")
    for name, entry in (layout.inputs | layout.offered).items():
        page.set(name, placed(entry), used=name in layout.inputs, indent="  ")
    if layout.mask:
        page.say(f"{layout.mask} is taken as the mask.")
        page.set("mask", placed({"path": layout.mask}))


def _analyses(page: _Page, layout: Layout, *, compared: bool) -> None:
    kinds = {entry["kind"] for entry in layout.inputs.values()}
    wanted: dict[str, tuple[dict[str, Any], bool]]
    if kinds & {"labels", "ventricles", "landmarks"}:
        wanted = {"shape": ({"kind": "shape"}, True)} | (
            {} if "landmarks" in kinds else {"sides": ({"kind": "asymmetry"}, True)}
        )
    else:
        wanted = {"main": ({"kind": "classify"}, compared), "variation": ({"kind": "pca"}, not compared)}
        if "table" not in kinds:
            wanted["where"] = {"kind": "voxelwise", **(_SKELETON if "TBSS" in layout.name else {})}, compared
    page.lines += ["", "analyses:"]
    for name, (settings, used) in wanted.items():
        page.set(name, settings, used=used, indent="  ")
