"""Telling how a folder's scans are laid out: BIDS, QSIPrep, TBSS or by the ids of a table."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from neurocohort.jobs.starter.columns import Found
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.gradients import count_volumes, stem_of
from neurocohort.storage.images import find_image, open_image
from neurocohort.storage.tables import fold, is_missing, is_number

MOST_FILES = 1_000_000

_IMAGE = re.compile(r"\.(nii|nii\.gz|mgz|mgh|hdr|nrrd|nhdr)$", re.IGNORECASE)
_FEWEST_VOLUMES, _MOST_INPUTS = 7, 6
_VENTRICLES = {"left": [4, 5], "right": [43, 44]}


@dataclass
class Layout:
    """Paths are relative to the folder. With ``scans``, a table with a row for each has to be written."""

    name: str
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    offered: dict[str, dict[str, Any]] = field(default_factory=dict)  # found as well, but not used unasked
    subjects: list[str] | None = None  # those who have the inputs
    scans: list[dict[str, str]] = field(default_factory=list)  # participant_id, person, and more
    mask: str | None = None
    remarks: list[str] = field(default_factory=list)


def find_layout(folder: Path, people: Found | None, others: Sequence[Found]) -> Layout:
    layout = _tbss(folder) or _bids(folder)
    if layout is None and people is None:
        raise InputError(
            f"{folder} holds no BIDS, QSIPrep or TBSS study, and no table with a column such as `participant_id`. "
            "Give a table with --table, and its id column with --id."
        )
    if layout is None and people is not None:
        layout = _plain(folder, people, others)
    assert layout is not None
    return layout


def _tbss(folder: Path) -> Layout | None:
    if not (stack := find_image(folder / "stats/all_FA_skeletonised.nii.gz")):
        return None
    names = [stem_of(file).removesuffix("_FA") for file in sorted(folder.glob("FA/*_FA.nii*"))]
    if len(names) != (volumes := open_image(stack).volumes):
        raise InputError(
            f"{stack} has {volumes} volumes, but {folder / 'FA'} has {len(names)} subjects to name them by."
        )
    layout = Layout("the output of TBSS")
    for file in sorted(stack.parent.glob("all_*_skeletonised.nii*"), key=lambda file: (file != stack, file)):
        entry = {"kind": "map", "path": f"stats/{file.name}", "volume": "volume", "aligned": True}
        (layout.offered if layout.inputs else layout.inputs)[_as_name(file.name.split("_")[1])] = entry
    layout.scans = [{"participant_id": name, "person": name, "volume": str(row)} for row, name in enumerate(names)]
    layout.mask = f"stats/{mask.name}" if (mask := find_image(folder / "stats/mean_FA_skeleton_mask.nii.gz")) else None
    layout.remarks.append("The volumes are taken to be in the order of the file names in FA/, as TBSS merges them.")
    return layout


def _bids_files(folder: Path, kind: str, ending: str) -> list[str]:
    """Give each image once. A gradient table stands for its image, which may not have been fetched yet."""
    found: dict[str, str] = {}
    for file in sorted(
        file for depth in ("", "ses-*/") for file in folder.glob(f"sub-*/{depth}{kind}/sub-*{ending}.*")
    ):
        stem = (file.parent / stem_of(file).removesuffix(".bval")).relative_to(folder).as_posix()
        if _IMAGE.search(file.name) or file.suffix == ".bval":
            found[stem] = file.relative_to(folder).as_posix().replace(".bval", ".nii.gz")
    return list(found.values())


def _bids(folder: Path) -> Layout | None:
    prepared, raw = _bids_files(folder, "dwi", "_desc-preproc_dwi"), _bids_files(folder, "dwi", "_dwi")
    layout = Layout("the output of QSIPrep" if prepared else "a BIDS study")
    anatomy = {kind: _bids_files(folder, "anat", f"_{kind.upper()}w") for kind in ("t1", "t2")}
    kind, files = next(((k, files) for k, files in {"dwi": prepared or raw, **anatomy}.items() if files), ("", []))
    if short := [f for f in files if (count_volumes(folder / f) or _FEWEST_VOLUMES) < _FEWEST_VOLUMES]:
        layout.remarks.append(
            f"Left out for having too few volumes for a tensor: {listed(map(os.path.basename, short), 3)}."
        )
    if not (files := [file for file in files if file not in short]):
        return None
    layout.subjects = [file.split("/")[0] for file in files]
    patterns = {_with_id(file, subject) for file, subject in zip(files, layout.subjects, strict=True)}
    entry = layout.inputs[kind] = {"kind": kind, "path": "{path}"}
    masks = [file.replace("_desc-preproc_dwi", "_desc-brain_mask") for file in files]
    has_masks = bool(prepared) and all(find_image(folder / mask) for mask in masks)
    if len(patterns) == 1:
        entry["path"] = patterns.pop()
        entry |= {"mask": _with_id(masks[0], layout.subjects[0])} if has_masks else {}
        for other, paths in anatomy.items() if not prepared else ():
            if other != kind and len(found := {_with_id(file, file.split("/")[0]) for file in paths}) == 1:
                layout.offered[other] = {"kind": other, "path": found.pop()}
    else:
        entry |= {"mask": "{mask}"} if has_masks else {}
        for file, mask, subject in zip(files, masks, layout.subjects, strict=True):
            name = re.sub(r"(_space-[^_]+)?(_desc-preproc)?_(dwi|T[12]w)$", "", stem_of(Path(file)))
            session = next((part for part in file.split("/") if part.startswith("ses-")), "n/a")
            layout.scans.append({"participant_id": name, "person": subject, "session": session, "path": file})
            layout.scans[-1] |= {"mask": mask} if has_masks else {}
    if kind != "dwi":
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": kind}
    return layout


def _with_id(path: str, subject: str) -> str:
    return re.sub(rf"(?<![A-Za-z0-9]){re.escape(subject)}(?![A-Za-z0-9])", "{id}", path)


def _images(folder: Path) -> Iterator[str]:
    for parent, folders, files in os.walk(folder):
        is_output = "cohort.zarr" in folders or "runs" in folders
        folders[:] = sorted(
            name for name in folders if not (is_output or name.startswith(".") or name.endswith(".zarr"))
        )
        inner = Path(parent).relative_to(folder)
        yield from ((inner / name).as_posix() for name in sorted(files) if _IMAGE.search(name) and name[0] != ".")


def _patterns(files: Sequence[str], ids: Sequence[str]) -> dict[str, dict[str, str]]:
    """Give each pattern that an id makes of a path, with its subjects' files."""
    spellings = {name.removeprefix("sub-"): name for name in ids} | {name: name for name in ids}
    found: dict[str, dict[str, str]] = {}
    for file in (each for each in files if not {"{", "}"} & set(each)):
        words = list(re.finditer("[A-Za-z0-9]+", file))
        spans = {file[a.start() : b.end()] for n, a in enumerate(words) for b in words[n : n + 6]}
        spans |= {digits for word in words for digits in re.findall(r"\d+$", word[0])}
        if spelled := max(spans & spellings.keys(), key=lambda each: (len(each), each), default=None):
            pattern = (
                _with_id(file, spelled)
                if _with_id(file, spelled) != file
                else re.sub(rf"(?<!\d){spelled}(?![A-Za-z0-9])", "{id}", file)
            )
            found.setdefault(re.sub(r"\.nii$", ".nii.gz", pattern), {})[spellings[spelled]] = file
    return found


