"""The figure of a classifier's permutation test."""

import xarray as xr

from neurocohort.jobs.report.parts import COLOURS, Picture, new_figure


def null_figure(result: xr.Dataset) -> list[Picture]:
    if "null_balanced_accuracy" not in result:
        return []
    figure, (axes,) = new_figure()
    axes.hist(result["null_balanced_accuracy"].values, bins=30, color=COLOURS["neutral"], label="permuted groups")
    axes.axvline(float(result["test_balanced_accuracy"]), color=COLOURS["patient"], label="true groups")
    axes.set(xlabel="Balanced accuracy", ylabel="Permutations")
    axes.legend(frameon=False)
    caption = (
        "Null distribution, from refitting with permuted groups. The test draws its own splits without the groups, so "
        "its accuracy differs from the headline one."
    )
    return [Picture.of(figure, caption)]
