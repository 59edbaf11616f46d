"""Finding the inputs in a plain folder, by the ids of its table."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from neurocohort.jobs.cli.init.columns import design_columns
from neurocohort.jobs.cli.init.features import as_its_own_features, long_layouts, table_inputs, use_freesurfer
from neurocohort.jobs.cli.init.layouts import IMAGE, Candidate, Layout
from neurocohort.jobs.cli.init.tables import Found
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.readers.dicom import Role, can_be, choose, convert, is_dicom
from neurocohort.storage.readers.feature_tables import holds_text
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.images import find_image, open_image
from neurocohort.storage.readers.tables import open_table

MOST_FILES = 1_000_000

_MOST_INPUTS = 12
_OF_DICOM: tuple[Role, ...] = "dwi", "t1", "t2"
_PROFILES = re.compile(r"(tractometry|profiles?|roiout).*\.[ct]sv$", re.IGNORECASE)
_VENTRICLES = {"left": [4, 5], "right": [43, 44]}
_BY_TABLE = "{scan_file}"  # for files that no one pattern finds


def plain_layout(folder: Path, people: Found, others: Sequence[Found]) -> Layout:
    layout, ids, files = (
        Layout("a folder with a participants table"),
        list(dict.fromkeys(people.ids)),
        list(islice(_images(folder), MOST_FILES)),
    )
    candidates = []
    for pattern, own in _with_columns(folder, people, _patterns(files, ids)):
        if 2 * len(own) >= len(ids) and "mask" not in Path(next(iter(own.values()))).name.casefold():
            with suppress(InputError):
                candidates.append(_candidate(folder, pattern, own))
    candidates.sort(key=lambda each: each.rank)
    faults = Problems()
    for other in others:
        with faults.gather():
            candidates += table_inputs(folder, other, people)
    if not candidates:
        faults.raise_any()
        candidates += as_its_own_features(folder, people) if not files else ()
    if not candidates:
        tables = listed((f"{each.table.path.name} (ids {listed(dict.fromkeys(each.ids), 3)})" for each in others), 3)
        raise InputError(
            f"No file in {folder} goes with half of the ids in {people.table.path.name} ({listed(ids, 3)}). "
            f"Its images: {listed(files, 3) or 'none'}. Its other tables: {tables or 'none'}. Put each id into its "
            "file's path, or the paths into a column. A table of features needs the same ids, leading zeros included."
        )
    first, *rest = candidates
    layout.remarks += [f"Still to be settled: {fault}" for fault in faults.found[:3]]
    layout.remarks += first.remarks
    layout.inputs[first.name], layout.subjects = first.entry, list(first.files)
    if first.entry["path"] == _BY_TABLE:
        layout.scans = [{"participant_id": name, "scan_file": file} for name, file in first.files.items()]
    if first.entry["kind"] == "table":
        use_freesurfer(layout, candidates)
        for other in others:
            if other.table.path == folder / first.entry["path"] and "feature" not in first.entry:
                layout.design_columns = [name for name in design_columns(other.table) if name != other.id]
    rest = [each for each in rest if each.entry["path"] != _BY_TABLE and each.entry not in layout.inputs.values()]
    for name, entry, *_ in rest[: _MOST_INPUTS - 1]:
        layout.offered[f"{name}{len(layout.offered) + 2}" if name in layout.inputs | layout.offered else name] = entry
    layout.absolute = {
        each.entry["path"] for each in candidates if Path(next(iter(each.files.values()), "")).is_absolute()
    }
    if first.entry["kind"] in ("t1", "t2"):
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": first.name}
    if first.entry.get("aligned"):
        layout.remarks.append("The maps that were looked at share one grid, so they are taken to be aligned already.")
        masks = [file for file in files if "/" not in file and "mask" in file.casefold()]
        layout.mask = masks[0] if len(masks) == 1 else None
    return layout


def _images(folder: Path) -> Iterator[str]:
    """Also give tables of one subject's tract profiles, and folders of DICOM, which end in a slash."""
    for parent, folders, files in os.walk(folder):
        is_output = "cohort.zarr" in folders or "runs" in folders
        folders[:] = sorted(name for name in folders if not (is_output or name[0] == "." or name.endswith(".zarr")))
        inner = Path(parent).relative_to(folder)
        files = sorted(name for name in files if name[0] != ".")
        yield from (
            found := [(inner / name).as_posix() for name in files if IMAGE.search(name) or _PROFILES.search(name)]
        )
        if inner.parts and not found and any(is_dicom(Path(parent, name)) for name in files[:3]):
            yield f"{inner.as_posix()}/"


