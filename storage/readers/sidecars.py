"""What lies beside a scan: its BIDS sidecar, and what FSL's eddy or QSIPrep left there."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.bids import applicable, read_json
from neurocohort.storage.readers.gradient_files import is_of_qsiprep, left_by_eddy, stem_of
from neurocohort.storage.readers.gradients import read_rows
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.tables import read_table

_AXES = {"i": 0, "j": 1, "k": 2}


class Sidecar(NamedTuple):
    phase_axis: int | None = None
    slice_thickness: float | None = None
    files: tuple[Path, ...] = ()
    phase_sign: int | None = None
    slice_axis: int | None = None
    readout_time: float | None = None
    echo_time: float | None = None


def sidecar_fields(scan: Path, notes: list[Note]) -> tuple[dict[str, Any], list[Path]]:
    """Merge the sidecars that apply to a scan, each field from the nearest. Also give them."""
    own = scan.with_name(stem_of(scan) + ".json")
    files = applicable(scan, ".json") or ([own] if own.is_file() else [])
    return {key: value for path in files for key, value in read_json(path, notes).items()}, files


def read_sidecar(image: Image, notes: list[Note]) -> Sidecar:
    fields, files = sidecar_fields(image.path, notes)
    phase = str(fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis")))
    thickness = fields.get("SliceThickness")
    spacing = np.linalg.norm(image.grid.affine[:3, :3], axis=0).max()
    is_sound = isinstance(thickness, int | float) and 0.2 < thickness / spacing < 3
    times = [fields.get(name) for name in ("TotalReadoutTime", "EchoTime")]
    return Sidecar(
        _AXES.get(phase[:1]),
        thickness if is_sound else None,
        tuple(files),
        (-1 if phase.endswith("-") else 1) if fields.get("PhaseEncodingDirection") and phase[:1] in _AXES else None,
        _AXES.get(str(fields.get("SliceEncodingDirection"))[:1]),
        *(each if isinstance(each, int | float) and 0 < each < 1 else None for each in times),
    )


class Corrected(NamedTuple):
    """Says that another program has corrected a diffusion scan."""

    program: str
    parameters: np.ndarray | None = None  # (volume, 6), mm and degrees
    steps: np.ndarray | None = None  # framewise displacement
    files: tuple[Path, ...] = ()


def find_correction(image: Image, notes: list[Note]) -> Corrected | None:
    """Recognise the output of FSL's eddy or QSIPrep, and read the head's motion if they left it."""
    parameters = left_by_eddy(image.path, "parameters")
    if parameters or left_by_eddy(image.path, "rotated_bvecs"):
        corrected = Corrected("FSL's eddy")
    elif is_of_qsiprep(image.path):
        corrected = Corrected("QSIPrep")
    else:
        return None
    try:
        if parameters:
            return corrected._replace(parameters=_read_eddy_motion(parameters, image.volumes), files=(parameters,))
        source = re.sub("_space-[^_]+", "", stem_of(image.path)).removesuffix("_desc-preproc_dwi")
        for ending in ("_desc-confounds_timeseries.tsv", "_confounds.tsv"):
            if (path := image.path.with_name(source + ending)).is_file():
                table = read_table(path, id_column="trans_x", unique=False, hint="It is read as QSIPrep's confounds.")
                return corrected._replace(steps=table.numbers("framewise_displacement"), files=(path,))
    except InputError as error:
        notes.append(Note(str(image.path), f"its motion is not known. {error}", "motion-unknown"))
    return corrected


def _read_eddy_motion(path: Path, volumes: int) -> np.ndarray:
    rows = [row[:6] for row in read_rows(path, [])]
    if len(rows) != volumes or min(map(len, rows)) < 6 or not np.isfinite(rows).all():
        raise InputError(f"{path} needs six numbers or more for each of the {volumes} volumes.")
    return np.array(rows) * np.repeat([1, 180 / np.pi], 3)
