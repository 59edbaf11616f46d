"""How complete a subject's maps or features are, and how like the cohort's. It never sees a group."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from neurocohort.pipeline.spatial.holes import WIDEST_RIM_MM, distance_from, has_value, holes_in, rim_width
from neurocohort.pipeline.spatial.map_values import USUAL, is_sparse, runs_down_to_zero

FEWEST_MAPS, FEWEST_ROWS = 3, 5
OUTLYING_FROM = 6.0  # robust z

_SAMPLED_MAPS = 40  # that make the usual one
_MOST_VALUES, _FEWEST_SAMPLED = 2**25, 9
# Of the subjects: so many show what a whole map is like.
_FEW = 0.05
# Of the voxels.
_LEAST_GAP = 0.005
LEAST_CUT = 0.05  # smaller holes are usual at the edge of a field of view
_WHITE = 0.45  # of the higher values of an FA map
# What a few maps have beyond the others is brain, and not background, above this proportion of the usual values.
_LIKE_BRAIN = 1 / 3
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


def sampled_rows(ids: Sequence[str]) -> list[int]:
    """Choose the subjects whose maps make the usual one. The order of the subjects has no say."""
    return sorted(range(len(ids)), key=lambda row: hashlib.sha256(ids[row].encode()).digest())[:_SAMPLED_MAPS]


class UsualMap(NamedTuple):
    """The cohort's median map. The arrays after the first two run along its ``voxels``."""

    voxels: np.ndarray  # (x, y, z): the brain, as the maps show it by their values other than 0
    voxel_sizes: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    is_white: np.ndarray  # of FA: where even a single 0 is no value
    is_sparse: bool  # zeros are the rule, so they make no hole
    is_never_zero: bool  # as FA and diffusivities are where they were measured

    @classmethod
    def of(cls, maps: Sequence[Callable[[], np.ndarray]], voxel_sizes: np.ndarray, *, is_fa: bool) -> "UsualMap":
        """Each map is read twice, so that only the brain of some of them is ever held."""
        voxels = _brain_of(maps)
        sample = maps[: max(_FEWEST_SAMPLED, _MOST_VALUES // (voxels.sum() + 1))]
        values = np.array([read()[voxels] for read in sample])
        zeros_are_the_rule = not is_fa and is_sparse(values)
        is_used = has_value(values)
        if not zeros_are_the_rule:
            is_used &= _clear_of_cuts(is_used, voxels, voxel_sizes)
        centre, spread = centre_and_spread(np.where(is_used, values, np.nan))
        is_white = centre > (_WHITE * np.nanquantile(centre, 0.95) if is_fa and voxels.any() else np.inf)
        # A sample's spread is noisy, and none is taken to be below the typical one.
        is_binary = not (spread > 0).any()
        floor = np.nan if is_binary else np.median(spread[spread > 0])
        has_no_holes = zeros_are_the_rule or is_binary
        is_never_zero = not has_no_holes and (is_fa or not runs_down_to_zero(values))
        return cls(voxels, voxel_sizes, centre, np.maximum(spread, floor), is_white, has_no_holes, is_never_zero)

    def lacking(self, values: np.ndarray) -> float:
        """Give the proportion of the voxels that lie in a map's holes, or that it lacks in the white matter."""
        lacks = ~has_value(values[self.voxels])
        if not lacks.any():
            return 0.0
        return float((lacks & (holes_in(values, self.voxels, self.voxel_sizes)[self.voxels] | self.is_white)).mean())

    def rim_mm(self, values: np.ndarray) -> float:
        """Tell how far from its holes a map's values are lowered, if they are large enough to be a cut."""
        distance = _distance_from_cut(values, self.voxels, self.voxel_sizes)
        if distance is None:
            return 0.0
        own = values[self.voxels]
        has = has_value(own) & np.isfinite(self.centre)
        return rim_width(own[has], self.centre[has], distance[has], self.voxel_sizes.min())

    def compare(self, values: np.ndarray) -> dict[str, float]:
        """A binary map, in which 0 is a value, gets no measure."""
        own, found = values[self.voxels], dict[str, Any]()
        if not np.isfinite(self.spread).any():
            return {}
        has = has_value(own)
        if not self.is_sparse:
            found["map_coverage"] = 1 - self.lacking(values)
        if self.is_never_zero:
            found["missing_zeros"] = np.count_nonzero(own == 0)
        has &= np.isfinite(self.centre)
        own, centre, spread = (each if has.all() else each[has] for each in (own, self.centre, self.spread))
        if len(own) > 2 and np.ptp(centre):
            one, other = own.astype(float), centre.astype(float)
            one -= one.mean()
            other -= other.mean()
            found["cohort_correlation"] = one @ other / np.sqrt((one @ one) * (other @ other)) if np.ptp(own) else 0
            z = ((own - centre) / spread).clip(-_FURTHEST, _FURTHEST)
            found["cohort_distance"] = np.sqrt(z @ z / len(z))
        return {name: float(value) for name, value in found.items()}


def _brain_of(maps: Sequence[Callable[[], np.ndarray]]) -> np.ndarray:
    """Mark the voxels that many maps have, and any part of the brain that was cut off in all but a few."""
    counts: Any = 0
    sizes: Any = 0.0
    for read in maps:
        values = read()
        has = has_value(values)
        counts = counts + has.astype(np.uint8)
        sizes = sizes + np.where(has, np.abs(values), 0)
    usual = np.asarray(counts >= max(2, USUAL * len(maps)))
    if not usual.any():
        return usual
    sizes /= np.maximum(counts, 1)
    return np.asarray(usual | ((counts >= FEWEST_MAPS) & (sizes > _LIKE_BRAIN * np.median(sizes[usual]))))


def _distance_from_cut(values: np.ndarray, voxels: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray | None:
    """Give each of the ``voxels``' distance in mm from a map's holes; None if those are too small to be a cut."""
    holes = holes_in(values, voxels, voxel_sizes)
    if holes.sum() < max(1, LEAST_CUT * voxels.sum()):
        return None
    return distance_from(holes, voxel_sizes)[voxels]


def _clear_of_cuts(has: np.ndarray, voxels: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Mark the cells of (map, voxel) that are too far from a cut to be lowered by it, or else the few furthest.

    Without this, the rim of a cut that most maps share would be the usual value.
    """
    distances = WIDEST_RIM_MM * has.astype(np.float32)
    image = np.zeros_like(voxels)
    for row in np.flatnonzero(has.mean(axis=1) <= 1 - LEAST_CUT):
        image[voxels] = has[row]
        if (distance := _distance_from_cut(image, voxels, voxel_sizes)) is not None:
            distances[row] = np.minimum(distances[row], distance)
    return np.asarray(distances >= np.partition(distances, -FEWEST_MAPS, axis=0)[-FEWEST_MAPS])


def have_gaps(lacking: np.ndarray) -> np.ndarray:
    """Mark the subjects whose holes are a cut, or far beyond those of the most complete maps."""
    least = np.quantile(lacking, _FEW, method="lower")
    return np.asarray(lacking > min(3 * least + _LEAST_GAP, LEAST_CUT))


def robust_z(features: np.ndarray) -> np.ndarray:
    """Standardise (subject, feature) without its outliers' say. NaN where a feature hardly varies.

    Volumes and counts are skewed, so the wider of the two tails sets the scale if it is wider than the middle.
    """
    centre, spread = centre_and_spread(features)
    count, ordered = np.isfinite(features).sum(axis=0), np.sort(features, axis=0)
    trimmed = np.minimum(np.maximum(count // 20, 2), np.maximum(count - 1, 0) // 2)
    ends = np.take_along_axis(ordered, np.stack([trimmed, np.maximum(count - 1 - trimmed, 0)]), axis=0)
    scale = np.maximum(spread, np.minimum(np.abs(ends - centre).max(axis=0) / 1.645, 4 * spread))
    return (features - centre) / np.where((spread > 0) & (count >= FEWEST_ROWS), scale, np.nan)


def compare_rows(features: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    return {"features_present": np.isfinite(features).mean(axis=1), "feature_distance": _distance(z)}
