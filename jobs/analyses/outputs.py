"""What a study makes of a kind's result."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from neurocohort.jobs.report.parts import Part
from neurocohort.jobs.report.wording import with_design
from neurocohort.storage.places import Place
from neurocohort.storage.writers.exports import Exports


def main_test(result: xr.Dataset) -> dict[str, float]:
    return {"permutation test": float(result["p_value"])} if "p_value" in result else {}


class Outputs(NamedTuple):
    """Each draws on a stored result alone, never on the study file as it is now."""

    export: Callable[[str, xr.Dataset, Exports], None]  # adds maps and tables under the analysis's name
    summary: Callable[[xr.Dataset], list[str]]  # a few plain sentences
    methods: Callable[[xr.Dataset], str]  # as a paper would say it; the report lists the references that it cites
    section: Callable[[xr.Dataset], list[Part]]  # the report's tables and figures
    nulls: Mapping[str, str] = {}  # the null hypothesis of each p
    findings: Callable[[xr.Dataset], dict[str, xr.DataArray]] | None = None  # maps to set beside other methods'
    save_model: Callable[..., None] | None = None
    load_model: Callable[[Place], object] | None = None
    tests: Callable[[xr.Dataset], dict[str, float]] = main_test  # the p of each question that it answers

    def lines(self, result: xr.Dataset) -> list[str]:
        return with_design(self.summary(result), result, self.nulls)


def export_features(name: str, result: xr.Dataset, variables: Sequence[str], exports: Exports) -> None:
    """Add NIfTI maps, or a table. One more dimension makes a 4-D image; in a table, `component` a column for each."""
    if "feature" not in result.dims:
        for variable in variables:
            for measure in result["measure"].values.tolist():
                values = result[variable].sel(measure=measure).transpose("x", "y", "z", ...).values
                exports.image(f"{name}_{measure}_{variable}", values, result.attrs["affine"])
        return
    columns = {"feature": result["feature"].values}
    for variable in variables:
        if "component" in result[variable].dims:
            columns |= {f"{variable}_{number}": row for number, row in enumerate(result[variable].values, start=1)}
        else:
            columns[variable] = result[variable].values
    exports.table(f"{name}_features", columns)
