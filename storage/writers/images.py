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
    content = _nifti(values.astype(dtype), affine)
    write_file(path, gzip.compress(content, compresslevel=1, mtime=0) if path.suffix == ".gz" else content)


def write_editable(path: Place, labels: np.ndarray, affine: ArrayLike) -> None:
    """Write labels so that ``is_edited`` can tell if another program has saved them since.

    The gzip stream's time stamp is set to its checksum, which no editor's will be.
    """
    content = _nifti(labels.astype(np.uint8), affine)
    write_file(path, gzip.compress(content, mtime=zlib.crc32(content)) if path.suffix == ".gz" else content)


def is_edited(path: Place) -> bool:
    content = read_file(path)
    return content is not None and not (content[:2] == b"\x1f\x8b" and content[4:8] == content[-8:-4])


def _nifti(values: np.ndarray, affine: ArrayLike) -> bytes:
    image = nib.Nifti1Image(values, np.asarray(affine, dtype=float))
    image.set_qform(image.affine, code="aligned")
    image.header.set_xyzt_units("mm")
    return image.to_bytes()


def write_surface(path: Place, points: np.ndarray, faces: np.ndarray) -> None:
    arrays = [
        GiftiDataArray(points.astype(np.float32), "NIFTI_INTENT_POINTSET"),
        GiftiDataArray(faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    write_file(path, GiftiImage(darrays=arrays).to_bytes())


def write_vertex_values(path: Place, maps: Mapping[str, np.ndarray]) -> None:
    arrays = [GiftiDataArray(values.astype(np.float32), meta={"Name": name}) for name, values in maps.items()]
    write_file(path, GiftiImage(darrays=arrays).to_bytes())


def write_gradients(stem: Path, bval: np.ndarray, bvec: np.ndarray, affine: np.ndarray) -> None:
    """Write world-frame gradients as FSL's ``.bval`` and ``.bvec`` for an image with this affine."""
    for ending, rows in ((".bval", [bval]), (".bvec", (bvec @ fsl_frame(affine)).T)):
        text = "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows)
        write_file(stem.with_name(stem.name + ending), text.encode())
