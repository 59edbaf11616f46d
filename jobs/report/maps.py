"""Figures of a value per feature: slices through a map, or a profile along a table's columns."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from nibabel import orientations

from neurocohort.jobs.report.parts import COLOURS, WIDTH_INCHES, Picture, new_figure, plain

_SLICES = 10
_SHOWN_FROM = 0.3


def feature_figures(result: xr.Dataset, values: xr.DataArray, title: str, note: str = "") -> list[Picture]:
    if "feature" in values.dims:
        return [Picture.of(_profile(values), f"{title}, by feature. {note}")]
    pictures = []
    affine = np.array(result.attrs["affine"])
    for measure in result["measure"].values:
        volume = values.sel(measure=measure).values
        peak = affine @ [*np.unravel_index(np.abs(volume).argmax(), volume.shape), 1]
        caption = (
            f"{title} of {measure}, where it reaches {_SHOWN_FROM:.0%} of its peak, which is at "
            f"({', '.join(str(round(mm)) for mm in peak[:3])}) mm. Left is on the left. {note}"
        )
        pictures.append(
            Picture.of(_slices(volume, result["background"].values, result["mask"].values, affine), caption)
        )
    return pictures


def _profile(values: xr.DataArray) -> Figure:
    figure, (axes,) = new_figure()
    names, heights = values["feature"].values, values.values
    edges = np.arange(len(names) + 1) - 0.5
    for part, group in ((np.maximum(heights, 0), "patient"), (np.minimum(heights, 0), "control")):
        axes.fill_between(edges, np.r_[part, 0], step="post", color=COLOURS[group], linewidth=0)
    ticks = range(0, len(names), -(-len(names) // 24))
    axes.set_xticks(ticks, [plain(names[tick]) for tick in ticks], rotation=60, ha="right", fontsize=8)
    return figure


def _slices(volume: np.ndarray, background: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> Figure:
    """Draw slices across the mask, one of them through the peak: axial ones, unless the image is a single slice."""
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, volume.shape)
    across = next((axis for axis in range(3) if mask.shape[int(np.argsort(turn[:, 0])[axis])] == 1), 2)
    volume, background, mask = (
        np.moveaxis(orientations.apply_orientation(array, turn), across, 0) for array in (volume, background, mask)
    )
    width, height = np.delete(np.linalg.norm(affine[:3, :3], axis=0), across)
    filled = np.flatnonzero(mask.any(axis=(1, 2)))
    chosen = np.unique(np.linspace(filled[0], filled[-1], _SLICES + 2)[1:-1].round().astype(int))
    through_peak = np.abs(volume).max(axis=(1, 2)).argmax()
    chosen[np.abs(chosen - through_peak).argmin()] = through_peak

    columns = min(len(chosen), _SLICES // 2)
    rows = -(-len(chosen) // columns)
    # Placed by hand: a layout engine takes longer over ten panels than a small study takes to run.
    figure = Figure(figsize=(WIDTH_INCHES, 2 * rows + 1.5 * (columns == 1)))
    peak = float(np.abs(volume).max()) or 1
    darkest, brightest = np.quantile(background, [0.005, 0.999])
    shared: dict[str, Any] = {"origin": "lower", "aspect": height / width, "interpolation": "nearest"}
    for number, index in enumerate(chosen):
        row, column = divmod(number, columns)
        panel = figure.add_axes((0.9 * column / columns, 1 - (row + 1) / rows, 0.88 / columns, 0.88 / rows))
        panel.set_axis_off()
        panel.imshow(background[index].T, cmap="gray", vmin=darkest, vmax=brightest, **shared)
        strong = np.ma.masked_inside(volume[index].T, -_SHOWN_FROM * peak, _SHOWN_FROM * peak)
        drawn = panel.imshow(strong, cmap="RdBu_r", vmin=-peak, vmax=peak, **shared)
        centre = np.insert((np.array(volume.shape[1:]) - 1) / 2, across, index)
        label = f"{'xyz'[across]} = {round((affine @ [*centre, 1])[across])} mm"
        panel.text(0.5, 1.02, label, transform=panel.transAxes, ha="center", va="bottom", fontsize=9)
    figure.colorbar(drawn, cax=figure.add_axes((0.905, 0.15, 0.015, 0.7))).ax.tick_params(labelsize=8)
    return figure
