"""Testing the groups' mean shapes, as a whole and point by point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import familywise_p, wider_null
from neurocohort.pipeline.localize.batches import even_batches
from neurocohort.pipeline.morphometry.differences import Observed, ShapeTest
from neurocohort.pipeline.morphometry.local_shape import local_heights
from neurocohort.pipeline.morphometry.mesh import Mesh

_MOST_PERMUTATIONS, _BATCH_VALUES = 250, 2**23


def mean_shape_tasks(
    points: Delayed, model: LinearModel, permutations: int, result: xr.Dataset, local_scale: float = 0
) -> tuple[Delayed, list[Delayed]]:
    """Give the ``Observed`` test of (subject, side, vertex, axis), and the batches of its permutations."""
    faces = result["faces"].values if "faces" in result else None
    mean, heights = result["mean_shape"].values, None
    if local_scale and faces is not None:
        heights = delayed(local_heights)(points, delayed(Mesh)(mean, faces), local_scale, result["volume"].values)
    test = delayed(_test)(points, delayed(model, traverse=False), mean, faces, heights)
    values = 3 * result["mean_shape"].size * result.sizes["side"]
    batches = even_batches(permutations, max(1, min(_MOST_PERMUTATIONS, _BATCH_VALUES // values)))
    return test.observed(), [delayed(ShapeTest.null)(test, numbers) for numbers in batches]


def _test(
    points: np.ndarray, model: LinearModel, mean: np.ndarray, faces: Any, heights: np.ndarray | None
) -> ShapeTest:
    normals = None if faces is None else np.broadcast_to(Mesh(mean, faces).normals(), points.shape[1:])
    return ShapeTest(points, model, normals, heights)


def p_values(observed: Observed, batches: Sequence[np.ndarray]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Give the p of Goodall's F, each point's family-wise p and that of its local t, and the null distribution of F."""
    null = wider_null(np.concatenate(batches)) if batches else np.empty((0, 3))
    p = float(familywise_p(np.array(observed.f), null[:, 0]))
    point, local = observed.statistics
    return p, familywise_p(point, null[:, 1]), familywise_p(local, null[:, 2]), null[:, 0]
