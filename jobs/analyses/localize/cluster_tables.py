"""A result's clusters as files, as a table of the report, and in words."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.localize.clusters import clusters_of
from neurocohort.jobs.analyses.wording import counted
from neurocohort.jobs.report.parts import Table
from neurocohort.storage.exports import write_nifti, write_table
from neurocohort.storage.output import Output

_MOST_SHOWN = 12
_OWN_COLUMNS = ("name", "peak_name", "stability", "weight", "p_fwe", "p_tfce")


def export_clusters(name: str, result: xr.Dataset, out: Output) -> None:
    write_table(out.tables / f"{name}_clusters.tsv", _columns(result))
    means = zip(result["cluster"].values, result["cluster_mean"].values.T, strict=True)
    labels = {key: result[key].values for key in ("subject", "group")}
    write_table(out.tables / f"{name}_cluster_means.tsv", labels | {f"cluster_{n}": values for n, values in means})
    for selection in result["selection"].values.tolist():
        for measure in result["measure"].values.tolist():
            numbers = result["cluster_map"].sel(selection=selection, measure=measure).values
            path = out.maps / f"{name}_{measure}_clusters_{selection}.nii.gz"
            write_nifti(path, numbers, result.attrs["affine"], dtype="int32")


def _columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    means, patient = result["cluster_mean"].values, result["group"].values == "patient"
    return {
        "cluster": result["cluster"].values,
        "selection": result["cluster_selection"].values,
        "measure": result["cluster_measure"].values,
        "voxels": result["cluster_size"].values,
        "volume_mm3": result["cluster_volume"].values,
        **{f"peak_{axis}": mm for axis, mm in zip("xyz", result["cluster_peak"].values.T, strict=True)},
        "peak_value": result["cluster_peak_value"].values,
        "direction": np.where(result["cluster_difference"].values > 0, "higher", "lower"),
        "patient_mean": means[patient].mean(axis=0),
        "control_mean": means[~patient].mean(axis=0),
        "adjusted_difference": result["cluster_difference"].values,
        **{key: result[f"cluster_{key}"].values for key in _OWN_COLUMNS if f"cluster_{key}" in result},
    }


def cluster_table(result: xr.Dataset, selection: str, caption: str, more: Mapping[str, str]) -> list[Table]:
    """Give the table of a selection, unless it is empty. ``more`` has the method's own columns, by heading."""
    found = _columns(clusters_of(result, selection))
    if not (count := len(found["cluster"])):
        return []
    peaks = np.column_stack([found[f"peak_{axis}"] for axis in "xyz"])
    numbers = {"Patients": "patient_mean", "Controls": "control_mean", "Adjusted difference": "adjusted_difference"}
    columns = {
        "Cluster": [str(number) for number in found["cluster"]],
        **({"Measure": found["measure"].tolist()} if result.sizes["measure"] > 1 else {}),
        "Voxels": [f"{size:,}" for size in found["voxels"]],
        "Peak, mm": [_place(peak).replace(" ", "\N{NO-BREAK SPACE}") for peak in peaks],
        "In patients": found["direction"].tolist(),
        **{heading: [f"{value:.3g}" for value in found[key]] for heading, key in (numbers | dict(more)).items()},
        **({"Atlas": found["name"].tolist()} if "name" in found else {}),
    }
    measure = found["measure"]
    rank = np.array([np.count_nonzero(measure[:row] == measure[row]) for row in range(count)])
    rows = [
        list(row) for row, shown in zip(zip(*columns.values(), strict=True), rank < _MOST_SHOWN, strict=True) if shown
    ]
    caption += " The clusters were picked for their difference, so their means overstate it."
    if len(rows) < count:
        caption += f" These are the strongest of {count}; the exported table has all."
    return [Table(caption, list(columns), rows)]


def in_words(result: xr.Dataset, selection: str) -> str:
    """Count a selection's clusters, of which there has to be one, and place one of them."""
    clusters = clusters_of(result, selection)
    found, count = _columns(clusters), clusters.sizes["cluster"]
    which, row = f"the strongest in {found['measure'][0]}" if result.sizes["measure"] > 1 else "the strongest", 0
    if result.attrs["kind"] != "voxelwise":
        # A classifier's heaviest region may not differ at all, and only cancel what varies in another.
        spread = clusters["cluster_mean"].values.std(axis=0)
        which, row = "the one that differs most", int(np.abs(found["adjusted_difference"] / spread).argmax())
    text = f"{counted(count, 'cluster')} of {counted(found['voxels'].sum(), 'voxel')}"
    text += f" in all; {which}" if count > 1 else ", which"
    text += f" peaks at ({_place(clusters['cluster_peak'].values[row])}) mm"
    text += f" in the atlas's {found['peak_name'][row]}" if "name" in found and found["peak_name"][row] else ""
    return f"{text}, where {found['measure'][row]} is {found['direction'][row]} in patients"


def atlas_warning(result: xr.Dataset) -> list[str]:
    if "atlas_coverage" in result and not result["atlas_coverage"]:
        return ["The atlas has no label anywhere in the mask. Is it in the cohort's space?"]
    return []


def _place(point: np.ndarray) -> str:
    return ", ".join(str(round(mm)) for mm in point)
