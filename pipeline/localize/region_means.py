"""Each subject's mean in numbered regions, whichever of their voxels the subject has.

The plain mean of the voxels that a scan has would depend on which those are, as a tract is not uniform. So a value is
taken to be its voxel's level plus the subject's offset in that region, and a comparable mean is the offset plus the
average level of the whole region. For a subject who has every voxel, that is the plain mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed
from scipy import sparse

from neurocohort.pipeline.inference.subjects import MOST_OF_A_GROUP, Subjects
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.procedure import Features

# Levels and offsets are fitted in turn. A round leaves of their error at most the proportion of a voxel's gaps, and far
# less where a subject lacks only part of a region.
_ROUNDS = 3


class RegionMeans(NamedTuple):
    """Each is (subject, region). Region 0 is all voxels together, also those without a number."""

    means: np.ndarray  # comparable; NaN where the subject has none of the voxels that most of each group have
    voxels: np.ndarray  # how many of those the mean rests on
    plain_means: np.ndarray  # over all voxels that the subject has, as in ENIGMA's protocol
    own_voxels: np.ndarray  # how many those are


class _Sums(NamedTuple):
    """Over the voxels of each of some regions."""

    regions: np.ndarray
    deviations: np.ndarray  # (subject, region): from the voxels' levels
    present: np.ndarray  # (subject, region)
    levels: np.ndarray  # (region,)
    size: np.ndarray  # (region,)
    own_values: np.ndarray  # (subject, region), as is the next: also of the voxels that most of a group lack
    own_voxels: np.ndarray


def region_means(features: Features, numbers: np.ndarray, subjects: Subjects, *, of_all: bool = True) -> Delayed:
    """Give ``RegionMeans`` for the regions that ``numbers`` (voxel,) counts from 1.

    Voxels that most of a group lack are left out for everyone. Unless the mean ``of_all`` voxels is wanted too, only
    the numbered ones are read, and region 0 is all of those.
    """
    edges = np.cumsum([0, *features.values.chunks[1]])
    blocks = [
        (block, delayed(numbers[start:stop]))
        for block, start, stop in zip(blocks_of(features), edges[:-1], edges[1:], strict=True)
        if of_all or numbers[start:stop].any()
    ]
    shape = len(features.values), numbers.max() + 1
    lazy_subjects = delayed(subjects, traverse=False)
    offsets = None
    for _ in range(_ROUNDS if features.has_missing else 1):
        parts = [delayed(_block_sums)(block, numbered, lazy_subjects, offsets, of_all) for block, numbered in blocks]
        sums = delayed(_added)(parts, shape)
        offsets = delayed(_offsets)(sums)
    return delayed(_means)(sums)


def _block_sums(
    block: np.ndarray, numbers: np.ndarray, subjects: Subjects, offsets: np.ndarray | None, of_all: bool
) -> _Sums:
    """``offsets`` are (subject, region), from the round before. Voxels without a number count as region 0."""
    if not of_all:
        block = block[:, numbers > 0]
        numbers = numbers[numbers > 0]
    regions, index = np.unique(numbers, return_inverse=True)
    member = sparse.csr_array((np.ones(len(index)), (np.arange(len(index)), index)), shape=(len(index), len(regions)))
    present = ~np.isnan(block)
    values = np.where(present, block, 0).astype(float)

    is_used = subjects.coverage(present) > MOST_OF_A_GROUP
    used = present & is_used
    without_offsets = values if offsets is None else values - offsets[:, numbers] * present
    levels = is_used * without_offsets.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    deviations = (values - levels) * used
    return _Sums(regions, *(field @ member for field in (deviations, used, levels, is_used, values, present)))


def _added(parts: Sequence[_Sums], shape: tuple[int, int]) -> _Sums:
    regions = shape[1]
    total = _Sums(np.arange(regions), *np.zeros((2, *shape)), *np.zeros((2, regions)), *np.zeros((2, *shape)))
    for part in parts:
        for into, added in zip(total[1:], part[1:], strict=True):
            into[..., part.regions] += added
    return total


def _offsets(sums: _Sums) -> np.ndarray:
    return np.asarray(sums.deviations / np.maximum(sums.present, 1))


def _means(sums: _Sums) -> RegionMeans:
    fields = [np.copy(field) for field in sums[1:]]
    for field in fields:
        field[..., 0] = field.sum(axis=-1)
    deviations, present, levels, size, own_values, own_voxels = fields
    means = deviations / np.where(present > 0, present, np.nan) + levels / np.maximum(size, 1)
    plain_means = own_values / np.where(own_voxels > 0, own_voxels, np.nan)
    return RegionMeans(means, present, plain_means, own_voxels)
