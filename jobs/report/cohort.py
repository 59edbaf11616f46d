"""The table of who is in the cohort."""

from collections import Counter

import numpy as np
import xarray as xr

from neurocohort.jobs.report.parts import Table
from neurocohort.pipeline.inference.terms import as_labels, coded_forms
from neurocohort.storage.errors import listed


def cohort_table(cohort: xr.Dataset) -> Table:
    stated = cohort.attrs["settings"]["covariates"]
    everyone = np.ones(cohort.sizes["subject"], dtype=bool)
    groups = {"All": everyone}
    if "group" in cohort:
        patient = cohort["group"].values == "patient"
        groups = {"Patients": patient, "Controls": ~patient, **groups}
    rows = [["Scans", *(str(chosen.sum()) for chosen in groups.values())]]
    for name, label in (("person", "Persons"), ("family", "Families")):
        if name in cohort and cohort.attrs["settings"].get(name):
            rows.append([label, *(str(len(set(cohort[name].values[chosen]))) for chosen in groups.values())])
    if "site" in cohort:
        site = cohort["site"].values
        rows += [
            [f"Site {name}", *(str((site[c] == name).sum()) for c in groups.values())] for name in sorted(set(site))
        ]
    columns = {name: cohort[name].values for name in stated if name in cohort}
    forms = coded_forms(columns) | (stated if isinstance(stated, dict) else {})
    shown = [(name, as_labels(each) if forms.get(name) == "categorical" else each) for name, each in columns.items()]
    if "template_correlation" in cohort:
        shown.append(("Correlation with the template", cohort["template_correlation"].values))
    rows += [[label, *(_described(values[chosen]) for chosen in groups.values())] for label, values in shown]
    caption = "Numbers are counts, or means with their SD."
    if "mask" in cohort:
        caption += f" The mask holds {int(cohort['mask'].sum()):,} voxels."
    return Table(caption, ["", *groups], rows)


def _described(values: np.ndarray) -> str:
    if values.dtype.kind != "f":
        return listed(f"{level}: {count}" for level, count in sorted(Counter(values.tolist()).items()))
    return f"{values.mean():.3g}" + (f" ({values.std(ddof=1):.2g})" if len(values) > 1 else "")
