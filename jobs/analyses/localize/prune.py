"""The exports, summary and figures of ``prune``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.linear.errors import error_rate_in_words, error_table, export_errors
from neurocohort.jobs.analyses.localize import held_out
from neurocohort.jobs.analyses.localize.cluster_tables import (
    atlas_warning,
    cluster_table,
    export_clusters,
    in_words,
    selected,
)
from neurocohort.jobs.analyses.localize.figures import error_curves, map_figures
from neurocohort.jobs.analyses.localize.methods import prune_methods
from neurocohort.jobs.analyses.outputs import Outputs
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import Part, Picture, Table
from neurocohort.jobs.report.wording import counted
from neurocohort.pipeline.analyses.parts.clusters import clusters_of
from neurocohort.pipeline.analyses.prune import STAGES
from neurocohort.pipeline.localize.pruning import FEWEST_LEFT
from neurocohort.storage.writers.exports import Exports

_MOST_LISTED = 30


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    export_clusters(name, result, exports)
    for stage in STAGES:
        for key, values in (("weight", result["weight"].sel(stage=stage)), ("thresholded", _strong(result, stage))):
            stem = f"{name}_{result['measure'].item()}_{key}_{stage}"
            exports.image(stem, values.values[0], result.attrs["affine"])
    tables = {
        "subjects": ("subject", "group", "pruned", "pruned_round", "apparent_score", "misclassified"),
        "thresholds": (
            "threshold",
            "threshold_error",
            "threshold_error_high",
            "apparent_threshold_error",
            "threshold_error_rate",
        ),
    }
    for table, columns in tables.items():
        exports.table(f"{name}_{table}", {key: result[key].values for key in columns if key in result})
    export_errors(name, result, _errors(result), exports)


def _errors(result: xr.Dataset) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    if "error_rate" not in result:
        return {}
    return {
        "Training sets pruned": (result["error"], result["error_rate"]),
        "Without pruning": (result["unpruned_error"], result["unpruned_error_rate"]),
    }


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
    errors = f"Held-out balanced error {held_out.error_in_words(result['error'], result)} when training sets are "
    errors += f"pruned, and {float(result['unpruned_error']):.2f} when they are not."
    if pruned.any():
        errors += f" The apparent error, {float(result['apparent_error']):.2f}, leaves out those who were pruned."
    found, *more = _verdict(result)
    return [
        found,
        *held_out.p_in_words(result),
        *more,
        removed,
        errors,
        *error_rate_in_words(result, "error_rate"),
        *atlas_warning(result),
        held_out.who_and_how(result),
    ]


def _verdict(result: xr.Dataset) -> list[str]:
    threshold = float(result["display_threshold"])
    if np.isnan(threshold):
        reason = "at no threshold are the clusters shown to tell the groups apart beyond chance"
        return [f"Pruning finds no region: {reason if result.attrs['has_objects'] else held_out.no_cluster(result)}."]
    if not clusters_of(result, "after").sizes["cluster"]:
        return [f"Pruning finds no region: at {threshold:.0%} of the map's peak, {held_out.no_cluster(result)}."]
    swept = result.sel(threshold=threshold, method="nearest")
    verdict = f"At {threshold:.0%} of its peak, the pruned map has {in_words(result, 'after')}."
    if swept["threshold_error_high"] >= 0.5 or not result.attrs.get("beats_chance", True):
        verdict = f"This map may be noise: it is not shown to tell the groups apart beyond chance. {verdict}"
    return [
        verdict,
        f"The clusters above {float(swept['threshold']):.0%} alone give a held-out balanced error of "
        f"{float(swept['threshold_error']):.2f}. A lower `threshold` or `min_size` shows more.",
    ]


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    if not result["pruned"].any():
        return {"nobody pruned": _strong(result, "after")}
    return {f"{stage} pruning": _strong(result, stage) for stage in STAGES}


def _strong(result: xr.Dataset, stage: str) -> xr.DataArray:
    return selected(result, stage) * result["weight"].sel(stage=stage, drop=True)


def section(result: xr.Dataset) -> list[Part]:
    error, sd, apparent = (result[key] for key in ("threshold_error", "threshold_error_sd", "apparent_threshold_error"))
    thresholds, chosen = result["threshold"].values, float(result["display_threshold"])
    curves = error_curves(
        thresholds,
        error,
        sd,
        apparent,
        chosen,
        rate=result.get("threshold_error_rate"),
        upper=result["threshold_error_high"],
    )
    curves.axes[0].set(xlabel="Threshold, as a proportion of the largest weight")
    return [
        *error_table(result, _errors(result)),
        Picture.of(
            curves, "Error without pruning, on the clusters above each threshold. The line marks the one shown."
        ),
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


OUTPUTS = Outputs(export, summary, prune_methods, section, held_out.NULLS, findings)
