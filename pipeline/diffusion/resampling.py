"""Undoing motion, eddy currents and susceptibility distortion, in one interpolation."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.spatial.interpolation import linear_at, uniform
from neurocohort.pipeline.spatial.rigid import Pose
from neurocohort.pipeline.spatial.volume import Volume, apply_affine

_MARGIN_MM = 12
# An outer slice goes if more than this proportion of its brain's samples in one series had left the field of view.
_MOST_UNSEEN = 0.2


class Series(NamedTuple):
    """The volumes of one file."""

    dwi: Volume
    poses: list[Pose]  # from the world of the result to that of each volume
    shift: float = 0  # the factor on the susceptibility shift
    gain: float = 1
    holes: np.ndarray | None = None  # voxels in the brain that had no signal


def resample(
    series: Sequence[Series],
    mask: np.ndarray,
    *,
    shift: np.ndarray | None = None,
    phase_axis: int = 1,
    interpolation: Literal["uniform", "spline"] = "uniform",
) -> tuple[Volume, np.ndarray]:
    """Bring all volumes onto the first series' grid, and give the voxels of it that stayed in view, and clear of holes.

    ``shift`` is in mm along the phase-encoding axis: it moves with the head, while that axis stays with the scanner.
    Without one, only the brain and its surroundings are resampled.
    """
    grid = series[0].dwi
    size = grid.voxel_sizes[phase_axis]
    along = grid.affine[:3, phase_axis] / size
    if shift is None:
        near = ndimage.distance_transform_edt(~mask, sampling=grid.voxel_sizes) <= _MARGIN_MM
        data = grid.data.copy(order="F")
    else:
        near = np.ones(grid.shape, dtype=bool)
        data = np.empty((*grid.shape, sum(len(each.poses) for each in series)), dtype=np.float32, order="F")
        shift, slope = shift.ravel(), np.gradient(shift, size, axis=phase_axis).ravel()
    voxels, volumes = np.argwhere(near).astype(float), iter(np.moveaxis(data, -1, 0))
    outside, sound = np.zeros((3, *grid.shape), dtype=np.float32), np.ones(grid.shape, dtype=bool)
    for dwi, poses, factor, gain, holes in series:
        unseen, around = np.zeros((3, len(voxels))), None if holes is None else ndimage.maximum_filter(holes, 3)
        to_voxels, middle = np.linalg.inv(dwi.affine), (np.array(dwi.shape) - 1) / 2
        for image, pose in zip(np.moveaxis(dwi.data, -1, 0), poses, strict=True):
            matrix = to_voxels @ pose.matrix @ grid.affine
            # Where the image was stretched, it was also dimmed.
            there, scale = apply_affine(matrix, voxels), gain * np.linalg.det(pose.matrix)
            if shift is not None:
                there += np.outer(factor * shift, to_voxels[:3, :3] @ along)
                scale = scale * (1 + factor * slope)
            values = uniform(image, there) if interpolation == "uniform" else _spline(image, there)
            next(volumes)[near] = np.maximum(values * scale, 0)
            for axis in range(3):
                unseen[axis] += np.abs(there[:, axis] - middle[axis]) > middle[axis] + 0.5
            if around is not None:
                sound[near] &= linear_at(around, there) < 0.1
        # By the axes of the grid, which those of a reverse scan need not be.
        own = np.abs(to_voxels[:3, :3] @ grid.affine[:3, :3]).argmax(axis=0)
        outside[:, near] = np.maximum(outside[:, near], unseen[own] / len(poses))
    return Volume(data, grid.affine), _in_view(outside, mask) & sound


def _spline(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, voxels.T, mode="nearest")


def _in_view(outside: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Drop whole slices, so that the map still ends in a plane, which registration takes for the end of the scan."""
    kept = np.ones(mask.shape, dtype=bool)
    for axis in (2, 1, 0):
        for side in (np.s_[:], np.s_[::-1]):
            for own, brain, unseen in zip(
                *(np.moveaxis(each, axis, 0)[side] for each in (kept, mask, outside[axis])), strict=True
            ):
                if not (brain & own).any() or unseen[brain & own].mean() <= _MOST_UNSEEN:
                    break
                own[:] = False
    return kept
