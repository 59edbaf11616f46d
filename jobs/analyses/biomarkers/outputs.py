"""A ``biomarkers`` result as tables."""

import xarray as xr

from neurocohort.jobs.analyses.biomarkers.methods import methods
from neurocohort.jobs.analyses.biomarkers.saved_model import load_model, save_model
from neurocohort.jobs.analyses.biomarkers.section import measure_means, section
from neurocohort.jobs.analyses.biomarkers.summary import summary
from neurocohort.jobs.analyses.outputs import Outputs
from neurocohort.storage.writers.exports import Exports


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    bounds = {side: result["interval"].isel(bound=number) for number, side in enumerate(("low", "high"))}
    matched = {each: result[each] for each in ["matched_accuracy"] if each in result}
    correct = result["times_correct"].sum("train") / result["times_held_out"].sum("train")
    of_streamlines = [each for each in ("fibers", "fiber_points", "broken_fibers") if each in result]
    means = measure_means(result)
    tables = {
        "metrics": result[["sensitivity", "specificity", "balanced_accuracy"]].assign(bounds | matched),
        "selection": result[["selected", "none_selected", "mmd_p_value"]],
        "densities": result[["bin_value"]].assign(
            {
                f"{group}_density": each["density"].mean("subject")
                for group, each in result[["density", "group"]].groupby("group")
            }
        ),
        "subjects": result[["group", *of_streamlines]].assign(
            {f"{each}_correct": correct.sel(classifier=each, drop=True) for each in result["classifier"].values}
            | {f"mean_{each}": means.sel(measure=each, drop=True) for each in result["measure"].values}
        ),
    }
    for table, dataset in tables.items():
        frame = dataset.to_dataframe().reset_index()
        exports.table(f"{name}_{table}", {str(column): frame[column].to_numpy() for column in frame})


_NULLS = {"p": "the groups' densities are alike, but perhaps in how much they vary"}
OUTPUTS = Outputs(export, summary, methods, section, _NULLS, save_model=save_model, load_model=load_model)
