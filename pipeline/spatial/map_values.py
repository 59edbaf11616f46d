"""What a measure's values say of their own meaning: whether 0 is one, and whether all subjects share a unit.

Both are judged on a regular sample of the voxels, as (subject, voxel), and without any label.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.measure_names import is_fa

if TYPE_CHECKING:
    import dask.array as da

_SAMPLED_VALUES, _FEWEST_SAMPLED = 2**20, 1024
# Proportions of the subjects: who have to have a value for a voxel to be usual, and who have to have a whole map.
USUAL, WHOLE = 0.25, 0.2
# A whole map is 0 in at most this proportion of the usual voxels.
_RIM = 0.1
# Values run down to 0 if one in a hundred is below this proportion of their median.
_NEAR_ZERO = 0.1
# Maps are in other units beyond a gap of this ratio between their levels. A few maps of an even cohort need less, and
# the level of a map that is mostly 0 says little.
_GAP, _GAP_OF_A_FEW, _GAP_IF_SPARSE = 8, 2, 50
_FEW, _FEWEST_TO_BE_EVEN, _EVEN_SDS = 0.1, 8, 10


def sampled_voxels(values: "da.Array") -> "da.Array":
    """Thin (subject, voxel) or (subject, x, y, z) evenly, to a (subject, voxel) of bounded size."""
    wanted = max(_FEWEST_SAMPLED, _SAMPLED_VALUES // len(values))
    axes = values.ndim - 1
    step = max(1, round((values.size / len(values) / wanted) ** (1 / axes)))
    thinned = values[(slice(None), *[slice(step // 2, None, step)] * axes)]
    return thinned.rechunk(dict.fromkeys(range(2, values.ndim), -1), method="tasks").reshape(len(values), -1)


def is_sparse(sample: np.ndarray) -> bool:
    """Tell whether zeros are the rule, as in maps of lesions: even the most complete maps have many."""
    usual = (np.isfinite(sample) & (sample != 0)).mean(axis=0) >= USUAL
    return not usual.any() or bool(np.quantile((sample[:, usual] == 0).mean(axis=1), WHOLE, method="lower") > _RIM)


def zeros_are_values(name: str, sample: np.ndarray) -> bool:
    """Tell whether 0 is a value, as in maps of lesions, counts or probabilities, rather than a voxel without data."""
    if is_fa(name):
        return False
    if is_sparse(sample):
        return True
    values = sample[np.isfinite(sample) & (sample != 0)]
    lowest, median = np.quantile(values, [0.01, 0.5], method="lower")
    resolution = np.diff(np.unique(values)).min(initial=np.inf)
    return bool(0 < lowest <= max(resolution, _NEAR_ZERO * median))


def check_units(name: str, sample: np.ndarray, ids: Sequence[str]) -> None:
    """Reject the subjects whose larger values lie a wide gap apart from everyone else's."""
    sizes = np.sort(np.where(np.isfinite(sample), np.abs(sample), 0), axis=1)
    counts = np.count_nonzero(sizes, axis=1)
    rows = np.flatnonzero(counts)
    if len(rows) < 2:
        return
    levels = sizes[rows, -1 - counts[rows] // 10].astype(float)  # the 90th percentile of what is not 0
    order = np.argsort(levels, kind="stable")
    logs = np.log(levels[order])

    # The usual subjects reach from the median to the first wide gap on either side.
    sparse = is_sparse(sample)
    gaps = np.diff(logs)
    is_wide = gaps > np.log(_GAP_IF_SPARSE if sparse else _GAP)
    if not sparse and len(rows) >= _FEWEST_TO_BE_EVEN:
        beyond = np.minimum(np.arange(1, len(rows)), np.arange(len(rows) - 1, 0, -1))
        robust_sd = 1.4826 * np.median(np.abs(logs - np.median(logs)))
        is_wide |= (beyond <= max(1, _FEW * len(rows))) & (gaps > max(np.log(_GAP_OF_A_FEW), _EVEN_SDS * robust_sd))
    cluster = np.r_[0, is_wide.cumsum()]
    middle = (len(rows) - 1) // 2
    if (odd := np.sort(order[cluster != cluster[middle]])).size:
        who = listed(f"{ids[int(rows[place])]} ({levels[place]:.3g})" for place in odd)
        raise CohortError(
            f"`{name}` is in other units for {who}: its larger values are near {np.exp(logs[middle]):.3g} in the other "
            "subjects. Rescale those maps, or leave the subjects out, as a study does with `exclude`."
        )
