"""The exports, summary and figures of ``shave``."""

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
from neurocohort.jobs.analyses.localize.figures import error_curves, map_figures, region_scatter
from neurocohort.jobs.analyses.localize.methods import shave_methods
from neurocohort.jobs.analyses.outputs import Outputs
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import Part, Picture
from neurocohort.pipeline.analyses.parts.clusters import clusters_of
from neurocohort.storage.writers.exports import Exports

_STEPS_SHOWN = 4


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    export_clusters(name, result, exports)
    maps = {key: result[key].transpose("x", "y", "z", ...) for key in ("kept", "weight", "stability")}
    for key, values in (maps | {"stable_weight": _stable_weight(result)[0]}).items():
        exports.image(f"{name}_{result['measure'].item()}_{key}", values.values, result.attrs["affine"])
    columns = ("step", "fraction", "error", "error_sd", "apparent_error", "separation", "error_rate", "error_rate_sd")
    exports.table(f"{name}_steps", {key: result[key].values for key in columns if key in result})
    export_errors(name, result, _errors(result), exports)


def _errors(result: xr.Dataset) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    if "error_rate" not in result:
        return {}
    return {
        "At the stopping step": (result["stopped_error"], result["stopped_error_rate"]),
        "Before shaving": (result["error"][0], result["error_rate"][0]),
        "LDA on the regions' means": (result["region_error"], result["region_error_rate"]),
    }


def summary(result: xr.Dataset) -> list[str]:
    stop, wanted = result.isel(step=int(result["stop_step"])), result.attrs["settings"]["stop"]
    stable, unstable = (clusters_of(result, key).sizes["cluster"] for key in ("stable", "unstable"))
    if not result.attrs.get("beats_chance", result["error_interval"].sel(bound="high") < 0.5):
        verdict = "Shaving finds no region: what it keeps is not shown to tell the groups apart beyond chance."
    elif not stable + unstable:
        verdict = f"Shaving finds no region: {held_out.no_cluster(result)}."
    elif not stable:
        verdict = "Shaving finds no stable region: what it keeps changes when one person is left out."
    else:
        verdict = f"Shaving leaves {in_words(result, 'stable')}."
    how = "chosen in each training set" if wanted == "auto" else f"as near to {100 * wanted:g}% as clusters are left"
    lines = [
        verdict,
        *held_out.p_in_words(result),
        f"Held-out balanced error {held_out.error_in_words(result['stopped_error'], result)}, with the stopping "
        f"step {how}; before shaving, {float(result['error'][0]):.2f}.",
        *error_rate_in_words(result, "stopped_error_rate"),
        f"The whole cohort stops at step {int(stop['step'])}, with {100 * float(stop['fraction']):.3g}% of the mask.",
    ]
    if stop["step"]:
        apparent = float(stop["apparent_error"])
        lines[-1] += (
            f" The apparent error there, {apparent:.2f}, is optimistically biased: everyone took part in the shaving."
        )
    if unstable:
        lines.append(f"Not stable: {in_words(result, 'unstable')}. A lower `min_size` can steady small regions.")
    if stable:
        lines.append(
            f"LDA on the regions' means: held-out balanced error {float(result['region_error']):.2f}, "
            f"apparent {float(result['apparent_region_error']):.2f}."
        )
    return [*lines, *atlas_warning(result), held_out.who_and_how(result)]


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    return {"stable regions": _stable_weight(result)}


def _stable_weight(result: xr.Dataset) -> xr.DataArray:
    return selected(result, "stable") * result["weight"].isel(step=int(result["stop_step"]), drop=True)


def section(result: xr.Dataset) -> list[Part]:
    percent, stop = 100 * result["fraction"].values, int(result["stop_step"])
    curves = error_curves(
        percent,
        result["error"],
        result["error_sd"],
        result["apparent_error"],
        percent[stop],
        rate=result.get("error_rate"),
    )
    curves.axes[0].set(xlabel="Voxels kept, % of the mask", xscale="log")
    curves.axes[0].xaxis.set_major_formatter("{x:g}")
    curves.axes[0].invert_xaxis()
    steps = np.unique(np.linspace(0, stop, _STEPS_SHOWN).round().astype(int))
    maps = {f"step {n}, {percent[n]:.3g}%": result["weight"][n].expand_dims(measure=result["measure"]) for n in steps}
    columns = {"Peak weight": "peak_value", "Stability": "stability", "LDA weight": "weight"}
    note = "A weight can go against the difference: a region is also kept for cancelling what varies in another."
    return [
        *error_table(result, _errors(result)),
        Picture.of(curves, "Error while shaving, with its SD between repeats. The line marks the stopping step."),
        *null_figure(result),
        *map_figures(result, maps | findings(result), "Weights of the kept voxels, scaled to a peak of 1"),
        *cluster_table(result, "stable", f"Stable regions. {note}", columns),
        *cluster_table(result, "unstable", "Regions that are not stable.", {"Stability": "stability"}),
        *region_scatter(clusters_of(result, "stable")),
    ]


OUTPUTS = Outputs(export, summary, shave_methods, section, held_out.NULLS, findings)
