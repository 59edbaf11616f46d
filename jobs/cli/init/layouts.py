"""Telling how a folder's scans are laid out: as BIDS, or as the output of QSIPrep or TBSS."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradients import count_volumes, stem_of
from neurocohort.storage.readers.images import find_image, open_image

IMAGE = re.compile(r"\.(nii|nii\.gz|mgz|mgh|hdr|nrrd|nhdr)$", re.IGNORECASE)
_FEWEST_VOLUMES = 7


@dataclass
class Layout:
    """Paths are relative to the folder. With ``scans``, a table with a row for each has to be written."""

    name: str
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    offered: dict[str, dict[str, Any]] = field(default_factory=dict)  # found as well, but not used unasked
    subjects: list[str] | None = None  # those who have the inputs
    scans: list[dict[str, str]] = field(default_factory=list)  # participant_id, person, and more
    mask: str | None = None
    absolute: set[str] = field(default_factory=set)  # patterns that a column fills with whole paths
    remarks: list[str] = field(default_factory=list)


def standard_layout(folder: Path) -> Layout | None:
    return _tbss(folder) or _bids(folder)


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
        (layout.offered if layout.inputs else layout.inputs)[file.name.split("_")[1].casefold()] = entry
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
        if IMAGE.search(file.name) or file.suffix == ".bval":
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
    if kind == "dwi":
        entry |= _inherited(folder, folder / files[0])
    else:
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": kind}
    return layout


def _inherited(folder: Path, scan: Path) -> dict[str, str]:
    """Give what BIDS lets a study state once, at its top."""
    found = {key: f"dwi.{key}" for key in ("bval", "bvec") if (folder / f"dwi.{key}").is_file()}
    found = {key: name for key, name in found.items() if not scan.with_name(f"{stem_of(scan)}.{key}").exists()}
    with suppress(OSError, ValueError, TypeError, KeyError, IndexError):
        axis = json.loads((folder / "dwi.json").read_bytes())["PhaseEncodingDirection"][0]
        if axis in "ijk" and not scan.with_name(f"{stem_of(scan)}.json").exists():
            found["phase_encoding"] = axis
    return found


def _with_id(path: str, subject: str) -> str:
    return re.sub(rf"(?<![A-Za-z0-9]){re.escape(subject)}(?![A-Za-z0-9])", "{id}", path)
