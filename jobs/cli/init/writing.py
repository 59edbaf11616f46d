"""Writing the guessed study file, with a comment for each guess. Nothing that is there is overwritten."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli.init import columns
from neurocohort.jobs.cli.init.columns import Found
from neurocohort.jobs.cli.init.layouts import Layout, standard_layout
from neurocohort.jobs.cli.init.plain import plain_layout
from neurocohort.jobs.cli.init.scan_table import scan_table
from neurocohort.jobs.config.inputs import PATH_KEYS
from neurocohort.jobs.config.schema import SCHEMA_NAME, schema_text
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import write_file
from neurocohort.storage.readers.feature_tables import other_spelling
from neurocohort.storage.readers.tables import fold, is_missing
from neurocohort.storage.writers.tables import table_text

_SKELETON = {"tfce_extent": 1, "connectivity": 26}


class _Page:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.guesses: list[str] = []

    def say(self, text: str) -> None:
        self.guesses.append(text := " ".join("".join(c if c.isprintable() else " " for c in text).split()))
        self.lines.append(f"# {text}")

    def set(self, key: str, value: Any, *, used: bool = True, indent: str = "") -> None:
        self.lines.append(f"{indent}{'' if used else '# '}{key}: {_as_yaml(value)}")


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
    people, layout = _look(folder, table, id_column)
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
        scans = layout.scans or [{"participant_id": name} for name in layout.subjects or ()]
        source = f", with the columns of {people.table.path.name}" if people else ". Add each one's group to it"
        people, unknown = scan_table(file.with_name(f"{file.stem}_scans.tsv"), folder, scans, people)
        page.say(f"{people.table.path.name} was written with a row for each of the {len(scans)} scans{source}.")
        if unknown:
            page.say(f"The table has no row for {listed(unknown)}.")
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
        for path, text in {file.with_name(SCHEMA_NAME): schema_text(WholeStudy), **files}.items():
            write_file(path, text.encode())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Give another place with -o.") from None
    return page.guesses


def _look(folder: Path, table: Path | None, id_column: str | None) -> tuple[Found | None, Layout]:
    tables, layout = list(columns.tables_in(folder)), standard_layout(folder)
    if table is None and (id_column or not (tables or layout)):
        table = next(iter(sorted(folder.glob("[!.~]*.[ct]sv")) + sorted(folder.glob("[!.~]*.xlsx"))), None)
    people = columns.read_with_ids(table, id_column) if table else columns.participants_among(tables)
    if people and not (layout and layout.scans) and (twice := [k for k, n in Counter(people.ids).items() if n > 1]):
        raise InputError(
            f"{people.table.path} has several rows for {listed(twice)}. Give each scan an id of its own, and tie one "
            "person's scans together by a column `person`."
        )
    if layout:
        return people, layout
    if people is None:
        raise InputError(
            f"{folder} holds no BIDS, QSIPrep or TBSS study, and no table with a column such as `participant_id`. "
            "Give a table with --table, and its id column with --id."
        )
    return people, plain_layout(folder, people, [each for each in tables if each.table.path != people.table.path])


def _design(page: _Page, people: Found, layout: Layout) -> bool:
    table, having = (
        people.table,
        {each for name in layout.subjects or people.ids for each in (name, other_spelling(name))},
    )
    lacking = [name for name in people.ids if name not in having]
    table = table.select([row for row, name in enumerate(people.ids) if name in having])
    groups = columns.guess_groups(table)
    page.lines.append("")
    if groups and groups.patient:
        counts = listed(f"{value} ({count})" for value, count in groups.counts.most_common())
        page.say(
            f"`{groups.column}` holds {counts}. Taken as the patients: {groups.patient}; "
            f"as the controls: {groups.control}."
        )
        page.set("group", {"column": groups.column, "patient": groups.patient, "control": groups.control})
        chosen = {fold(groups.control or ""), fold(groups.patient)}
        table = table.select([row for row, cell in enumerate(table.column(groups.column)) if fold(cell) in chosen])
    else:
        found = (
            f"`{groups.column}` holds {listed(groups.counts)}, but which are patients and controls?"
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
    return bool(groups and groups.patient)


def _inputs(page: _Page, layout: Layout, folder: str) -> None:
    def placed(entry: dict[str, Any]) -> dict[str, Any]:
        return {
            key: f"{folder}/{value}" if key in PATH_KEYS and folder != "." and value not in layout.absolute else value
            for key, value in entry.items()
        }

    page.lines.append("")
    for name, entry in layout.inputs.items():
        where = f", at {entry['path']}" if "path" in entry else ""
        page.say(f"`{name}` is taken to be of kind {entry['kind']}{where}.")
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
