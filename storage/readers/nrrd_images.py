"""NRRD images, with attached or detached data, and the diffusion gradients in their headers."""

import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from neurocohort.storage.errors import InputError
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.image import Image, readable

_ERRORS = (nrrd.NRRDError, StopIteration, IndexError)
_TO_RAS = {
    "right-anterior-superior": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "ras": (1, 1, 1),
    "las": (-1, 1, 1),
    "lps": (-1, -1, 1),
}


def open_nrrd(path: Path) -> Image:
    with readable(path, *_ERRORS):
        header: dict[str, Any] = dict(nrrd.read_header(str(path)))
        sizes = [int(n) for n in header["sizes"]]
    if str(header.get("space")).lower() not in _TO_RAS or "space directions" not in header:
        raise InputError(f"{path} does not say how it lies in the head: it needs `space` and `space directions`.")
    directions = np.asarray(header["space directions"], dtype=float)
    spatial = [axis for axis, direction in enumerate(directions) if np.isfinite(direction).all()]
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    if directions.shape != (len(sizes), 3) or len(spatial) != 3 or len(others) > 1:
        raise InputError(f"{path} has {len(spatial)} spatial axes of {len(sizes)}; it needs 3, and at most one more.")
    affine = np.eye(4)
    affine[:3, :3] = directions[spatial].T
    affine[:3, 3] = header.get("space origin", 0)
    affine[:3] *= _signs(header)[:, None]

    detached = header.get("data file", header.get("datafile"))
    return Image(
        path,
        Grid(tuple(sizes[axis] for axis in spatial), affine),
        volumes=sizes[others[0]] if others else 1,
        files=[path, path.parent / detached] if detached else [path],
        load=lambda: nrrd.read(str(path))[0].transpose(spatial + others),
        is_whole=lambda: False,  # only reading it tells
        errors=_ERRORS,
        fields=header,
    )


def nrrd_gradients(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Give b-values and RAS+ directions from the ``DWMRI_`` fields.

    In this convention the longest vector has the nominal b, and the others that b times their squared
    relative length.
    """
    header = image.fields
    keys = sorted(
        (int(found[1]), key) for key in header if (found := re.fullmatch(r"DWMRI_gradient_(\d+)", key.strip()))
    )
    if "DWMRI_b-value" not in header or not keys:
        raise InputError(
            f"{image.path} has no `DWMRI_b-value` and `DWMRI_gradient_` fields (B-matrices are not read). "
            "Export it with gradients, or give the keys `bval` and `bvec`."
        )
    try:
        nominal = float(header["DWMRI_b-value"])
        vectors = np.array([header[key].split() for _, key in keys], dtype=float).reshape(len(keys), 3)
        repeats = [min(int(header.get(f"DWMRI_NEX_{index:04d}", 1)), image.volumes + 1) for index, _ in keys]
        vectors = np.repeat(vectors, repeats, axis=0)
        frame = np.asarray(header.get("measurement frame", np.eye(3)), dtype=float).reshape(3, 3)
    except ValueError as error:
        raise InputError(f"{image.path} has a `DWMRI_` field that cannot be read ({error}).") from None
    if len(vectors) != image.volumes:
        raise InputError(f"{image.path} lists {len(vectors)} gradients, but has {image.volumes} volumes.")
    lengths = np.linalg.norm(vectors, axis=1)
    if not (np.isfinite(lengths).all() and lengths.max() > 0):
        raise InputError(f"{image.path} has gradients that are all zero, or not numbers.")
    world = vectors @ (frame / np.linalg.norm(frame, axis=1, keepdims=True)) * _signs(header)
    return nominal * (lengths / lengths.max()) ** 2, world / np.where(lengths > 0, lengths, 1)[:, None]


def _signs(header: dict[str, Any]) -> np.ndarray:
    return np.array(_TO_RAS[header["space"].lower()], dtype=float)
