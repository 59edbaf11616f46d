"""The ``prune`` analysis: the classifier's map, without the persons whom it keeps misclassifying."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.accuracy_test import accuracies_tested, of_test, permutation_test
from neurocohort.jobs.analyses.batches import Batches, Stages, compute_batches
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.localize import held_out
from neurocohort.jobs.analyses.localize.cluster_tables import atlas_warning, cluster_table, export_clusters, in_words
from neurocohort.jobs.analyses.localize.clusters import clusters_of, describe_clusters, selected
from neurocohort.jobs.analyses.localize.figures import error_curves, map_figures
from neurocohort.jobs.analyses.localize.settings import Prune
from neurocohort.jobs.analyses.wording import counted, in_training, pca_lda, permutation_method
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import Part, Picture, Table
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.pruning import FEWEST_LEFT, Nested, Pruning
from neurocohort.pipeline.localize.thresholds import THRESHOLDS, cut, highest_threshold, leave_objects
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table

_STAGES = ["before", "after"]
_MOST_LISTED = 30


def run(settings: Prune, job: Job) -> xr.Dataset:
    design, features = Design.of(settings, job.study, job.participants), job.features(job.measures)
    splits, voxels = design.splits(), LazyVoxels(features[0], job.mask, settings.connectivity)
    min_size = settings.min_size
    count = design.requirements.components
    pruning = Pruning(design.subjects, count, min_size, design.seed, design.out_of_fold)
    # As in the paper, the check with random classes comes before any pruning.
    unpruned = Procedure(Leading(count) if count else "auto", seed=design.seed, out_of_fold=design.out_of_fold)
    stages: Stages = {
        "cohort": pruning.cohort(voxels, splits.held_out),
        "splits": Batches(pruning.nested(voxels, splits.held_out), ["threshold", "permutations"]),
        "permutations": Batches(permutation_test(features, unpruned, design), ["threshold", "min_size"]),
    }
    done = compute_batches(job, f"pruning in {len(splits.repeat):,} splits", stages)
    test = of_test(accuracies_tested(done["permutations"], design))
    cohort, nested = done["cohort"], Nested.of(done["splits"])

    swept = nested.threshold_error.mean(axis=0)
    upper = np.array([held_out.interval_of(error, design, splits)[1] for error in swept])
    shown = leave_objects(cohort.weights, Neighbours(job.mask, settings.connectivity), min_size)
    is_shown = held_out.beats_chance(test["p_value"], design)
    threshold = highest_threshold(upper, shown & is_shown) if settings.threshold == "auto" else settings.threshold
    selections = {
        stage: (cut(weight, threshold)[None], min_size) for stage, weight in zip(_STAGES, cohort.weights, strict=True)
    }
    clusters = describe_clusters(job, design, features, settings.connectivity, selections)

    result = job.new_result().assign_attrs(design.attrs(), beats_chance=is_shown, has_objects=bool(shown.any()))
    result = result.merge(clusters, combine_attrs="override")
    rounds, error = cohort.rounds, nested.error.mean()
    result = result.assign_coords(stage=_STAGES, threshold=THRESHOLDS, round=np.arange(1, len(rounds.error) + 1))
    return result.assign(
        **held_out.of_splits(splits, nested.score, held_out.interval_of(error, design, splits)),
        **test,
        pruned=("subject", rounds.pruned_in > 0),
        pruned_round=("subject", rounds.pruned_in),
        halted=rounds.halted,
        apparent_score=("subject", cohort.margin),
        misclassified=("subject", (cohort.margin > 0) != design.patient),
        error=error,
        unpruned_error=nested.unpruned_error.mean(),
        apparent_error=rounds.error[-1],
        apparent_round_error=("round", rounds.error),
        final_components=cohort.components,
        weight=job.spread_out(cohort.weights, "stage"),
        threshold_error=("threshold", swept),
        threshold_error_sd=("threshold", held_out.sd_over_repeats(nested.threshold_error, splits)),
        threshold_error_high=("threshold", upper),
        apparent_threshold_error=("threshold", cohort.apparent_threshold_error),
        display_threshold=threshold,
    )


def export(name: str, result: xr.Dataset, out: Output) -> None:
    export_clusters(name, result, out)
    for stage in _STAGES:
        for key, values in (("weight", result["weight"].sel(stage=stage)), ("thresholded", _strong(result, stage))):
            path = out.maps / f"{name}_{result['measure'].item()}_{key}_{stage}.nii.gz"
            write_nifti(path, values.values[0], result.attrs["affine"])
    tables = {
        "subjects": ("subject", "group", "pruned", "pruned_round", "apparent_score", "misclassified"),
        "thresholds": ("threshold", "threshold_error", "threshold_error_high", "apparent_threshold_error"),
    }
    for table, columns in tables.items():
        write_table(out.tables / f"{name}_{table}.tsv", {key: result[key].values for key in columns})


def summary(result: xr.Dataset) -> list[str]:
    pruned = result["pruned"].values
    removed = "Nobody was pruned."
    if pruned.any():
        patients = int((result["group"].values[pruned] == "patient").sum())
        removed = (
            f"Pruned in {counted(result['pruned_round'].max(), 'round')}: {counted(pruned.sum(), 'scan')}, "
            f"{patients} of patients and {pruned.sum() - patients} of controls. "
            f"The pruned model still misclassifies {int(result['misclassified'].values[pruned].sum())} of them."
        )
    if result["halted"]:
        removed += f" It stopped early, as another round would leave a group with fewer than {FEWEST_LEFT} persons."
    errors = f"Held-out error {held_out.error_in_words(result['error'], result)} when training sets are pruned, and "
    errors += f"{float(result['unpruned_error']):.2f} when they are not."
    if pruned.any():
        errors += f" The apparent error, {float(result['apparent_error']):.2f}, leaves out those who were pruned."
    found, *more = _verdict(result)
    return [
        found,
        *held_out.p_in_words(result),
        *more,
        removed,
        errors,
        *atlas_warning(result),
        held_out.who_and_how(result),
    ]


def _verdict(result: xr.Dataset) -> list[str]:
    threshold = float(result["display_threshold"])
    if np.isnan(threshold):
        reason = "at no threshold are the objects shown to tell the groups apart beyond chance"
        return [f"Pruning finds no region: {reason if result.attrs['has_objects'] else held_out.no_object(result)}."]
    if not clusters_of(result, "after").sizes["cluster"]:
        return [f"Pruning finds no region: at {threshold:.0%} of the map's peak, {held_out.no_object(result)}."]
    swept = result.sel(threshold=threshold, method="nearest")
    verdict = f"At {threshold:.0%} of its peak, the pruned map has {in_words(result, 'after')}."
    if swept["threshold_error_high"] >= 0.5 or not result.attrs.get("beats_chance", True):
        verdict = f"This map may be noise: it is not shown to tell the groups apart beyond chance. {verdict}"
    return [
        verdict,
        f"The objects above {float(swept['threshold']):.0%} alone give a held-out error of "
        f"{float(swept['threshold_error']):.2f}. A lower `threshold` or `min_size` shows more.",
    ]


def methods(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    return (
        f"Persons whom {pca_lda(settings['components'])} on {settings['measures'][0]} misclassified in at least 9 of "
        "10 cross-validations were pruned, in rounds (Caan et al. 2007), and regions were read off the remaining "
        f"cohort's weights as objects of {settings['min_size']} voxels or more. {in_training(result, 'the pruning')} "
        + permutation_method(result, "the held-out balanced accuracy of the classifier without pruning")
    )


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    if not result["pruned"].any():
        return {"nobody pruned": _strong(result, "after")}
    return {f"{stage} pruning": _strong(result, stage) for stage in _STAGES}


def _strong(result: xr.Dataset, stage: str) -> xr.DataArray:
    return selected(result, stage) * result["weight"].sel(stage=stage, drop=True)


def section(result: xr.Dataset) -> list[Part]:
    error, sd, apparent = (result[key] for key in ("threshold_error", "threshold_error_sd", "apparent_threshold_error"))
    thresholds, chosen = result["threshold"].values, float(result["display_threshold"])
    curves = error_curves(thresholds, error, sd, apparent, chosen, upper=result["threshold_error_high"])
    curves.axes[0].set(xlabel="Threshold, as a share of the largest weight")
    return [
        Picture.of(curves, "Error without pruning, on the objects above each threshold. The line marks the one shown."),
        *null_figure(result),
        *map_figures(result, findings(result), "Weights above the threshold, scaled to a peak of 1"),
        *cluster_table(
            result, "after", "Regions after pruning; the means are of everyone.", {"Peak weight": "peak_value"}
        ),
        *_who_was_pruned(result),
    ]


def _who_was_pruned(result: xr.Dataset) -> list[Table]:
    columns = (result[key].values.tolist() for key in ("pruned_round", "subject", "group", "misclassified"))
    rows = [
        [subject, group, str(number), "yes" if wrong else "no"]
        for number, subject, group, wrong in sorted(zip(*columns, strict=True))
        if number
    ]
    caption = "Who was pruned. That is no evidence of a wrong diagnosis: where groups overlap, someone always is."
    if len(rows) > _MOST_LISTED:
        caption += f" These are the first of {len(rows)}; the exported table has all."
    return [Table(caption, ["Subject", "Group", "Round", "Still misclassified"], rows[:_MOST_LISTED])] if rows else []
