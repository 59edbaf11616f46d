"""Making one solid piece of a structure's labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop, resample_isotropic

FEWEST_VOXELS = 20

_MOST_PIECES, _MOST_RIM = 30, 1000
_MOST_VOXELS = 2_000_000
_COARSEST, _FINEST = 1.0, 0.4  # mm, unless the structure's size asks for another
_BRIDGE_RADIUS = 1.1  # voxels
# How much more a step away from the other side counts in a gap. The tip of a temporal horn is often nearer to the
# frontal horn, by the midline, than to the trigone from which it comes.
_SIDEWAYS = 2.0
_MARGIN = 6  # voxels, for the crest lines' Gaussian


class Repair(NamedTuple):
    """Volumes are in mm³."""

    volume: float
    pieces: int
    joined_volume: float
    dropped_volume: float
    added_volume: float


def repair(mask: Volume, other_side: Volume | None = None, *, join_within: float) -> tuple[Volume, Repair]:
    """Give a mask of cubic voxels that is one piece without cavities, and what that took.

    From the largest piece on, the nearest is joined by a thin tube, if the gap is at most ``join_within`` mm, and no
    more mm than the piece has mm³. The others are dropped.
    """
    if (count := int(mask.data.sum())) < FEWEST_VOXELS:
        raise DataError(f"has only {count} voxels, too few to have a shape.")
    volume = count * abs(np.linalg.det(mask.affine[:3, :3]))
    mask = _cubic(crop(mask, mask.data, margin=0)[0])
    size = float(mask.voxel_sizes[0])
    pieces, count = ndimage.label(mask.data, np.ones((3, 3, 3)))
    counts = np.bincount(pieces.ravel())[1:]
    if counts.max(initial=0) < FEWEST_VOXELS:
        raise DataError(f"is scattered: none of its {count} pieces has {FEWEST_VOXELS} voxels.")
    main, *others = (1 + np.argsort(-counts, kind="stable")[:_MOST_PIECES]).tolist()
    solid, joined = pieces == main, 0
    placed = _placer(mask, other_side)
    waiting = {piece: np.argwhere(pieces == piece) for piece in others}
    while waiting:
        rim = np.argwhere(solid & ~ndimage.binary_erosion(solid))
        tree, gaps = KDTree(placed(rim)), []
        for piece, voxels in waiting.items():
            costs, near = tree.query(placed(voxels))
            start, end = voxels[costs.argmin()], rim[near[costs.argmin()]]
            if size * np.linalg.norm(end - start) <= min(join_within, len(voxels) * size**3):
                gaps.append((costs.min(), piece, start, end))
        if not gaps:
            break
        _, piece, start, end = min(gaps, key=lambda gap: gap[:2])
        solid[tuple(waiting.pop(piece).T)] = True
        joined += counts[piece - 1]
        _bridge(solid, start, end)
    solid = ndimage.binary_fill_holes(solid)
    dropped, added = (mask.data & ~solid).sum(), (solid & ~mask.data).sum()
    return Volume(solid, mask.affine), Repair(volume, count, *(size**3 * n for n in (joined, dropped, added)))


def padded(volume: Volume, voxels: int) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] -= voxels * affine[:3, :3].sum(axis=1)
    return Volume(np.pad(volume.data, voxels), affine)


def _placer(mask: Volume, other_side: Volume | None) -> Callable[[np.ndarray], np.ndarray]:
    """Give voxels their place in mm, and as a fourth coordinate how far they lie to the side."""
    tree = None
    if other_side is not None:
        rim = np.argwhere(other_side.data & ~ndimage.binary_erosion(other_side.data))
        tree = KDTree(apply_affine(other_side.affine, rim[:: 1 + len(rim) // _MOST_RIM]))

    def place(voxels: np.ndarray) -> np.ndarray:
        points = apply_affine(mask.affine, voxels)
        return np.column_stack([points, _SIDEWAYS * (tree.query(points)[0] if tree else points[:, 0])])

    return place


def _cubic(mask: Volume) -> Volume:
    """The grid's size is bounded, and with it the time of every later step."""
    sizes = mask.voxel_sizes
    extent = np.prod(sizes * mask.shape)
    size = max(np.clip(sizes.min(), min(_FINEST, sizes.max()), _COARSEST), (extent / _MOST_VOXELS) ** (1 / 3))
    if not np.allclose(sizes, size, rtol=1e-3):
        fine = resample_isotropic(padded(mask, 1), size)
        mask = Volume(fine.data >= 0.5, fine.affine)
    return padded(mask, _MARGIN)


def _bridge(solid: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
    low, high = np.minimum(start, end) - 2, np.maximum(start, end) + 3
    voxels = np.indices(high - low).reshape(3, -1).T + low
    along = np.clip((voxels - start) @ (end - start) / max(np.sum((end - start) ** 2), 1), 0, 1)
    inside = np.linalg.norm(voxels - start - along[:, None] * (end - start), axis=1) <= _BRIDGE_RADIUS
    solid[tuple(voxels[inside].T)] = True
