"""Thirion's demons over an image pyramid, as Caan et al. (2006) use it."""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from neurocohort.pipeline.spatial.itk import displacement_from_itk, to_itk
from neurocohort.pipeline.spatial.volume import Volume

_FIELD_SIGMA_VOXELS = 1.0


def demons_displacement(fixed: Volume, moving: Volume, *, levels: Sequence[int]) -> np.ndarray:
    """Find the displacement between two images on one grid, with these iterations from coarse to fine.

    Demons takes matching points to have equal intensity: see ``match_intensity``.
    """
    target = to_itk(fixed)
    source = to_itk(moving)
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


def _onto(field: sitk.Image, grid: sitk.Image) -> sitk.Image:
    return sitk.Resample(field, grid, useNearestNeighborExtrapolator=True)
