"""From the maps that a method selects to the variables that describe each cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import dask
import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.region_means import region_means
from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.pipeline.spatial.volume import apply_affine

CLUSTER_VARIABLES = {
    "cluster_map": ("selection, measure, x, y, z", "The number of the cluster at each voxel; 0 for none"),
    "cluster_selection": ("cluster", "The selection that a cluster belongs to"),
    "cluster_measure": ("cluster", "The measure that it was found in"),
    "cluster_size": ("cluster", "Number of voxels"),
    "cluster_volume": ("cluster", "Volume, mm³"),
    "cluster_peak": ("cluster, axis", "Where its t or weight is largest, mm"),
    "cluster_peak_value": ("cluster", "That t or weight; a cluster's voxels all have its sign"),
    "cluster_mean": ("subject, cluster", "Mean of the measure in the cluster, not adjusted; NaN if not scanned"),
    "cluster_difference": ("cluster", "Patients minus controls in that mean, or its slope, by the voxelwise model"),
    "cluster_t": ("cluster", "Its t, or the root of F. It is no test, as the data chose the cluster"),
    "cluster_name": ("cluster", "The atlas regions that cover most of it, with their proportions"),
    "cluster_peak_name": ("cluster", "The atlas region at its peak; empty if there is none"),
    "atlas_coverage": ("", "Proportion of the mask that the atlas labels"),
}


def describe_clusters(
    sample: Sample,
    features: Sequence[Features],
    connectivity: int,
    selections: Mapping[str, tuple[np.ndarray, int]],
) -> xr.Dataset:
    """Each selection is a signed map (measure, voxel) that is 0 where it selects nothing, and a minimum size."""
    neighbours, affine = Neighbours(sample.mask, connectivity), np.array(sample.cohort.attrs["affine"])
    numbers = np.zeros((len(selections), len(features), neighbours.count), dtype=np.int32)
    kinds: list[tuple[str, str]] = []
    sizes, peaks, heights, means = [], [], [], []
    for row, (selection, (maps, min_size)) in zip(numbers, selections.items(), strict=True):
        for number, measure, values, source in zip(row, sample.measures, maps, features, strict=True):
            own = neighbours.clusters(np.arange(len(values)), values, min_size)
            number[:] = np.where(own, own + len(kinds), 0)
            kinds += [(selection, measure)] * int(own.max())
            order = np.lexsort((-np.abs(values), own))
            peaks.append(order[own[order].searchsorted(np.arange(1, own.max() + 1))])
            heights.append(values[peaks[-1]])
            sizes.append(np.bincount(own)[1:])
            means.append(region_means(source, own, sample.design.subjects, of_all=False).means[:, 1:])
    mean = np.hstack(dask.compute(*means, optimize_graph=False))
    size, (difference, t) = np.concatenate(sizes), _differences(sample.design, mean)
    selection_of, measure_of = np.array(kinds, dtype=str).reshape(-1, 2).T
    return xr.Dataset(
        {
            "cluster_map": (("selection", "measure", "x", "y", "z"), unmasked(numbers, sample.mask).astype(np.int32)),
            "cluster_selection": ("cluster", selection_of),
            "cluster_measure": ("cluster", measure_of),
            "cluster_size": ("cluster", size),
            "cluster_volume": ("cluster", size * abs(np.linalg.det(affine[:3, :3]))),
            "cluster_peak": (
                ("cluster", "axis"),
                apply_affine(affine, np.argwhere(sample.mask)[np.concatenate(peaks)]),
            ),
            "cluster_peak_value": ("cluster", np.concatenate(heights).astype(float)),
            "cluster_mean": (("subject", "cluster"), mean),
            "cluster_difference": ("cluster", difference),
            "cluster_t": ("cluster", t),
        },
        {"selection": list(selections), "cluster": np.arange(1, len(size) + 1), "axis": ["x", "y", "z"]},
    )


def _differences(design: Design, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not means.size:
        return np.empty(0), np.empty(0)
    try:
        model = LinearModel(design.subjects)
    except DataError:
        # A classifier can do with groups that only later visits set apart from the confounds.
        model = LinearModel(replace(design.subjects, person=np.arange(len(means)), family=design.unit))
    observed = observe(model, means)
    return np.where(observed.fit.is_estimable & (model.contrasts == 1), observed.difference, np.nan), observed.fit.t


def clusters_of(result: xr.Dataset, selection: str) -> xr.Dataset:
    return result.isel(cluster=np.flatnonzero(result["cluster_selection"].values == selection))
