"""The part of the brain that an aligned map lacks, and the rim beside it whose values are lowered by that."""

import numpy as np

# Brain masks differ by this much at the surface.
_SURFACE_MM = 6
# A layer of voxels beside a hole is lowered below this proportion of those further in. No rim is wider than the second.
_LOWERED, WIDEST_RIM_MM = 0.97, 32
# The tail of a blurred edge reaches this much further than it can be seen.
_TAIL = 1.25


def has_value(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


def holes_in(values: np.ndarray, voxels: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Mark the ``voxels`` that a map lacks, where that is more than its surface or the specks of a threshold."""
    from scipy.ndimage import maximum_filter

    has, size = has_value(values), 2 * np.ceil(_SURFACE_MM / voxel_sizes).astype(int) + 1
    if not ((lacking := voxels & ~has).any() and (deep := lacking & ~maximum_filter(has, size)).any()):
        return np.zeros_like(lacking)
    return lacking & maximum_filter(deep, size)


def distance_from(holes: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Give each voxel's distance in mm from the nearest hole."""
    from scipy.ndimage import distance_transform_edt

    return np.asarray(distance_transform_edt(~holes, sampling=voxel_sizes))


def rim_width(values: np.ndarray, usual: np.ndarray, distance: np.ndarray, layer_mm: float) -> float:
    """Tell how far in mm from its holes a map is lowered, as it is if it was resampled or smoothed after the cut.

    The arrays run along the voxels that the map has: its values, the cohort's, and the ``distance`` from a hole.
    """
    layer = np.ceil(np.minimum(distance, WIDEST_RIM_MM + layer_mm) / layer_mm - 1e-3).astype(int)
    products, squares = np.bincount(layer, values * usual), np.bincount(layer, usual * usual)
    width = 0.0
    for number in np.flatnonzero(squares)[:-1]:
        further_in = products[number + 1 :].sum() / squares[number + 1 :].sum()
        if products[number] / squares[number] >= _LOWERED * further_in:
            break
        width = (_TAIL * number + 1) * layer_mm
    return float(width)


def without_gaps(
    values: np.ndarray, usual: np.ndarray, voxel_sizes: np.ndarray, rim_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Make NaN of a map's zeros among the ``usual`` voxels, and of its holes with their rims. Also give those.

    A hole goes on into the background behind it, where other maps may have their surface, or a smoothed one's tail.
    """
    from scipy.ndimage import distance_transform_edt

    cut = holes_in(values, usual, voxel_sizes)
    if cut.any():
        background = ~(usual | has_value(values))
        nearest = distance_transform_edt(background, voxel_sizes, return_distances=False, return_indices=True)
        cut = cut[tuple(nearest)]
        if rim_mm:
            cut = distance_from(cut, voxel_sizes) <= rim_mm
    return np.where(cut | (usual & (values == 0)), np.nan, values), cut
