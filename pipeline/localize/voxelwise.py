"""Voxelwise tests: those of any columns, and TFCE, corrected over all voxels of all measures."""

from collections.abc import Sequence

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import as_one_family, familywise_p
from neurocohort.pipeline.inference.permutation import Observed, largest_of, pair_p_values
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.column_tests import column_tasks
from neurocohort.pipeline.localize.enhancement import Enhancer


def voxel_tasks(
    measures: Sequence[Features],
    mask: np.ndarray,
    model: LinearModel,
    *,
    permutations: int,
    connectivity: int = 6,
    extent: float = 0.5,
) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` fit of the voxels of all measures with its TFCE, and the batches of their ``Null``."""
    enhancer = delayed(Enhancer)(mask, model.freedom, connectivity, extent, model.contrasts)
    observed, batches = column_tasks(measures, model, enhancer.largest, permutations=permutations)
    return delayed(tuple)([observed, enhancer.of_measures(observed.statistic)]), batches


def tfce_p(tfce: np.ndarray, batches: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    return familywise_p(tfce, null_tfce(batches))


def null_tfce(batches: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Give (draw,): the largest absolute TFCE."""
    return largest_of(batches, 1)


def of_pairs(
    models: Sequence[LinearModel],
    computed: Sequence[tuple[Observed, np.ndarray]],
    draws: Sequence[Sequence[tuple[np.ndarray, ...]]],
) -> dict[str, np.ndarray]:
    """Give maps (pair, voxel of each measure) from several contrasts' ``voxel_tasks``, corrected over all pairs."""
    observed, tfce = zip(*computed, strict=True)
    draws = as_one_family(draws)
    maps = pair_p_values(models, observed, draws)
    maps["p_tfce"] = tfce_p(np.array(tfce), draws[0])
    maps["t"] = np.array([pair.fit.t for pair in observed])
    maps["difference"] = np.array([pair.difference for pair in observed])
    return {f"pair_{name}": values for name, values in maps.items()}
