"""The ``shave`` analysis: the regions that are left when the classifier's weakest voxels are dropped, over and over."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.jobs.analyses.accuracy_test import of_test, tested_persons
from neurocohort.jobs.analyses.batches import Batches, Stages, compute_batches
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.localize import held_out
from neurocohort.jobs.analyses.localize.cluster_tables import atlas_warning, cluster_table, export_clusters, in_words
from neurocohort.jobs.analyses.localize.clusters import clusters_of, describe_clusters, selected
from neurocohort.jobs.analyses.localize.figures import error_curves, map_figures, region_scatter
from neurocohort.jobs.analyses.localize.settings import Shave
from neurocohort.jobs.analyses.wording import in_training, pca_lda, permutation_method
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import Part, Picture
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.splits import Splits
from neurocohort.pipeline.localize import regions
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.shaving import STABLE_ABOVE, Nested, Path, Shaving, stability
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels
from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table

_STEPS_SHOWN = 4
_TESTED = "the held-out balanced accuracy of 5-fold cross-validation, averaged over the steps of shaving"


def run(settings: Shave, job: Job) -> xr.Dataset:
    design, features = Design.of(settings, job.study, job.participants), job.features(job.measures)
    splits, voxels = design.splits(), LazyVoxels(features[0], job.mask, settings.connectivity)
    shaving = Shaving(
        design.subjects,
        components=design.requirements.components,
        min_size=settings.min_size,
        stop=None if settings.stop == "auto" else settings.stop,
        seed=design.seed,
        out_of_fold=design.out_of_fold,
    )
    stages: Stages = {
        "path": shaving.path(voxels, splits.held_out),
        "splits": Batches(shaving.nested(voxels, splits.held_out), ["permutations"]),
        "permutations": Batches(shaving_test(shaving, features[0], job.mask, settings, design), ["splits", "stop"]),
    }
    done = compute_batches(
        job, f"shaving in {len(splits.repeat):,} splits, {settings.permutations:,} permutations", stages
    )
    test = of_test(np.concatenate([[], *done["permutations"]]))
    path, nested = done["path"], Nested.of(done["splits"])
    sizes = [len(kept) for kept in path.voxels[: path.with_objects]]
    stop = shaving.stopping_step(sizes, nested.separation, np.arange(len(design.ids)))

    weight = np.zeros(voxels.shape[1])
    weight[path.voxels[stop]] = path.weights[stop]
    objects = Neighbours(job.mask, settings.connectivity).objects(np.arange(len(weight)), weight, settings.min_size)
    tasks = shaving.jackknife(voxels, path.components, stop, np.where(weight < 0, -objects, objects))
    left_out = compute_batches(job, "leaving out each person", {"jackknife": Batches(tasks, ["permutations"])})[
        "jackknife"
    ]
    by_voxel, by_object = stability(left_out, design.person.max() + 1)

    interval = held_out.interval_of(nested.stopped_error.mean(), design, splits)
    is_shown = held_out.beats_chance(test["p_value"], design) and bool(interval[1] < 0.5)
    # Shaving leaves objects in noise too, and one person more or less hardly moves them.
    shown = weight * (objects > 0) * is_shown
    is_stable = np.r_[0, by_object][objects] > STABLE_ABOVE
    selections = {"stable": shown * is_stable, "unstable": shown * ~is_stable}
    clusters = describe_clusters(
        job, design, features, settings.connectivity, {key: (each[None], 1) for key, each in selections.items()}
    )
    in_order = by_object[np.argsort(by_object <= STABLE_ABOVE, kind="stable")]

    result = (
        job.new_result().assign_attrs(design.attrs(), beats_chance=is_shown).merge(clusters, combine_attrs="override")
    )
    return result.assign(
        _of_steps(job, path, nested, splits)
        | held_out.of_splits(splits, nested.score, interval)
        | test
        | _of_regions(job, design, clusters, splits)
        | {
            "final_components": path.components,
            "stop_step": stop,
            "split_stop_step": ("split", nested.stop),
            "stopped_error": nested.stopped_error.mean(),
            "region_error": nested.region_error.mean(),
            "stability": (("x", "y", "z"), unmasked(by_voxel, job.mask)),
            "cluster_stability": ("cluster", in_order[: clusters.sizes["cluster"]]),
        }
    )


def shaving_test(
    shaving: Shaving, features: Features, mask: np.ndarray, settings: Shave, design: Design
) -> list[Delayed]:
    """Shave each person's mean, with the true groups and then with each permutation."""
    if not settings.permutations:
        return []
    (features,), persons, labels = tested_persons([features], design)
    return replace(shaving, subjects=persons).test(LazyVoxels(features, mask, settings.connectivity), labels)


def _of_steps(job: Job, path: Path, nested: Nested, splits: Splits) -> dict[str, Any]:
    count, places = len(path.voxels), np.flatnonzero(job.mask)
    kept, weight = (np.zeros((count, *job.mask.shape), dtype=dtype) for dtype in (bool, np.float32))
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
        "separation": ("step", nested.separation[:count]),
        "apparent_error": ("step", path.apparent_error),
    }


