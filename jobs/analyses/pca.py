"""The exports, summary and figures of ``pca``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.outputs import Outputs, export_features
from neurocohort.jobs.report.maps import feature_figures, map_scrollers
from neurocohort.jobs.report.model_methods import measures_of, participants
from neurocohort.jobs.report.parts import COLOURS, Part, Picture, new_figure
from neurocohort.jobs.report.wording import counted
from neurocohort.storage.writers.exports import Exports


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    export_features(name, result, ["loading"], exports)
    scores = {f"component_{n}": column for n, column in enumerate(result["component_score"].values.T, start=1)}
    labels = {key: result[key].values for key in ("subject", "group") if key in result}
    exports.table(f"{name}_subjects", labels | scores)


def summary(result: xr.Dataset) -> list[str]:
    proportions = result["explained_variance_ratio"].values
    return [
        f"Principal components of {', '.join(result['measure'].values)} in {result.sizes['subject']} scans, "
        "not adjusted for anything.",
        f"The first holds {proportions[0]:.0%} of the variance; "
        f"all that were kept ({len(proportions)}), {proportions.sum():.0%}.",
    ]


def methods(result: xr.Dataset) -> str:
    scaled = ", each scaled to the same total variance," if result.sizes["measure"] > 1 else ""
    standardized = " Each feature was z-scored first." if result.attrs.get("standardized") else ""
    return (
        f"{participants(result)} Principal component analysis was applied to {measures_of(result)}{scaled} without "
        f"adjustment for confounds, retaining {counted(result.sizes['component'], 'component')}.{standardized}"
    )


def section(result: xr.Dataset) -> list[Part]:
    figure, (scree, scatter) = new_figure(columns=2)
    scree.bar(result["component"], 100 * result["explained_variance_ratio"], color=COLOURS["neutral"])
    scree.set(xlabel="Component", ylabel="Variance explained, %")
    scree.locator_params(axis="x", integer=True)
    scores = np.pad(result["component_score"].values[:, :2], ((0, 0), (0, 1)))
    groups = result["group"].values if "group" in result else np.full(len(scores), "neutral")
    for group in np.unique(groups):
        scatter.scatter(scores[groups == group, 0], scores[groups == group, 1], s=14, color=COLOURS[group], label=group)
    scatter.set(xlabel="Component 1", ylabel="Component 2")
    if "group" in result:
        scatter.legend()
    leading = {f"component {n}": result["loading"].sel(component=n) for n in result["component"].values[:3]}
    first = result["loading"].isel(component=0)
    return [
        Picture.of(figure, "Variance by component, and each scan's first two scores."),
        *feature_figures(result, first, "Loading of the first component"),
        *map_scrollers(result, leading, "Loadings"),
    ]


OUTPUTS = Outputs(export, summary, methods, section)
