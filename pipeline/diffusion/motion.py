"""Head motion and eddy currents: a pose for each volume, and the scan with them undone.

No weighted volume is registered to a b0, whose contrast would bias it. Each is aligned to the mean of the others in its
shell, and the shell's mean is then aligned rigidly to the b0.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.diffusion.design import shell_volumes
from neurocohort.pipeline.spatial.rigid import (
    Pose,
    Target,
    blurred,
    improve,
    points_in,
    rigid_parameters,
    values_and_slopes,
)
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop

# The estimate's own error, in voxels: between volumes of one shell, and from the b0.
_STILL_IN_A_SHELL, _STILL = 0.1, 0.2
HEAD_RADIUS = 50.0  # mm, as in the framewise displacement of Power et al. (2012)

_POINTS, _POINTS_BETWEEN_SHELLS, _COARSE_SHARE = 10_000, 30_000, 4
_MARGIN_MM, _FEWEST_VOXELS = 6, 12
_SIGMA, _ROUGH_SIGMA, _CELL = 0.5, 1.5, 3  # voxels
_ROUNDS = 3
_FEWEST_FOR_EDDY = 6


class Motion(NamedTuple):
    poses: list[Pose]  # from the world of the first b0 to that of each volume
    centre: np.ndarray  # of the brain

    @property
    def parameters(self) -> np.ndarray:
        """Give (volume, 6): the centre's shift in mm, and a rotation vector in degrees."""
        found = np.array([rigid_parameters(pose.rigid, self.centre) for pose in self.poses])
        return np.hstack([found[:, :3], np.degrees(found[:, 3:])])

    def largest_shift(self, mask: Volume, among: np.ndarray | None = None) -> float:
        """Give the RMS over the brain, in mm, of the volume that moved most: from the b0, or from the mean of some."""
        points = points_in(mask, 1000)
        moved = np.array([apply_affine(each.matrix, points) for each in self.poses])
        shifts = moved - points if among is None else moved[among] - moved[among].mean(axis=0)
        return float(np.sqrt(3 * np.mean(shifts**2, axis=(1, 2)).max()))

    def is_still(self, mask: Volume, bval: np.ndarray) -> bool:
        voxel, shells = float(np.median(mask.voxel_sizes)), (bval == 0, *shell_volumes(bval).values())
        within = max(self.largest_shift(mask, each) for each in shells)
        return within < _STILL_IN_A_SHELL * voxel and self.largest_shift(mask) < _STILL * voxel


def framewise_displacement(parameters: np.ndarray) -> float:
    """Give the mean step between volumes, in mm: the shifts and the arcs on a head's surface, summed."""
    steps = np.abs(np.diff(parameters, axis=0))
    return float(np.mean(steps[:, :3].sum(axis=1) + HEAD_RADIUS * np.radians(steps[:, 3:]).sum(axis=1)))


def can_be_aligned(mask: np.ndarray) -> bool:
    """A few slices, or a block cut from inside a brain, have no outline to go by."""
    box = ndimage.find_objects(mask.astype(np.uint8))[0]
    return min(mask[box].shape) >= _FEWEST_VOXELS and mask.mean() < 0.9


def estimate_motion(dwi: Volume, mask: np.ndarray, bval: np.ndarray, bvec: np.ndarray, phase_axis: int) -> Motion:
    near = ndimage.distance_transform_edt(~mask, sampling=dwi.voxel_sizes) <= _MARGIN_MM
    points, more = (points_in(Volume(near, dwi.affine), count) for count in (_POINTS, _POINTS_BETWEEN_SHELLS))
    centre = apply_affine(dwi.affine, np.array(ndimage.center_of_mass(mask)))
    still = Pose(along=dwi.affine[:3, phase_axis] / dwi.voxel_sizes[phase_axis], centre=centre)
    dwi, poses, below = crop(dwi, near, margin=15)[0], [still] * len(bval), None
    for chosen in (bval == 0, *shell_volumes(bval).values()):
        shell = _Shell([Volume(dwi.data[..., n], dwi.affine) for n in np.flatnonzero(chosen)], points, still)
        shell.align(bvec[chosen])
        shell.move(np.linalg.inv(shell.poses[0].rigid) if below is None else shell.way_from(below, more))
        below = shell.mean()
        for number, pose in zip(np.flatnonzero(chosen), shell.poses, strict=True):
            poses[number] = pose
    return Motion(poses, centre)


