"""Finding the inputs in a plain folder, by the ids of its table."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from neurocohort.jobs.cli.init.columns import design_columns
from neurocohort.jobs.cli.init.features import as_name, table_candidates, use_freesurfer
from neurocohort.jobs.cli.init.images import dicom_input, image_input
from neurocohort.jobs.cli.init.layouts import Candidate, Entry, Layout
from neurocohort.jobs.cli.init.long_layouts import is_value, long_layouts
from neurocohort.jobs.cli.init.page import QUESTION
from neurocohort.jobs.cli.init.patterns import Files, path_patterns
from neurocohort.jobs.cli.init.tables import People
from neurocohort.jobs.config.gaps import GAP
from neurocohort.jobs.validation.scans.bids import IMAGE
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.readers.cells import is_number
from neurocohort.storage.readers.dicom import is_dicom
from neurocohort.storage.readers.ids import find_id_column, rows_by_id
from neurocohort.storage.readers.tables import Table, open_table

_MOST_INPUTS = 12
_OF_ONE_SUBJECT = re.compile(r"\.[ct]sv$", re.IGNORECASE)
# Other formats are opened too, so that the user hears how to convert them.
_OTHER_IMAGE = re.compile(r"\.(mif|mif\.gz|mih|mnc|gii|par|head|mha|mhd)$", re.IGNORECASE)


def files_in(folder: Path) -> Iterator[str]:
    """Give the images, the tables that may be one subject's, and folders of DICOM, which end in a slash."""
    for parent, folders, names in os.walk(folder):
        is_output = "cohort.zarr" in folders or "runs" in folders
        folders[:] = sorted(name for name in folders if not (is_output or name[0] == "." or name.endswith(".zarr")))
        inner = Path(parent).relative_to(folder)
        names = sorted(name for name in names if name[0] != ".")
        images = [name for name in names if IMAGE.search(name) or _OTHER_IMAGE.search(name)]
        yield from ((inner / name).as_posix() for name in (*images, *filter(_OF_ONE_SUBJECT.search, names)))
        if inner.parts and not images and any(is_dicom(Path(parent, name)) for name in names[:3]):
            yield f"{inner.as_posix()}/"


def plain_layout(folder: Path, files: list[str], people: People, tables: Sequence[Table], kind: str | None) -> Layout:
    """``tables`` are the folder's others, and ``kind`` is that of images whose values do not tell."""
    patterns = path_patterns(folder, people, files)
    candidates, faults = [], Problems()
    for pattern, own in patterns.items():
        if "mask" not in Path(pattern).name.casefold():
            with faults.gather():
                name, entry, remarks = _input_of(folder, pattern, own, kind)
                candidates.append(Candidate(name, entry, list(own), tuple(remarks)))
    candidates.sort(key=_rank)
    rivals = [each.entry["path"] for each in candidates if each.name == candidates[0].name != "ventricle"]
    if len(rivals) > 1:
        question = f"{QUESTION}Which files are to be analysed: {listed(map(json.dumps, rivals))}? Write one as `path`."
        candidates.insert(0, candidates[0]._replace(entry=candidates[0].entry | {"path": GAP}, remarks=(question,)))
    images = [file for file in files if not _OF_ONE_SUBJECT.search(file)]
    candidates += table_candidates(folder, people, tables, faults, may_be_own=not (candidates or images))
    if not candidates:
        faults.raise_any()
        others = listed((f"{table.path.name} (starts with {table.cell(0, table.header[0])})" for table in tables), 3)
        raise InputError(
            f"No file in {folder} goes with half of the ids in {people.table.path.name} ({listed(people.ids, 3)}). "
            f"Its images: {listed(images, 3) or 'none'}. Its other tables: {others or 'none'}. Put each id into one "
            "file's path, or the paths into a column. A table of features needs the same ids, leading zeros included."
        )
    first, *rest = candidates
    remarks = [*(f"Not used: {fault}" for fault in faults.found[:3]), *first.remarks]
    layout = Layout("a folder with a participants table", first.subjects, remarks, {first.name: first.entry})
    if first.entry["kind"] == "table":
        use_freesurfer(layout, candidates)
        _add_columns(layout, folder, people, tables)
    if first.features is not None:
        layout.features = dict(zip(first.subjects, first.features, strict=True))
    for name, entry, *_ in [each for each in rest if each.entry not in layout.inputs.values()][: _MOST_INPUTS - 1]:
        layout.offered[f"{name}{len(layout.offered) + 2}" if name in layout.inputs | layout.offered else name] = entry
    layout.absolute = {pattern for pattern, own in patterns.items() if Path(next(iter(own.values()))).is_absolute()}
    if first.entry["kind"] in ("t1", "t2"):
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": first.name}
    masks = [file for file in images if "/" not in file and "mask" in file.casefold()]
    layout.mask = masks[0] if len(masks) == 1 and first.entry.get("aligned") else None
    return layout


def _rank(candidate: Candidate) -> tuple[object, ...]:
    kind, name = candidate.entry["kind"], Path(candidate.entry["path"]).name
    order = ["dwi", "map", "labels", "t1", "t2", "table"].index(kind)
    # Beside FreeSurfer's labels, its other volumes are the steps on the way to them.
    return name != "aseg.mgz", order, candidate.name != "fa", -len(candidate.subjects), len(name)


def _add_columns(layout: Layout, folder: Path, people: People, tables: Sequence[Table]) -> None:
    """Keep the site, covariates and head size that wide tables of features hold."""
    paths = [folder / entry["path"] for entry in layout.inputs.values() if "feature" not in entry]
    for table in (table for table in tables if table.path in paths):
        id_column = str(find_id_column(table, people.ids, people.id))
        rows = rows_by_id(table, id_column, people.ids)
        for name in {*design_columns(table), *filter(table.has, [layout.head_size or id_column])} - {id_column}:
            layout.columns.setdefault(name, {subject: table.cell(own[0], name) for subject, own in rows.items()})


def _input_of(folder: Path, pattern: str, files: Files, kind: str | None) -> tuple[str, Entry, list[str]]:
    paths = [folder / file.replace("\\", "/") for file in files.values()]
    if paths[0].is_dir():
        return dicom_input(paths[0], pattern)
    if not _OF_ONE_SUBJECT.search(pattern):
        return image_input(paths, pattern, kind)
    table = open_table(paths[0])
    name, keys, _ = next(long_layouts(table, None), ("profiles", {}, []))
    # With nothing but the node to tell rows apart, each other column is a tract. Rows then go by their places.
    is_of_numbers = len(table.header) > 2 and all(is_number(table.cell(0, column)) for column in table.unique_names)
    if is_of_numbers and not is_value(name or "") and len({len(open_table(path).rows) for path in paths}) == 1:
        name, keys = "profiles", {"drop": [f"{node} *" for node in keys.get("feature", ())]}
    return as_name(name or "profiles"), {"kind": "table", "path": pattern, **keys}, []
