"""A classification's tables and figures in the report."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from neurocohort.jobs.report.differences import METRIC_NAMES, control_differences
from neurocohort.jobs.report.maps import model_figures
from neurocohort.jobs.report.null import null_figure
from neurocohort.jobs.report.parts import COLOURS, Part, Picture, Table, new_figure, number, plain
from neurocohort.pipeline.learn.metrics import METRICS, mean_and_sd

_NAMES = [METRIC_NAMES[each] for each in METRICS]
_MOST_CURVES = 500


def comparable_scores(result: xr.Dataset) -> np.ndarray:
    """Give (split, subject) on one scale: LDA's own log odds swell with the number of components."""
    return result["score"].values / result["score_scale"].values[:, None]


def section(result: xr.Dataset) -> list[Part]:
    figure, (densities, roc) = new_figure(columns=2)
    _densities(densities, result)
    _roc(roc, result)
    parts: list[Part] = [
        metrics_table(result),
        *_comparisons(result),
        *control_differences(result),
        Picture.of(
            figure,
            "Left: score densities, from each scan's mean held-out score; right of the line is called a patient. "
            "Right: the ROC curve averaged over splits, with the band that holds 80% of them.",
        ),
    ]
    parts += null_figure(result)
    if "site" in result.dims:
        parts += _sites(result)
    if "forward_error" in result:
        parts += [_sweeps(result.sel(measure=measure)) for measure in result["measure"].values]
    return parts + model_figures(result, "Red is higher in patients, blue lower.")


def metrics_table(result: xr.Dataset) -> Table:
    def span(bounds: np.ndarray) -> str:
        return "" if np.isnan(bounds).any() else f"{bounds[0]:.2f} to {bounds[1]:.2f}"

    columns = [result[key].values for key in ("metric_mean", "metric_sd", "interval", "binomial_interval")]
    rows = [
        [name, number(mean), number(sd), span(interval), span(binomial)]
        for name, mean, sd, interval, binomial in zip(_NAMES, *columns, strict=True)
    ]
    caption = "Held-out subjects. The binomial interval is the papers'; across folds it is too narrow."
    return Table(caption, ["", "Mean", "SD over splits", "95% interval", "Binomial interval"], rows)


def _comparisons(result: xr.Dataset) -> list[Table]:
    rows = []
    if result.sizes["measure"] > 1:
        rows += [[f"{row.measure.item()} alone", *map(number, row.values)] for row in result["measure_metric"]]
    for row in result["control_metric"] if "control" in result.dims else ():
        name = "Site and covariates alone" if row.control == "confounds" else f"Control measure {row.control.item()}"
        rows.append([name, *map(number, row.values)])
    return [Table("For comparison, on the same splits.", ["", *_NAMES], rows)] if rows else []


def _densities(axes: Axes, result: xr.Dataset) -> None:
    score = mean_and_sd(comparable_scores(result), axis=0)[0]
    width = 1.06 * (np.nanstd(score) or 1) * len(score) ** -0.2
    grid = np.linspace(np.nanmin(score) - 3 * width, np.nanmax(score) + 3 * width, 200)
    for group in ("control", "patient"):
        own = score[(result["group"].values == group) & ~np.isnan(score)]
        density = np.exp(-0.5 * ((grid[:, None] - own) / width) ** 2).mean(axis=1) / (width * np.sqrt(2 * np.pi))
        axes.fill_between(grid, density, color=COLOURS[group], alpha=0.45, label=group)
        axes.plot(own, np.zeros_like(own), "|", color=COLOURS[group])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="Held-out score", ylabel="Density")
    axes.legend(frameon=False)


def _roc(axes: Axes, result: xr.Dataset) -> None:
    patient, grid, curves = result["group"].values == "patient", np.linspace(0, 1, 201), []
    for score in result["score"][:_MOST_CURVES].values:
        patients, controls = (score[side & ~np.isnan(score)] for side in (patient, ~patient))
        if patients.size and controls.size:
            cuts = np.r_[np.sort(controls)[::-1], -np.inf][(grid * controls.size).astype(int)]
            curves.append((patients[:, None] > cuts).mean(axis=0))
    axes.fill_between(grid, *np.quantile(curves, [0.1, 0.9], axis=0), color=COLOURS["neutral"], alpha=0.2, linewidth=0)
    axes.plot(np.r_[0, grid], np.r_[0, np.mean(curves, axis=0)], color=COLOURS["neutral"])
    axes.plot([0, 1], [0, 1], ":", color="black", linewidth=0.8)
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity")


def _sites(result: xr.Dataset) -> list[Part]:
    names, values = result["site"].values.tolist(), result["site_metric"].values
    counts = np.transpose([result["site_patients"], result["site_controls"]])
    rows = [[name, *map(str, n), *map(number, row)] for name, n, row in zip(names, counts, values, strict=True)]
    figure, (axes,) = new_figure(height=1.2 + 0.3 * len(names))
    for metric, marker, colour in (("balanced_accuracy", "o", "neutral"), ("auc", "s", "patient")):
        column = METRICS.index(metric)
        axes.plot(values[:, column], range(len(names)), marker, color=COLOURS[colour], label=_NAMES[column])
    axes.axvline(0.5, linestyle=":", color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), map(plain, names))
    axes.set(xlim=(0, 1.02), ylim=(len(names) - 0.5, -0.5))
    axes.legend(frameon=False, loc="upper left")
    table = Table("Results by site.", ["Site", "Patients", "Controls", *_NAMES], rows)
    return [table, Picture.of(figure, "Held-out results by site. The dotted line is chance.")]


def _sweeps(result: xr.Dataset) -> Picture:
    figure, (axes,) = new_figure()
    count = result["component"].values
    for way, colour, style in (("forward", "control", "-"), ("backward", "patient", "--")):
        error, sd = result[f"{way}_error"].values, result[f"{way}_error_sd"].values
        axes.plot(count, error, style, marker="." if len(count) < 20 else "", color=COLOURS[colour], label=way)
        axes.fill_between(count, error - sd, error + sd, color=COLOURS[colour], alpha=0.2, linewidth=0)
    axes.axhline(0.5, linestyle=":", color="black", linewidth=0.8)
    axes.set(xlabel="Number of components", ylabel="Held-out error", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    return Picture.of(
        figure,
        f"Sweeps of {result['measure'].item()}: PCA/LDA's error as components are added from the first (forward) or "
        "the last (backward), with its SD over repeats. The lowest point is picked after the fact: do not report it.",
    )
