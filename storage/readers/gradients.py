"""Diffusion gradient tables, turned into unit directions in the RAS+ world frame."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.nrrd_images import nrrd_gradients
from neurocohort.storage.readers.text import read_text

MAX_GRADIENT_BYTES = 2**22
# Rounding to two decimals leaves a direction's length within this of 1.
_LENGTH_TOLERANCE = 0.02
_HIGHEST_B = 100_000

Lengths = Literal["normalize", "scale_b"]


class Gradients(NamedTuple):
    bval: np.ndarray  # (gradient,), s/mm², exactly 0 on a b0
    bvec: np.ndarray  # (gradient, 3), zero on a b0
    files: list[Path]
    notes: list[Note]


def read_gradients(
    image: Image,
    *,
    bval: Path | None = None,
    bvec: Path | None = None,
    b0_threshold: float = 50,
    lengths: Lengths | None = None,
) -> Gradients:
    """Read an image's gradients from its NRRD header, or from FSL's two files, by default those beside it."""
    notes: list[Note] = []
    if image.fields and not (bval or bvec):
        source, files = image.path, []
        values, vectors = nrrd_gradients(image)
    else:
        bval, source = bval or _beside(image.path, "bval"), bvec or _rotated(image) or _beside(image.path, "bvec")
        files = [bval, source]
        values = _read_values(bval, image, notes)
        vectors = _read_vectors(source, image, notes) @ fsl_frame(image.grid.affine).T

    if not b0_threshold < values.max() <= _HIGHEST_B:
        raise InputError(
            f"{bval or source} has b-values up to {values.max():g}. They have to be in s/mm², such as 1000, and some "
            f"above `b0_threshold` ({b0_threshold:g})."
        )
    norms = np.linalg.norm(vectors, axis=1)
    weighted = values > b0_threshold
    if (blank := np.flatnonzero(weighted & ~(np.isfinite(norms) & (norms > 0)))).size:
        raise InputError(
            f"{source} has no direction (NaN or zero) for weighted volume {listed(blank)}, counting from 0. "
            "If the scanner added a trace image, take it out of the scan and its gradient files."
        )
    if (uneven := np.flatnonzero(weighted & (np.abs(norms - 1) > _LENGTH_TOLERANCE))).size:
        if lengths is None:
            raise InputError(
                f"{source} has directions that are not of unit length, counting from 0: "
                f"{listed(f'volume {i} ({norms[i]:.3g})' for i in uneven)}. On the input, set `bvec_lengths: scale_b` "
                "if lengths encode the b-value (b times length squared), or `bvec_lengths: normalize` if not."
            )
        if lengths == "scale_b":
            values = np.where(weighted, values * norms**2, 0)
            weighted = values > b0_threshold
    directions = np.zeros_like(vectors)
    directions[weighted] = vectors[weighted] / norms[weighted, None]
    return Gradients(np.where(weighted, values, 0.0), directions, files, notes)


def read_b0s(image: Image, *, bval: Path | None, b0_threshold: float) -> Gradients | None:
    """Give the table of an image that has no b-values, or only those of b0s; or else None."""
    beside = (image.path.with_name(f"{stem_of(image.path)}.{ending}") for ending in ("bval", "bvals"))
    bval, notes = bval or next((path for path in beside if path.is_file()), None), list[Note]()
    if bval and _read_values(bval, image, notes).max() > b0_threshold:
        return None
    if not bval and image.volumes > 1 and any(name.startswith("DWMRI_gradient") for name in image.fields):
        return None
    return Gradients(np.zeros(image.volumes), np.zeros((image.volumes, 3)), [bval] if bval else [], notes)


def fsl_frame(affine: np.ndarray) -> np.ndarray:
    """Give the orthogonal matrix from FSL's bvec frame to the world.

    FSL's directions follow the voxel axes, with x negated when the image's determinant is positive.
    """
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    axes = left @ right
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def count_volumes(image: Path) -> int | None:
    """Count the b-values beside an image, which need not exist."""
    try:
        return sum(map(len, read_rows(_beside(image, "bval"), [])))
    except InputError:
        return None


def stem_of(image: Path) -> str:
    return re.sub(r"\.(nii|img|hdr|mgh|mgz|nrrd|nhdr)(\.gz)?$", "", image.name, flags=re.IGNORECASE)


def _rotated(image: Image) -> Path | None:
    """Find the directions that FSL's eddy turned, unless volumes were taken out since."""
    path = image.path.with_name(f"{stem_of(image.path)}.eddy_rotated_bvecs")
    with suppress(InputError):
        return path if len(_read_vectors(path, image, [])) else None
    return None


def _beside(image: Path, kind: str) -> Path:
    stem = stem_of(image)
    names = [f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s"]
    for name in names:
        if image.with_name(name).is_file():
            return image.with_name(name)
    raise InputError(f"{image.with_name(names[0])} does not exist. If it lies elsewhere, give its path as `{kind}`.")


def _read_values(path: Path, image: Image, notes: list[Note]) -> np.ndarray:
    values = np.concatenate(read_rows(path, notes))
    if len(values) != image.volumes:
        raise InputError(f"{path} has {len(values)} b-values, but {image.path.name} has {image.volumes} volumes.")
    if (wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(f"{path} has a negative or missing b-value for volume {listed(wrong)}, counting from 0.")
    return values


def _read_vectors(path: Path, image: Image, notes: list[Note]) -> np.ndarray:
    rows = read_rows(path, notes)
    widths = sorted({len(row) for row in rows})
    if len(widths) > 1 or 3 not in (len(rows), widths[0]):
        raise InputError(f"{path} has {len(rows)} rows of {listed(widths)} numbers; it needs 3 rows or 3 columns.")
    vectors = np.array(rows).T if len(rows) == 3 else np.array(rows)
    if len(vectors) != image.volumes:
        raise InputError(f"{path} has {len(vectors)} directions, but {image.path.name} has {image.volumes} volumes.")
    return vectors


def read_rows(path: Path, notes: list[Note]) -> list[list[float]]:
    rows = []
    for number, line in enumerate(read_text(path, notes, limit=MAX_GRADIENT_BYTES).split("\n"), start=1):
        words = line.partition("#")[0].replace(",", " ").replace(";", " ").split()
        try:
            if words:
                rows.append([float(word) for word in words])
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
    if not rows:
        raise InputError(f"{path} is empty.")
    return rows
