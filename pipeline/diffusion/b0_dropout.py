"""Finding slices of a b0 whose signal dropped out. Outlier replacement judges only the weighted volumes."""

import numpy as np

# Below this b-value, in s/mm², a weighted volume can be as bright as a b0.
_WELL_WEIGHTED = 300
# Of the same slice in the scan's other b0s.
_DROPPED_BELOW = 0.7
# Of the slice with the most signal. Motion alone changes the small slices at the edge of the brain.
_SMALL_SLICE, _LARGE_SLICE = 0.1, 0.5


def dark_b0_slices(signal: np.ndarray, mask: np.ndarray, bval: np.ndarray, slice_axis: int) -> dict[int, np.ndarray]:
    """Give, for each b0 that has any, the slices that are darker than a weighted volume or far darker than other b0s.

    ``signal`` is (x, y, z, volume), and ``mask`` the brain.
    """
    in_plane = tuple({0, 1, 2} - {slice_axis})
    # The mask may lack a slice that is dark.
    mask = mask | (np.roll(mask, 1, slice_axis) & np.roll(mask, -1, slice_axis))

    def slice_sums(volume: int) -> np.ndarray:
        return (signal[..., volume] * mask).sum(axis=in_plane)

    b0s = {volume: slice_sums(volume) for volume in np.flatnonzero(bval == 0).tolist()}
    if not b0s:
        return {}
    usual = np.quantile(list(b0s.values()), 0.5, axis=0, method="higher")
    least = np.where(usual > _LARGE_SLICE * usual.max(), _DROPPED_BELOW * usual, -np.inf)
    for volume in np.flatnonzero(bval >= _WELL_WEIGHTED)[:1]:
        weighted = slice_sums(volume)
        least = np.where(weighted > _SMALL_SLICE * weighted.max(), np.maximum(least, weighted), least)
    return {volume: np.flatnonzero(sums < least) for volume, sums in b0s.items() if (sums < least).any()}
