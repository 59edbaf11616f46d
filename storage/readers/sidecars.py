"""What lies beside a scan: its BIDS sidecar, and what FSL's eddy or QSIPrep left there."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.gradients import read_rows, stem_of
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.tables import read_table
from neurocohort.storage.readers.text import read_text

MAX_SIDECAR_BYTES = 2**24

_AXES = {"i": 0, "j": 1, "k": 2}


class Sidecar(NamedTuple):
    phase_axis: int | None = None
    slice_thickness: float | None = None
    files: tuple[Path, ...] = ()
    phase_sign: int | None = None
    slice_axis: int | None = None
    readout_time: float | None = None


def read_sidecar(image: Image, notes: list[Note]) -> Sidecar:
    path = image.path.with_name(stem_of(image.path) + ".json")
    if not path.is_file():
        return Sidecar()
    try:
        fields = dict(json.loads(read_text(path, notes, limit=MAX_SIDECAR_BYTES)))
    except (InputError, ValueError, TypeError, RecursionError):
        notes.append(Note(str(path), "its sidecar is no readable JSON, and is not used.", "sidecar"))
        return Sidecar(files=(path,))
    phase, thickness = (
        str(fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))),
        fields.get("SliceThickness"),
    )
    is_sound = (
        isinstance(thickness, int | float)
        and 0.2 < thickness / np.linalg.norm(image.grid.affine[:3, :3], axis=0).max() < 3
    )
    readout = fields.get("TotalReadoutTime")
    return Sidecar(
        _AXES.get(phase[:1]),
        thickness if is_sound else None,
        (path,),
        (-1 if phase.endswith("-") else 1) if fields.get("PhaseEncodingDirection") and phase[:1] in _AXES else None,
        _AXES.get(str(fields.get("SliceEncodingDirection"))[:1]),
        readout if isinstance(readout, int | float) and 0 < readout < 1 else None,
    )


class Corrected(NamedTuple):
    """Says that another program has corrected a diffusion scan."""

    program: str
    parameters: np.ndarray | None = None  # (volume, 6), mm and degrees
    steps: np.ndarray | None = None  # framewise displacement
    files: tuple[Path, ...] = ()


def find_correction(image: Image, notes: list[Note]) -> Corrected | None:
    try:
        return _find_correction(image)
    except InputError as error:
        notes.append(Note(str(image.path), f"its motion is not known. {error}", "motion-unknown"))
        return Corrected("another program")


def _find_correction(image: Image) -> Corrected | None:
    stem = stem_of(image.path)
    if (path := image.path.with_name(f"{stem}.eddy_parameters")).is_file():
        rows = read_rows(path, [])
        if len(rows) != image.volumes or min(map(len, rows)) < 6 or not np.isfinite([row[:6] for row in rows]).all():
            raise InputError(f"{path} needs six numbers or more for each of the {image.volumes} volumes.")
        parameters = np.array([row[:6] for row in rows]) * np.repeat([1, 180 / np.pi], 3)
        return Corrected("FSL's eddy", parameters, files=(path,))
    if image.path.with_name(f"{stem}.eddy_rotated_bvecs").is_file():
        return Corrected("FSL's eddy")
    if not stem.endswith("_desc-preproc_dwi"):
        return None
    source = re.sub("_space-[^_]+", "", stem).removesuffix("_desc-preproc_dwi")
    for ending in ("_desc-confounds_timeseries.tsv", "_confounds.tsv"):
        if (path := image.path.with_name(source + ending)).is_file():
            table = read_table(path, id_column="trans_x", unique=False, hint="It is read as QSIPrep's confounds.")
            return Corrected("QSIPrep", steps=table.numbers("framewise_displacement"), files=(path,))
    return Corrected("QSIPrep")