def _patterns(files: Sequence[str], ids: Sequence[str]) -> list[tuple[str, dict[str, str]]]:
    """Give each pattern that an id makes of a path, with its subjects' files.

    Files of one name in several folders, such as one for each group, or with zeros that the table lost, go together.
    """
    exact = {name.removeprefix("sub-"): name for name in ids} | {name: name for name in ids}
    numbers = Counter(name.lstrip("0") for name in ids if name.isdigit())
    by_number = {name.lstrip("0"): name for name in ids if name.isdigit() and numbers[name.lstrip("0")] == 1}
    found: dict[tuple[str, str], dict[str, str]] = {}
    for file in (each for each in files if not {"{", "}"} & set(each)):
        words = list(re.finditer("[A-Za-z0-9]+", file))
        # The first in the path, as later numbers are those of visits and runs; a whole word before the end of one.
        spans = [file[a.start() : b.end()] for n, a in enumerate(words) for b in words[n : n + 6][::-1]]
        ends = [digits for word in words for digits in re.findall(r"(?<=[A-Za-z])\d+$", word[0])]
        for text in [*spans, *ends]:
            if subject := exact.get(text) or (text.isdigit() and by_number.get(text.lstrip("0"))):
                # The folders of a subject's series are named by the scanner, and dcm2niix searches them all.
                file = file[: file.index("/", file.index(text))] if file.endswith("/") else file
                before = "(?<![A-Za-z0-9])" if text in spans else r"(?<!\d)"
                pattern = re.sub(rf"{before}{re.escape(text)}(?![A-Za-z0-9])", "{id}", file)
                found.setdefault((re.sub(r"\.nii$", ".nii.gz", pattern), "" if text in exact else "zeros"), {})[
                    subject
                ] = file
                break
    by_name: dict[str, list[dict[str, str]]] = {}
    for (pattern, _), own in found.items():
        by_name.setdefault(pattern.rpartition("/")[2], []).append(own)
    merged = [{name: file for own in parts for name, file in own.items()} for parts in by_name.values()]
    whole = [own for own, parts in zip(merged, by_name.values(), strict=True) if len(own) == sum(map(len, parts))]
    direct = [(pattern, own) for (pattern, lost), own in found.items() if not lost]
    return [*direct, *((_BY_TABLE, own) for own in whole if all(own != each for _, each in direct))]


def _with_columns(
    folder: Path, people: Found, found: list[tuple[str, dict[str, str]]]
) -> list[tuple[str, dict[str, str]]]:
    """A column of paths goes before any pattern that finds the same files."""
    table = people.table
    for column in table.unique_names:
        cells = {name: cell for name, cell in zip(people.ids, table.column(column), strict=True) if IMAGE.search(cell)}
        if cells and find_image(folder / next(iter(cells.values())).replace("\\", "/")):
            paths = {folder / cell for cell in cells.values()}
            found = [
                (f"{{{column}}}", cells),
                *(each for each in found if not {folder / f for f in each[1].values()} <= paths),
            ]
    return found


def _candidate(folder: Path, pattern: str, files: dict[str, str]) -> Candidate:
    if not (first := folder / next(iter(files.values()))).is_dir():
        return Candidate(*_guess_input(folder, pattern, list(files.values())), files)
    with TemporaryDirectory(prefix="neurocohort-dicom-") as scratch:
        found, faults = convert(first, Path(scratch)), Problems()
    if not (kind := next((kind for kind in _OF_DICOM if any(can_be(each, kind) for each in found.series)), None)):
        raise InputError(f"{first} holds no diffusion scan, T1 or T2.")
    with faults.gather("Still to be settled: "):
        choose(found, kind, None, [], [])
    return Candidate(kind, {"kind": kind, "path": pattern}, files, tuple(faults.found))


def _guess_input(folder: Path, pattern: str, files: list[str]) -> tuple[str, dict[str, Any]]:
    if _PROFILES.search((first := folder / files[0]).name):
        table = open_table(first)
        name, keys = next(long_layouts(table, None), ("profiles", {}))
        # With nothing but the node to tell rows apart, each other column is a tract.
        is_wide = len(table.header) > 2 and not any(holds_text(table, column) for column in table.header)
        if is_wide and len(nodes := keys.get("feature", [])) == 1:
            name, keys = "profiles", {"drop": [f"{nodes[0]} *"]}
        return name, {"kind": "table", "path": pattern, **keys}
    images = [open_image(folder / file.replace("\\", "/")) for file in files[:: 1 + len(files) // 8]]
    words = set.intersection(*(set(re.findall("[a-z][a-z0-9]*", stem_of(each.path).casefold())) for each in images))
    entry = {"path": pattern}
    if images[0].volumes > 1:
        if not (count_volumes(images[0].path) or images[0].fields):
            raise InputError("It is a series without gradients.")
        return "dwi", {"kind": "dwi", **entry}
    if {"aseg", "seg", "labels", "dseg", "synthseg"} & words:
        return "ventricle", {"kind": "labels", **entry, **_VENTRICLES}
    if kind := next((kind for kind in ("t1", "t2") if {kind, f"{kind}w"} & words), None):
        return kind, {"kind": kind, **entry}
    # FreeSurfer puts every head on one grid, without aligning it.
    is_aligned = (
        len(images) > 1 and images[0].path.suffix != ".mgz" and all(each.grid.equals(images[0].grid) for each in images)
    )
    name = next((word for word in ("fa", "md", "rd", "ad", "gm", "wm") if word in words), "image")
    return name, {"kind": "map", **entry, "aligned": is_aligned}
