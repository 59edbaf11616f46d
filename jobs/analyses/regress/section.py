"""A regression's tables and figures in the report."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from neurocohort.jobs.analyses.regress.summary import amount, predicted_from
from neurocohort.jobs.report.differences import METRIC_NAMES, control_differences, worded
from neurocohort.jobs.report.maps import model_figures
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import COLOURS, Part, Picture, Table, new_figure, plain
from neurocohort.jobs.report.wording import joined
from neurocohort.pipeline.learn.metrics import mean_and_sd
from neurocohort.pipeline.learn.prediction_error import ERRORS

_NAMES = [METRIC_NAMES[each] for each in ERRORS]


def mean_prediction(result: xr.Dataset) -> np.ndarray:
    return mean_and_sd(result["prediction"].values, axis=0)[0]


def section(result: xr.Dataset) -> list[Part]:
    target, rows = result.attrs["settings"]["target"], []
    for metric, mean, bounds in zip(ERRORS, result["metric_mean"].values, result["interval"].values, strict=True):
        span = "" if np.isnan(bounds).any() else " to ".join(worded(metric, each) for each in bounds)
        rows.append([METRIC_NAMES[metric], worded(metric, mean), span])
    caption = f"Held-out subjects, predicted from {predicted_from(result)}. Errors are in the unit of {target}."
    return [
        Table(caption, ["", "Estimate", "95% CI"], rows),
        _comparisons(result),
        *control_differences(result),
        _predictions(result),
        *null_figure(result, "correlation"),
        *_sites(result),
        *model_figures(result, f"Red is higher with a higher predicted {target}, blue lower."),
    ]


def _cells(values: np.ndarray) -> list[str]:
    return list(map(worded, ERRORS, values))


def _comparisons(result: xr.Dataset) -> Table:
    rows = {f"{row.measure.item()} alone": row for row in result["measure_metric"] if result.sizes["measure"] > 1}
    baseline, *others = result["control_metric"]
    rows["Site and covariates, without scans" if result.attrs["confounds"] else "The training mean alone"] = baseline
    predictors = result.attrs.get("predictors", [])
    added_to = result.attrs.get("added_to", result.attrs["adjusted_for"])
    if "combined_metric" in result and added_to != predictors:
        rows[f"Scans with {joined(added_to)}"] = result["combined_metric"]
    rows |= {f"Control measure {row.control.item()}": row for row in others}
    caption = "For comparison, on the same splits."
    if predictors and (others or result.sizes["measure"] > 1):
        caption += f" Each measure's model includes {joined(predictors)}."
    return Table(caption, ["", *_NAMES], [[name, *_cells(row.values)] for name, row in rows.items()])


def _sites(result: xr.Dataset) -> list[Table]:
    if "site" not in result.dims:
        return []
    columns = (result[key].values for key in ("site", "site_subjects", "site_metric"))
    rows = [[str(name), str(count), *_cells(values)] for name, count, values in zip(*columns, strict=True)]
    return [Table("Results by site.", ["Site", "Scans", *_NAMES], rows)]


def _sides(result: xr.Dataset) -> dict[str, tuple[np.ndarray, str]]:
    """Give whom to draw in which colour."""
    if "group" in result:
        return {
            str(n): (result["group"].values == n, COLOURS.get(n, COLOURS["neutral"]))
            for n in np.unique(result["group"].values.tolist())
        }
    reference = result["reference"].values
    if reference.all():
        return {"": (reference, COLOURS["neutral"])}
    return {"reference": (reference, COLOURS["control"]), "others": (~reference, COLOURS["patient"])}


def scatter(axes: Axes, x: np.ndarray, y: np.ndarray, sides: Mapping[str, tuple[np.ndarray, str]]) -> None:
    size = np.clip(2000 / len(x), 2, 16)
    for name, (members, colour) in sides.items():
        axes.scatter(x[members], y[members], s=size, color=colour, alpha=0.7, linewidths=0, label=name)
    if len(sides) > 1:
        axes.legend(frameon=False)


def against_observed(
    axes: Axes, observed: np.ndarray, predicted: np.ndarray, target: str, sides: Mapping[str, tuple[np.ndarray, str]]
) -> None:
    scatter(axes, observed, predicted, sides)
    axes.plot(ends := [observed.min(), observed.max()], ends, ":", color="black", linewidth=0.8)
    axes.set(xlabel=f"Observed {plain(target)}", ylabel=f"Predicted {plain(target)}")


def _predictions(result: xr.Dataset) -> Picture:
    figure, (first, second) = new_figure(columns=2, height=3.6)
    target, sides = result.attrs["settings"]["target"], _sides(result)
    observed, predicted = result["target"].values, mean_prediction(result)
    against_observed(first, observed, predicted, target, sides)
    has_deviation = "deviation" in result
    scatter(second, observed, result["deviation"].values if has_deviation else predicted - observed, sides)
    second.axhline(0, linestyle=":", color="black", linewidth=0.8)
    second.set(xlabel=f"Observed {plain(target)}", ylabel="Deviation" if has_deviation else "Predicted minus observed")
    right = "the error, which falls with the target because predictions shrink towards the mean"
    if has_deviation:
        spread = amount(np.nanstd(result["deviation"].values[result["reference"].values]))
        right = f"the deviation, which is corrected for regression to the mean; its SD in the reference is {spread}"
    return Picture.of(figure, f"Left: each scan's mean held-out prediction. Right: {right}.")
