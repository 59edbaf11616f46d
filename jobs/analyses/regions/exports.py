"""The tables of ``regions``, for a paper and for other software, and its maps."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.regions.columns import Stretch, as_rows, stretches_of, tracts_in
from neurocohort.storage.places import remove
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table

_OVERALL = (
    *("patients", "patient_mean", "patient_sd", "controls", "control_mean", "control_sd", "adjusted_difference"),
    *("cohens_d", "cohens_d_interval", "t", "degrees_of_freedom", "p", "p_fdr", "p_fwe"),
    *("meta_sites", "meta_cohens_d", "meta_cohens_d_interval", "meta_p", "meta_p_fdr", "tau_squared", "i_squared"),
)
_BY_SITE = (
    *("site_patients", "site_controls", "site_cohens_d", "site_standard_error", "site_cohens_d_interval"),
    *("left_out_cohens_d", "left_out_cohens_d_interval"),
)


def export(name: str, result: xr.Dataset, out: Output) -> None:
    rows = as_rows(result)
    keys = {key: rows[key].values for key in ("feature", "measure", "region", "region_name") if key in rows.coords}
    if "region" in keys:
        keys["voxels"] = np.tile(result["region_size"].values, result.sizes["measure"])
    tables: dict[str, Any] = {"regions": keys | _columns(rows, _OVERALL), "sites": None, "stretches": None}
    tables["subjects"] = {key: result[key].values for key in ("subject", "group")}
    for number, (heading, values) in enumerate(zip(rows["name"].values, rows["region_mean"].values.T, strict=True)):
        # Atlases often give the left and the right region one name.
        while heading in tables["subjects"]:
            heading = f"{heading} ({keys['region'][number] if 'region' in keys else 'feature'})"
        tables["subjects"][str(heading)] = values
    if "site" in result.dims:
        count, sites = rows.sizes["row"], result.sizes["site"]
        tables["sites"] = {key: values.repeat(sites) for key, values in keys.items()}
        tables["sites"] |= {"site": np.tile(result["site"].values, count)} | _columns(rows, _BY_SITE)
    if tracts := tracts_in(rows):
        found = stretches_of(rows, tracts)
        tables["stretches"] = {key: [getattr(each, key) for each in found] for key in Stretch._fields[:-1]}
        peaks = rows.isel(row=np.array([each.row for each in found], dtype=int))
        tables["stretches"] |= _columns(peaks, ("cohens_d", "t", "p_fdr", "p_fwe"))
    for ending, columns in tables.items():
        path = out.tables / f"{name}_{ending}.tsv"
        write_table(path, columns) if columns else remove(path)
    for measure in result["measure"].values.tolist() if "region" in keys else ():
        values = painted(result, result["cohens_d"].sel(measure=measure).values)
        write_nifti(out.maps / f"{name}_{measure}_cohens_d.nii.gz", values, result.attrs["affine"])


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
