"""The figure of a classifier's permutation test."""

import xarray as xr

from neurocohort.jobs.report.parts import COLOURS, Picture, new_figure


def null_figure(result: xr.Dataset, within: str = "site") -> Picture:
    figure, (axes,) = new_figure()
    axes.hist(result["null_balanced_accuracy"].values, bins=30, color=COLOURS["neutral"], label="permuted groups")
    axes.axvline(float(result["test_balanced_accuracy"]), color=COLOURS["patient"], label="true groups")
    axes.set(xlabel="Balanced accuracy", ylabel="Permutations")
    axes.legend(frameon=False)
    return Picture.of(
        figure,
        f"Null distribution: the whole procedure with persons' groups permuted within {within}. The test draws its "
        "splits without the groups, so its accuracy differs a little from the one above.",
    )
