"""A white-matter skeleton, and the projection of each subject's tract centres onto it (Smith et al. 2006)."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.spatial.volume import Volume

# As in TBSS, a skeleton holds the voxels whose mean FA is above this.
SKELETON_ABOVE = 0.2

# One of each pair of opposite neighbours.
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
_AROUND = np.vstack([_STEPS, -_STEPS, [[0, 0, 0]]])
# A local centre of gravity that lies nearer than this, in voxels, gives no direction.
_OFF_CENTRE = 0.1
# A far voxel needs a higher FA to be chosen, by a Gaussian of its distance.
_SEARCH_SIGMA_MM, _SEARCH_MM = 10, 20
_MARGIN = 2


class Skeleton(NamedTuple):
    """Each runs along the skeleton's voxels."""

    voxels: np.ndarray  # (voxel, 3): indices
    across: np.ndarray  # (voxel, 3): the step to the next voxel at right angles to the tract
    reach: np.ndarray  # (voxel, 2): how many steps the search may take, forwards and backwards

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        mask = np.zeros(shape, dtype=bool)
        mask[*self.voxels.T] = True
        return mask

    def sources(self, fa: Volume) -> np.ndarray:
        """Give (voxel, 3): where this subject's FA is highest across the tract. One that is NaN stays where it is."""
        best, chosen = fa.data[*self.voxels.T].astype(float), self.voxels.copy()
        length = np.linalg.norm(self.across * fa.voxel_sizes, axis=1)
        for count, (side, sign) in product(range(1, self.reach.max(initial=0) + 1), enumerate((1, -1))):
            rows = np.flatnonzero(self.reach[:, side] >= count)
            places = self.voxels[rows] + sign * count * self.across[rows].astype(int)
            weighted = fa.data[*places.T] * np.exp(-0.5 * (count * length[rows] / _SEARCH_SIGMA_MM) ** 2)
            better = weighted > best[rows]
            best[rows[better]], chosen[rows[better]] = weighted[better], places[better]
        return chosen

    def project(self, values: np.ndarray, sources: np.ndarray) -> np.ndarray:
        projected = np.zeros_like(values)
        projected[*self.voxels.T] = values[*sources.T]
        return projected


def ridge_of(mean_fa: Volume, threshold: float) -> np.ndarray:
    """Mark the voxels above a threshold whose FA is higher than on either side of the tract."""
    voxels = np.argwhere(mean_fa.data > threshold)
    across, at = _across(mean_fa, voxels), _Lookup(mean_fa.data)
    own = at(voxels)
    # A second step keeps the ripples on a tract's flank out, where voxels are small enough to have any.
    counts = (1, 2) if mean_fa.voxel_sizes.max() < 1.5 else (1,)
    sides = [(own >= at(voxels + count * across)) & (own > at(voxels - count * across)) for count in counts]
    ridge = np.zeros(mean_fa.shape, dtype=bool)
    ridge[*voxels[np.all(sides, axis=0)].T] = True
    return ridge


def skeleton_on(mask: np.ndarray, mean_fa: Volume) -> Skeleton:
    """Let each voxel of ``mask`` search for as long as that leads away from the skeleton and the brain's edge.

    So a voxel of the image belongs to the nearest part of the skeleton alone.
    """
    voxels, sizes = np.argwhere(mask), mean_fa.voxel_sizes
    across = _across(mean_fa, voxels)
    distance = _Lookup(ndimage.distance_transform_edt(~mask & (mean_fa.data > 0), sampling=sizes))
    most, reach = _SEARCH_MM // np.linalg.norm(across * sizes, axis=1), np.zeros((len(voxels), 2), dtype=np.int16)
    for side, sign in enumerate((1, -1)):
        rows, last, count = np.arange(len(voxels)), np.zeros(len(voxels)), 0
        while len(rows):
            count += 1
            now = distance(voxels[rows] + sign * count * across[rows])
            goes_on = (now > 0) & (now >= last) & (count <= most[rows])
            rows, last = rows[goes_on], now[goes_on]
            reach[rows, side] = count
    return Skeleton(voxels.astype(np.int32), across.astype(np.int8), reach)


def near(mask: np.ndarray, other: np.ndarray) -> float:
    """Give the proportion of a mask that lies within a voxel of another, diagonals included."""
    return float(ndimage.maximum_filter(other, 3)[mask].mean())


class _Lookup:
    """An image's values at indices (..., 3), and 0 just beyond its edge."""

    def __init__(self, values: np.ndarray) -> None:
        self._padded = np.pad(values, _MARGIN)

    def __call__(self, places: np.ndarray) -> np.ndarray:
        return self._padded[*np.moveaxis(places + _MARGIN, -1, 0)]


def _across(mean_fa: Volume, voxels: np.ndarray) -> np.ndarray:
    """Give the commonest direction among each voxel and its neighbours."""
    wanted = np.zeros(mean_fa.shape, dtype=bool)
    wanted[*voxels.T] = True
    around = np.argwhere(ndimage.maximum_filter(wanted, 3) & (mean_fa.data > 0) | wanted)
    numbers = np.zeros(mean_fa.shape, dtype=np.int8)
    numbers[*around.T] = 1 + _steepest(mean_fa, around)
    at, votes = _Lookup(numbers), np.zeros((len(voxels), 1 + len(_STEPS)), dtype=np.int8)
    # A voxel's own direction settles a tie.
    for step, weight in zip(_AROUND, [2] * 26 + [3], strict=True):
        votes[np.arange(len(voxels)), at(voxels + step)] += weight
    return _STEPS[votes[:, 1:].argmax(axis=1)]


def _steepest(mean_fa: Volume, voxels: np.ndarray) -> np.ndarray:
    """Number the step towards the local centre of gravity; or at a tract's centre, that along which FA falls most."""
    at, steps = _Lookup(mean_fa.data.astype(np.float32)), _STEPS * mean_fa.voxel_sizes
    ahead, behind = (np.column_stack([at(voxels + sign * step) for step in _STEPS]) for sign in (1, -1))
    own, lengths = at(voxels), np.linalg.norm(steps, axis=1)
    total = np.maximum((ahead + behind).sum(axis=1) + own, 1e-30)
    centre = (ahead - behind) @ _STEPS.astype(np.float32) / total[:, None]
    towards = np.abs(centre / mean_fa.voxel_sizes @ (steps / lengths[:, None]).T).argmax(axis=1)
    # Across a narrow tract the fall grows more slowly than the square of the distance.
    falls = ((2 * own[:, None] - ahead - behind) / lengths**1.4).argmax(axis=1)
    return np.where(np.linalg.norm(centre, axis=1) > _OFF_CENTRE, towards, falls)