def _plain(folder: Path, people: Found, others: Sequence[Found]) -> Layout:
    layout, table, ids = Layout("a folder with a table"), people.table, people.ids
    found = _patterns(files := list(islice(_images(folder), MOST_FILES)), ids)
    for column in (name for name in table.header if table.header.count(name) == 1):
        cells = {name: cell for name, cell in zip(ids, table.column(column), strict=True) if _IMAGE.search(cell)}
        if cells and find_image(folder / next(iter(cells.values())).replace("\\", "/")):
            found = {f"{{{column}}}": cells} | {
                key: own for key, own in found.items() if not set(own.values()) <= set(cells.values())
            }
    candidates = []
    for pattern, own in found.items():
        if 2 * len(own) >= len(ids) and not re.search("mask", pattern, re.IGNORECASE):
            with suppress(InputError):
                candidates.append((*_guess_input(folder, pattern, list(own.values())), list(own)))
    order = ["dwi", "map", "labels", "t1", "t2"]
    candidates.sort(key=lambda each: (order.index(each[1]["kind"]), each[0] != "fa", -len(each[2])))
    candidates += [each for other in others for each in _table_input(folder, other, ids)]
    if not candidates:
        raise InputError(
            f"No file in {folder} goes with half of the ids in {table.path.name} ({listed(ids, 3)}). "
            f"Its images: {listed(files, 3) or 'none'}. Put each id into its file's path, or the paths into a column."
        )
    for name, entry, subjects in candidates[:_MOST_INPUTS]:
        name += str(len(layout.offered) + 2) * (name in layout.inputs | layout.offered)
        (layout.offered if layout.inputs else layout.inputs)[name] = entry
        layout.subjects = layout.subjects or subjects
    if (first := next(iter(layout.inputs.values())))["kind"] in ("t1", "t2"):
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": next(iter(layout.inputs))}
    if first.get("aligned"):
        layout.remarks.append("The maps that were looked at share one grid, so they are taken to be aligned already.")
        masks = [file for file in files if "/" not in file and "mask" in file.casefold()]
        layout.mask = masks[0] if len(masks) == 1 else None
    return layout


