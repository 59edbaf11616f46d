"""Maps, surfaces and gradient tables for other programs."""

import gzip
import zlib
from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage
from numpy.typing import ArrayLike

from neurocohort.storage.places import Place, read_file, write_file
from neurocohort.storage.readers.gradients import fsl_frame


def write_nifti(path: Place, values: np.ndarray, affine: ArrayLike, *, dtype: str = "float32") -> None:
    """Write a NIfTI with a fresh header; gzipped, if the name says so."""
    write_file(path, nifti_content(values.astype(dtype), affine, gzipped=path.suffix == ".gz"))


def write_editable(path: Place, labels: np.ndarray, affine: ArrayLike) -> None:
    """Write labels so that ``is_edited`` can tell if another program has saved them since.

    The gzip stream's time stamp is set to its checksum, which no editor's will be.
    """
    content = nifti_content(labels.astype(np.uint8), affine, gzipped=False)
    write_file(path, gzip.compress(content, mtime=zlib.crc32(content)) if path.suffix == ".gz" else content)


def is_edited(path: Place) -> bool:
    content = read_file(path)
    return content is not None and not (content[:2] == b"\x1f\x8b" and content[4:8] == content[-8:-4])


def nifti_content(values: np.ndarray, affine: ArrayLike, *, gzipped: bool) -> bytes:
    image = nib.Nifti1Image(values, np.asarray(affine, dtype=float))
    image.set_qform(image.affine, code="aligned")
    image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    return gzip.compress(content, compresslevel=1, mtime=0) if gzipped else content


def surface_content(points: np.ndarray, faces: np.ndarray) -> bytes:
    arrays = [
        GiftiDataArray(points.astype(np.float32), "NIFTI_INTENT_POINTSET"),
        GiftiDataArray(faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    return GiftiImage(darrays=arrays).to_bytes()


def vertex_values_content(maps: Mapping[str, np.ndarray]) -> bytes:
    arrays = [GiftiDataArray(values.astype(np.float32), meta={"Name": name}) for name, values in maps.items()]
    return GiftiImage(darrays=arrays).to_bytes()


def write_gradients(stem: Path, bval: np.ndarray, bvec: np.ndarray, affine: np.ndarray) -> None:
    """Write world-frame gradients as FSL's ``.bval`` and ``.bvec`` for an image with this affine."""
    for ending, rows in ((".bval", [bval]), (".bvec", (bvec @ fsl_frame(affine)).T)):
        text = "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows)
        write_file(stem.with_name(stem.name + ending), text.encode())
