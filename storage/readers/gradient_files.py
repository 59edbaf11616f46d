"""Which files hold a scan's gradients: those beside it, those that it inherits in a BIDS tree, or MRtrix's."""

import os
import re
from contextlib import suppress
from pathlib import Path

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.bids import applicable, read_json, root_of


def stem_of(image: Path) -> str:
    return re.sub(r"\.(nii|img|hdr|mgh|mgz|nrrd|nhdr)(\.gz)?$", "", image.name, flags=re.IGNORECASE)


def found_for(image: Path, kind: str) -> Path | None:
    beside = map(image.with_name, (f"{stem_of(image)}.{kind}", f"{stem_of(image)}.{kind}s", f"{kind}s"))
    return next(filter(Path.is_file, beside), None) or next(reversed(applicable(image, f".{kind}")), None)


def nearest_for(image: Path, kind: str, given: Path | None, notes: list[Note]) -> Path:
    """A file that is ``given`` goes first, unless it is one at the top of a BIDS tree that a nearer one overrides."""
    if given is None:
        if found := found_for(image, kind):
            return found
        absent = image.with_name(f"{stem_of(image)}.{kind}")
        raise InputError(
            f"{absent} does not exist. If it lies elsewhere, give its path as `{kind}`. `bvec` also takes a .b file."
        )
    *overridden, nearest = applicable(image, f".{kind}") or [given]
    if Path(os.path.normpath(given.absolute())) not in overridden:
        return given
    notes.append(Note(str(image), f"a nearer {kind} file overrides {given.name}, as BIDS says.", "nearer-gradients"))
    return nearest


def mrtrix_beside(image: Path) -> Path | None:
    return next(filter(Path.is_file, map(image.with_name, (f"{stem_of(image)}.b", "grad.b", "encoding.b"))), None)


def left_by_eddy(image: Path, kind: str) -> Path | None:
    """Find a file such as eddy's `rotated_bvecs`. Their names keep any ending that its `--out` was given."""
    outputs = (image.with_name(stem_of(image) + ending) for ending in ("", ".nii.gz", ".nii"))
    files = (Path(f"{output}.eddy_{kind}") for output in outputs if output == image or not output.is_file())
    return next(filter(Path.is_file, files), None)


def is_of_qsiprep(image: Path) -> bool:
    """Other programs name their output `desc-preproc` too. The dataset's description decides, or else the space."""
    if not stem_of(image).endswith("_desc-preproc_dwi"):
        return False
    root = root_of(image)
    description = read_json(root / "dataset_description.json", []) if root else {}
    with suppress(TypeError, KeyError):
        programs = description.get("GeneratedBy") or [description["PipelineDescription"]]
        return any("qsiprep" in str(program["Name"]).casefold() for program in programs)
    return bool(re.search("_space-(T1w|ACPC)_", image.name))
