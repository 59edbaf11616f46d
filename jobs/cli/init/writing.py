"""Writing the study file, with a comment for each choice. Nothing that is there is overwritten."""

import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np

from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli.init.columns import guess_groups
from neurocohort.jobs.cli.init.design import write_design
from neurocohort.jobs.cli.init.features import SCALES_WITH_HEAD
from neurocohort.jobs.cli.init.layouts import Layout, layout_of_scans
from neurocohort.jobs.cli.init.page import Page
from neurocohort.jobs.cli.init.plain import files_in, plain_layout
from neurocohort.jobs.cli.init.tables import People, by_own_id, find_people, ranked, tables_in
from neurocohort.jobs.config.inputs import PATH_KEYS
from neurocohort.jobs.config.schema import SCHEMA_NAME, schema_text
from neurocohort.jobs.outputs.ownership import studies_writing_to
from neurocohort.jobs.validation.scans.bids import bids_scans
from neurocohort.jobs.validation.scans.join import with_scans
from neurocohort.jobs.validation.scans.listing import tbss_scans
from neurocohort.pipeline.analyses.options.regions import ON_A_SKELETON
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.places import names_in, write_file
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.readers.tables import Table, open_table
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.tables import table_text

MOST_FILES = 1_000_000


def write_study(folder: Path, file: Path, table: Path | None, id_column: str | None, kind: str | None) -> list[str]:
    """Give its comments."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if file.exists():
        raise InputError(f"{file} exists, and is kept. Give another name with -o.")
    people, layout = _look(folder, table, id_column, kind)
    page, files = Page(), {}

    def relative(path: Path) -> str:
        near = Path(os.path.relpath(path, file.parent.resolve()))
        return (path if near.parts.count("..") > 1 else near).as_posix()

    page.lines += [f"# yaml-language-server: $schema={SCHEMA_NAME}", "# Paths start from this file.", ""]
    page.say(f"This is {layout.name}.")
    if people is None:
        subjects = [session.subject for session in layout.scans.files] if layout.scans else layout.subjects
        columns = {"participant_id": list(dict.fromkeys(subjects))}
        people = People(Table.of(file.with_name(f"{file.stem}_participants.tsv"), columns), "participant_id")
        files[people.table.path] = table_text(columns)
        page.say(f"No table lists the participants, so {people.table.path.name} was written. Add each one's group.")
    page.set("participants", relative(people.table.path.parent.resolve() / people.table.path.name))
    page.set("id", people.id)
    if layout.scans:
        page.say("No pattern finds everyone's files, so each run lists the scans and joins them to the table.")
        page.set("scans", relative(folder.resolve()))
        if layout.scans.kind == "map":
            page.set("scans_order", layout.scans.order)
        people = people._replace(table=with_scans(people.table, people.id, folder, layout.scans))
    having = both_spellings(layout.subjects)
    if twice := [name for name, rows in Counter(people.ids).items() if rows > 1 and name in having]:
        raise InputError(
            f"{people.table.path} has several rows for {listed(twice)}. Give each scan an id of its own, and tie "
            "one person's scans together by a column `person`."
        )
    keys = write_design(page, people, layout)
    _inputs(page, layout, partial(_placed, layout, relative(folder.resolve())))
    _analyses(page, layout, keys)
    page.lines.append("")
    page.set("output", _free_output(file))
    page.set("seed", 0)
    files[file] = "\n".join(page.lines) + "\n"
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is kept. Give it with --table, or the study another name with -o.")
    if not (schema := file.with_name(SCHEMA_NAME)).exists():
        files[schema] = schema_text(WholeStudy)
    try:
        for path, text in files.items():
            write_file(path, text.encode())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Give another place with -o.") from None
    return page.comments


def _free_output(file: Path) -> str:
    """Give `out`, or if that is taken, a folder that is named after the study file."""

    def is_free(name: str) -> bool:
        folder = file.parent / name
        return not (folder.is_file() or names_in(folder) or any(studies_writing_to(Output(folder), file.parent)))

    return next(filter(is_free, chain(["out"], (f"{file.stem}_out{number or ''}" for number in count()))))


def _look(folder: Path, path: Path | None, id_column: str | None, kind: str | None) -> tuple[People | None, Layout]:
    """Find the participants, whom a folder of BIDS or TBSS can do without, and the inputs."""
    scans = [tbss] if (tbss := tbss_scans(folder)) else list(bids_scans(folder).values())
    names = [session.subject for session in scans[0].files] if scans else list(islice(files_in(folder), MOST_FILES))
    unread = Problems()
    tables = list(tables_in(folder, id_column, unread))
    choice = [open_table(path, [id_column] if id_column else [])] if path else ranked(tables)
    has_groups = bool(choice and guess_groups(choice[0]))
    if unread.found and not (path or has_groups):
        raise InputError(*unread.found[:3], "If that is not the participants' table, name it with --table.")
    people = find_people(choice, [] if scans else tables, names, id_column)
    if not people and choice and (path or has_groups or not scans):
        people = by_own_id(choice[0])

    if scans:
        layout = layout_of_scans(folder, scans[0], scans[1:])
    elif people:
        others = [table for table in tables if not table.path.samefile(people.table.path)]
        twins = [table.path.name for table in others if table.header == people.table.header]
        layout = plain_layout(folder, names, people, [table for table in others if table.path.name not in twins], kind)
        if twins:
            unread.add(f"{listed(twins)}, with the same columns. Put all rows into one table.")
    else:
        raise InputError(f"{folder} holds no BIDS, QSIPrep or TBSS study, and no table. Give one with --table.")
    layout.remarks += [f"Not used: {fault}" for fault in unread.found[:3]]
    return people, layout


def _placed(layout: Layout, folder: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Have an input's paths start from the study file."""

    def moved(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(moved, path))
        return path if folder == "." or path in layout.absolute else f"{folder}/{path}"

    return {key: moved(value) if key in PATH_KEYS else value for key, value in entry.items()}


