"""Each subject's mean in the regions of an atlas, and whether that atlas lies where the cohort does."""

from itertools import product

import dask.array as da
import numpy as np
from scipy import sparse

from neurocohort.pipeline.spatial.masks import masked
from neurocohort.pipeline.spatial.volume import Volume

_SHIFTS_MM, _SAMPLED = np.arange(-24, 25, 6), 10_000
# A shifted atlas counts as fitting better if it explains this much of the mean image, and this many times as much.
_TELLING, _BETTER = 0.1, 1.3


def region_sums(images: da.Array, mask: np.ndarray, index: np.ndarray, *, skip_zeros: bool) -> da.Array:
    """Give (sum and count, subject, region) over the values that each subject has, from (subject, x, y, z).

    ``index`` numbers the region of each voxel of the mask, from 0.
    """
    values, count = masked(images, mask), int(index.max()) + 1
    regions = da.from_array(index.astype(np.int32), chunks=(values.chunks[1],))
    parts = da.blockwise(
        _sums,
        "ksrv",
        values,
        "sv",
        regions,
        "v",
        count=count,
        skip_zeros=skip_zeros,
        new_axes={"k": 2, "r": count},
        adjust_chunks={"v": 1},
        meta=np.empty((0,) * 4),
    )
    return parts.sum(axis=-1)


def _sums(block: np.ndarray, index: np.ndarray, *, count: int, skip_zeros: bool) -> np.ndarray:
    member = sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(count, len(index)))
    has = np.isfinite(block) & ((block != 0) | (not skip_zeros))
    return np.array([(member @ each.T).T for each in (np.where(has, block, 0), has)])[..., None]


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