def _of_regions(job: Job, design: Design, clusters: xr.Dataset, splits: Splits) -> dict[str, Any]:
    """Fit LDA to the means of the strongest stable clusters, which are the first."""
    means = clusters_of(clusters, "stable")["cluster_mean"].values[:, : regions.MOST_FOR_LDA]
    weight, error = np.full(clusters.sizes["cluster"], np.nan), np.nan
    if means.size:
        task = delayed(regions.classify_by_regions)(
            means, design.subjects, splits.held_out, out_of_fold=design.out_of_fold
        )
        weight[: means.shape[1]], error = job.workers.client.compute(task).result()
    return {
        "cluster_weight": ("cluster", weight),
        "cluster_adjusted_mean": (
            ("subject", "cluster"),
            regions.adjusted(clusters["cluster_mean"].values, design.subjects),
        ),
        "apparent_region_error": error,
    }


def export(name: str, result: xr.Dataset, out: Output) -> None:
    export_clusters(name, result, out)
    maps = {key: result[key].transpose("x", "y", "z", ...) for key in ("kept", "weight", "stability")}
    for key, values in (maps | {"stable_weight": _stable_weight(result)[0]}).items():
        write_nifti(out.maps / f"{name}_{result['measure'].item()}_{key}.nii.gz", values.values, result.attrs["affine"])
    columns = ("step", "fraction", "error", "error_sd", "apparent_error", "separation")
    write_table(out.tables / f"{name}_steps.tsv", {key: result[key].values for key in columns})


def summary(result: xr.Dataset) -> list[str]:
    stop, wanted = result.isel(step=int(result["stop_step"])), result.attrs["settings"]["stop"]
    stable, unstable = (clusters_of(result, key).sizes["cluster"] for key in ("stable", "unstable"))
    if not result.attrs.get("beats_chance", result["error_interval"].sel(bound="high") < 0.5):
        verdict = "Shaving finds no region: what it keeps is not shown to tell the groups apart beyond chance."
    elif not stable + unstable:
        verdict = f"Shaving finds no region: {held_out.no_object(result)}."
    elif not stable:
        verdict = "Shaving finds no stable region: what it keeps changes when one person is left out."
    else:
        verdict = f"Shaving leaves {in_words(result, 'stable')}."
    how = "chosen in each training set" if wanted == "auto" else f"as near to {100 * wanted:g}% as objects are left"
    lines = [
        verdict,
        *held_out.p_in_words(result),
        f"Held-out error {held_out.error_in_words(result['stopped_error'], result)}, with the stopping step {how}; "
        f"before shaving, {float(result['error'][0]):.2f}.",
        f"The whole cohort stops at step {int(stop['step'])}, with {100 * float(stop['fraction']):.3g}% of the mask.",
    ]
    if stop["step"]:
        apparent = float(stop["apparent_error"])
        lines[-1] += f" The apparent error there, {apparent:.2f}, is flattered by having shaved on everyone."
    if unstable:
        lines.append(f"Not stable: {in_words(result, 'unstable')}. A lower `min_size` can steady small regions.")
    if stable:
        lines.append(
            f"LDA on the regions' means: held-out error {float(result['region_error']):.2f}, "
            f"apparent {float(result['apparent_region_error']):.2f}."
        )
    return [*lines, *atlas_warning(result), held_out.who_and_how(result)]


def methods(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    stop = (
        "where held-out separation began to fall"
        if settings["stop"] == "auto"
        else f"nearest {100 * settings['stop']:g}% of the mask"
    )
    return (
        f"Regions of {settings['measures'][0]} were sought by shaving (Caan et al. 2006): "
        f"{pca_lda(settings['components'])} was refitted without objects under {settings['min_size']} voxels "
        "and the quarter with the smallest weights, "
        f"stopping {stop}. {in_training(result, 'the shaving')} Regions present in over 90% of leave-one-out fits "
        f"counted as stable. {permutation_method(result, _TESTED)}"
    )


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    return {"stable regions": _stable_weight(result)}


def _stable_weight(result: xr.Dataset) -> xr.DataArray:
    return selected(result, "stable") * result["weight"].isel(step=int(result["stop_step"]), drop=True)


def section(result: xr.Dataset) -> list[Part]:
    percent, stop = 100 * result["fraction"].values, int(result["stop_step"])
    curves = error_curves(percent, result["error"], result["error_sd"], result["apparent_error"], percent[stop])
    curves.axes[0].set(xlabel="Voxels kept, % of the mask", xscale="log")
    curves.axes[0].xaxis.set_major_formatter("{x:g}")
    curves.axes[0].invert_xaxis()
    steps = np.unique(np.linspace(0, stop, _STEPS_SHOWN).round().astype(int))
    maps = {f"step {n}, {percent[n]:.3g}%": result["weight"][n].expand_dims(measure=result["measure"]) for n in steps}
    columns = {"Peak weight": "peak_value", "Stability": "stability", "LDA weight": "weight"}
    note = "A weight can go against the difference: a region is also kept for cancelling what varies in another."
    return [
        Picture.of(curves, "Error while shaving, with its SD between repeats. The line marks the stopping step."),
        *null_figure(result),
        *map_figures(result, maps | findings(result), "Weights of the kept voxels, scaled to a peak of 1"),
        *cluster_table(result, "stable", f"Stable regions. {note}", columns),
        *cluster_table(result, "unstable", "Regions that are not stable.", {"Stability": "stability"}),
        *region_scatter(clusters_of(result, "stable")),
    ]
