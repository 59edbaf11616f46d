"""Where a scan ends though the brain goes on.

A map's zeros do not say whether they are background or were never scanned. Its outline does: no brain has a flat side.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.volume import Volume, apply_affine

# Areas in mm² from which a side counts as cut. At the edge of the image that is about the medulla's cross-section.
# Within it, as after padding or resampling, it is over twice what the flattest part of a brain gives.
_AT_THE_EDGE, _WITHIN = 100, 4000
# Motion correction can cost a scan its outer slices.
_EDGE_VOXELS = 2
_FACETS, _PARALLEL = 30, 0.98


class FieldOfView(NamedTuple):
    planes: np.ndarray = np.zeros((0, 4))  # a world point p was scanned if planes @ (p, 1) is nowhere positive

    @property
    def is_partial(self) -> bool:
        return len(self.planes) > 0

    def holds(self, points: np.ndarray, margin: float = 0) -> np.ndarray:
        """Tell which world points (..., 3) were scanned, and lie so many mm from any cut."""
        held = np.ones(points.shape[:-1], dtype=bool)
        for plane in self.planes:
            held &= points @ plane[:3] + plane[3] <= 1e-3 - margin
        return held

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Move the points beyond a cut onto it. A map that is sampled there shows no edge."""
        for plane in self.planes:
            points = points - np.maximum(points @ plane[:3] + plane[3], 0)[..., None] * plane[:3]
        return points


WHOLE = FieldOfView()


def view_of(volume: Volume, how: Registration) -> FieldOfView:
    return field_of_view(volume) if how.unscanned == "missing" else WHOLE


def field_of_view(volume: Volume) -> FieldOfView:
    """Find the planes that cut a map off. Each passes through voxels that have values, so no zero is blended in."""
    inside, sizes, planes = np.isfinite(volume.data) & (volume.data != 0), volume.voxel_sizes, []
    if not inside.any():
        return WHOLE
    for axis, along in enumerate(np.eye(3)):
        areas = inside.sum(axis=tuple({0, 1, 2} - {axis})) * sizes.prod() / sizes[axis]
        for sign, end in zip((-1, 1), np.flatnonzero(areas)[[0, -1]], strict=True):
            beyond = end if sign < 0 else len(areas) - 1 - end
            if areas[end] > (
                _least_area(sizes[axis]) / (2 if beyond <= _EDGE_VOXELS else 1) if beyond else _AT_THE_EDGE
            ):
                planes.append(sign * np.r_[along, -end])
    world = np.reshape(planes, (-1, 4)) @ np.linalg.inv(volume.affine)
    world /= np.linalg.norm(world[:, :3], axis=1, keepdims=True)
    return FieldOfView(_with_oblique_cuts(world, Volume(inside, volume.affine)))


def cut_area(volume: Volume) -> float:
    """Give the area in mm² of the faces at which a map is cut off."""
    points = apply_affine(volume.affine, np.argwhere(np.isfinite(volume.data) & (volume.data != 0)))
    area = 0.0
    for plane in field_of_view(volume).planes:
        height = points @ plane[:3]
        thickness = np.abs(plane[:3] @ volume.affine[:3, :3]).max()
        area += np.sum(height > height.max() + 1e-3 - thickness) * volume.voxel_sizes.prod() / thickness
    return area


def _least_area(thickness: float) -> float:
    """A round brain's outermost layer grows with its thickness."""
    return _WITHIN * max(1, thickness / 3)


def _with_oblique_cuts(planes: np.ndarray, mask: Volume) -> np.ndarray:
    """Add the large facets of the convex hull that the brain lies flat against."""
    inside, size = mask.data, float(mask.voxel_sizes.max())
    padded = np.pad(inside, 1)
    surface = inside & ~np.all(
        [np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1] for axis in range(3) for step in (1, -1)], 0
    )
    points = apply_affine(mask.affine, np.argwhere(surface))
    try:
        hull = ConvexHull(points)
    except (QhullError, ValueError):
        return planes
    first, second, third = np.moveaxis(points[hull.simplices], 1, 0)
    for plane in hull.equations[np.argsort(-np.linalg.norm(np.cross(second - first, third - first), axis=1))[:_FACETS]]:
        # A layer this thick holds one voxel of each column.
        thickness = np.abs(plane[:3] @ mask.affine[:3, :3]).max()
        area = np.sum(points @ plane[:3] + plane[3] > 1e-3 - thickness) * mask.voxel_sizes.prod() / thickness
        if area > _least_area(thickness) and not (planes[:, :3] @ plane[:3] > _PARALLEL).any():
            planes = np.vstack([planes, plane + np.array([0, 0, 0, 1.5 * size])])
    return planes
