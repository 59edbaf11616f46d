"""The scans of a BIDS study, or of QSIPrep's output: one for each session."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from neurocohort.jobs.config.inputs import numbered
from neurocohort.jobs.validation.scans.bids_session import BidsFile, one_scan
from neurocohort.jobs.validation.scans.listing import Scans, Session
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import names_in
from neurocohort.storage.readers.bids import parse_name
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.images import find_image

IMAGE = re.compile(r"\.(nii|nii\.gz|mgz|mgh|hdr|nrrd|nhdr)$", re.IGNORECASE)

_SUFFIXES = {"dwi": ("dwi",), "anat": ("T1w", "T2w"), "fmap": ("epi",)}

Files = dict[Session, list[BidsFile]]


def bids_scans(folder: Path) -> dict[str, Scans]:
    """Give the scans of each kind that the folder has: `dwi`, `t1` and `t2`, in that order."""
    by_suffix: dict[str, Files] = {suffix: {} for suffixes in _SUFFIXES.values() for suffix in suffixes}
    parts: dict[Session, str] = {}
    for suffix, session, file in _images(folder):
        if file.entities.get("part", "mag") == "mag":
            by_suffix[suffix].setdefault(session, []).append(file)
        elif suffix == "dwi":
            parts[session] = file.path.name
    parts = {session: name for session, name in parts.items() if session not in by_suffix["dwi"]}
    if parts and not by_suffix["dwi"]:
        lacking = listed(parts.values(), 3)
        raise InputError(f"{folder} has no magnitude image for {lacking}. Compute it, and save it as `part-mag`.")
    kinds = {"dwi": _diffusion_scans(folder, by_suffix["dwi"], by_suffix["epi"])}
    kinds["dwi"].unused["Left out for having no magnitude image"] = parts
    for kind in ("t1", "t2"):
        sessions = _where(by_suffix[f"{kind.upper()}w"], None)
        first = {session: {"path": files[0].name} for session, files in sessions.items()}
        others = {session: files[1].path.name for session, files in sessions.items() if files[1:]}
        kinds[kind] = Scans("a BIDS study", kind, first, {"Left out, as their session has an earlier one": others})
    return {kind: scans for kind, scans in kinds.items() if scans.files}


def _diffusion_scans(folder: Path, images: Files, field_maps: Files) -> Scans:
    preprocessed = _where(images, "preproc")
    scans = Scans("the output of QSIPrep" if preprocessed else "a BIDS study", "dwi", {}, {})
    for session, files in (preprocessed or _where(images, None)).items():
        forward, reverse = one_scan(files, field_maps.get(session, []))
        roles = {"path": forward, "reverse": reverse}
        if scan := {numbered(key, n): file.name for key, used in roles.items() for n, file in enumerate(used)}:
            scans.files[session] = scan
        why = "as no part of their session's largest scan" if scan else "for having too few volumes for a tensor"
        if unused := [file.path.name for file in files if file.name not in scan.values()]:
            scans.unused.setdefault(f"Left out {why}", {})[session] = listed(unused, 3)
        if scan and session in field_maps and not (reverse or preprocessed):
            why = "Not known to be the opposite of a scan, and so no `reverse`"
            scans.unused.setdefault(why, {})[session] = field_maps[session][0].path.name
    masks = [scan["path"].replace("_desc-preproc_dwi", "_desc-brain_mask") for scan in scans.files.values()]
    if preprocessed and all(find_image(folder / mask) for mask in masks):
        for scan, mask in zip(scans.files.values(), masks, strict=True):
            scan["mask"] = mask
    return scans


def _images(root: Path) -> Iterator[tuple[str, Session, BidsFile]]:
    """Give each image once. A gradient table stands for its image, which may not have been fetched yet."""
    for subject in (name for name in names_in(root) if name.startswith("sub-")):
        inner = names_in(root / subject)
        for visit in ["", *(name for name in inner if name.startswith("ses-"))]:
            for kind in _SUFFIXES.keys() & set(names_in(root / subject / visit) if visit else inner):
                place = "/".join(filter(None, (subject, visit, kind)))
                names = sorted(os.listdir(root / place), key=_by_numbers) if (root / place).is_dir() else []  # noqa: PTH208
                images = {stem_of(Path(name)): name for name in names if IMAGE.search(name)}
                absent = [name.removesuffix("bval") + "nii.gz" for name in names if name.endswith("_dwi.bval")]
                for name in images.values() or absent:
                    parsed = parse_name(name)
                    if parsed and parsed.suffix in _SUFFIXES[kind]:
                        yield parsed.suffix, Session(subject, visit), BidsFile(root, f"{place}/{name}", parsed.entities)


def _by_numbers(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _where(files: Files, description: str | None) -> Files:
    kept = {each: [file for file in own if file.entities.get("desc") == description] for each, own in files.items()}
    return {session: own for session, own in kept.items() if own}