def _inputs(page: Page, layout: Layout, placed: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    page.lines.append("")
    for text in layout.remarks:
        page.say(text)
    for name, entry in layout.inputs.items():
        where = f", at {listed(np.ravel(entry['path']))}" if "path" in entry else ""
        where += f", with a row for each {' and '.join(entry['feature'])}" if "feature" in entry else ""
        where += "".join(f", only where {key} is {listed(values)}" for key, values in entry.get("where", {}).items())
        page.say(f"`{name}` is taken to be of kind {entry['kind']}{where}.")
    if layout.offered:
        page.say(f"Also found, and left off: {listed(layout.offered)}.")
    page.lines.append("inputs:")
    for name, entry in (layout.inputs | layout.offered).items():
        page.set(name, placed(entry), used=name in layout.inputs, indent="  ")
    if layout.mask:
        page.say(f"{layout.mask} is taken as the mask.")
        page.set("mask", placed({"path": layout.mask}))


def _analyses(page: Page, layout: Layout, keys: dict[str, Any]) -> None:
    compared = "group" in keys
    kinds = {entry["kind"] for entry in layout.inputs.values()}
    wanted: dict[str, tuple[dict[str, Any], bool]]
    if kinds & {"labels", "ventricles", "landmarks"}:
        wanted = {"shape": ({"kind": "shape"}, True), "sides": ({"kind": "asymmetry"}, "ventricle" in layout.inputs)}
    else:
        wanted = {"main": ({"kind": "classify"}, compared), "variation": ({"kind": "pca"}, not compared)}
        if "table" not in kinds:
            wanted["where"] = {"kind": "voxelwise", **(ON_A_SKELETON if "TBSS" in layout.name else {})}, compared
        else:
            # Ridge standardises the features, which seldom share a scale.
            wanted["main"][0]["classifier"] = "ridge"
        wanted["effects"] = {"kind": "regions"}, False
    for number, (measure, names) in enumerate(layout.measures.items()):
        own = {"kind": "classify", "classifier": "ridge", "measures": names}
        if layout.head_size in (covariates := keys.get("covariates", [])) and measure not in SCALES_WITH_HEAD:
            own["adjust"] = [*(["site"] if "site" in keys else []), *(n for n in covariates if n != layout.head_size)]
        wanted[measure if number else "main"] = own, compared
    page.lines += ["", "analyses:"]
    for name, (settings, used) in wanted.items():
        page.set(name, settings, used=used and len(layout.subjects) > 1, indent="  ")
