"""A ``biomarkers`` result in plain words."""

from collections.abc import Iterator

import xarray as xr

from neurocohort.jobs.report.wording import (
    Caution,
    adjustment,
    counted,
    verdict,
    who,
)
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.storage.errors import listed

NAMES = {"knn": "kNN", "svm": "SVM", "parzen": "Parzen"}
# A subject with more breakdowns than this for each streamline is named.
_OFTEN_BROKEN = 0.01
# Accuracy this much above that among matched persons is put down to the confounds.
_CONFOUNDED = 0.03


def summary(result: xr.Dataset) -> list[str]:
    proportion, count = result.attrs["tested_train"], result.attrs["settings"]["splits"]["count"]
    usual = result.sel(train=proportion)
    if _is_confounded(usual):
        lines = [verdict(result, float(usual["matched_accuracy"].mean()))]
    else:
        lines = [verdict(result, float(usual["balanced_accuracy"].mean())), *_pooled(usual, proportion)]
    if "mean_p_value" in result and result["accuracy_p_value"] < ALPHA <= result["p_value"]:
        lines.append(
            Caution(
                f"The accuracy is above chance (p = {result['accuracy_p_value']:.2g}), but the mean densities are not "
                f"shown to differ (p = {result['mean_p_value']:.2g}). One group may only vary more than the other."
            )
        )
    if "matched_accuracy" in usual:
        lines.append(_matched(usual))
    chosen = (usual["selected"] / count).to_series().sort_values(ascending=False, kind="stable")
    none = int(usual["none_selected"]) / count
    often = [f"{name} ({rate:.0%})" for name, rate in chosen.items() if rate >= 0.5]
    line = (
        f"Chosen in most training sets: {', '.join(often)}." if often else "No measure is chosen in most training sets."
    )
    lines.append(f"{line} In {none:.0%} none passed, and all were used." if none >= 0.01 else line)
    lines.append(
        f"{who(result)}; densities of {', '.join(result['measure'].values)}, without registration; "
        f"{adjustment(result)}; {counted(count, 'random split')} at each training proportion."
    )
    if "fibers" in result:
        fibres, broken = result["fibers"].values, result["broken_fibers"].values
        worst = result["subject"].values[broken > _OFTEN_BROKEN * fibres]
        lines.append(
            f"{fibres.sum():,} streamlines of two {'full' if result.attrs['tracking']['full'] else 'cylindrical'} "
            f"tensors; the filter broke down at {broken.sum():,} of their ends."
            + (f" Look at {listed(worst)}, where that was common." if worst.size else "")
        )
    return lines


def _is_confounded(usual: xr.Dataset) -> bool:
    """Tell whether the accuracy over everyone owes something to site and covariates, so that it is no headline."""
    if "matched_accuracy" not in usual:
        return False
    return bool((usual["balanced_accuracy"] - usual["matched_accuracy"]).max() > _CONFOUNDED)


def _pooled(usual: xr.Dataset, proportion: float) -> Iterator[str]:
    for name in usual["classifier"].values.tolist():
        metrics = usual.sel(classifier=name)
        low, high = metrics["interval"].values
        yield (
            f"{NAMES[name]}, trained on {proportion:.0%}: held-out balanced accuracy "
            f"{metrics['balanced_accuracy']:.2f} (95% CI {low:.2f} to {high:.2f}), "
            f"sensitivity {metrics['sensitivity']:.2f}, specificity {metrics['specificity']:.2f}."
        )


def _matched(usual: xr.Dataset) -> str:
    matched = usual["matched_accuracy"].to_series()
    if matched.isna().any():
        return Caution(
            "No held-out patient and control were alike in site and covariates. The pooled estimates may owe "
            "something to those."
        )
    rates = ", ".join(f"{NAMES[name]} {rate:.2f}" for name, rate in matched.items())
    line = f"Among persons who are alike in site and covariates: {rates}."
    if _is_confounded(usual):
        return f"{line} Report these: the table's pooled estimates are higher, as they include what those give away."
    return line
