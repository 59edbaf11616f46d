"""A regression's maps and tables."""

from functools import partial

import xarray as xr

from neurocohort.jobs.analyses.linear.saved_model import OF_A_TARGET, load_model, save_model
from neurocohort.jobs.analyses.outputs import Outputs, export_features, main_test
from neurocohort.jobs.analyses.regress.methods import methods
from neurocohort.jobs.analyses.regress.section import mean_prediction, section
from neurocohort.jobs.analyses.regress.summary import summary
from neurocohort.pipeline.learn.prediction_error import ERRORS
from neurocohort.storage.writers.exports import Exports


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    def columns(*keys: str) -> dict:
        return {key: result[key].values for key in keys if key in result}

    export_features(name, result, ["weight", "pattern"], exports)
    own = {"times_held_out": result["held_out"].values.sum(axis=0), "mean_prediction": mean_prediction(result)}
    subjects = columns("subject", "group", "reference", "target") | own | columns("deviation")
    exports.table(f"{name}_subjects", subjects)
    exports.table(f"{name}_splits", columns("split", "repeat", *ERRORS))
    bounds = {f"interval_{bound}": result["interval"].sel(bound=bound).values for bound in ("low", "high")}
    baseline = {"confounds_alone": result["control_metric"].values[0]}
    overall = (
        columns("metric") | {"mean": result["metric_mean"].values} | bounds | baseline | columns("combined_metric")
    )
    exports.table(f"{name}_metrics", overall)
    if "site" in result.dims:
        by_site = columns("site", "site_subjects") | dict(zip(ERRORS, result["site_metric"].values.T, strict=True))
        exports.table(f"{name}_sites", by_site)


def tests(result: xr.Dataset) -> dict[str, float]:
    has_groups = "deviation_p_value" in result
    return main_test(result) | ({"deviation": float(result["deviation_p_value"])} if has_groups else {})


_NULLS = {"p": "the scans say nothing of the target"}
OUTPUTS = Outputs(
    export,
    summary,
    methods,
    section,
    _NULLS,
    save_model=partial(save_model, kind=OF_A_TARGET),
    load_model=load_model,
    tests=tests,
)
