"""Transforms from the template to a subject, and pulling maps through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample, world_points


class Transform(NamedTuple):
    """A point p of the template lies at ``matrix @ (p + displacement(p))`` in the subject, all in RAS+ mm."""

    matrix: np.ndarray
    displacement: Volume  # (x, y, z, 3) on the template's grid

    def subject_points(self, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
        """Compose both parts: where each voxel of a grid in the template's world lies in the subject."""
        points = world_points(shape, affine)
        if tuple(shape) == self.displacement.shape and np.allclose(affine, self.displacement.affine):
            return apply_affine(self.matrix, points + self.displacement.data)
        return apply_affine(self.matrix, points + sample(self.displacement, points, extend=True))

    def warp(self, volume: Volume) -> np.ndarray:
        """Bring a subject's map onto the template's grid."""
        return pull(volume, self.subject_points(self.displacement.shape, self.displacement.affine))


def pull(volume: Volume, points: np.ndarray) -> np.ndarray:
    """Interpolate a map once, at world points. A NaN background becomes 0; NaN inside the brain stays."""
    finite = np.isfinite(volume.data)
    if finite.all():
        return sample(volume, points)
    cleared = np.where(finite, volume.data, 0)
    values = sample(Volume(cleared, volume.affine), points)
    holes = ~finite & ndimage.binary_fill_holes(cleared != 0)
    if holes.any():
        values[sample(Volume(holes.astype(np.float32), volume.affine), points) >= 0.5] = np.nan
    return values


def jacobian_determinant(displacement: Volume) -> np.ndarray:
    """Give the local change of volume of p + displacement(p), by central differences; a fold is at most 0."""
    to_voxels = np.linalg.inv(displacement.affine[:3, :3]).astype(np.float32)
    shifts = np.moveaxis(displacement.data @ to_voxels.T, -1, 0)
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(shift) for shift in shifts)
    a, e, i = a + 1, e + 1, i + 1
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def invert(displacement: Volume, *, iterations: int = 6) -> Volume:
    """Invert a small, smooth displacement by fixed-point iteration."""
    points = world_points(displacement.shape, displacement.affine)
    inverse = -displacement.data
    for _ in range(iterations):
        inverse = -sample(displacement, points + inverse, extend=True)
    return Volume(inverse, displacement.affine)
