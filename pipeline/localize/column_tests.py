"""The Dask tasks that test the linear model in a family of columns: voxels, regions or a table's features."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.column_fits import fit_block
from neurocohort.pipeline.inference.draws import Layout
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import Observed, draw_null
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.batches import even_batches

# A batch holds its draws' t in every column, and the design as each draw moves it, in at most so many values each.
_BATCH_VALUES = 2**25
# Batches are as large as that allows, but of about a second's work, so that they can be shared out and kept.
_MOST_DRAWS, _FEWEST_DRAWS, _BATCH_STATISTICS = 5000, 250, 2**23


def column_tasks(
    measures: Sequence[Features], model: LinearModel, *summaries: Delayed, permutations: int
) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` fit of all measures' columns, side by side, and the batches of their ``Null``.

    One task takes a batch through all blocks, so that it draws once and no residuals are kept.
    """
    lazy_model = delayed(model, traverse=False)
    fits = [delayed(fit_block)(lazy_model, block) for features in measures for block in blocks_of(features)]
    observed = delayed(Observed.of)(lazy_model, fits)
    if not permutations:
        return observed, []

    sources = [source for features in measures for source in _sources(features)]
    blocks = delayed(list)([(source, fit.residuals) for source, fit in zip(sources, fits, strict=True)])
    statistic = observed.statistic
    columns = sum(features.values.shape[1] for features in measures)
    moved_design = max(Layout(model, scheme).rows for scheme in model.schemes) * len(model.unit)
    wanted = min(max(_BATCH_STATISTICS // columns, _FEWEST_DRAWS), _MOST_DRAWS)
    batches = even_batches(permutations, max(1, min(wanted, _BATCH_VALUES // max(columns, moved_design))))
    return observed, [delayed(draw_null)(lazy_model, blocks, statistic, numbers, *summaries) for numbers in batches]


def _sources(features: Features) -> list[Any]:
    """Give each block, or where they would not all fit a worker's memory, a function that reads it."""
    if features.read_block:
        return [partial(features.read_block, number) for number in range(features.values.numblocks[1])]
    return blocks_of(features)
