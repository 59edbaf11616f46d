"""Maps and tables for other programs. A file is replaced whole, or left as it was."""

import csv
import gzip
import io
import zlib
from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage
from numpy.typing import ArrayLike

from neurocohort.storage.gradients import fsl_frame
from neurocohort.storage.places import Place, read_file, write_file
from neurocohort.storage.tables import is_number

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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


def write_table(path: Place, columns: Mapping[str, ArrayLike]) -> None:
    """Write with tabs, or to a .csv with commas."""
    write_file(path, table_text(columns, "," if path.suffix.lower() == ".csv" else "\t").encode())


def table_text(columns: Mapping[str, ArrayLike], separator: str = "\t") -> str:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for row in zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True):
        writer.writerow(map(_cell, row))
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) and not is_number(value) else value
    if isinstance(value, float):
        return "n/a" if np.isnan(value) else f"{value:.8g}"
    return str(value)
