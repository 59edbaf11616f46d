"""A regression's result in plain words."""

from collections.abc import Iterator

import xarray as xr

from neurocohort.jobs.report.wording import (
    FEATURE_STEPS,
    added_to,
    adjustment,
    centred_sites,
    counted,
    joined,
    showing,
    splitting,
    subgroup,
    verdict,
    who,
    with_bounds,
)
from neurocohort.pipeline.inference.p_values import ALPHA


def amount(value: float) -> str:
    return showing(value, value)


def summary(result: xr.Dataset) -> list[str]:
    settings, mean = result.attrs["settings"], result["metric_mean"].to_series()
    error = with_bounds(mean["mae"], result["interval"].sel(metric="mae"), amount)
    steps = [f"{_method(result)} on {' stacked with '.join(settings['measures'])}", *_steps(result), adjustment(result)]
    return [
        verdict(result, mean["correlation"]),
        f"Held-out mean absolute error of {settings['target']} {error}, "
        f"median {amount(mean['median_error'])}, R² {mean['r2']:z.2f}, correlation {mean['correlation']:z.2f}, "
        f"from {predicted_from(result)}. {_baseline(result)}",
        *_added(result),
        *_deviation(result),
        *_controls(result),
        f"{_whom(result)}; {'; '.join(steps)}; {splitting(settings['splits'])}.",
        *left_out_sites(result),
    ]


def predicted_from(result: xr.Dataset) -> str:
    """Name what the reported predictions draw on."""
    return joined(["the scans", *result.attrs.get("predictors", [])])


def left_out_sites(result: xr.Dataset) -> list[str]:
    """Say how left-out sites were predicted and tested, if the site was adjusted for."""
    centred = centred_sites(result)
    if not centred or "predictors" not in result.attrs:
        return centred
    return [
        "Each left-out site was predicted by a model without the site, and without harmonisation or centring. "
        f"For the test and any deviations, {centred[0][0].lower()}{centred[0][1:]}"
    ]


def _baseline(result: xr.Dataset) -> str:
    alone = result["control_metric"].sel(control="confounds").to_series()
    what = joined(result.attrs["confounds"]) or "the training mean"
    return f"Without any scan, from {what} alone, the error is {amount(alone['mae'])} and R² {alone['r2']:z.2f}."


def _added(result: xr.Dataset) -> Iterator[str]:
    if "combined_metric" not in result:
        return
    added = result.sel(compared="mae")
    after = float(result["combined_metric"].sel(metric="mae"))
    before = after - float(added["combined_difference"])
    change = with_bounds(added["combined_difference"], added["combined_difference_interval"], amount)
    known = joined(added_to(result)) or "the training mean"
    yield f"Added to {known}, the scans take the error from {amount(before)} to {amount(after)}, a change of {change}."


def _controls(result: xr.Dataset) -> Iterator[str]:
    for name in result["control"].values.tolist()[1:]:
        own = result["control_metric"].sel(control=name).to_series()
        yield f"The control measure {name}: mean absolute error {amount(own['mae'])}, R² {own['r2']:z.2f}."


def _deviation(result: xr.Dataset) -> Iterator[str]:
    if "deviation" not in result:
        return
    if "deviation_difference" not in result:
        target = result.attrs["settings"]["target"]
        yield f"The deviations are not compared, as that takes two groups that have them and overlap in {target}."
        return
    p, sides = (
        float(result["deviation_p_value"]),
        "patients minus controls" if "group" in result else "others minus reference",
    )
    size = with_bounds(result["deviation_difference"], result["deviation_difference_interval"], amount)
    yield (
        f"{'The groups differ' if p < ALPHA else 'No difference was found'} in the deviation of predicted "
        f"{result.attrs['settings']['target']}, corrected for regression to the mean: {sides} {size}, "
        f"d = {float(result['deviation_cohens_d']):z.2f}, p = {p:.2g}."
    )


def _whom(result: xr.Dataset) -> str:
    if not (train_on := result.attrs["settings"]["train_on"]):
        return who(result)
    return f"{who(result)}, trained and measured on the {int(result['reference'].sum()):,} whose {subgroup(train_on)}"


def _method(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    if settings["regressor"] == "ridge":
        return "ridge regression (penalty tuned in each training set)"
    count = settings["components"]
    how = "components chosen in each training set" if count == "auto" else counted(count, "component")
    return f"principal component regression ({how})"


def _steps(result: xr.Dataset) -> list[str]:
    return [step for key in ("harmonize", "standardize") for step in FEATURE_STEPS[result.attrs["settings"][key]]]
