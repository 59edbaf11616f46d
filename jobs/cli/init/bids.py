"""The inputs of a BIDS study, or of QSIPrep's output: one scan for each session."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neurocohort.jobs.cli.init.bids_scans import BidsFile, one_scan
from neurocohort.jobs.cli.init.layouts import IMAGE, Layout
from neurocohort.jobs.config.inputs import numbered
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import names_in
from neurocohort.storage.readers.bids import parse_name
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.images import find_image

_WANTED = {"dwi": ("dwi",), "anat": ("T1w", "T2w"), "fmap": ("epi",)}

Session = tuple[str, str]  # the names of its folders; the second may be empty
Files = dict[Session, list[BidsFile]]
Scan = dict[str, str]  # its files, by the keys of an input: path, path2, reverse


def bids_layout(folder: Path) -> Layout | None:
    found: dict[str, Files] = {suffix: {} for suffixes in _WANTED.values() for suffix in suffixes}
    parts: dict[Session, str] = {}
    for suffix, session, file in _images(folder):
        if file.entities.get("part", "mag") == "mag":
            found[suffix].setdefault(session, []).append(file)
        elif suffix == "dwi":
            parts[session] = file.path.name
    lacking = listed((name for session, name in parts.items() if session not in found["dwi"]), 3)
    if lacking and not found["dwi"]:
        raise InputError(f"{folder} has no magnitude image for {lacking}. Compute it, and save it as `part-mag`.")
    prepared = _where(found["dwi"], "preproc")
    layout = Layout("the output of QSIPrep" if prepared else "a BIDS study")
    layout.remarks += [f"Left out for having no magnitude image: {lacking}."] if lacking else []
    anatomy = {kind: _where(found[f"{kind.upper()}w"], None) for kind in ("t1", "t2")}
    kind, sessions = next(
        ((kind, files) for kind, files in {"dwi": prepared or _where(found["dwi"], None), **anatomy}.items() if files),
        ("", {}),
    )
    scans = {
        session: _scan(*(one_scan(files, found["epi"].get(session, [])) if kind == "dwi" else (files[:1], [])))
        for session, files in sessions.items()
    }
    _remark(layout, sessions, scans)
    unused = [
        files[0].path.name for each, files in found["epi"].items() if "reverse" not in scans.get(each, {"reverse": ""})
    ]
    if unused and kind == "dwi" and not prepared:
        layout.remarks.append(f"Not known to be the opposite of a scan, and so no `reverse`: {listed(unused, 3)}.")
    if not (scans := {session: scan for session, scan in scans.items() if scan}):
        return None
    masks = {each: scan["path"].replace("_desc-preproc_dwi", "_desc-brain_mask") for each, scan in scans.items()}
    if prepared and all(find_image(folder / mask) for mask in masks.values()):
        scans = {session: scan | {"mask": masks[session]} for session, scan in scans.items()}
    layout.subjects = [subject for subject, _ in scans]
    if patterns := _patterns(scans):
        for other, files in anatomy.items() if not prepared else ():
            if other != kind and (own := _patterns({each: _scan(own[:1], []) for each, own in files.items()})):
                layout.offered[other] = _entry(other, own)
    else:
        patterns = {key: f"{{{key}}}" for scan in scans.values() for key in scan}
        layout.scans = [
            {"participant_id": "_".join(filter(None, each)), "person": each[0], "session": each[1] or "n/a", **scan}
            for each, scan in scans.items()
        ]
    layout.inputs[kind] = _entry(kind, patterns)
    if kind != "dwi":
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": kind}
    return layout


def _images(root: Path) -> Iterator[tuple[str, Session, BidsFile]]:
    """Give each image once. A gradient table stands for its image, which may not have been fetched yet."""
    for subject in (name for name in names_in(root) if name.startswith("sub-")):
        inner = names_in(root / subject)
        for session in ["", *(name for name in inner if name.startswith("ses-"))]:
            for kind in _WANTED.keys() & set(names_in(root / subject / session) if session else inner):
                place = "/".join(filter(None, (subject, session, kind)))
                names = sorted(os.listdir(root / place), key=_by_numbers) if (root / place).is_dir() else []  # noqa: PTH208
                images = {stem_of(Path(name)): name for name in names if IMAGE.search(name)}
                absent = [name.removesuffix("bval") + "nii.gz" for name in names if name.endswith("_dwi.bval")]
                for name in images.values() or absent:
                    parsed = parse_name(name)
                    if parsed and parsed.suffix in _WANTED[kind]:
                        yield parsed.suffix, (subject, session), BidsFile(root, f"{place}/{name}", parsed.entities)


def _by_numbers(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _where(files: Files, description: str | None) -> Files:
    kept = {each: [file for file in own if file.entities.get("desc") == description] for each, own in files.items()}
    return {session: own for session, own in kept.items() if own}


def _scan(forward: list[BidsFile], reverse: list[BidsFile]) -> Scan:
    named = {"path": forward, "reverse": reverse}
    return {numbered(key, number): file.name for key, files in named.items() for number, file in enumerate(files)}


def _remark(layout: Layout, sessions: Files, scans: dict[Session, Scan]) -> None:
    unused = {
        each: [f.path.name for f in sessions[each] if f.name not in scan.values()] for each, scan in scans.items()
    }
    for text, names in {
        "Left out for having too few volumes for a tensor": [
            n for each in scans if not scans[each] for n in unused[each]
        ],
        "Left out, as no part of their session's largest scan": [
            n for each in scans if scans[each] for n in unused[each]
        ],
    }.items():
        if names:
            layout.remarks.append(f"{text}: {listed(names, 3)}.")
    for key, text in (("path2", "have several files, taken as one acquisition"), ("reverse", "have a `reverse`")):
        if examples := [Path(scan[key]).name for scan in scans.values() if key in scan]:
            layout.remarks.append(f"{len(examples)} of {len(scans)} scans {text}, such as {examples[0]}.")


def _patterns(scans: dict[Session, Scan]) -> Scan | None:
    """Give what finds everyone's files by their id alone, if anything does."""
    each = [
        {key: "{id}" + name.removeprefix(subject).replace(f"/{subject}_", "/{id}_") for key, name in scan.items()}
        for (subject, _), scan in scans.items()
    ]
    return each[0] if each and all(other == each[0] for other in each) else None


def _entry(kind: str, patterns: Scan) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": kind}
    for key in ("path", "reverse", "mask"):
        if own := [patterns[name] for number in range(len(patterns)) if (name := numbered(key, number)) in patterns]:
            entry[key] = own if len(own) > 1 else own[0]
    return entry
