"""Voxelwise tests, corrected over all voxels of all measures: by the largest t, by TFCE, and by FDR."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.large_draws import Draws, Layout, Recipe
from neurocohort.pipeline.inference.linear_model import LinearModel, Residuals, tail
from neurocohort.pipeline.inference.p_values import (
    EDGES,
    FEWEST_TO_POOL,
    as_one_family,
    binned,
    familywise_p,
    fdr_p,
    wider_null,
)
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.ways import is_large
from neurocohort.pipeline.localize.batches import even_batches
from neurocohort.pipeline.localize.enhancement import Enhancer

_BATCH_VALUES, _LARGE_BATCH_VALUES = 2**23, 2**25
_MOST_PERMUTATIONS = 250


class Observed(NamedTuple):
    """Each is (measure, voxel)."""

    t: np.ndarray
    tfce: np.ndarray
    cohens_d: np.ndarray
    inflation: np.ndarray  # the effect's robust variance over its pooled one; 0 if nothing varies
    difference: np.ndarray  # or slope, in the measure's unit

    @property
    def varies(self) -> np.ndarray:
        return (self.inflation > 0) | (self.t != 0)

    @property
    def variance_ratio(self) -> np.ndarray:
        """Give (measure,): above 1, a t that took everyone to be equally noisy would be too large."""
        return self.inflation.sum(axis=1) / np.maximum(self.varies.sum(axis=1), 1)


class Null(NamedTuple):
    largest: np.ndarray  # (draw, 2): the largest absolute t and TFCE
    counts: np.ndarray  # (scheme, bin): of the absolute t of all draws and voxels

    @classmethod
    def of(cls, batches: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Null":
        if not batches:
            return cls(np.empty((0, 2)), np.empty((0, len(EDGES))))
        largest, counts = zip(*batches, strict=True)
        return cls(wider_null(np.concatenate(largest)), np.sum(counts, axis=0))


def p_values(model: LinearModel, observed: Observed, null: Null) -> dict[str, np.ndarray]:
    """In an unbalanced design, skew takes t far from its distribution, so the draws of all voxels check that too."""
    p, size = model.p(observed.t), np.abs(observed.t, dtype=float)
    if not model.is_balanced and (draws := len(null.largest)) >= FEWEST_TO_POOL:
        beyond = null.counts[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0) / draws / max(observed.varies.sum(), 1)
        p = np.maximum(tail(size, model.freedom, model.contrasts), np.interp(size, EDGES, beyond.clip(max=1)))
    return {
        "p": p,
        "p_fdr": fdr_p(p, observed.varies),
        "p_fwe": familywise_p(observed.t, null.largest[:, 0]),
        "p_tfce": familywise_p(observed.tfce, null.largest[:, 1]),
    }


def of_pairs(
    models: Sequence[LinearModel],
    observed: Sequence[Observed],
    draws: Sequence[Sequence[tuple[np.ndarray, np.ndarray]]],
) -> dict[str, np.ndarray]:
    """Give maps (pair, measure, voxel) of several contrasts. Each correction is over all of them too."""
    found = [p_values(*each) for each in zip(models, observed, map(Null.of, as_one_family(draws)), strict=True)]
    maps = {name: np.array([each[name] for each in found]) for name in found[0]}
    maps["p_fdr"] = fdr_p(maps["p"], np.array([each.varies for each in observed]))
    maps |= {name: np.array([getattr(each, name) for each in observed]) for name in ("t", "difference")}
    return {f"pair_{name}": values for name, values in maps.items()}


def voxel_tasks(
    measures: Sequence[Features],
    mask: np.ndarray,
    model: LinearModel,
    *,
    permutations: int,
    connectivity: int = 6,
    extent: float = 0.5,
) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` maps, and the batches for ``Null.of``."""
    lazy = delayed(model, traverse=False)
    enhancer = delayed(Enhancer)(mask, model.freedom, connectivity, extent, model.contrasts)
    if is_large(len(model.unit)):
        return _large_tasks(measures, model, lazy, enhancer, permutations)
    blocks = [delayed(LinearModel.residuals)(lazy, block) for features in measures for block in blocks_of(features)]

    def t_maps(numbers: range) -> list[list[Delayed]]:
        return [[delayed(LinearModel.t)(lazy, block, numbers, scheme) for block in blocks] for scheme in model.schemes]

    observed = delayed(_observe)([delayed(_observe_block)(lazy, block) for block in blocks], enhancer)
    most = max(1, min(_MOST_PERMUTATIONS, _BATCH_VALUES // (len(model.schemes) * len(measures) * int(mask.sum()))))
    return observed, [delayed(_summed_up)(t_maps(numbers), enhancer) for numbers in even_batches(permutations, most)]


def _large_tasks(
    measures: Sequence[Features], model: LinearModel, lazy: Delayed, enhancer: Delayed, permutations: int
) -> tuple[Delayed, list[Delayed]]:
    """One task takes a batch through all blocks, so that it draws once and no residuals are kept."""
    pairs = [delayed(_observe_large, nout=2)(lazy, block) for features in measures for block in blocks_of(features)]
    maps, recipes = zip(*pairs, strict=True)
    blocks = [
        [partial(each.read_block, n) for n in range(each.values.numblocks[1])] if each.read_block else blocks_of(each)
        for each in measures
    ]
    together = delayed(list)(list(zip(chain(*blocks), recipes, strict=True)))
    rows = max(Layout(model, scheme).rows for scheme in model.schemes) * len(model.unit)
    most = _LARGE_BATCH_VALUES // max(rows, sum(features.values.shape[1] for features in measures))
    batches = even_batches(permutations, max(1, min(_MOST_PERMUTATIONS, most)))
    return delayed(_observe)(list(maps), enhancer), [
        delayed(_large_batch)(lazy, together, n, enhancer) for n in batches
    ]


def _observe_large(model: LinearModel, block: np.ndarray) -> tuple[np.ndarray, Recipe]:
    residuals = model.residuals(block)
    return _observe_block(model, residuals), Recipe.of(model, block, residuals)


def _large_batch(
    model: LinearModel, blocks: Sequence[tuple[Any, Recipe]], numbers: range, enhancer: Enhancer
) -> tuple[np.ndarray, np.ndarray]:
    """A block is an array, or a function that reads it."""

    def t_maps(scheme: str) -> list[np.ndarray]:
        draws, maps = Draws(Layout(model, scheme), numbers), []
        for block, recipe in blocks:
            maps.append(np.empty((len(numbers), len(recipe.squares)), np.float32))
            draws.t(recipe.values(model, block() if callable(block) else block), recipe.squares, maps[-1])
        return maps

    largest, counts = zip(*(_summed_up([t_maps(scheme)], enhancer) for scheme in model.schemes), strict=True)
    return np.hstack(largest), np.vstack(counts)


def _observe_block(model: LinearModel, residuals: Residuals) -> np.ndarray:
    found = model.observed(residuals)
    inflation, error = model.robust_variance(residuals) / found.pooled, model.standard_error(found, residuals)
    return np.array([found.t, model.cohens_d(found), inflation, found.t * error], dtype=np.float32)


def _observe(blocks: list[np.ndarray], enhancer: Enhancer) -> Observed:
    t, *rest = np.hstack(blocks).reshape(4, -1, enhancer.voxels)
    return Observed(t, np.array([enhancer(each) for each in t]), *rest)


def _summed_up(t: list[list[np.ndarray]], enhancer: Enhancer) -> tuple[np.ndarray, np.ndarray]:
    largest, counts = np.empty((len(t[0][0]), len(t), 2)), np.zeros((len(t), len(EDGES)), dtype=int)
    for scheme, by_block in enumerate(t):
        for draw, blocks in enumerate(zip(*by_block, strict=True)):
            maps = np.concatenate(blocks).reshape(-1, enhancer.voxels)
            size = np.abs(maps).ravel()
            largest[draw, scheme] = size.max(), max(np.abs(enhancer(each)).max() for each in maps)
            counts[scheme] += binned(size)
    return largest, counts
