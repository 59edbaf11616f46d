"""What a measure's values say of their own meaning: whether 0 is one, and whether all subjects share a unit.

Both are judged on a regular sample of the voxels, as (subject, voxel), and without any label.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from neurocohort.pipeline.errors import listed
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.holes import has_value

if TYPE_CHECKING:
    import dask.array as da

_SAMPLED_VALUES, _FEWEST_SAMPLED = 2**20, 1024
# Proportions of the subjects: who have to have a value for a voxel to be usual, and who have to have a whole map.
USUAL, _WHOLE = 0.25, 0.2
# A whole map is 0 in at most this proportion of the usual voxels.
_RIM = 0.1
# Fields of view overlap: nine subjects in ten have at least this proportion of the usual voxels.
_NEARLY_ALL, _LEAST_OVERLAP = 0.9, 0.2
# A tissue's property varies between subjects by less than this proportion of its size, as a median absolute deviation.
_NARROW = 0.1
# Values run down to 0 if one in a hundred is below this proportion of their median.
_NEAR_ZERO = 0.1
# A gap of this ratio between subjects' values is hardly biology; nor is the second, among so many subjects.
_OTHER_UNITS, _OTHER_UNITS_AMONG_MANY, _MANY = 2.5, 1.7, 10


def thinned(values: "da.Array") -> "da.Array":
    """Thin (subject, voxel) or (subject, x, y, z) evenly, to a (subject, voxel) of bounded size."""
    wanted = max(_FEWEST_SAMPLED, _SAMPLED_VALUES // len(values))
    axes = values.ndim - 1
    step = max(1, round((values.size / len(values) / wanted) ** (1 / axes)))
    kept = values[(slice(None), *[slice(step // 2, None, step)] * axes)]
    return kept.rechunk(dict.fromkeys(range(2, values.ndim), -1), method="tasks").reshape(len(values), -1)


def is_sparse(sample: np.ndarray) -> bool:
    """Tell whether zeros are the rule, as in maps of lesions: even the most complete maps have many."""
    usual = sample[:, has_value(sample).mean(axis=0) >= USUAL]
    if not usual.size:
        return True
    zeros_in_whole_map = np.quantile((usual == 0).mean(axis=1), _WHOLE, method="lower")
    return bool(zeros_in_whole_map > _RIM) and not _are_all_cut(usual)


def _are_all_cut(usual: np.ndarray) -> bool:
    """Tell whether maps that all have many zeros are of one tissue's property, in different fields of view.

    Such maps share a large part, and beyond it those that have a voxel nearly agree on its value.
    """
    is_shared = has_value(usual).mean(axis=0) >= _NEARLY_ALL
    if is_shared.mean() < _LEAST_OVERLAP or is_shared.all():
        return False
    beyond = usual[:, ~is_shared]
    beyond = np.where(has_value(beyond), np.abs(beyond), np.nan)
    centre = np.nanmedian(beyond, axis=0)
    variation = np.nanmedian(np.abs(beyond - centre), axis=0) / centre
    return bool(0 < np.median(variation) < _NARROW)


def zeros_are_values(name: str, sample: np.ndarray) -> bool:
    """Tell whether 0 is a value, as in maps of lesions, counts or probabilities, rather than a voxel without data."""
    return not is_fa(name) and (is_sparse(sample) or runs_down_to_zero(sample))


def runs_down_to_zero(sample: np.ndarray) -> bool:
    """Tell whether the lowest values other than 0 are positive and near it. There has to be one."""
    values = sample[has_value(sample)]
    lowest, median = np.quantile(values, [0.01, 0.5], method="lower")
    resolution = np.diff(np.unique(values)).min(initial=np.inf)
    return bool(0 < lowest <= max(resolution, _NEAR_ZERO * median))


def levels_of(sample: np.ndarray) -> np.ndarray:
    """Give the size of each subject's larger values: the 95th percentile of those that are not 0, or else 0."""
    sizes = np.sort(np.where(np.isfinite(sample), np.abs(sample), 0), axis=1)
    return np.asarray(sizes[np.arange(len(sizes)), -1 - np.count_nonzero(sizes, axis=1) // 20], dtype=float)


def in_other_units(name: str, levels: np.ndarray, ids: Sequence[str]) -> str | None:
    """Name the subjects whose ``levels`` lie further from the majority's than those vary. An empty map has no unit."""
    rows = np.flatnonzero(levels > 0)
    if len(rows) < 2:
        return None
    logs = np.log(levels[rows])
    ordered = np.sort(logs)
    gap = _OTHER_UNITS if len(rows) < _MANY else _OTHER_UNITS_AMONG_MANY
    clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > np.log(gap)) + 1)
    usual = max(clusters, key=len)
    is_apart = np.maximum(usual[0] - logs, logs - usual[-1]) > np.ptp(usual)
    if not is_apart.any():
        return None
    who = listed(f"{ids[row]} ({levels[row]:.3g})" for row in rows[is_apart].tolist())
    return (
        f"`{name}` is in other units for {who}: its larger values are near {np.exp(np.median(usual)):.3g} in the rest."
    )
