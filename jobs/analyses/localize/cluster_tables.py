"""A result's clusters as files, as a table of the report, and in words."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.report.effects import labels_of, sides_of, words_for
from neurocohort.jobs.report.parts import Table
from neurocohort.jobs.report.wording import Caution, counted, showing
from neurocohort.pipeline.analyses.parts.clusters import clusters_of
from neurocohort.pipeline.learn.metrics import mean_and_sd
from neurocohort.storage.writers.exports import Exports

_MOST_SHOWN = 12
_CLEAR_T = 2
_OWN_COLUMNS = ("name", "peak_name", "stability", "weight", "p_fwe", "p_tfce")


def export_clusters(name: str, result: xr.Dataset, exports: Exports) -> None:
    exports.table(f"{name}_clusters", _columns(result))
    means = zip(result["cluster"].values, result["cluster_mean"].values.T, strict=True)
    labels = labels_of(result)
    exports.table(f"{name}_cluster_means", labels | {f"cluster_{n}": values for n, values in means})
    for selection in result["selection"].values.tolist():
        for measure in result["measure"].values.tolist():
            numbers = result["cluster_map"].sel(selection=selection, measure=measure).values
            stem = f"{name}_{measure}_clusters_{selection}"
            exports.image(stem, numbers, result.attrs["affine"], dtype="int32")


def _columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    # F has no direction.
    means, t = result["cluster_mean"].values, result["cluster_t"].values * ("f" not in result)
    return {
        "cluster": result["cluster"].values,
        "selection": result["cluster_selection"].values,
        "measure": result["cluster_measure"].values,
        "voxels": result["cluster_size"].values,
        "volume_mm3": result["cluster_volume"].values,
        **{f"peak_{axis}": mm for axis, mm in zip("xyz", result["cluster_peak"].values.T, strict=True)},
        "peak_value": result["cluster_peak_value"].values,
        "direction": np.select([t >= _CLEAR_T, t <= -_CLEAR_T], ["higher", "lower"], "unclear"),
        **{f"{name}_mean": mean_and_sd(means[side], axis=0)[0] for name, side in sides_of(result).items()},
        "adjusted_difference": result["cluster_difference"].values,
        **{key: result[f"cluster_{key}"].values for key in _OWN_COLUMNS if f"cluster_{key}" in result},
    }


def cluster_table(result: xr.Dataset, selection: str, caption: str, more: Mapping[str, str]) -> list[Table]:
    """Give the table of a selection, unless it is empty. ``more`` has the method's own columns, by heading."""
    found = _columns(clusters_of(result, selection))
    if not (count := len(found["cluster"])):
        return []
    peaks = np.column_stack([found[f"peak_{axis}"] for axis in "xyz"])
    sizes, note = _sizes(result, found)
    columns = {
        "Cluster": [str(number) for number in found["cluster"]],
        **({"Measure": found["measure"].tolist()} if result.sizes["measure"] > 1 else {}),
        "Voxels": [f"{size:,}" for size in found["voxels"]],
        "Peak, mm": [_place(peak).replace(" ", "\N{NO-BREAK SPACE}") for peak in peaks],
        **sizes,
        **{heading: [f"{value:.3g}" for value in found[key]] for heading, key in more.items()},
        **({"Atlas": found["name"].tolist()} if "name" in found else {}),
    }
    measure = found["measure"]
    rank = np.array([np.count_nonzero(measure[:row] == measure[row]) for row in range(count)])
    rows = [
        list(row) for row, shown in zip(zip(*columns.values(), strict=True), rank < _MOST_SHOWN, strict=True) if shown
    ]
    caption += f" {note} The clusters were picked for their difference, so these overstate it."
    if len(rows) < count:
        caption += f" These are the strongest of {count}; the exported table has all."
    return [Table(caption, list(columns), rows)]


def _sizes(result: xr.Dataset, found: Mapping[str, np.ndarray]) -> tuple[dict[str, list[str]], str]:
    """Give the columns that tell how large the effect is, and a note on them."""
    difference = found["adjusted_difference"]
    if "f" in result:
        means = {name: found[f"{name}_mean"] for name in sides_of(result)}
        spread = np.ptp(list(means.values()), axis=0) if means else difference
        return {f"Mean of {name}": list(map(showing, each, spread)) for name, each in means.items()}, "Means are plain."
    if "effect_value" in result:
        note = f"The coefficient is that of the cluster's mean: {words_for(result).contrast}."
        return {"Coefficient": [f"{each:.3g}" for each in difference]}, note
    proportion = (result["group"].values == "patient").mean()
    controls = proportion * found["patient_mean"] + (1 - proportion) * found["control_mean"] - proportion * difference
    columns = {
        "In patients": found["direction"].tolist(),
        "Patients": list(map(showing, controls + difference, difference)),
        "Controls": list(map(showing, controls, difference)),
    }
    return columns, "Means are adjusted."


def in_words(result: xr.Dataset, selection: str) -> str:
    """Describe a selection's clusters, of which there has to be one, measure by measure."""
    clusters = clusters_of(result, selection)
    owner = clusters["cluster_measure"].values
    return "; and ".join(_one_measure(clusters.isel(cluster=owner == name)) for name in dict.fromkeys(owner))


def _one_measure(clusters: xr.Dataset) -> str:
    found, count = _columns(clusters), clusters.sizes["cluster"]
    # Not the heaviest: a classifier also gives weight to a region that only cancels what varies in another.
    row = int(np.abs(clusters["cluster_t"].values).argmax())
    text = f"{counted(count, 'cluster')} of {counted(found['voxels'].sum(), 'voxel')}"
    text += " in all; the one that differs most" if count > 1 else ", which"
    text += f" peaks at ({_place(clusters['cluster_peak'].values[row])}) mm"
    text += f" in the atlas's {found['peak_name'][row]}" if "name" in found and found["peak_name"][row] else ""
    if abs(t := clusters["cluster_t"].values[row]) < _CLEAR_T and "effect_value" not in clusters:
        return f"{text}, where {found['measure'][row]} is not clearly different in patients"
    return f"{text}, where {found['measure'][row]} is {words_for(clusters).direction(t)}"


def atlas_warning(result: xr.Dataset) -> list[str]:
    if "atlas_coverage" in result and not result["atlas_coverage"]:
        return [Caution("The atlas has no label anywhere in the mask. Is it in the cohort's space?")]
    return []


def _place(point: np.ndarray) -> str:
    return ", ".join(str(round(mm)) for mm in point)


def selected(result: xr.Dataset, selection: str) -> xr.DataArray:
    """Tell which voxels of (measure, x, y, z) lie in a selection's clusters."""
    return result["cluster_map"].sel(selection=selection, drop=True) > 0
