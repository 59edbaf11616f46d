"""Whether an atlas lies where the cohort does."""

from itertools import product

import numpy as np

from neurocohort.pipeline.spatial.volume import Volume

_SHIFTS_MM, _SAMPLED = np.arange(-24, 25, 6), 10_000
# A shifted atlas counts as fitting better if it explains this much of the mean image, and this many times as much.
_TELLING, _BETTER = 0.1, 1.3


def better_shift(labels: np.ndarray, mean: Volume) -> np.ndarray | None:
    """Give a shift in mm after which the regions would fit the cohort's mean image clearly better, if there is one.

    The fit is the proportion of the image's variance within the brain that lies between the regions.
    """
    voxels = np.argwhere(mean.data != 0)
    if len(voxels) < _SAMPLED:
        return None
    voxels = voxels[np.random.default_rng(0).choice(len(voxels), _SAMPLED, replace=False)]
    values = mean.data[*voxels.T].astype(float)
    if not (total := np.sum((values := values - values.mean()) ** 2)):
        return None
    index = np.pad(np.searchsorted(np.unique(np.append(labels, 0)), labels), 1)
    shifts, fits = np.array(list(product(_SHIFTS_MM, repeat=3))), []
    for step in np.rint(shifts @ np.linalg.inv(mean.affine[:3, :3]).T).astype(int):
        region = index[*(voxels - step + 1).clip(0, np.array(index.shape) - 1).T]
        fits.append(np.sum(np.bincount(region, values) ** 2 / np.maximum(np.bincount(region), 1)) / total)
    best = int(np.argmax(fits))
    return shifts[best] if fits[best] > max(_TELLING, _BETTER * fits[len(fits) // 2]) else None
