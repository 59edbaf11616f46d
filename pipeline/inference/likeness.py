"""How complete a subject's maps or features are, and how like the cohort's. It never sees a group."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FEWEST_SUBJECTS = 5
OUTLYING_FROM = 6.0  # robust z

_MOST_VALUES, _FEWEST_SAMPLED = 2**25, 9
# Brain masks differ by this much at the surface.
_RIM_MM = 6
# A voxel whose median is this many robust SDs from 0 is never truly 0.
_CLEAR_OF_ZERO = 4
# Of the interior, beyond what most subjects lack.
_LEAST_GAP = 0.005
# So that one wild value does not decide a subject's distance.
_FURTHEST = 10


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the median and a robust SD of each column of (subject, feature), without its NaN."""
    count = np.isfinite(values).sum(axis=0)

    def median(each: np.ndarray) -> np.ndarray:
        middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
        return np.take_along_axis(np.sort(each, axis=0), middle, axis=0).mean(axis=0)

    centre = median(values)
    return centre, 1.4826 * median(np.abs(values - centre))


def _distance(z: np.ndarray) -> np.ndarray:
    known = np.isfinite(z)
    with np.errstate(invalid="ignore"):
        return np.sqrt((np.where(known, z, 0).clip(-_FURTHEST, _FURTHEST) ** 2).sum(axis=-1) / known.sum(axis=-1))


def _has_value(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


class UsualMap(NamedTuple):
    """The cohort's median map. All but the first run along its ``voxels``."""

    voxels: np.ndarray  # (x, y, z): where most subjects have a value other than 0
    centre: np.ndarray
    spread: np.ndarray
    is_sure: np.ndarray  # away from the surface, and never near 0

    @classmethod
    def of(cls, maps: Sequence[Callable[[], np.ndarray]], voxel_sizes: np.ndarray) -> "UsualMap":
        """Each map is read twice, so that only the brain of some of them is ever held."""
        voxels = 2 * np.asarray(sum(_has_value(read()).astype(np.uint8) for read in maps)) > len(maps)
        values = np.array([read()[voxels] for read in maps[: max(_FEWEST_SAMPLED, _MOST_VALUES // (voxels.sum() + 1))]])
        centre, spread = centre_and_spread(np.where(_has_value(values), values, np.nan))
        is_sure = (np.abs(centre) > _CLEAR_OF_ZERO * spread) & (spread > 0) & _interior(voxels, voxel_sizes)[voxels]
        # A sample's spread is noisy, and none is taken to be below the typical one.
        floor = np.median(spread[spread > 0]) if (spread > 0).any() else np.nan
        return cls(voxels, centre, np.maximum(spread, floor), is_sure)

    def compare(self, values: np.ndarray) -> dict[str, float]:
        own = values[self.voxels].astype(float)
        has, found = _has_value(own) & np.isfinite(self.centre), {}
        if self.is_sure.any():
            found["map_coverage"], found["zeros"] = has[self.is_sure].mean(), (own[self.is_sure] == 0).mean()
        if has.sum() > 2 and np.ptp(self.centre[has]):
            found["cohort_correlation"] = np.corrcoef(own[has], self.centre[has])[0, 1] if np.ptp(own[has]) else 0
            found["cohort_distance"] = _distance((own - self.centre)[has] / self.spread[has])
        return {name: float(value) for name, value in found.items()}


def _interior(voxels: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Keep what has more of the map some way off on all six sides. Unlike an erosion, that suits a skeleton too."""
    inside = voxels.copy()
    for axis, size in enumerate(voxel_sizes):
        depth = min(int(np.ceil(_RIM_MM / size)), (voxels.shape[axis] - 1) // 4)
        for step in (1, -1) if depth else ():
            lines, kept = (np.moveaxis(each, axis, 0)[::step] for each in (voxels, inside))
            kept[:depth] = False
            kept[depth:] &= np.logical_or.accumulate(lines)[:-depth]
    return inside


def have_gaps(zeros: np.ndarray) -> np.ndarray:
    """Mark the subjects whose proportion of zeros, where there should be none, is beyond the others'."""
    centre, spread = centre_and_spread(zeros[:, None])
    return zeros > centre + np.maximum(_LEAST_GAP, 2 * _CLEAR_OF_ZERO * spread)


def robust_z(features: np.ndarray) -> np.ndarray:
    """Standardise (subject, feature) without its outliers' say. NaN where a feature hardly varies.

    Volumes and counts are skewed, so the wider of the two tails sets the scale if it is wider than the middle.
    """
    centre, spread = centre_and_spread(features)
    count, ordered = np.isfinite(features).sum(axis=0), np.sort(features, axis=0)
    trimmed = np.minimum(np.maximum(count // 20, 2), np.maximum(count - 1, 0) // 2)
    ends = np.take_along_axis(ordered, np.stack([trimmed, np.maximum(count - 1 - trimmed, 0)]), axis=0)
    scale = np.maximum(spread, np.minimum(np.abs(ends - centre).max(axis=0) / 1.645, 4 * spread))
    return (features - centre) / np.where((spread > 0) & (count >= FEWEST_SUBJECTS), scale, np.nan)


def compare_rows(features: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    return {"features_present": np.isfinite(features).mean(axis=1), "feature_distance": _distance(z)}
