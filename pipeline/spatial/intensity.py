"""Putting maps of any unit on one scale, as registration sees them."""

import numpy as np

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, crop

_MARGIN_MM = 8
_FEWEST_VOXELS = 12
# Of a map's robust peak: what counts as brain.
BRAIN_LEVEL = 0.05


def scaled_to_peak(volume: Volume) -> Volume:
    """Clear the NaN background and scale to a robust peak of 1, so that units do not matter."""
    data = np.nan_to_num(volume.data.astype(np.float32), posinf=0, neginf=0)
    if not (data > 0).any():
        raise DataError("has no positive voxel to register by.")
    return Volume(np.clip(data / np.quantile(data[data > 0], 0.995), 0, 1.5), volume.affine)


def fixed_image(template: Volume) -> tuple[Volume, tuple[slice, ...]]:
    """Give the template scaled, and cut to the box around its brain; and that box."""
    scaled = scaled_to_peak(template)
    fixed, box = crop(scaled, scaled.data > BRAIN_LEVEL, margin=_MARGIN_MM)
    if min(fixed.shape) < _FEWEST_VOXELS:
        raise DataError(
            f"cannot be registered to a template only {min(fixed.shape)} voxels across. "
            "Lower `space.voxel_size`, or give maps that are `aligned`."
        )
    return fixed, box


def brain_of(template: Volume) -> np.ndarray:
    return scaled_to_peak(template).data > BRAIN_LEVEL
