"""Voxelwise tests, corrected over all voxels of all measures: by the largest t, by TFCE, and by FDR."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.batches import even_batches
from neurocohort.pipeline.localize.enhancement import Enhancer
from neurocohort.pipeline.localize.linear_model import LinearModel

_BATCH_VALUES = 2**23
_MOST_PERMUTATIONS = 250
# A permutation that only swaps like with like gives the observed statistic again, but for rounding.
_TIE = 1 - 1e-5
# From this variance ratio on, a p below 0.001 comes 1.7 times as often as it should.
INFLATED_FROM = 1.1


class Observed(NamedTuple):
    """Each is (measure, voxel)."""

    t: np.ndarray
    tfce: np.ndarray
    inflation: np.ndarray  # see ``LinearModel.inflation``

    @property
    def varies(self) -> np.ndarray:
        return (self.inflation > 0) | (self.t != 0)

    @property
    def variance_ratio(self) -> np.ndarray:
        """Give (measure,): above 1, t varies more under the null than the t distribution allows."""
        return self.inflation.sum(axis=1) / np.maximum(self.varies.sum(axis=1), 1)


def voxelwise(
    measures: Sequence[Features],
    mask: np.ndarray,
    model: LinearModel,
    *,
    permutations: int,
    connectivity: int = 6,
    extent: float = 0.5,
) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` maps, and for each batch (permutation, 2): the largest t and the largest TFCE."""
    lazy = delayed(model, traverse=False)
    blocks = [delayed(LinearModel.residuals)(lazy, block) for features in measures for block in blocks_of(features)]
    enhancer = delayed(Enhancer)(mask, model.freedom, connectivity, extent)

    def t_maps(numbers: range | None) -> list[Delayed]:
        return [delayed(LinearModel.t)(lazy, block, numbers) for block in blocks]

    inflation = [delayed(LinearModel.inflation)(lazy, block) for block in blocks]
    observed = delayed(_observe)(t_maps(None), inflation, enhancer)
    most = max(1, min(_MOST_PERMUTATIONS, _BATCH_VALUES // (len(measures) * int(mask.sum()))))
    return observed, [delayed(_largest)(t_maps(numbers), enhancer) for numbers in even_batches(permutations, most)]


def familywise_p(statistic: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Hold absolute values to the largest of each permutation. NaN without permutations."""
    if not len(null):
        return np.full(statistic.shape, np.nan)
    hits = len(null) - np.sort(null).searchsorted(np.abs(statistic) * _TIE)
    return (1 + hits) / (1 + len(null))


def fdr_p(p: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Adjust by Benjamini and Hochberg (1995), over the voxels that vary."""
    from scipy.stats import false_discovery_control

    adjusted = np.ones(p.shape)
    adjusted[varies] = false_discovery_control(p[varies])
    return adjusted


def _observe(t: list[np.ndarray], inflation: list[np.ndarray], enhancer: Enhancer) -> Observed:
    maps = np.hstack(t).reshape(-1, enhancer.voxels)
    return Observed(maps, np.array([enhancer(each) for each in maps]), np.hstack(inflation).reshape(maps.shape))


def _largest(t: list[np.ndarray], enhancer: Enhancer) -> np.ndarray:
    largest = np.empty((len(t[0]), 2))
    for row, blocks in zip(largest, zip(*t, strict=True), strict=True):
        maps = np.concatenate(blocks).reshape(-1, enhancer.voxels)
        row[:] = np.abs(maps).max(), max(np.abs(enhancer(each)).max() for each in maps)
    return largest
