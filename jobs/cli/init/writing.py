"""Writing the guessed study file, with a comment for each guess. Nothing that is there is overwritten."""

import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli.init.bids import bids_layout
from neurocohort.jobs.cli.init.design import write_design
from neurocohort.jobs.cli.init.layouts import Layout, tbss_layout
from neurocohort.jobs.cli.init.page import Page
from neurocohort.jobs.cli.init.plain import plain_layout
from neurocohort.jobs.cli.init.scan_table import scan_table
from neurocohort.jobs.cli.init.tables import (
    FREESURFER,
    Found,
    participants_among,
    read_with_ids,
    table_files,
    tables_in,
    with_shared_ids,
)
from neurocohort.jobs.config.inputs import PATH_KEYS
from neurocohort.jobs.config.schema import SCHEMA_NAME, schema_text
from neurocohort.jobs.outputs.ownership import studies_writing_to
from neurocohort.pipeline.analyses.options.regions import ON_A_SKELETON
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import names_in, write_file
from neurocohort.storage.readers.ids import both_spellings, count_shared
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.tables import table_text


def write_study(folder: Path, file: Path, table: Path | None, id_column: str | None) -> list[str]:
    """Give the guesses."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if file.exists():
        raise InputError(f"{file} exists, and is kept. Give another name with -o.")
    people, layout = _look(folder, table, id_column)
    page, files = Page(), {}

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
    placed = partial(_placed, layout, relative(folder.resolve()))
    keys = write_design(page, people, layout, {name: placed(each) for name, each in layout.inputs.items()}, file)
    _inputs(page, layout, placed)
    _analyses(page, layout, keys)
    page.lines.append("")
    page.set("output", _free_output(file))
    page.set("seed", 0)
    files[file] = "\n".join(page.lines) + "\n"
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is kept. Give the study file another name with -o.")
    if not (schema := file.with_name(SCHEMA_NAME)).exists():
        files[schema] = schema_text(WholeStudy)
    try:
        for path, text in files.items():
            write_file(path, text.encode())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Give another place with -o.") from None
    return page.guesses


def _free_output(file: Path) -> str:
    """Give `out`, or if that is taken, a folder that is named after the study file."""

    def is_free(name: str) -> bool:
        folder = file.parent / name
        return not (folder.is_file() or names_in(folder) or any(studies_writing_to(Output(folder), file.parent)))

    return next(filter(is_free, chain(["out"], (f"{file.stem}_out{number or ''}" for number in count()))))


def _look(folder: Path, table: Path | None, id_column: str | None) -> tuple[Found | None, Layout]:
    tables, layout = list(tables_in(folder)), tbss_layout(folder) or bids_layout(folder)
    people = None if table else participants_among(tables)
    if table is None and (id_column or not (people or layout)):
        having = (each.table.path for each in [*filter(None, [people]), *tables] if each.table.has(id_column or ""))
        table = next(having, None) or next((path for path in table_files(folder) if path.suffix != ".txt"), None)
    people = read_with_ids(table, id_column) if table else people
    if people:
        # FreeSurfer's tables are features, even where there is no other.
        others = [
            each for each in tables if not each.table.path.samefile(people.table.path) or FREESURFER.fullmatch(each.id)
        ]
        people = people if id_column or layout else with_shared_ids(people, others)
        if not (people.is_named or any(count_shared(people.ids, each.ids) for each in others)):
            raise InputError(
                f"{people.table.path} has no column such as `participant_id`, `subject` or `id`. Name it with --id."
            )
        layout = layout or plain_layout(folder, people, others)
        having_data = both_spellings(layout.subjects or ())
        if not layout.scans and (twice := [k for k, n in Counter(people.ids).items() if n > 1 and k in having_data]):
            raise InputError(
                f"{people.table.path} has several rows for {listed(twice)}. Give each scan an id of its own, and tie "
                "one person's scans together by a column `person`."
            )
    if layout is None:
        raise InputError(
            f"{folder} holds no BIDS, QSIPrep or TBSS study, and no table with a column such as `participant_id`. "
            "Give a table with --table, and its id column with --id."
        )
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
    for name, entry in layout.inputs.items():
        where = f", at {listed(np.ravel(entry['path']))}" if "path" in entry else ""
        where += f", with a row for each {' and '.join(entry['feature'])}" if "feature" in entry else ""
        where += "".join(f", only where {key} is {value}" for key, (value,) in entry.get("where", {}).items())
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
        wanted = {"shape": ({"kind": "shape"}, True)} | (
            {} if "landmarks" in kinds else {"sides": ({"kind": "asymmetry"}, True)}
        )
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
        if layout.head_size in (covariates := keys.get("covariates", [])) and measure not in layout.of_head_size:
            own["adjust"] = [*(["site"] if "site" in keys else []), *(n for n in covariates if n != layout.head_size)]
        wanted[measure if number else "main"] = own, compared
    page.lines += ["", "analyses:"]
    for name, (settings, used) in wanted.items():
        page.set(name, settings, used=used and len(layout.subjects or layout.scans) > 1, indent="  ")
