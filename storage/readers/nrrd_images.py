"""NRRD images, with attached or detached data, and the diffusion gradients in their headers."""

import math
import os
import re
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from neurocohort.storage.errors import InputError
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.image import Image, readable

MAX_DATA_FILES = 100_000

_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}


def open_nrrd(path: Path) -> Image:
    with readable(path):
        header, parts = _read_header(path)
        sizes = [int(n) for n in header["sizes"]]
    # "left-posterior-superior" is LPS.
    header["space"] = re.sub(r"(\w)\w{3,}-?", r"\1", str(header.get("space")).lower())
    if header["space"] not in _TO_RAS or "space directions" not in header:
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

    return Image(
        path,
        Grid(tuple(sizes[axis] for axis in spatial), affine),
        volumes=sizes[others[0]] if others else 1,
        files=[path, *parts],
        load=lambda: _read_data(path, header, parts).transpose(spatial + others),
        is_whole=lambda: False,  # only reading it tells
        fields=header,
    )


def _read_header(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """Also give the files of the data: none, one, a `LIST` after the fields, or a numbered run."""
    with path.open("rb") as file:
        lines = list(takewhile(bytes.strip, iter(partial(file.readline, 2**16), b"")))
    end = next((n + 1 for n, line in enumerate(lines) if re.match(rb"data ?file: *LIST\b", line)), None)
    header: dict[str, Any] = dict(nrrd.read_header(lines[:end]))
    names = [text] if (text := header.pop("data file", None) or header.pop("datafile", None)) else []
    if end:
        names = [os.fsdecode(line.strip()) for line in lines[end:]]
    elif text and (run := re.fullmatch(r"(\S*%\d{0,2}d\S*) +(-?\d+) +(-?\d+) +(-?\d+)(?: +\d+)?", text)):
        first, last, step = map(int, run.groups()[1:])
        names = [run[1] % number for number in range(first, last + (1 if step > 0 else -1), step)[:MAX_DATA_FILES]]
    if text and (not names or math.prod(map(int, header["sizes"])) % len(names)):
        raise InputError(f"{path} names {len(names)} data files, which cannot hold equal parts of its `sizes`.")
    return header, [path.parent / name for name in names]


def _read_data(path: Path, header: dict[str, Any], parts: list[Path]) -> np.ndarray:
    if not parts:
        return nrrd.read(str(path))[0]
    flat = header | {"dimension": 1, "sizes": np.array([header["sizes"].prod() // len(parts)])}
    pieces = [nrrd.read_data(flat | {"data file": str(part.absolute())}) for part in parts]
    return np.concatenate(pieces).reshape(header["sizes"], order="F")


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
    return np.array(_TO_RAS[header["space"]], dtype=float)
