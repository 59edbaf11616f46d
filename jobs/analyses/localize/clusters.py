"""From the maps that a method selects to the variables that describe each cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import dask
import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.regions import region_means
from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.pipeline.spatial.volume import apply_affine


def describe_clusters(
    job: Job,
    design: Design,
    features: Sequence[Features],
    connectivity: int,
    selections: Mapping[str, tuple[np.ndarray, int]],
) -> xr.Dataset:
    """Each selection is a signed map (measure, voxel) that is 0 where it selects nothing, and a minimum size."""
    neighbours, affine = Neighbours(job.mask, connectivity), np.array(job.cohort.attrs["affine"])
    numbers = np.zeros((len(selections), len(features), neighbours.count), dtype=np.int32)
    kinds: list[tuple[str, str]] = []
    sizes, peaks, heights, means = [], [], [], []
    for row, (selection, (maps, min_size)) in zip(numbers, selections.items(), strict=True):
        for number, measure, values, source in zip(row, job.measures, maps, features, strict=True):
            own = neighbours.objects(np.arange(len(values)), values, min_size)
            number[:] = np.where(own, own + len(kinds), 0)
            kinds += [(selection, measure)] * int(own.max())
            order = np.lexsort((-np.abs(values), own))
            peaks.append(order[own[order].searchsorted(np.arange(1, own.max() + 1))])
            heights.append(values[peaks[-1]])
            sizes.append(np.bincount(own)[1:])
            means.append(region_means(source, own))
    with job.workers.client.as_current():
        mean = np.hstack(dask.compute(*means, optimize_graph=False))
    size, (difference, t) = np.concatenate(sizes), _differences(design, mean)
    selection_of, measure_of = np.array(kinds, dtype=str).reshape(-1, 2).T
    return xr.Dataset(
        {
            "cluster_map": (("selection", "measure", "x", "y", "z"), unmasked(numbers, job.mask).astype(np.int32)),
            "cluster_selection": ("cluster", selection_of),
            "cluster_measure": ("cluster", measure_of),
            "cluster_size": ("cluster", size),
            "cluster_volume": ("cluster", size * abs(np.linalg.det(affine[:3, :3]))),
            "cluster_peak": (("cluster", "axis"), apply_affine(affine, np.argwhere(job.mask)[np.concatenate(peaks)])),
            "cluster_peak_value": ("cluster", np.concatenate(heights).astype(float)),
            "cluster_mean": (("subject", "cluster"), mean),
            "cluster_difference": ("cluster", difference),
            "cluster_t": ("cluster", t),
        },
        {"selection": list(selections), "cluster": np.arange(1, len(size) + 1), "axis": ["x", "y", "z"]},
    )


def _differences(design: Design, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        model = LinearModel(design.subjects)
    except DataError:
        # A classifier can do with groups that only later visits set apart from the confounds.
        model = LinearModel(replace(design.subjects, person=np.arange(len(means)), family=design.unit))
    return model.difference(means), model.t(model.residuals(means))[0]


def selected(result: xr.Dataset, selection: str) -> xr.DataArray:
    """Tell which voxels of (measure, x, y, z) lie in a selection's clusters."""
    return result["cluster_map"].sel(selection=selection, drop=True) > 0


def clusters_of(result: xr.Dataset, selection: str) -> xr.Dataset:
    return result.isel(cluster=np.flatnonzero(result["cluster_selection"].values == selection))
