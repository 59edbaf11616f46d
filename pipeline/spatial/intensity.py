"""Putting maps of any unit on one scale, as registration sees them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, crop, resample_isotropic, sample_on

_MARGIN_MM = 8
_FEWEST_VOXELS = 12
# Of a map's robust peak: what counts as brain.
BRAIN_LEVEL = 0.05
# Intensities are compared in cells of this size, and matched over cubes of this many cells across.
_CELL_MM = 8
_WINDOW_CELLS = 5
# A deficit pulls on the medians around it. The first pass takes most of it away, so the second can correct them.
_PASSES = 2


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


def match_intensity(moving: Volume, fixed: Volume, matrix: np.ndarray) -> Volume:
    """Scale a map, on its own grid, by the local median of the fixed image's ratio to it.

    Both have a peak of about 1, and ``matrix`` leads from the fixed image's world to the map's.

    One mapping for the whole map, by its peak or its histogram, moves with a regional deficit. That leaves the rest
    of the brain too bright, and a warp that compares intensities then thins every tract. A local mean does the same
    around the deficit, whereas a median keeps to its edge.
    """
    fixed = fixed._replace(affine=matrix @ fixed.affine)
    for _ in range(_PASSES):
        ratio = _ratio_in_cells(fixed, sample_on(moving, fixed))
        if np.isnan(ratio.data).all():
            break
        scale = ratio._replace(data=_local_median(ratio.data))
        moving = moving._replace(data=moving.data * sample_on(scale, moving, extend=True))
    return moving


def _ratio_in_cells(fixed: Volume, moving: np.ndarray) -> Volume:
    """Give the ratio of two images on one grid in coarse cells, and NaN where they do not both show brain."""
    shared_brain = (fixed.data > BRAIN_LEVEL) & (moving > BRAIN_LEVEL)
    fixed_cells, moving_cells, brain_cells = (
        resample_isotropic(fixed._replace(data=values * shared_brain), _CELL_MM) for values in (fixed.data, moving, 1.0)
    )
    return brain_cells._replace(data=fixed_cells.data / np.where(brain_cells.data > 0.5, moving_cells.data, np.nan))


def _local_median(values: np.ndarray) -> np.ndarray:
    """Median-filter a volume, ignoring NaN. Where a window holds nothing else, give the median of all."""
    padded = np.pad(values, _WINDOW_CELLS // 2, constant_values=np.nan)
    windows = sliding_window_view(padded, (_WINDOW_CELLS,) * 3)
    has_values = np.isfinite(windows).any(axis=(3, 4, 5))
    medians = np.full_like(values, np.nanmedian(values))
    medians[has_values] = np.nanmedian(windows[has_values], axis=(1, 2, 3))
    return medians
