"""NIfTI, Analyze and MGZ images."""

import gzip
import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import nibabel as nib
import numpy as np

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.image import Image, readable

Orientation = Literal["radiological", "neurological"]

_ENDING = re.compile(r"\.(nii|hdr|img|mgh|mgz)(\.gz|\.bz2|\.zst)?$", re.IGNORECASE)


def open_nibabel(path: Path, orientation: Orientation | None) -> Image:
    with readable(path), nib.imageglobals.LoggingOutputSuppressor():
        source = nib.load(path) if _ENDING.search(path.name) else None
    if not isinstance(source, nib.AnalyzeImage | nib.MGHImage):
        raise InputError(f"{path} is not a NIfTI, Analyze, MGZ or NRRD image.")
    proxy: Any = source.dataobj
    if proxy.dtype.kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers, where real numbers are needed.")
    shape = tuple(int(n) for n in proxy.shape)
    volumes = math.prod(shape[3:])
    voxel_file = Path(source.get_filename() or path)
    is_packed = voxel_file.suffix.lower() in (".gz", ".mgz")
    notes: list[Note] = []
    with readable(path):
        affine = _world_affine(source, path, orientation, notes)

    def stream(numbers: Iterable[int]) -> Iterator[np.ndarray]:
        with nib.openers.ImageOpener(str(voxel_file)) as file:
            for number in numbers:
                offset = proxy.offset + number * math.prod(shape[:3]) * proxy.dtype.itemsize
                raw = nib.volumeutils.array_from_file(shape[:3], proxy.dtype, file.fobj, offset, mmap=False)
                yield raw if (proxy.slope, proxy.inter) == (1, 0) else raw * float(proxy.slope) + float(proxy.inter)
            # gzip verifies its checksum only on reaching the end.
            while is_packed and file.read(2**20):
                pass

    def load() -> np.ndarray:
        # A volume at a time, as all of a scaled scan in double precision is four times the file.
        values = np.empty((*shape[:3], volumes), dtype=np.float32, order="F")
        for number, volume in enumerate(stream(range(volumes))):
            values[..., number] = volume
        return values

    def is_whole() -> bool:
        needed, status = proxy.offset + math.prod(shape) * proxy.dtype.itemsize, voxel_file.stat()
        if not is_packed:
            return status.st_size >= needed
        with voxel_file.open("rb") as file:
            file.seek(-4, 2)
            if struct.unpack("<I", file.read(4))[0] == needed % 2**32:
                return True
        return _unpacked_size(voxel_file, status.st_size, status.st_ctime_ns) >= needed

    files = [Path(holder.filename) for holder in source.file_map.values() if holder.filename]
    files = [file for file in files if file.exists()]
    return Image(path, Grid((*shape, 1, 1)[:3], affine), volumes, files, load, is_whole, notes=notes, stream=stream)


@lru_cache(maxsize=16)
def _unpacked_size(path: Path, size: int, changed: int) -> int:
    """Count what a gzipped file holds; once, though a thousand subjects share it. A damaged one holds nothing."""
    with suppress(EOFError, zlib.error, gzip.BadGzipFile), gzip.open(path) as file:
        return sum(map(len, iter(partial(file.read, 2**20), b"")))
    return 0


def _world_affine(source: Any, path: Path, orientation: Orientation | None, notes: list[Note]) -> np.ndarray:
    """Take the sform, else the qform, else the voxel sizes with the stated or the customary handedness."""
    affine = np.array(source.affine, dtype=float)
    if isinstance(source, nib.Nifti1Pair):
        sform, sform_code = source.header.get_sform(coded=True)
        qform, qform_code = source.header.get_qform(coded=True)
        if sform_code and qform_code and not np.allclose(sform, qform, atol=0.01):
            notes.append(Note(str(path), "qform and sform disagree; the sform is used.", "qform-sform"))
        if source.header["xyzt_units"] & 7 in (1, 3):
            text = "the header's unit is not millimetres, but its sizes are read as such."
            notes.append(Note(str(path), text, "image-unit"))
        if sform_code or qform_code:
            return affine
    elif isinstance(source, nib.MGHImage) or (
        "mat" in source.file_map and Path(source.file_map["mat"].filename).exists()
    ):
        return affine
    if orientation is None:
        text = (
            "the header does not say which side is left; taken as radiological (first axis right to left). "
            "Set `orientation: radiological` or `neurological` on the input to settle it."
        )
        notes.append(Note(str(path), text, "orientation"))
    if (affine[0, 0] > 0) != (orientation == "neurological"):
        affine[0] *= -1
    return affine
