"""What is known of a folder's inputs, and those of a BIDS, QSIPrep or TBSS folder."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurocohort.jobs.config.inputs import numbered
from neurocohort.jobs.validation.scans.listing import TBSS_STACK, Scans
from neurocohort.storage.readers.images import find_image

Entry = dict[str, Any]  # an input's keys


@dataclass
class Layout:
    """Paths are relative to the folder."""

    name: str
    subjects: list[str]  # those who have the inputs
    remarks: list[str]
    inputs: dict[str, Entry] = field(default_factory=dict)
    offered: dict[str, Entry] = field(default_factory=dict)  # found as well, but not used unasked
    scans: Scans | None = None  # if no pattern finds them, so that the study needs the key `scans`
    mask: str | None = None
    absolute: set[str] = field(default_factory=set)  # patterns that a column fills with whole paths
    features: dict[str, np.ndarray] = field(default_factory=dict)  # each subject's, of a table
    columns: dict[str, dict[str, str]] = field(default_factory=dict)  # a site or covariate in such a table, by id
    measures: dict[str, list[str]] = field(default_factory=dict)  # of FreeSurfer: the inputs that hold each
    head_size: str | None = None  # its column of the intracranial volume


class Candidate(NamedTuple):
    name: str
    entry: Entry
    subjects: list[str]
    remarks: tuple[str, ...] = ()
    features: np.ndarray | None = None  # (subject, feature)


def layout_of_scans(folder: Path, scans: Scans, other_kinds: list[Scans]) -> Layout:
    layout = Layout(scans.layout, [session.subject for session in scans.files], scans.remarks())
    patterns = _patterns(scans) if scans.kind != "map" else None
    if not patterns:
        layout.scans, layout.subjects = scans, [session.id for session in scans.files]
    if scans.kind == "map":
        _add_tbss_stacks(layout, folder)
        return layout
    columns = {key: f"{{{key}}}" for files in scans.files.values() for key in files}
    layout.inputs[scans.kind] = _entry(scans.kind, patterns or columns)
    if scans.kind != "dwi":
        layout.inputs["ventricle"] = {"kind": "ventricles", "scan": scans.kind}
    for other in other_kinds if patterns else ():
        if other_patterns := _patterns(other):
            layout.offered[other.kind] = _entry(other.kind, other_patterns)
    for key, text in (("path2", "have several files, taken as one acquisition"), ("reverse", "have a `reverse`")):
        if examples := [Path(files[key]).name for files in scans.files.values() if key in files]:
            layout.remarks.append(f"{len(examples)} of {len(scans.files)} scans {text}, such as {examples[0]}.")
    return layout


def _add_tbss_stacks(layout: Layout, folder: Path) -> None:
    stacks = folder.glob("stats/all_*_skeletonised.nii*")
    for file in sorted(stacks, key=lambda file: (file != find_image(folder / TBSS_STACK), file.name)):
        entry = {"kind": "map", "path": f"stats/{file.name}", "volume": "volume", "first_volume": 0, "aligned": True}
        (layout.offered if layout.inputs else layout.inputs)[file.name.split("_")[1].casefold()] = entry
    if mask := find_image(folder / "stats/mean_FA_skeleton_mask.nii.gz"):
        layout.mask = f"stats/{mask.name}"
    layout.remarks.append("The volumes are taken to be in the order of the file names in FA/, as TBSS merges them.")


def _patterns(scans: Scans) -> dict[str, str] | None:
    """Give what finds everyone's files by their id alone, if anything does."""
    first, *others = [
        {key: "{id}" + name.removeprefix(subject).replace(f"/{subject}_", "/{id}_") for key, name in files.items()}
        for (subject, _), files in scans.files.items()
    ]
    return first if all(other == first for other in others) else None


def _entry(kind: str, patterns: dict[str, str]) -> Entry:
    entry: Entry = {"kind": kind}
    for key in ("path", "reverse", "mask"):
        if own := [patterns[name] for number in range(len(patterns)) if (name := numbered(key, number)) in patterns]:
            entry[key] = own if len(own) > 1 else own[0]
    return entry
