"""Diffusion gradient tables, turned into unit directions in the RAS+ world frame."""

from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.bids import applicable
from neurocohort.storage.readers.gradient_files import (
    found_for,
    is_of_qsiprep,
    left_by_eddy,
    mrtrix_beside,
    nearest_for,
    stem_of,
)
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.nrrd_images import nrrd_gradients
from neurocohort.storage.readers.text import read_text

MAX_GRADIENT_BYTES = 2**22
# Rounding to two decimals leaves a direction's length within this of 1.
_LENGTH_TOLERANCE = 0.02
_HIGHEST_B = 100_000
_SAME_DIRECTION = 0.95  # a cosine

Lengths = Literal["normalize", "scale_b"]


class Gradients(NamedTuple):
    bval: np.ndarray  # (gradient,), s/mm², exactly 0 on a b0
    bvec: np.ndarray  # (gradient, 3), zero on a b0
    files: list[Path]
    notes: list[Note]
    rival: Path | None = None  # an MRtrix table beside the image whose directions are others


def read_gradients(
    image: Image,
    *,
    bval: Path | None = None,
    bvec: Path | None = None,
    b0_threshold: float = 50,
    lengths: Lengths | None = None,
) -> Gradients:
    """Read an image's gradients from its NRRD header, from FSL's two files or from MRtrix's one.

    By default those are the files beside it, or those that it inherits in a BIDS tree.
    """
    notes: list[Note] = []
    rival = None
    if image.fields and not (bval or bvec):
        source, files = image.path, []
        values, vectors = nrrd_gradients(image)
    elif table := _mrtrix_table(image, bval, bvec):
        source, files = table, [table]
        values, vectors = _read_mrtrix(table, image, notes)
    else:
        bval = nearest_for(image.path, "bval", bval, notes)
        source = (not bvec and _rotated(image)) or nearest_for(image.path, "bvec", bvec, notes)
        files, values = [bval, source], _read_values(bval, image, notes)
        vectors = _read_vectors(source, image, notes) @ _frame(image, source, notes).T
        rival = None if bvec else _rival_table(image, vectors, values > b0_threshold)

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
    return Gradients(np.where(weighted, values, 0.0), directions, files, notes, rival)


def read_b0s(image: Image, *, bval: Path | None, b0_threshold: float) -> Gradients | None:
    """Give the table of an image that has no b-values, or only those of b0s; or else None."""
    own = [image.path.with_name(f"{stem_of(image.path)}.{ending}") for ending in ("bval", "bvals", "b")]
    bval, notes = bval or next((path for path in own if path.is_file()), None), list[Note]()
    # A lone b0 would inherit the table of the study's whole scans.
    if not bval and count_volumes(image.path) == image.volumes:
        bval = next(iter(applicable(image.path, ".bval")[-1:]), None)
    if bval:
        values = _read_mrtrix(bval, image, notes)[0] if bval.suffix == ".b" else _read_values(bval, image, notes)
        if values.max() > b0_threshold:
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
    """Count the b-values of an image, which need not exist."""
    with suppress(InputError):
        return sum(map(len, read_rows(nearest_for(image, "bval", None, []), [])))
    with suppress(InputError):
        return len(read_rows(table, [])) if (table := mrtrix_beside(image)) else None
    return None


def _rotated(image: Image) -> Path | None:
    """Find the directions that FSL's eddy rotated, unless volumes were taken out since."""
    path = left_by_eddy(image.path, "rotated_bvecs")
    with suppress(InputError):
        return path if path and len(_read_vectors(path, image, [])) else None
    return None


def _mrtrix_table(image: Image, bval: Path | None, bvec: Path | None) -> Path | None:
    if bval or bvec:
        with suppress(InputError):
            if bvec and not bval and len(read_rows(bvec, [])[-1]) == 4 and image.volumes != 4:
                return bvec
        return next((path for path in (bvec, bval) if path and path.suffix == ".b"), None)
    if not (table := mrtrix_beside(image.path)):
        return None
    has_own_bvec = (found := found_for(image.path, "bvec")) and found.name.startswith((stem_of(image.path), "bvecs"))
    return table if is_of_qsiprep(image.path) or not (has_own_bvec or _rotated(image)) else None


def _frame(image: Image, bvec: Path, notes: list[Note]) -> np.ndarray:
    """QSIPrep's directions follow the voxel axes, whatever the determinant."""
    frame, is_its_own = fsl_frame(image.grid.affine), bvec.name == f"{stem_of(image.path)}.bvec"
    if not (is_its_own and np.linalg.det(image.grid.affine) > 0 and is_of_qsiprep(image.path)):
        return frame
    text = "taken to be QSIPrep's, whose bvecs follow the voxel axes without FSL's flip of x."
    notes.append(Note(str(image.path), text, "qsiprep-gradients"))
    return frame * [-1, 1, 1]


def _rival_table(image: Image, vectors: np.ndarray, weighted: np.ndarray) -> Path | None:
    with suppress(InputError), np.errstate(all="ignore"):
        if table := mrtrix_beside(image.path):
            pair = [each[weighted] for each in (vectors, _read_mrtrix(table, image, [])[1])]
            cosines = np.abs(np.sum(pair[0] * pair[1], axis=1)) / np.linalg.norm(pair, axis=2).prod(axis=0)
            if (cosines < _SAME_DIRECTION).any():
                return table
    return None


def _read_values(path: Path, image: Image, notes: list[Note]) -> np.ndarray:
    return _checked(np.concatenate(read_rows(path, notes)), path, image)


def _read_mrtrix(path: Path, image: Image, notes: list[Note]) -> tuple[np.ndarray, np.ndarray]:
    """MRtrix's directions are in the world frame already."""
    rows = read_rows(path, notes)
    # Some converters start with the count.
    rows = rows[1:] if rows[0] == [len(rows) - 1] else rows
    if {len(row) for row in rows} != {4}:
        raise InputError(f"{path} is read as MRtrix's gradient table, which has x, y, z and b on each line.")
    return _checked(np.array(rows)[:, 3], path, image), np.array(rows)[:, :3]


def _checked(values: np.ndarray, path: Path, image: Image) -> np.ndarray:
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
