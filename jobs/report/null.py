"""The figure of a model's permutation test."""

import xarray as xr

from neurocohort.jobs.report.parts import COLOURS, Picture, new_figure


def null_figure(result: xr.Dataset, statistic: str = "balanced_accuracy") -> list[Picture]:
    if f"null_{statistic}" not in result:
        return []
    name, labels = statistic.replace("_", " "), "targets" if "target" in result else "groups"
    figure, (axes,) = new_figure()
    axes.hist(result[f"null_{statistic}"].values, bins=30, color=COLOURS["neutral"], label=f"permuted {labels}")
    axes.axvline(float(result[f"test_{statistic}"]), color=COLOURS["patient"], label=f"true {labels}")
    axes.set(xlabel=name.capitalize(), ylabel="Permutations")
    axes.legend(frameon=False)
    caption = (
        f"Null distribution, from refitting with permuted {labels}. The test draws its own splits without the groups, "
        f"so its {name} differs from the headline one."
    )
    return [Picture.of(figure, caption)]