class _Shell:
    def __init__(self, volumes: list[Volume], points: np.ndarray, still: Pose) -> None:
        self._voxel, self._points = float(np.median(volumes[0].voxel_sizes)), points
        self._volumes = [blurred(each, _SIGMA * self._voxel) for each in volumes]
        self.poses = [still] * len(volumes)

    def move(self, matrix: np.ndarray) -> None:
        self.poses = [pose._replace(rigid=pose.rigid @ matrix) for pose in self.poses]

    def mean(self) -> Volume:
        first = self._volumes[0]
        total = np.zeros(first.shape, dtype=np.float32)
        for volume, pose in zip(self._volumes, self.poses, strict=True):
            to_voxels = np.linalg.inv(first.affine) @ pose.matrix @ first.affine
            total += ndimage.affine_transform(volume.data, to_voxels, order=1, mode="nearest")
        return first._replace(data=total / len(self.poses))

    def way_from(self, other: Volume, points: np.ndarray) -> np.ndarray:
        """Give the rigid map to this shell's mean from a picture in another contrast."""
        mean, pose = self.mean(), Pose()
        for sigma, some in ((_ROUGH_SIGMA * self._voxel, self._points), (0, points)):
            target = Target.of_any_contrast(some, other, sigma, _CELL * self._voxel, softness=False)
            pose = improve(pose, blurred(mean, sigma), target, steps=15)[0]
        return pose.rigid

    def align(self, bvec: np.ndarray) -> None:
        if len(bvec) < 2:
            return
        self._align_roughly()
        eddy = bool(bvec.any()) and len(bvec) >= _FEWEST_FOR_EDDY
        for number in range(_ROUNDS):
            self._align_to_others(shear=eddy, weigh=number > 0)
        if eddy:
            self._keep_eddy_currents(bvec)
            self._align_to_others(shear=False, weigh=True)

    def _values(self) -> tuple[np.ndarray, np.ndarray]:
        """Give (volume, point), and the share of the volumes that have each point in view."""
        found = [
            values_and_slopes(volume, apply_affine(pose.matrix, self._points))
            for volume, pose in zip(self._volumes, self.poses, strict=True)
        ]
        return np.array([each[0] for each in found]), np.mean([each[2] for each in found], axis=0)

    def _align_roughly(self) -> None:
        """Go to the most typical volume, as the mean of a scan that moved much is no head."""
        values, points = self._values()[0], self._points[::_COARSE_SHARE]
        coarse = [blurred(each, _ROUGH_SIGMA * self._voxel) for each in self._volumes]
        typical = np.abs(values - np.median(values, axis=0)).sum(axis=1).argmin()
        wanted, _, inside = values_and_slopes(coarse[typical], points)
        target = Target(points, np.vander(wanted, 2), inside)
        self.poses = [improve(pose, each, target)[0] for pose, each in zip(self.poses, coarse, strict=True)]

    def _align_to_others(self, *, shear: bool, weigh: bool) -> None:
        values, in_view = self._values()
        weights, spread, total = in_view**4, values.var(axis=0), values.sum(axis=0)
        if weigh:
            # Where the signal depends on the direction, a volume looks moved though it is not.
            weights /= 1 + spread / (np.median(spread) + 1e-20)
        for row, volume in enumerate(self._volumes):
            target = Target(self._points, np.vander(total - values[row], 2), weights)
            self.poses[row] = improve(self.poses[row], volume, target, steps=2, shear=shear)[0]
            if len(values) < _FEWEST_FOR_EDDY:
                # Two volumes that each went to where the other had been would only trade places.
                total = self._values()[0].sum(axis=0)

    def _keep_eddy_currents(self, bvec: np.ndarray) -> None:
        """Keep of the shears what is linear in the gradient, and 0 without one, as far as it stands out from noise."""
        slopes, design = np.array([pose.slope for pose in self.poses]), bvec - bvec.mean(axis=0)
        slopes -= slopes.mean(axis=0)
        coefficients = np.linalg.lstsq(design, slopes, rcond=1e-3)[0]
        fitted = design @ coefficients
        noise = 3 * ((slopes - fitted) ** 2).sum(axis=0) / (len(bvec) - 4)
        coefficients *= np.maximum(1 - noise / ((fitted**2).sum(axis=0) + 1e-30), 0)
        self.poses = [pose._replace(slope=slope) for pose, slope in zip(self.poses, bvec @ coefficients, strict=True)]


def undo_motion(dwi: Volume, mask: np.ndarray, bvec: np.ndarray, motion: Motion) -> tuple[Volume, np.ndarray]:
    """Resample in and around the brain by cubic splines, in place, and turn each gradient with its volume."""
    near = ndimage.distance_transform_edt(~mask, sampling=dwi.voxel_sizes) <= 2 * _MARGIN_MM
    voxels = np.argwhere(near)
    for number, pose in enumerate(motion.poses):
        to_voxels = np.linalg.inv(dwi.affine) @ pose.matrix @ dwi.affine
        values = ndimage.map_coordinates(dwi.data[..., number], apply_affine(to_voxels, voxels).T, mode="nearest")
        # Where an eddy current stretched the image, it also dimmed it.
        dwi.data[near, number] = np.maximum(values * np.linalg.det(to_voxels), 0)
    return dwi, np.array([direction @ pose.rigid[:3, :3] for direction, pose in zip(bvec, motion.poses, strict=True)])