def _guess_input(folder: Path, pattern: str, files: list[str]) -> tuple[str, dict[str, Any]]:
    images = [open_image(folder / file.replace("\\", "/")) for file in files[:: 1 + len(files) // 8]]
    shared = Counter(
        word for image in images for word in set(re.findall("[a-z][a-z0-9]*", stem_of(image.path).casefold()))
    )
    words, entry = [word for word, count in shared.items() if count == len(images)], {"path": pattern}
    if images[0].volumes > 1:
        if not (count_volumes(images[0].path) or images[0].fields):
            raise InputError("It is a series without gradients.")
        return "dwi", {"kind": "dwi", **entry}
    if {"aseg", "seg", "labels", "dseg", "synthseg"} & set(words):
        return "ventricle", {"kind": "labels", **entry, **_VENTRICLES}
    if kind := next((kind for kind in ("t1", "t2") if {kind, f"{kind}w"} & set(words)), None):
        return kind, {"kind": kind, **entry}
    is_aligned = len(images) > 1 and all(image.grid.equals(images[0].grid) for image in images)
    name = next((word for word in ("fa", "md", "rd", "ad", "gm", "wm") if word in words), "image")
    return name, {"kind": "map", **entry, "aligned": is_aligned}


def _table_input(folder: Path, other: Found, ids: Sequence[str]) -> Iterator[tuple[str, dict[str, Any], list[str]]]:
    table, own = other.table, set(other.ids)
    cells = [cell for row in table.rows[:20] for n, cell in enumerate(row) if n != table.position(other.id)]
    kind = "landmarks" if {"landmark", "x", "y"} <= set(map(fold, table.header)) else "table"
    if 2 * len(own & set(ids)) >= len(ids) and (
        kind == "landmarks" or all(is_number(c) or is_missing(c) for c in cells)
    ):
        yield _as_name(table.path.stem), {"kind": kind, "path": table.path.relative_to(folder).as_posix()}, list(own)


def _as_name(text: str) -> str:
    return re.sub("[^a-z0-9]+", "_", text.casefold()).strip("_")[:40] or "input"
