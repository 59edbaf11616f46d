"""Voxel arrays with their place in the world, and resampling and smoothing them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Volume(NamedTuple):
    data: np.ndarray  # (x, y, z), perhaps with one more axis
    affine: np.ndarray  # voxel index to RAS+ mm

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def apply_affine(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points (..., 3) through a 4 x 4 matrix."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def world_points(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    """Give each voxel's centre in mm, as (x, y, z, 3)."""
    return apply_affine(affine, np.moveaxis(np.indices(tuple(shape), dtype=float), 0, -1))


def sample(volume: Volume, points: np.ndarray, *, order: int = 1, extend: bool = False) -> np.ndarray:
    """Interpolate at world points (..., 3): linearly, or with ``order=0`` at the nearest voxel.

    Beyond the outer voxels' faces the value is 0, or with ``extend`` that of the nearest voxel.
    """
    indices = np.moveaxis(apply_affine(np.linalg.inv(volume.affine), points), -1, 0)
    channels = np.moveaxis(volume.data.reshape(*volume.shape, -1), -1, 0)
    values = np.zeros((*points.shape[:-1], len(channels)), dtype=np.float32)
    inside = np.ones(points.shape[:-1], dtype=bool)
    if not extend:
        for along, size in zip(indices, volume.shape, strict=True):
            inside &= (along >= -0.5) & (along <= size - 0.5)
    wanted = indices[:, inside]
    values[inside] = np.stack(
        [ndimage.map_coordinates(c, wanted, output=np.float32, order=order, mode="nearest") for c in channels],
        axis=-1,
    )
    return values if volume.data.ndim == 4 else values[..., 0]


def sample_on(volume: Volume, grid: Volume, *, order: int = 1, extend: bool = False) -> np.ndarray:
    """Interpolate at the voxels of another grid, without holding their coordinates."""
    matrix, mode = np.linalg.inv(volume.affine) @ grid.affine, "nearest" if extend else "grid-constant"
    return ndimage.affine_transform(
        volume.data, matrix, output_shape=grid.shape, output=np.float32, order=order, mode=mode
    )


def smooth(volume: Volume, fwhm: float) -> Volume:
    """Smooth with a Gaussian of this full width at half maximum, in mm."""
    if not fwhm:
        return volume
    sigmas = fwhm / _FWHM_PER_SIGMA / volume.voxel_sizes
    return Volume(ndimage.gaussian_filter(volume.data, sigmas, mode="nearest", axes=(0, 1, 2)), volume.affine)


def resample_isotropic(volume: Volume, voxel_size: float) -> Volume:
    """Resample linearly to cubic voxels, keeping the first voxel's centre and the directions of the axes.

    Axes that get coarser are smoothed first, so that no voxel is skipped.
    """
    steps = voxel_size / volume.voxel_sizes
    data = volume.data.astype(np.float32, copy=False)
    for axis, step in enumerate(steps):
        if abs(step - 1) < 1e-6:
            continue
        if step > 1:
            data = ndimage.gaussian_filter1d(data, np.sqrt(step**2 - 1) / _FWHM_PER_SIGMA, axis=axis, mode="nearest")
        last = data.shape[axis] - 1
        positions = np.minimum(np.arange(int((last + 0.5) / step) + 1) * step, last)
        below = positions.astype(int)
        share = (positions - below).astype(np.float32).reshape([-1] + [1] * (data.ndim - axis - 1))
        data = (1 - share) * data.take(below, axis) + share * data.take(np.minimum(below + 1, last), axis)
    return Volume(data, volume.affine @ np.diag([*steps, 1]))


def crop(volume: Volume, keep: np.ndarray, *, margin: float) -> tuple[Volume, tuple[slice, ...]]:
    """Cut out the box around ``keep``, with a margin in mm; also give the box."""
    pads = np.ceil(margin / volume.voxel_sizes).astype(int)
    box = tuple(
        slice(max(side.start - pad, 0), min(side.stop + pad, size))
        for side, pad, size in zip(ndimage.find_objects(keep.astype(np.uint8))[0], pads, volume.shape, strict=True)
    )
    affine = volume.affine.copy()
    affine[:3, 3] = apply_affine(volume.affine, np.array([side.start for side in box]))
    return Volume(volume.data[box], affine), box
