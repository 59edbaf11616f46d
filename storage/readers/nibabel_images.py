"""NIfTI, Analyze and MGZ images."""

import gzip
import math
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

_ERRORS = (
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
    nib.spatialimages.HeaderTypeError,
    nib.wrapstruct.WrapStructError,
    nib.freesurfer.mghformat.MGHError,
)
# A NIfTI-1 file's header ends so if its voxels are in that file, and it has no extension.
_HEADER_BYTES, _PLAIN_END = 352, b"n+1\0\0\0\0\0"


def open_nibabel(path: Path, orientation: Orientation | None) -> Image:
    with readable(path, *_ERRORS), nib.imageglobals.LoggingOutputSuppressor():
        source = _load(path)
    if not isinstance(source, nib.AnalyzeImage | nib.MGHImage):
        raise InputError(f"{path} is not a NIfTI, Analyze, MGZ or NRRD image.")
    proxy: Any = source.dataobj
    if proxy.dtype.kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers, where real numbers are needed.")
    shape = tuple(int(n) for n in proxy.shape)
    voxel_file = Path(source.get_filename() or path)
    is_packed = voxel_file.suffix.lower() in (".gz", ".mgz")
    notes: list[Note] = []
    with readable(path, *_ERRORS):
        affine = _world_affine(source, path, orientation, notes)

    def scaled(raw: np.ndarray) -> np.ndarray:
        if (proxy.slope, proxy.inter) == (1, 0):
            return raw
        # A part at a time, as all of a scan in double precision is four times the file.
        values = np.empty_like(raw, dtype=np.float32)
        for index in range(raw.shape[-1]):
            values[..., index] = raw[..., index] * float(proxy.slope) + float(proxy.inter)
        return values

    def stream(part: tuple[int, ...], numbers: Iterable[int]) -> Iterator[np.ndarray]:
        with nib.openers.ImageOpener(str(voxel_file)) as file:
            for number in numbers:
                offset = proxy.offset + number * math.prod(part) * proxy.dtype.itemsize
                yield scaled(nib.volumeutils.array_from_file(part, proxy.dtype, file.fobj, offset, mmap=False))
            # gzip verifies its checksum only on reaching the end.
            while is_packed and file.read(2**20):
                pass

    def load() -> np.ndarray:
        (whole,) = stream(shape, [0])
        return whole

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
    files = [file for file in files if file.exists()] or [path]
    return Image(
        path,
        Grid((*shape, 1, 1)[:3], affine),
        math.prod(shape[3:]),
        files,
        load,
        is_whole,
        _ERRORS,
        notes=notes,
        stream=partial(stream, shape[:3]),
    )


@lru_cache(maxsize=16)
def _unpacked_size(path: Path, size: int, changed: int) -> int:
    """Count what a gzipped file holds; once, though a thousand subjects share it. A damaged one holds nothing."""
    with suppress(EOFError, zlib.error, gzip.BadGzipFile), gzip.open(path) as file:
        return sum(map(len, iter(partial(file.read, 2**20), b"")))
    return 0


def _load(path: Path) -> Any:
    """Thousands of aligned maps tend to have one header, and nibabel takes longer over that than over a small map."""
    if path.name.endswith((".nii", ".nii.gz")):
        with nib.openers.ImageOpener(str(path)) as file:
            header = file.read(_HEADER_BYTES)
        if len(header) == _HEADER_BYTES and header.endswith(_PLAIN_END):
            return _without_voxels(header)
    return nib.load(path)


@lru_cache(64)
def _without_voxels(header: bytes) -> nib.Nifti1Image:
    return nib.Nifti1Image.from_bytes(header)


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
