"""Label maps of small heads with a pair of curved, tapering structures, each person's bent in a way of their own."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from neurocohort.pipeline.spatial.volume import Volume, world_points

LEFT, RIGHT = 4, 43
# On the outer wall of the right structure, mm. The left one's is its mirror image.
BULGE_AT = np.array([14.5, 0.0, 8.0])

_SHAPE = np.array([64, 64, 44])
_BULGE_WIDTH = 5.0
_WHITE_MATTER = 2, 41
_WAVES = 12


def smooth_field(rng: np.random.Generator, size: float, wavelength: float) -> Callable[[np.ndarray], np.ndarray]:
    """Give a random displacement of points (..., 3), whose RMS length is ``size``."""
    waves = rng.normal(0, 2 * np.pi / wavelength / np.sqrt(3), (3, _WAVES))
    phases, heights = rng.uniform(0, 2 * np.pi, _WAVES), rng.normal(size=(_WAVES, 3))
    heights *= size * np.sqrt(2) / np.linalg.norm(heights)
    return lambda points: np.sin(points @ waves + phases) @ heights


def head(rng: np.random.Generator, *, left_bulge: float = 0, right_bulge: float = 0, variation: float = 0.8) -> Volume:
    """Give labels in FreeSurfer's numbering, in 1 mm voxels. A bulge is its height in mm."""
    affine = np.eye(4)
    affine[:3, 3] = -(_SHAPE - 1) / 2
    points = world_points(_SHAPE.tolist(), affine) / rng.normal(1, 0.02)
    labels = np.where(np.linalg.norm(points / (0.47 * _SHAPE), axis=-1) < 1, 1, 0)
    labels *= np.where(points[..., 0] < 0, *_WHITE_MATTER)
    along = np.linspace(-1, 1, 200)
    axis = np.column_stack(
        [9 + 7 * np.minimum(along, 0) ** 2, 19 * np.sin(1.4 * along), 8 - 15 * along**2 + 5 * along**3]
    )
    radii, flat = 3.2 + 2.3 * np.cos(1.5 * along) + 0.8 * along, np.array([1, 1, 1.5])
    for label, sign, bulge in ((LEFT, -1, left_bulge), (RIGHT, 1, right_bulge)):
        half = (sign * points[..., 0] > 0) & (labels > 0)
        own = points[half] * [sign, 1, 1]
        own += smooth_field(rng, variation, 40)(own)
        distance, nearest = KDTree(axis * flat).query(own * flat, distance_upper_bound=12)
        swelling = bulge * np.exp(-np.sum((own - BULGE_AT) ** 2, axis=1) / (2 * _BULGE_WIDTH**2))
        labels[half] = np.where(distance < np.r_[radii, 0][nearest] + swelling, label, labels[half])
    return Volume(labels.astype(np.uint8), affine)
