"""The tables of ``regions``, for a paper and for other software, and its maps."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.regions.columns import Stretch, as_rows, size_of, stretches_of, tracts_in
from neurocohort.jobs.report.effects import labels_of
from neurocohort.pipeline.analyses.regions import tested_values
from neurocohort.storage.writers.exports import Exports

_OVERALL = (
    *("patients", "patient_mean", "patient_sd", "controls", "control_mean", "control_sd", "adjusted_difference"),
    *("persons", "slope", "slope_interval", "partial_r", "partial_r_interval", "eta_squared", "f"),
    *("cohens_d", "cohens_d_interval", "t", "degrees_of_freedom", "p", "p_fdr", "p_fwe"),
    *("meta_sites", "meta_cohens_d", "meta_cohens_d_interval", "meta_p", "meta_p_fdr", "tau_squared", "i_squared"),
)
_BY_LEVEL = "level_persons", "level_mean", "level_sd"
_BY_PAIR = "pair_difference", "pair_difference_interval", "pair_t", "pair_p", "pair_p_fdr", "pair_p_fwe"
_BY_SITE = (
    *("site_patients", "site_controls", "site_cohens_d", "site_standard_error", "site_cohens_d_interval"),
    *("left_out_cohens_d", "left_out_cohens_d_interval"),
)


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    rows = as_rows(result)
    keys = {key: rows[key].values for key in ("feature", "measure", "region", "region_name") if key in rows.coords}
    if "region" in keys:
        keys["voxels"] = np.tile(result["region_size"].values, result.sizes["measure"])
    tables: dict[str, Any] = {"regions": keys | _columns(rows, _OVERALL)}
    size, _ = size_of(result)
    tables["subjects"] = _by_subject(result, rows, tested_values(rows))
    if result.attrs.get("incomplete_means"):
        tables["plain_means"] = _by_subject(result, rows, rows["region_mean"])
    for dim, names in (("site", _BY_SITE), ("level", _BY_LEVEL), ("pair", _BY_PAIR)):
        if dim in result.dims:
            own = {key: values.repeat(result.sizes[dim]) for key, values in keys.items()}
            tables[f"{dim}s"] = own | {dim: np.tile(result[dim].values, rows.sizes["row"])} | _columns(rows, names)
    if tracts := tracts_in(rows):
        found = stretches_of(rows, tracts)
        tables["stretches"] = {key: [getattr(each, key) for each in found] for key in Stretch._fields[:-1]}
        peaks = rows.isel(row=np.array([each.row for each in found], dtype=int))
        tables["stretches"] |= _columns(peaks, (size, "t", "f", "p_fdr", "p_fwe"))
    for ending, columns in tables.items():
        exports.table(f"{name}_{ending}", columns)
    for measure in result["measure"].values.tolist() if "region" in keys else ():
        values = painted(result, result[size].sel(measure=measure).values)
        exports.image(f"{name}_{measure}_{size}", values, result.attrs["affine"])


def _by_subject(result: xr.Dataset, rows: xr.Dataset, values: xr.DataArray) -> dict[str, Any]:
    """Give the subjects' labels, and a column for each row of ``values`` (subject, row)."""
    columns: dict[str, Any] = labels_of(result)
    for number, (heading, column) in enumerate(zip(rows["name"].values, values.values.T, strict=True)):
        # Atlases often give the left and the right region one name.
        while heading in columns:
            heading = f"{heading} ({rows['region'].values[number] if 'region' in rows.coords else 'feature'})"
        columns[str(heading)] = column
    return columns


def _columns(rows: xr.Dataset, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name in (name for name in names if name in rows):
        values = rows[name].transpose("row", ...)
        if "bound" in values.dims:
            columns |= {name.replace("interval", end): values.sel(bound=end).values.ravel() for end in ("low", "high")}
        else:
            columns[name] = values.values.ravel()
    return columns


def painted(result: xr.Dataset, values: np.ndarray) -> np.ndarray:
    """Give each voxel of the mask the value of its region, or 0."""
    labels, numbers = result["atlas"].values, result["region"].values[1:]
    inside, image = result["mask"].values & (labels != 0), np.zeros(labels.shape, np.float32)
    image[inside] = np.nan_to_num(values[1:])[numbers.searchsorted(labels[inside])]
    return image
