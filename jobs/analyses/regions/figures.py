"""The figures of ``regions``: sorted effect sizes, forest plots and tract profiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurocohort.jobs.analyses.regions.columns import Stretch, Tract, size_of
from neurocohort.jobs.report.parts import COLOURS, WIDTH_INCHES, new_figure, plain

_ROW_INCHES, _LONGEST_NAME, _PROFILE_COLUMNS = 0.17, 56, 3


def effect_sizes(rows: xr.Dataset, contrast: str) -> Figure:
    size, title = size_of(rows)
    # `sortby` copies deeply, which crashes NumPy 2.2 on text of variable width.
    rows = rows.isel(row=np.argsort(rows[size].values, kind="stable"))
    figure, (axes,) = new_figure(height=0.9 + _ROW_INCHES * rows.sizes["row"])
    d, significant, place = rows[size].values, rows["significant"].values, np.arange(rows.sizes["row"])
    colours = np.where(significant, np.where(d > 0, COLOURS["patient"], COLOURS["control"]), COLOURS["neutral"])
    if f"{size}_interval" in rows:
        low, high = rows[f"{size}_interval"].values
        axes.hlines(place, low, high, colors=colours.tolist(), linewidth=1)
    axes.scatter(
        d, place, s=22, facecolors=np.where(significant, colours, "white"), edgecolors=colours.tolist(), zorder=3
    )
    if "meta_cohens_d" in rows:
        axes.scatter(rows["meta_cohens_d"], place, s=30, marker="|", color="black", linewidths=1, zorder=4)
    _frame(axes, [plain(name, _LONGEST_NAME) for name in rows["name"].values])
    axes.set_xlabel(f"{title}, {plain(contrast, _LONGEST_NAME)}")
    return figure


def forest(row: xr.Dataset) -> Figure:
    """Draw one row's d at each site, and beside it the meta-analysis without that site."""
    count = row.sizes["site"]
    figure, (own, without) = new_figure(columns=2, height=1.3 + _ROW_INCHES * (count + 2))
    place, sizes = np.arange(count), zip(row["site_patients"].values, row["site_controls"].values, strict=True)
    weight = np.nan_to_num(1 / (row["site_standard_error"].values ** 2 + row["tau_squared"].values))
    for axes, name, area in ((own, "site", 8 + 50 * weight / weight.max()), (without, "left_out", 14)):
        axes.hlines(place, *row[f"{name}_cohens_d_interval"].values.T, color=COLOURS["neutral"], linewidth=1)
        axes.scatter(row[f"{name}_cohens_d"], place, s=area, marker="s", color=COLOURS["neutral"])
        axes.axvline(float(row["meta_cohens_d"]), color="black", linewidth=0.8, linestyle=":")
        for at, key, colour in ((count, "meta_cohens_d", "black"), (count + 1, "cohens_d", COLOURS["apparent"])):
            (low, high), middle = row[f"{key}_interval"].values, float(row[key])
            axes.fill([low, middle, high, middle], [at, at - 0.35, at, at + 0.35], color=colour, linewidth=0)
    sites = [f"{plain(site)} ({a} / {b})" for site, (a, b) in zip(row["site"].values, sizes, strict=True)]
    _frame(own, [*sites, "Random effects", "Pooled"])
    _frame(without, [""] * (count + 2))
    own.set_xlabel("Cohen's d at the site")
    without.set_xlabel("Random-effects d without the site")
    figure.suptitle(plain(row["name"].item(), 2 * _LONGEST_NAME), fontsize=10)
    return figure


def _frame(axes: Axes, names: list[str]) -> None:
    axes.axvline(0, color="0.75", linewidth=1, zorder=0)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(names) - 0.4, -0.6)


def _curves(rows: xr.Dataset) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Give the means of whoever was compared, with standard errors; or else the effect's size, with its bounds."""
    if "patients" in rows:
        sides = [
            (name, COLOURS[name], [rows[name + key] for key in ("s", "_mean", "_sd")])
            for name in ("patient", "control")
        ]
    else:
        levels = enumerate(rows["level"].values.tolist() if "level" in rows.dims else ())
        sides = [
            (plain(name), f"C{n % 10}", [rows[f"level_{key}"][n] for key in ("persons", "mean", "sd")])
            for n, name in levels
        ]
    for name, colour, (count, mean, sd) in sides:
        error = sd / np.sqrt(count.clip(1))
        yield name, colour, mean, mean - error, mean + error
    if not sides:
        size, title = size_of(rows)
        low, high = rows[f"{size}_interval"].values if f"{size}_interval" in rows else [rows[size]] * 2
        yield title, COLOURS["neutral"], rows[size], low, high


def profiles(rows: xr.Dataset, tracts: list[Tract], stretches: list[Stretch]) -> Figure:
    """Panels are placed by hand, as a layout engine would take seconds over them."""
    columns = min(len(tracts), _PROFILE_COLUMNS)
    lines = -(-len(tracts) // columns)
    figure = Figure(figsize=(WIDTH_INCHES, height := 0.7 + (1.7 if lines > 1 else 2.4) * lines))
    margins = {"left": 0.08, "right": 0.99, "top": 1 - 0.6 / height, "bottom": 0.45 / height}
    grid = figure.add_gridspec(lines, columns, hspace=0.5, wspace=0.25, **margins)
    for number, tract in enumerate(tracts):
        axes, own = figure.add_subplot(grid[number]), rows.isel(row=tract.rows)
        for label, colour, middle, low, high in _curves(own):
            axes.plot(tract.nodes, middle, color=colour, linewidth=1.2, label=label)
            axes.fill_between(tract.nodes, low, high, color=colour, alpha=0.25, linewidth=0)
        found = [each for each in stretches if each.tract == tract.name]
        for each in found:
            axes.axvspan(each.first - 0.5, each.last + 0.5, color="0.85", linewidth=0, zorder=0)
        if found:
            axes.axvline(found[0].peak, color="black", linewidth=0.8, linestyle=":")
        axes.set_title(plain(tract.name) + (f", peak at {found[0].peak}" if found else ""), fontsize=8.5)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        if number + columns >= len(tracts):
            axes.set_xlabel("Node", fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=6, frameon=False)
    return figure
