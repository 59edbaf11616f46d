"""The affine part of a registration: from the template's world to the subject's, whatever its origin."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.field_of_view import FieldOfView
from neurocohort.pipeline.spatial.greedy import greedy_affine, greedy_refine
from neurocohort.pipeline.spatial.intensity import BRAIN_LEVEL, fixed_image, scaled_to_peak
from neurocohort.pipeline.spatial.volume import (
    Volume,
    apply_affine,
    centre_of,
    resample_isotropic,
    sample,
    smooth,
    world_points,
)

# Iterations at a quarter, a half and the whole of the template's resolution.
_LEVELS = (100, 50, 0)
_ROOM_MM = 24

_SEARCH_MM, _REFINING_MM = 8, (4, 6)
# SDs of the first guesses: pitch, roll and yaw in degrees, the shift in mm, and the logarithm of the size.
_SPREAD = np.array([15, 10, 25, 3, 5, 12, 0.08])
_GUESSES, _KEPT, _CHILDREN, _ROUNDS, _POINTS = 800, 20, 10, 6, 1500


def align_whole(template: Volume, moving: Volume, *, same_contrast: bool = True) -> np.ndarray:
    """Align a brain that is whole and lies fairly straight, as release 0.1 did."""
    fixed, moving, start = fixed_image(template)[0], scaled_to_peak(moving), np.eye(4)
    start[:3, 3] = centre_of(moving) - centre_of(fixed)
    # On the template's grid both pyramids have the same voxel sizes, and a sheared header does no harm.
    roomy = _padded(fixed, np.ceil(_ROOM_MM / fixed.voxel_sizes / 4).astype(int) * 4)
    centred = roomy._replace(data=sample(moving, world_points(roomy.shape, start @ roomy.affine)))
    return _plausible(start @ greedy_affine(fixed, centred, levels=_LEVELS, same_contrast=same_contrast))


def align_scanned(template: Volume, moving: Volume, view: FieldOfView, *, same_contrast: bool = True) -> np.ndarray:
    """Align whatever was scanned of a brain, however it is rotated.

    The part of the template that counts is held fixed while a fit runs. Otherwise the fit gains by stretching the
    scan over more of it.
    """
    fixed, moving = fixed_image(template)[0], scaled_to_peak(moving)
    size = float(np.clip(2 * (voxel := fixed.voxel_sizes.min()), _REFINING_MM[0], max(_REFINING_MM[1], voxel)))
    matrix = _search(fixed, moving, view)
    fixed, moving = _padded(resample_isotropic(fixed, size), np.full(3, 2)), smooth(moving, 0.9 * size)
    for levels in ((50, 0), (30,)):
        points = world_points(fixed.shape, matrix @ fixed.affine)
        aligned, scanned = sample(moving, view.nearest(points)), view.holds(points)
        step = greedy_refine(fixed, fixed._replace(data=aligned), scanned, levels=levels, same_contrast=same_contrast)
        matrix = _plausible(matrix @ step)
    return matrix


def _search(fixed: Volume, moving: Volume, view: FieldOfView) -> np.ndarray:
    """Breed random poses and sizes for the best correlation over the scanned part of the template's brain."""
    rng, centres = np.random.default_rng(0), (centre_of(fixed), centre_of(moving))
    size = max(_SEARCH_MM, float(fixed.voxel_sizes.min()))
    coarse = resample_isotropic(fixed, size)
    around = np.argwhere(ndimage.binary_dilation(coarse.data > BRAIN_LEVEL))
    around = around[:: 1 + len(around) // _POINTS]
    points, wanted = apply_affine(coarse.affine, around), coarse.data[tuple(around.T)]
    image = _padded(smooth(resample_isotropic(moving, size / 2), 0.87 * size), np.full(3, 1))
    values = np.where(view.holds(world_points(image.shape, image.affine)), image.data, np.nan)

    def matrices(guesses: np.ndarray) -> np.ndarray:
        found = np.tile(np.eye(4), (len(guesses), 1, 1))
        found[:, :3, :3] = Rotation.from_rotvec(guesses[:, :3], degrees=True).as_matrix() * np.exp(guesses[:, 6:, None])
        found[:, :3, 3] = centres[1] + guesses[:, 3:6] - found[:, :3, :3] @ centres[0]
        return found

    def scores(guesses: np.ndarray) -> np.ndarray:
        to_voxels = np.linalg.inv(image.affine) @ matrices(guesses)
        voxels = np.rint(to_voxels[:, :3, :3] @ points.T + to_voxels[:, :3, 3:]).astype(int).swapaxes(0, 1)
        found = values.take(np.ravel_multi_index(tuple(voxels), image.shape, mode="clip"))
        known = np.isfinite(found)
        count = known.sum(axis=1, keepdims=True) + 1e-9
        x, y = (
            each - known * each.sum(axis=1, keepdims=True) / count for each in (np.nan_to_num(found), known * wanted)
        )
        correlation = (x * y).sum(axis=1) / np.sqrt((x * x).sum(axis=1) * (y * y).sum(axis=1) + 1e-20)
        # A small overlap correlates well by chance.
        return correlation * np.minimum(count[:, 0] / np.median(count), 1)

    guesses = np.vstack([np.zeros(7), rng.normal(0, _SPREAD, (_GUESSES, 7))])
    for number in range(_ROUNDS):
        best = guesses[np.argsort(-scores(guesses))[:_KEPT]]
        children = np.repeat(best, _CHILDREN, axis=0)
        guesses = np.vstack([best, children + rng.normal(0, 0.4 * 0.8**number * _SPREAD, children.shape)])
    return matrices(guesses[[scores(guesses).argmax()]])[0]


def _padded(volume: Volume, voxels: np.ndarray) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] = apply_affine(volume.affine, -voxels)
    return Volume(np.pad(volume.data, np.column_stack([voxels, voxels])), affine)


def _plausible(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all() or not 0.1 < np.linalg.det(matrix) < 10:
        raise DataError("could not be registered: no plausible affine transform to the template was found.")
    return matrix
