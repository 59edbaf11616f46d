"""Testing the groups' mean shapes, as a whole and point by point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.jobs.analyses.design import Design
from neurocohort.pipeline.learn.resample import permutation_p
from neurocohort.pipeline.localize.batches import even_batches
from neurocohort.pipeline.localize.linear_model import LinearModel
from neurocohort.pipeline.localize.voxelwise import familywise_p
from neurocohort.pipeline.shape.differences import Observed, ShapeTest
from neurocohort.pipeline.shape.mesh import Mesh

_MOST_PERMUTATIONS, _BATCH_VALUES = 250, 2**23


def mean_shape_tasks(points: Delayed, design: Design, result: xr.Dataset) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` test of (subject, side, vertex, axis), and the batches of its permutations."""
    rows, tested = design.tested()
    model = LinearModel(tested.subjects, design.seed)
    faces = result["faces"].values if "faces" in result else None
    test = delayed(_test)(points, rows, delayed(model, traverse=False), result["mean_shape"].values, faces)
    values = len(model.directions()) * result["mean_shape"].size * result.sizes["side"]
    batches = even_batches(design.demands.permutations, max(1, min(_MOST_PERMUTATIONS, _BATCH_VALUES // values)))
    return test.observed(), [delayed(ShapeTest.null)(test, numbers) for numbers in batches]


def _test(points: np.ndarray, rows: np.ndarray, model: LinearModel, mean: np.ndarray, faces: Any) -> ShapeTest:
    normals = None if faces is None else np.broadcast_to(Mesh(mean, faces).normals(), points.shape[1:])
    return ShapeTest(points if len(rows) == len(points) else points[rows], model, normals)


def p_values(observed: Observed, batches: Sequence[np.ndarray]) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the p of Goodall's F, each point's family-wise p, and the null distribution of F."""
    null = np.vstack([np.empty((0, 2)), *batches])
    # In single precision, a permutation that only swaps like with like gives F again but for rounding.
    p = permutation_p(observed.f * (1 - 1e-5), null[:, 0]) if len(null) else np.nan
    return p, familywise_p(observed.t, null[:, 1]), null[:, 0]
