"""What is known of how a folder's scans are laid out, and the layout of TBSS."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.images import find_image, open_image

IMAGE = re.compile(r"\.(nii|nii\.gz|mgz|mgh|hdr|nrrd|nhdr)$", re.IGNORECASE)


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
    measures: dict[str, list[str]] = field(default_factory=dict)  # of FreeSurfer: the inputs that hold each
    design_columns: list[str] = field(default_factory=list)  # a site, person or covariate in a table of features
    head_size: str | None = None  # its column of the intracranial volume
    of_head_size: list[str] = field(default_factory=list)  # the measures that are adjusted for that


class Candidate(NamedTuple):
    name: str
    entry: dict[str, Any]
    files: dict[str, str]  # by subject
    remarks: tuple[str, ...] = ()

    @property
    def rank(self) -> tuple[object, ...]:
        file = Path(next(iter(self.files.values())))
        # Beside FreeSurfer's labels, its other volumes are the steps on the way to them.
        order = ["dwi", "aseg", "map", "labels", "t1", "t2", "table"].index(
            "aseg" if stem_of(file) == "aseg" else self.entry["kind"]
        )
        return order, self.name != "fa", -len(self.files), len(file.name)


def tbss_layout(folder: Path) -> Layout | None:
    if not (stack := find_image(folder / "stats/all_FA_skeletonised.nii.gz")):
        return None
    # As FSL's imglob sorts them: as text, with capitals first. Paths sort without regard to case on Windows.
    names = [stem.removesuffix("_FA") for stem in sorted(map(stem_of, folder.glob("FA/*_FA.nii*")))]
    if len(names) != (volumes := open_image(stack, by_volume=True).volumes):
        raise InputError(
            f"{stack} has {volumes} volumes, but {folder / 'FA'} has {len(names)} subjects to name them by."
        )
    layout = Layout("the output of TBSS")
    for file in sorted(stack.parent.glob("all_*_skeletonised.nii*"), key=lambda file: (file != stack, file.name)):
        entry = {"kind": "map", "path": f"stats/{file.name}", "volume": "volume", "first_volume": 0, "aligned": True}
        (layout.offered if layout.inputs else layout.inputs)[file.name.split("_")[1].casefold()] = entry
    layout.scans = [{"participant_id": name, "person": name, "volume": str(row)} for row, name in enumerate(names)]
    layout.mask = f"stats/{mask.name}" if (mask := find_image(folder / "stats/mean_FA_skeleton_mask.nii.gz")) else None
    layout.remarks.append("The volumes are taken to be in the order of the file names in FA/, as TBSS merges them.")
    return layout
