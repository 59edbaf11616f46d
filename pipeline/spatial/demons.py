"""Thirion's demons over an image pyramid, as Caan et al. (2006) use it."""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from neurocohort.pipeline.spatial.intensity import BRAIN_LEVEL
from neurocohort.pipeline.spatial.itk import displacement_from_itk, to_itk
from neurocohort.pipeline.spatial.volume import Volume, smooth

_FIELD_SIGMA_VOXELS = 1.0
# Wider than a tract, so that tracts still pull. A wider one lets a deficit reach further.
_INTENSITY_FWHM_MM = 24


def demons_displacement(fixed: Volume, moving: Volume, scanned: np.ndarray, *, levels: Sequence[int]) -> np.ndarray:
    """Find the displacement between two images on one grid, with these iterations from coarse to fine.

    Both are scaled to a peak of 1. Only the ``scanned`` voxels of the moving one count.
    """
    # Where the two images are the same, nothing pulls.
    matched = np.where(scanned, _match_intensity(moving, fixed, scanned), fixed.data)
    target = to_itk(fixed)
    source = to_itk(moving._replace(data=matched))
    field = sitk.Image(target.GetSize(), sitk.sitkVectorFloat64)
    field.CopyInformation(target)
    for depth, iterations in zip(reversed(range(len(levels))), levels, strict=True):
        if iterations:
            coarse_target, coarse_source = (sitk.BinShrink(image, [2**depth] * 3) for image in (target, source))
            demons = sitk.DemonsRegistrationFilter()
            demons.SetNumberOfIterations(iterations)
            demons.SetStandardDeviations(_FIELD_SIGMA_VOXELS)
            demons.SetMaximumRMSError(0)
            demons.SetNumberOfWorkUnits(1)
            field = demons.Execute(coarse_target, coarse_source, _onto(field, coarse_target))
    return displacement_from_itk(_onto(field, target))


def _match_intensity(moving: Volume, fixed: Volume, scanned: np.ndarray) -> np.ndarray:
    """Scale the moving image so that its local mean is the fixed one's, as demons takes intensities to be equal.

    One mapping for the whole image, by its peak or its histogram, will not do. A regional deficit shifts that mapping
    and leaves the rest of the brain too bright, so demons thins every tract to match.
    """
    shared_brain = scanned & (fixed.data > BRAIN_LEVEL) & (moving.data > BRAIN_LEVEL)

    def local_mean(image: Volume) -> np.ndarray:
        # The constant makes the ratio 1 far from the brain.
        return smooth(image._replace(data=image.data * shared_brain), _INTENSITY_FWHM_MM).data + 1e-6

    return moving.data * local_mean(fixed) / local_mean(moving)


def _onto(field: sitk.Image, grid: sitk.Image) -> sitk.Image:
    return sitk.Resample(field, grid, useNearestNeighborExtrapolator=True)
