"""Registering a subject's map to a template: affine, then non-rigid from coarse to fine."""

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.affine import align_scanned, align_whole
from neurocohort.pipeline.spatial.demons import demons_displacement
from neurocohort.pipeline.spatial.field_of_view import view_of
from neurocohort.pipeline.spatial.greedy import greedy_displacement
from neurocohort.pipeline.spatial.intensity import brain_of, fixed_image, match_intensity, scaled_to_peak
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.transform import Transform, jacobian_determinant
from neurocohort.pipeline.spatial.volume import Volume, sample, smooth, world_points

# Iterations at a quarter, a half and the whole of the template's resolution.
_LEVELS = {"conservative": (100, 60, 5), "greedy": (100, 50, 10), "demons": (100, 50, 20)}
_DRAFT_LEVELS = {"conservative": (60, 30, 0), "greedy": (60, 30, 3), "demons": (60, 30, 3)}
# In voxels: the SD with which greedy smooths each update and the whole field.
_GREEDY, _CONSERVATIVE = (1.5, 0.4), (2.0, 0.5)
# The FWHM of the local mean, in voxels. `conservative` counts no voxel as smaller than the default, where it was tuned.
_LOCAL, _SMALLEST_MM = 3.0, 2.0
# Of a map's peak: what keeps its background flat, and up to where its level counts, which gives it an outline.
_FLOOR, _OUTLINE = 0.1, 0.3


def align(template: Volume, moving: Volume, how: Registration, *, same_contrast: bool = True) -> np.ndarray:
    """Find the affine map from the template's world to the subject's."""
    view = view_of(moving, how)

    def affine_of(image: Volume) -> np.ndarray:
        if how.registration != "conservative" and not view.is_partial:
            return align_whole(template, image, same_contrast=same_contrast)
        return align_scanned(template, image, view, same_contrast=same_contrast)

    matrix = affine_of(moving)
    if how.registration == "demons" and same_contrast:
        # A large deficit changes the fitted size by 0.2%, which demons turns into a lower FA throughout.
        matrix = affine_of(match_intensity(scaled_to_peak(moving), fixed_image(template)[0], matrix))
    return matrix


def register(
    template: Volume, moving: Volume, how: Registration, *, matrix: np.ndarray | None = None, draft: bool = False
) -> Transform:
    """Find the whole transform, which folds nowhere. ``matrix`` is a known affine part; ``draft`` stops early."""
    matrix = align(template, moving, how) if matrix is None else matrix
    (fixed, box), view = fixed_image(template), view_of(moving, how)
    points = world_points(fixed.shape, matrix @ fixed.affine)
    moving = scaled_to_peak(moving)
    if how.registration == "demons":
        moving = match_intensity(moving, fixed, matrix)
    aligned = fixed._replace(data=sample(moving, view.nearest(points)))
    scanned = view.holds(points)
    levels = (_DRAFT_LEVELS if draft else _LEVELS)[how.registration]
    if how.registration == "demons":
        # Where the two images are the same, nothing pulls.
        field = demons_displacement(
            fixed, aligned._replace(data=np.where(scanned, aligned.data, fixed.data)), levels=levels
        )
    elif how.registration == "greedy":
        field = greedy_displacement(fixed, aligned, scanned, levels=levels, smoothing=_GREEDY)
    else:
        unit = max(size := float(fixed.voxel_sizes.min()), _SMALLEST_MM)
        fixed, aligned = (_local_contrast(each, _LOCAL * unit) for each in (fixed, aligned))
        smoothing = [sigma * unit / size for sigma in _CONSERVATIVE]
        field = greedy_displacement(fixed, aligned, scanned, levels=levels, smoothing=smoothing)
    if not np.isfinite(field).all():
        raise DataError("could not be registered: the non-rigid step diverged.")
    around = [(side.start, size - side.stop) for side, size in zip(box, template.shape, strict=True)]
    field = np.pad(field, [*around, (0, 0)], mode="edge")
    return Transform(matrix, _unfold(Volume(field, template.affine)))


def _local_contrast(image: Volume, fwhm: float) -> Volume:
    """Keep where the tracts are, and drop how high their FA is.

    A warp that sees a region of low FA squeezes it until it matches the template (Schwarz et al. 2014).
    """
    mean = smooth(image, fwhm).data
    return image._replace(data=(image.data - mean) / (mean + _FLOOR) + np.minimum(mean, _OUTLINE))


def template_correlation(template: Volume, warped: np.ndarray) -> float:
    """Correlate a registered map with the template, in the part of the template's brain that the map has."""
    brain = brain_of(template) & np.isfinite(warped)
    if not (brain.any() and np.ptp(warped[brain]) and np.ptp(template.data[brain])):
        return 0.0
    return float(np.corrcoef(template.data[brain], warped[brain])[0, 1])


def coverage(template: Volume, warped: np.ndarray) -> float:
    """Give the proportion of the template's brain in which a registered map has values."""
    return float(np.mean(np.nan_to_num(warped[brain_of(template)]) != 0))


def _unfold(displacement: Volume) -> Volume:
    """Smooth a displacement around its folds until none is left."""
    for attempt in range(60):
        folded = jacobian_determinant(displacement) <= 0.01
        if not folded.any():
            return displacement
        near = ndimage.binary_dilation(folded, iterations=2 + attempt // 3)
        proportion = ndimage.gaussian_filter(near.astype(np.float32), 1)[..., None]
        smoothed = smooth(displacement, 3 * displacement.voxel_sizes.max()).data
        displacement = Volume(proportion * smoothed + (1 - proportion) * displacement.data, displacement.affine)
    raise DataError("could not be registered without folding the brain onto itself.")
