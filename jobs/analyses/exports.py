"""Writing a result's maps as NIfTI, or as a table if its features came from one."""

from collections.abc import Sequence

import xarray as xr

from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table


def export_features(name: str, result: xr.Dataset, variables: Sequence[str], out: Output) -> None:
    """A variable along ``component`` becomes a 4-D image, or a column per component."""
    if "feature" not in result.dims:
        for variable in variables:
            for measure in result["measure"].values.tolist():
                values = result[variable].sel(measure=measure).transpose("x", "y", "z", ...).values
                write_nifti(out.maps / f"{name}_{measure}_{variable}.nii.gz", values, result.attrs["affine"])
        return
    columns = {"feature": result["feature"].values}
    for variable in variables:
        if "component" in result[variable].dims:
            columns |= {f"{variable}_{number}": row for number, row in enumerate(result[variable].values, start=1)}
        else:
            columns[variable] = result[variable].values
    write_table(out.tables / f"{name}_features.tsv", columns)
