"""The tables, figures and viewers of ``shape`` and ``asymmetry`` in the report."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.classify.section import metrics_table
from neurocohort.jobs.analyses.shape.exports import outward
from neurocohort.jobs.report.parts import COLOURS, Part, Picture, Table, new_figure, number
from neurocohort.jobs.report.surfaces import Scene
from neurocohort.pipeline.inference.p_values import ALPHA

_LEADING_MODES, _WORST_FITS = 5, 10


def shape_section(result: xr.Dataset) -> list[Part]:
    sides = result["side"].values.tolist()
    modes = (result["mode_vector"] * result["mode_sd"]).values[:_LEADING_MODES]
    shares = result["explained_variance_ratio"].values
    moves = {f"Mode {n + 1} ({shares[n]:.0%} of the variance)": np.array([m] * len(sides)) for n, m in enumerate(modes)}
    if "group_mean" not in result:
        scene = _scene(result, sides, moves, {})
        return [
            scene.viewer("The mean shape, and its leading modes."),
            *_volumes(result),
            _model(result),
            *_fits(result),
        ]
    difference = outward(result, np.subtract(*result["group_mean"].values))
    moves = {
        "Discriminant score, towards patients": result["pattern"].values,
        "Fisher's direction itself": result["discriminant"].values,
    } | moves
    colours = _tested(result, "Patients minus controls", difference)
    scene = _scene(result, sides, moves, colours)
    meaning = (
        "Red: the patients' surface lies further out." if "faces" in result else "Colour: how far the means lie apart."
    )
    nulls = {
        "Goodall's F": ("goodall_f", "null_f"),
        "Balanced accuracy": ("test_balanced_accuracy", "null_balanced_accuracy"),
    }
    return [
        scene.viewer(f"{meaning} The slider's first choice is the shape that goes with each score."),
        *(scene.picture(name, meaning) for name in list(colours)[:2]),
        metrics_table(result),
        *_nulls(result, nulls),
        *_volumes(result),
        _model(result),
        *_fits(result),
    ]


def asymmetry_section(result: xr.Dataset) -> list[Part]:
    names = ["everyone" if name == "all" else f"{name}s" for name in result["cohort"].values]
    means = outward(result, result["mean_asymmetry"].values)
    colours = {f"Left minus right in {name}": values[None] for name, values in zip(names, means, strict=True)}
    if "difference" in result:
        difference = outward(result, result["difference"].values)[None]
        colours = _tested(result, "Left minus right, patients minus controls", difference) | colours
    groups = result["group"].values if "group" in result else np.full(result.sizes["subject"], "all")
    scores = [result["asymmetry"].values[groups == name] for name in result["cohort"].values]
    moves = {
        f"Direction of asymmetry in {name}": direction[None] * each.std()
        for name, direction, each in zip(names, result["direction"].values, scores, strict=True)
    }
    scene = _scene(result, ["right"], moves, colours)
    figure, (axes,) = new_figure()
    edges = np.histogram_bin_edges(result["asymmetry"].values, 20).tolist()
    for name, label, each in zip(result["cohort"].values, names, scores, strict=True):
        axes.hist(each, edges, alpha=0.6, color=COLOURS.get(name, COLOURS["neutral"]), label=label)
    axes.set(xlabel="Asymmetry, mm", ylabel="Scans")
    axes.legend(frameon=False)
    meaning = "Drawn on the right side. Red: the mirrored left surface lies further out than the right."
    nulls = {
        "t of the difference in extent": ("extent_t", "null_extent_t"),
        "Angle": ("angle", "null_angle"),
    }
    return [
        scene.viewer(meaning),
        *(scene.picture(name, meaning) for name in list(colours)[: max(1, len(colours) - len(names))]),
        Picture.of(figure, "Left minus right along its group's direction, which was fitted without that person."),
        *_nulls(result, nulls),
        *_volumes(result),
        *_fits(result),
    ]


def _scene(
    result: xr.Dataset, sides: list[str], moves: Mapping[str, np.ndarray], colours: Mapping[str, np.ndarray]
) -> Scene:
    faces, names = (result["faces"].values, []) if "faces" in result else (None, result["vertex"].values.tolist())
    return Scene.of(result["mean_shape"].values, faces, sides, moves, colours, names)


def _tested(result: xr.Dataset, title: str, difference: np.ndarray) -> dict[str, np.ndarray]:
    unit = ", mm" if "faces" in result else ""
    colours = {title + unit: difference}
    if (passing := result["p_fwe"].values < ALPHA).any():
        colours[f"{title}{unit}, where the family-wise p is below {ALPHA:g}"] = difference * passing
    return colours


def _nulls(result: xr.Dataset, statistics: Mapping[str, tuple[str, str]]) -> list[Picture]:
    if "permutation" not in result.dims:
        return []
    figure, panels = new_figure(columns=len(statistics))
    for axes, (label, (observed, null)) in zip(panels, statistics.items(), strict=True):
        axes.hist(result[null].values, bins=30, color=COLOURS["neutral"])
        axes.axvline(float(result[observed]), color=COLOURS["patient"])
        axes.set(xlabel=label, ylabel="Permutations")
    caption = (
        "Persons permuted within site, and the true groups as a line. The t-test of the scores on the direction that "
        f"they shaped gives an apparent p of {float(result['apparent_p_value']):.2g}, which noise makes small too."
    )
    return [Picture.of(figure, caption)]


def _volumes(result: xr.Dataset) -> list[Table]:
    if "volume" not in result:
        return []
    groups = {"All": np.ones(result.sizes["subject"], dtype=bool)}
    if "group" in result:
        groups = {f"{name.capitalize()}s": result["group"].values == name for name in ("patient", "control")}
    rows = [
        [
            side,
            *(
                "{1:,.0f} ({0:,.0f} to {2:,.0f})".format(*np.percentile(volumes[c], [25, 50, 75]))
                for c in groups.values()
            ),
        ]
        for side, volumes in zip(result["side"].values, result["volume"].values.T, strict=True)
    ]
    return [Table("Volume of the labels in mm³, before repair: the median and the quartiles.", ["", *groups], rows)]


def _model(result: xr.Dataset) -> Picture:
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


def _fits(result: xr.Dataset) -> list[Part]:
    if "bad_fit" not in result:
        return []
    figure, panels = new_figure(columns=3)
    labels = {"matches": "Matched crest points", "changed_matches": "Share changed", "match_distance": "Distance, mm"}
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
        Table("The worst fits. The subjects' table has all.", header, rows),
    ]
