"""The ``shave`` analysis: the regions that are left when the classifier's weakest voxels are dropped, over and over."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.analyses.core.backend import Batches, Stages
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.regions import Shave
from neurocohort.pipeline.analyses.parts import held_out
from neurocohort.pipeline.analyses.parts.accuracy_test import TEST_VARIABLES, of_classifier, of_test, tested_persons
from neurocohort.pipeline.analyses.parts.clusters import CLUSTER_VARIABLES, clusters_of, describe_clusters
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.splits import Splits
from neurocohort.pipeline.localize import regions
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.shaving import STABLE_ABOVE, Nested, Path, Shaving, stability
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels
from neurocohort.pipeline.spatial.masks import unmasked

VARIABLES = {
    "fraction": ("step", "Proportion of the mask that the whole cohort keeps"),
    "kept": ("step, x, y, z", "The voxels that a step's model is fitted on; step 0 is the mask"),
    "weight": ("step, x, y, z", "That model's weights, scaled to a peak of 1"),
    "error": ("step", "Held-out balanced error when each training set is shaved anew; 0.5 where nothing is left"),
    "error_sd": ("step", "Its standard deviation over the repeats"),
    "error_rate": ("step", "The proportion misclassified at each step, whatever the group"),
    "error_rate_sd": ("step", "Its standard deviation over the repeats"),
    "apparent_error": ("step", "Cross-validated balanced error on the voxels that everyone chose"),
    "separation": ("step", "Cohen's d of the held-out scores, by which the stopping step is chosen"),
    "stop_step": ("", "The step at which the whole cohort stops"),
    "split_stop_step": ("split", "The step at which each training set stops"),
    "stopped_error": ("", "Held-out balanced error at each training set's own stopping step: the one to report"),
    "error_interval": ("bound", "95% CI of `stopped_error`"),
    **held_out.error_rate_variables("stopped_error_rate"),
    "p_value": ("", "Permutation p of the balanced accuracy, averaged over the steps; NaN if not tested"),
    **TEST_VARIABLES,
    **held_out.VARIABLES,
    "score": ("split, subject", "Held-out score at that step, positive like a patient; NaN in training"),
    "stability": ("x, y, z", "Proportion of the leave-one-out fits that keep the voxel, with the same sign"),
    "region_error": ("", "Held-out balanced error of LDA on the means of each training set's own regions"),
    "region_error_rate": ("", "The proportion that it misclassifies"),
    "apparent_region_error": ("", "Its cross-validated balanced error on the whole cohort's stable regions"),
    "cluster_stability": ("cluster", "Proportion of the leave-one-out fits in which the cluster is present"),
    "cluster_weight": ("cluster", "Weight in that LDA per SD, with a peak of 1; NaN if it is not used"),
    "cluster_adjusted_mean": ("subject, cluster", "`cluster_mean` with the confounds regressed out"),
    **CLUSTER_VARIABLES,
}


@analysis(Shave, VARIABLES)
def shave(sample: Sample, options: Shave) -> xr.Dataset:
    """Find the regions that are left as the classifier's weakest voxels are dropped (Caan et al. 2006).

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> result = shave(example_cohort(), components=3, min_size=5, stop=0.1, splits={"repeats": 1}, permutations=0)
    >>> result.cluster_size.values
    array([63])
    """
    design, features = sample.design, sample.features()
    splits, voxels = design.splits(), LazyVoxels(features[0], sample.mask, options.connectivity)
    shaving = Shaving(
        design.subjects,
        components=design.requirements.components,
        min_size=options.min_size,
        stop=None if options.stop == "auto" else options.stop,
        seed=design.seed,
        out_of_fold=design.out_of_fold,
    )
    stages: Stages = {
        "path": shaving.path(voxels, splits.held_out),
        "splits": Batches(shaving.nested(voxels, splits.held_out), ["permutations"]),
        "permutations": Batches(shaving_test(shaving, features[0], sample.mask, options, design), ["splits", "stop"]),
    }
    done = sample.backend.batches(
        f"shaving in {len(splits.repeat):,} splits, {options.permutations:,} permutations", stages
    )
    test = of_shaving_test(done["permutations"])
    path, nested = done["path"], Nested.of(done["splits"])
    sizes = [len(kept) for kept in path.voxels[: path.with_clusters]]
    stop = shaving.stopping_step(sizes, nested.separation, np.arange(len(design.ids)))

    weight = np.zeros(voxels.shape[1])
    weight[path.voxels[stop]] = path.weights[stop]
    numbered = Neighbours(sample.mask, options.connectivity).clusters(np.arange(len(weight)), weight, options.min_size)
    tasks = shaving.jackknife(voxels, path.components, stop, np.where(weight < 0, -numbered, numbered))
    done = sample.backend.batches("leaving out each person", {"jackknife": Batches(tasks, ["permutations"])})
    by_voxel, by_cluster = stability(done["jackknife"], design.person.max() + 1)

    interval = held_out.interval_of(nested.stopped_error.mean(), design, splits)
    is_shown = held_out.beats_chance(test["p_value"], design) and bool(interval[1] < 0.5)
    # Shaving leaves clusters in noise too, and one person more or less hardly moves them.
    shown = weight * (numbered > 0) * is_shown
    is_stable = np.r_[0, by_cluster][numbered] > STABLE_ABOVE
    selections = {"stable": shown * is_stable, "unstable": shown * ~is_stable}
    clusters = describe_clusters(
        sample, features, options.connectivity, {key: (each[None], 1) for key, each in selections.items()}
    )
    in_order = by_cluster[np.argsort(by_cluster <= STABLE_ABOVE, kind="stable")]

    result = (
        sample.new_result()
        .assign_attrs(design.attrs(), beats_chance=is_shown)
        .merge(clusters, combine_attrs="override")
    )
    return result.assign(
        _of_steps(sample, path, nested, splits)
        | held_out.of_splits(splits, nested.score, interval)
        | held_out.of_mean_error_rate("stopped_error_rate", nested.stopped_error_rate, design, splits)
        | test
        | _of_regions(sample, clusters, splits)
        | {
            "final_components": path.components,
            "stop_step": stop,
            "split_stop_step": ("split", nested.stop),
            "stopped_error": nested.stopped_error.mean(),
            "region_error": nested.region_error.mean(),
            "region_error_rate": nested.region_error_rate.mean(),
            "stability": (("x", "y", "z"), unmasked(by_voxel, sample.mask)),
            "cluster_stability": ("cluster", in_order[: clusters.sizes["cluster"]]),
        }
    )


def shaving_test(
    shaving: Shaving, features: Features, mask: np.ndarray, options: Shave, design: Design
) -> list[Delayed]:
    """Shave each person's mean, with the true groups and then with each permutation."""
    if not options.permutations:
        return []
    (features,), persons, labels = tested_persons([features], design)
    return replace(shaving, subjects=persons).test(LazyVoxels(features, mask, options.connectivity), labels)


