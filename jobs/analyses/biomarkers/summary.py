"""A ``biomarkers`` result in plain words."""

import xarray as xr

from neurocohort.jobs.analyses.wording import adjustment, verdict, who
from neurocohort.storage.errors import listed

NAMES = {"knn": "kNN", "svm": "SVM", "parzen": "Parzen"}
# A subject with more breakdowns than this for each fibre is named.
_OFTEN_BROKEN = 0.01
# Accuracy this much above that within sites is put down to site.
_FROM_SITE = 0.03


def summary(result: xr.Dataset) -> list[str]:
    share, count = result.attrs["tested_train"], result.attrs["settings"]["splits"]["count"]
    usual = result.sel(train=share)
    lines = [verdict(result, float(usual["balanced_accuracy"].mean()))]
    for name in result["classifier"].values.tolist():
        own = usual.sel(classifier=name)
        low, high = own["interval"].values
        lines.append(
            f"{NAMES[name]}, trained on {share:.0%}: held-out balanced accuracy {own['balanced_accuracy']:.2f} (95% "
            f"interval {low:.2f} to {high:.2f}), sensitivity {own['sensitivity']:.2f}, "
            f"specificity {own['specificity']:.2f}."
        )
    if "within_site_accuracy" in usual:
        within = usual["within_site_accuracy"].to_series()
        inflated = (usual["balanced_accuracy"].to_series() - within).max() > _FROM_SITE
        lines.append(
            f"Within sites: {', '.join(f'{NAMES[name]} {rate:.2f}' for name, rate in within.items())}."
            + " The figures above may owe something to telling the sites apart: report these." * bool(inflated)
        )
    chosen = (usual["selected"] / count).to_series().sort_values(ascending=False, kind="stable")
    often = [f"{name} ({rate:.0%})" for name, rate in chosen.items() if rate >= 0.5]
    lines.append(
        (
            f"Chosen in most training sets: {', '.join(often)}."
            if often
            else "No measure is chosen in most training sets."
        )
        + f" In {int(usual['none_selected']) / count:.0%} none passed, and all were used."
    )
    lines.append(
        f"{who(result)}; densities of {', '.join(result['measure'].values)}, without registration; "
        f"{adjustment(result)}; {count:,} random splits at each training share."
    )
    if "fibers" in result:
        fibres, broken = result["fibers"].values, result["broken_fibers"].values
        worst = result["subject"].values[broken > _OFTEN_BROKEN * fibres]
        lines.append(
            f"{fibres.sum():,} fibres of two {'full' if result.attrs['tracking']['full'] else 'cylindrical'} tensors; "
            f"{broken.sum():,} ended because the filter broke down."
            + f" Look at {listed(worst)}, where that was common."
            * bool(worst.size)
        )
    return lines
