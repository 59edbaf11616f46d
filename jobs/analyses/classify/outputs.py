"""A classification's maps and tables."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.classify.methods import methods
from neurocohort.jobs.analyses.classify.models import export_models
from neurocohort.jobs.analyses.classify.scores import comparable_scores, measure_columns, training_scores
from neurocohort.jobs.analyses.classify.section import section
from neurocohort.jobs.analyses.classify.summary import summary
from neurocohort.jobs.analyses.linear.errors import export_errors
from neurocohort.jobs.analyses.linear.saved_model import load_model, save_model
from neurocohort.jobs.analyses.outputs import Outputs, export_features
from neurocohort.pipeline.learn.metrics import METRICS, mean_and_sd
from neurocohort.storage.writers.exports import Exports


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    export_features(name, result, ["weight", "pattern", "fisher_brain"], exports)
    score, held_out = comparable_scores(result), result["held_out"].values
    wrong = np.where(held_out, (score > 0) != (result["group"].values == "patient"), np.nan)
    exports.table(
        f"{name}_subjects",
        {
            "subject": result["subject"].values,
            "group": result["group"].values,
            "times_held_out": held_out.sum(axis=0),
            "mean_scaled_score": mean_and_sd(score, axis=0)[0],
            "share_misclassified": mean_and_sd(wrong, axis=0)[0],
            "apparent_scaled_score": training_scores(result),
            **measure_columns(result),
        },
    )
    exports.table(f"{name}_splits", {key: result[key].values for key in ("split", "repeat", *METRICS)})
    bounds = {
        f"{key}_{bound}": result[key].sel(bound=bound).values
        for key in ("interval", "binomial_interval")
        for bound in ("low", "high")
    }
    overall = {
        "metric": result["metric"].values,
        "mean": result["metric_mean"].values,
        "sd": result["metric_sd"].values,
    }
    exports.table(f"{name}_metrics", overall | bounds)
    if "error_rate" in result:
        export_errors(name, result, {"The model": (result["error"], result["error_rate"])}, exports)
    export_models(name, result, exports)
    if "forward_error" in result:
        curves = [f"{way}_error{part}" for way in ("forward", "backward") for part in ("", "_sd")]
        sweeps = result[curves].to_dataframe(["measure", "component"]).reset_index()
        exports.table(f"{name}_sweeps", {str(key): sweeps[key].to_numpy() for key in sweeps})
    if "site" in result.dims:
        counts = {key: result[key].values for key in ("site", "site_patients", "site_controls")}
        exports.table(f"{name}_sites", counts | dict(zip(METRICS, result["site_metric"].values.T, strict=True)))


_NULLS = {"p": "the scans say nothing of the group"}
OUTPUTS = Outputs(export, summary, methods, section, _NULLS, save_model=save_model, load_model=load_model)