def _of_steps(sample: Sample, path: Path, nested: Nested, splits: Splits) -> dict[str, Any]:
    count, places = len(path.voxels), np.flatnonzero(sample.mask)
    kept, weight = (np.zeros((count, *sample.mask.shape), dtype=dtype) for dtype in (bool, np.float32))
    for step, (voxels, values) in enumerate(zip(path.voxels, path.weights, strict=True)):
        kept[step].flat[places[voxels]] = True
        weight[step].flat[places[voxels]] = values
    return {
        "step": np.arange(count),
        "fraction": ("step", [len(voxels) / len(places) for voxels in path.voxels]),
        "kept": (("step", "x", "y", "z"), kept),
        "weight": (("step", "x", "y", "z"), weight),
        "error": ("step", nested.error[:, :count].mean(axis=0)),
        "error_sd": ("step", held_out.sd_over_repeats(nested.error[:, :count], splits)),
        "error_rate": ("step", nested.error_rate[:, :count].mean(axis=0)),
        "error_rate_sd": ("step", held_out.sd_over_repeats(nested.error_rate[:, :count], splits)),
        "separation": ("step", nested.separation[:count]),
        "apparent_error": ("step", path.apparent_error),
    }


def _of_regions(sample: Sample, clusters: xr.Dataset, splits: Splits) -> dict[str, Any]:
    """Fit LDA to the means of the strongest stable clusters, which are the first."""
    means = clusters_of(clusters, "stable")["cluster_mean"].values[:, : regions.MOST_FOR_LDA]
    weight, error = np.full(clusters.sizes["cluster"], np.nan), np.nan
    if means.size:
        task = delayed(regions.classify_by_regions)(
            means, sample.design.subjects, splits.held_out, out_of_fold=sample.design.out_of_fold
        )
        weight[: means.shape[1]], error = task.compute(optimize_graph=False)
    return {
        "cluster_weight": ("cluster", weight),
        "cluster_adjusted_mean": (
            ("subject", "cluster"),
            regions.adjusted(clusters["cluster_mean"].values, sample.design.subjects),
        ),
        "apparent_region_error": error,
    }


def of_shaving_test(batches: Sequence[np.ndarray]) -> dict[str, Any]:
    """Give a result's variables from the computed batches of ``shaving_test``."""
    if not batches:
        return of_test(np.empty(0))
    statistics = np.concatenate(batches)
    return of_classifier(statistics[:, 0], statistics[:, 1:])
