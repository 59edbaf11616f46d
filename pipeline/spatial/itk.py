"""Between our RAS+ volumes and ITK's LPS images."""

import numpy as np
import SimpleITK as sitk

from neurocohort.pipeline.spatial.volume import Volume

_FLIP = np.array([-1.0, -1.0, 1.0])


def to_itk(volume: Volume) -> sitk.Image:
    """Convert a volume whose axes are at right angles."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.data.T, dtype=np.float32))
    lps = _FLIP[:, None] * volume.affine[:3]
    image.SetSpacing(volume.voxel_sizes.tolist())
    image.SetOrigin(lps[:, 3].tolist())
    image.SetDirection((lps[:, :3] / volume.voxel_sizes).ravel().tolist())
    return image


def displacement_from_itk(field: sitk.Image) -> np.ndarray:
    """Give a displacement field as (x, y, z, 3) in RAS+ mm."""
    return (sitk.GetArrayFromImage(field).transpose(2, 1, 0, 3) * _FLIP).astype(np.float32)
