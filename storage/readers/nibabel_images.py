"""NIfTI, Analyze and MGZ images."""

import math
import struct
from pathlib import Path
from typing import Any, Literal

import nibabel as nib
import numpy as np

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.image import Image, readable

Orientation = Literal["radiological", "neurological"]

_ERRORS = (
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
    nib.spatialimages.HeaderTypeError,
    nib.wrapstruct.WrapStructError,
    nib.freesurfer.mghformat.MGHError,
)


def open_nibabel(path: Path, orientation: Orientation | None) -> Image:
    with readable(path, *_ERRORS), nib.imageglobals.LoggingOutputSuppressor():
        source: Any = nib.load(path)
    if not isinstance(source, nib.AnalyzeImage | nib.MGHImage):
        raise InputError(f"{path} is not a NIfTI, Analyze, MGZ or NRRD image.")
    proxy: Any = source.dataobj
    if proxy.dtype.kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers, where real numbers are needed.")
    shape = tuple(int(n) for n in proxy.shape)
    voxel_file = Path(proxy.file_like)
    notes: list[Note] = []
    with readable(path, *_ERRORS):
        affine = _world_affine(source, path, orientation, notes)

    def load() -> np.ndarray:
        with nib.openers.ImageOpener(str(voxel_file)) as file:
            raw = nib.volumeutils.array_from_file(shape, proxy.dtype, file.fobj, proxy.offset, mmap=False)
            # gzip verifies its checksum only on reaching the end.
            while file.read(2**20):
                pass
        if (proxy.slope, proxy.inter) == (1, 0):
            return raw
        # A part at a time, as all of a scan in double precision is four times the file.
        values = np.empty_like(raw, dtype=np.float32)
        for index in range(shape[-1]):
            values[..., index] = raw[..., index] * float(proxy.slope) + float(proxy.inter)
        return values

    def is_whole() -> bool:
        needed = proxy.offset + math.prod(shape) * proxy.dtype.itemsize
        if voxel_file.suffix.lower() not in (".gz", ".mgz"):
            return voxel_file.stat().st_size >= needed
        with voxel_file.open("rb") as file:
            file.seek(-4, 2)
            return struct.unpack("<I", file.read(4))[0] == needed % 2**32

    files = [Path(holder.filename) for holder in source.file_map.values() if holder.filename]
    files = [file for file in files if file.exists()]
    return Image(
        path,
        Grid((*shape, 1, 1)[:3], affine),
        math.prod(shape[3:]),
        files,
        load,
        is_whole,
        _ERRORS,
        notes=notes,
        load_volume=(lambda number: np.asarray(proxy[..., number])) if len(shape) == 4 else None,
    )


def _world_affine(source: Any, path: Path, orientation: Orientation | None, notes: list[Note]) -> np.ndarray:
    """Take the sform, else the qform, else the voxel sizes with the stated or the customary handedness."""
    affine = np.array(source.affine, dtype=float)
    if isinstance(source, nib.Nifti1Pair):
        sform, sform_code = source.header.get_sform(coded=True)
        qform, qform_code = source.header.get_qform(coded=True)
        if sform_code and qform_code and not np.allclose(sform, qform, atol=0.01):
            notes.append(Note(str(path), "qform and sform disagree; the sform is used.", "qform-sform"))
        if source.header["xyzt_units"] & 7 in (1, 3):
            notes.append(
                Note(str(path), "the header's unit is not millimetres, but its sizes are read as such.", "image-unit")
            )
        if sform_code or qform_code:
            return affine
    elif isinstance(source, nib.MGHImage) or (
        "mat" in source.file_map and Path(source.file_map["mat"].filename).exists()
    ):
        return affine
    if orientation is None:
        notes.append(
            Note(
                str(path),
                "the header does not say which side is left; taken as radiological (first axis right to left). "
                "Set `orientation: radiological` or `neurological` on the input to settle it.",
                "orientation",
            )
        )
    if (affine[0, 0] > 0) != (orientation == "neurological"):
        affine[0] *= -1
    return affine
