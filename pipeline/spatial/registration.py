"""Registering a subject's map to a template: affine, then non-rigid from coarse to fine."""

from typing import Literal

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.demons import demons_displacement
from neurocohort.pipeline.spatial.greedy import greedy_affine, greedy_displacement
from neurocohort.pipeline.spatial.transform import Transform, jacobian_determinant
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop, sample, smooth, world_points

Method = Literal["greedy", "demons"]

# Iterations at a quarter, a half and the whole of the template's resolution.
_AFFINE_LEVELS = (100, 50, 0)
_LEVELS = {"greedy": (100, 50, 10), "demons": (100, 50, 20)}
_DRAFT_LEVELS = (60, 30, 3)
_MARGIN_MM = 8
_FEWEST_VOXELS = 12
# Of a map's robust peak: what counts as brain.
_BRAIN_LEVEL = 0.05


def align(template: Volume, moving: Volume, *, same_contrast: bool = True) -> np.ndarray:
    """Find the affine map from the template's world to the subject's, wherever the scanner put its origin."""
    fixed, _ = _fixed_image(template)
    moving = scaled_to_peak(moving)
    start = np.eye(4)
    start[:3, 3] = _centre(moving) - _centre(fixed)
    # On the template's grid both pyramids have the same voxel sizes, and a sheared header does no harm.
    pad = np.ceil(3 * _MARGIN_MM / fixed.voxel_sizes / 4).astype(int) * 4
    roomy = fixed.affine.copy()
    roomy[:3, 3] = apply_affine(fixed.affine, -pad)
    centred = _onto(moving, start, tuple(fixed.shape + 2 * pad), roomy)
    matrix = start @ greedy_affine(fixed, centred, levels=_AFFINE_LEVELS, same_contrast=same_contrast)
    if not np.isfinite(matrix).all() or not 0.1 < np.linalg.det(matrix) < 10:
        raise DataError("could not be registered: no plausible affine transform to the template was found.")
    return matrix


def register(
    template: Volume,
    moving: Volume,
    *,
    method: Method = "greedy",
    matrix: np.ndarray | None = None,
    draft: bool = False,
) -> Transform:
    """Find the whole transform, which folds nowhere. ``matrix`` is a known affine part; ``draft`` stops early."""
    matrix = align(template, moving) if matrix is None else matrix
    fixed, box = _fixed_image(template)
    aligned = _onto(scaled_to_peak(moving), matrix, fixed.shape, fixed.affine)
    find = greedy_displacement if method == "greedy" else demons_displacement
    field = find(fixed, aligned, levels=_DRAFT_LEVELS if draft else _LEVELS[method])
    if not np.isfinite(field).all():
        raise DataError("could not be registered: the non-rigid step diverged.")
    around = [(side.start, size - side.stop) for side, size in zip(box, template.shape, strict=True)]
    field = np.pad(field, [*around, (0, 0)], mode="edge")
    return Transform(matrix, _unfold(Volume(field, template.affine)))


def template_correlation(template: Volume, warped: np.ndarray) -> float:
    """Correlate a registered map with the template, inside the template's brain."""
    brain = scaled_to_peak(template).data > _BRAIN_LEVEL
    values = np.nan_to_num(warped[brain])
    if not (np.ptp(values) and np.ptp(template.data[brain])):
        return 0.0
    return float(np.corrcoef(template.data[brain], values)[0, 1])


def coverage(template: Volume, warped: np.ndarray) -> float:
    """Give the share of the template's brain in which a registered map has values."""
    return float(np.mean(np.nan_to_num(warped[scaled_to_peak(template).data > _BRAIN_LEVEL]) != 0))


def scaled_to_peak(volume: Volume) -> Volume:
    """Clear the NaN background and scale to a robust peak of 1, so that units do not matter."""
    data = np.nan_to_num(volume.data.astype(np.float32), posinf=0, neginf=0)
    if not (data > 0).any():
        raise DataError("has no positive voxel to register by.")
    return Volume(np.clip(data / np.quantile(data[data > 0], 0.995), 0, 1.5), volume.affine)


def _fixed_image(template: Volume) -> tuple[Volume, tuple[slice, ...]]:
    scaled = scaled_to_peak(template)
    fixed, box = crop(scaled, scaled.data > _BRAIN_LEVEL, margin=_MARGIN_MM)
    if min(fixed.shape) < _FEWEST_VOXELS:
        raise DataError(
            f"cannot be registered to a template only {min(fixed.shape)} voxels across. "
            "Lower `space.voxel_size`, or give maps that are `aligned`."
        )
    return fixed, box


def _centre(volume: Volume) -> np.ndarray:
    return apply_affine(volume.affine, np.array(ndimage.center_of_mass(volume.data)))


def _onto(moving: Volume, matrix: np.ndarray, shape: tuple[int, ...], affine: np.ndarray) -> Volume:
    return Volume(sample(moving, world_points(shape, matrix @ affine)), affine)


def _unfold(displacement: Volume) -> Volume:
    """Smooth a displacement around its folds until none is left."""
    for attempt in range(60):
        folded = jacobian_determinant(displacement) <= 0.01
        if not folded.any():
            return displacement
        near = ndimage.binary_dilation(folded, iterations=2 + attempt // 3)
        share = ndimage.gaussian_filter(near.astype(np.float32), 1)[..., None]
        smoothed = smooth(displacement, 3 * displacement.voxel_sizes.max()).data
        displacement = Volume(share * smoothed + (1 - share) * displacement.data, displacement.affine)
    raise DataError("could not be registered without folding the brain onto itself.")
