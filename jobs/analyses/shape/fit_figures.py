"""How good a shape model and its fits are, for the report."""

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection

from neurocohort.jobs.report.parts import COLOURS, Part, Picture, Table, new_figure, number

_WORST_FITS = 10


def model_figure(result: xr.Dataset) -> Picture:
    figure, (compact, *errors) = new_figure(columns=3)
    compact.plot(result["mode"], 100 * result["explained_variance_ratio"].cumsum(), ".-", color=COLOURS["neutral"])
    compact.set(xlabel="Modes", ylabel="Variance held, %", title="Compactness")
    for axes, key, title in zip(
        errors, ("generalization", "model_specificity"), ("Generalisation", "Specificity"), strict=True
    ):
        for values, colour in zip(result[key], ("control", "apparent"), strict=False):
            axes.plot(result["modes"], values, ".-", color=COLOURS[colour], label=f"to the {values['against'].item()}")
        axes.set(xlabel="Modes", ylabel="Mean distance" + (", mm" if "faces" in result else ""), title=title, ylim=0)
    errors[0].legend(frameon=False)
    caption = (
        "Generalisation: how far a shape is from what a model without that person makes of it. Specificity: how far a "
        "random shape of the model is from the nearest real one. Lower is better."
    )
    return Picture.of(figure, caption)


def fit_parts(result: xr.Dataset) -> list[Part]:
    if "bad_fit" not in result:
        return []
    figure, (*panels, symmetry) = new_figure(columns=4)
    symmetry.hist(result["symmetry_index"].values.ravel(), np.linspace(0, 1, 21).tolist(), color=COLOURS["control"])
    symmetry.set(xlabel="Symmetry index", ylabel="Structures")
    labels = {
        "matches": "Matched crest points",
        "changed_matches": "Proportion changed",
        "match_distance": "Distance, mm",
    }
    rounds = 1 + np.arange(result.sizes["round"])
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        low, middle, high = np.percentile(result[key].values, [10, 50, 90], axis=(0, 1))
        axes.fill_between(rounds, low, high, color=COLOURS["control"], alpha=0.2, linewidth=0)
        axes.plot(rounds, middle, color=COLOURS["control"])
        axes.set(xlabel="Round", ylabel=label, ylim=0)
    keys = ["bad_fit", "surface_distance", "flipped", "symmetry_index", "pieces", "joined_volume", "dropped_volume"]
    worst = result[keys].to_dataframe(["subject", "side"]).sort_values(keys[:2], ascending=False)[:_WORST_FITS]
    rows = [
        [
            subject,
            side,
            "bad" if bad else "",
            number(far),
            f"{flipped:.1%}",
            number(index),
            *(f"{n:,.0f}" for n in rest),
        ]
        for (subject, side), bad, far, flipped, index, *rest in worst.itertuples()
    ]
    header = ["Subject", "Side", "Fit", "Distance, mm", "Flipped", "Symmetry", "Pieces", "Joined, mm³", "Dropped, mm³"]
    return [
        Picture.of(figure, "Matching crest lines: ten rigid, ten affine and ten spline rounds. The band holds 80%."),
        *_crest_lines(result),
        Table("The worst fits. The subjects' table has all.", header, rows),
    ]


def _crest_lines(result: xr.Dataset) -> list[Picture]:
    if not result.sizes.get("segment"):
        return []
    names = list(dict.fromkeys(result["crest_structure"].values.tolist()))
    figure, panels = new_figure(columns=len(names), height=3.2)
    for axes, name, title in zip(panels, names, ("Lowest symmetry index", "Highest symmetry index"), strict=False):
        for kind, colour, width in (
            ("template", COLOURS["patient"], 1.2),
            ("structure", COLOURS["control"], 1.2),
            ("match", "black", 0.4),
        ):
            own = (result["crest_structure"].values == name) & (result["crest_kind"].values == kind)
            lines = list(result["crest_segment"].values[own, :, 1:])
            axes.add_collection(LineCollection(lines, color=colour, linewidth=width, label=kind))
        axes.autoscale()
        axes.set(aspect="equal", title=title)
        axes.axis("off")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    caption = (
        "Crest lines in a sagittal view, anterior to the right, and the matches that both directions agree on: for the "
        "structure with the lowest symmetry index, and that with the highest. The template is posed, but not warped."
    )
    return [Picture.of(figure, caption)]
