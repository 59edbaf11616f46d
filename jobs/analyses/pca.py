"""The ``pca`` analysis: the main ways in which the cohort varies."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from neurocohort.jobs.analyses.base import Analysis
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.tables import write_table

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.jobs.analyses.job import Job
    from neurocohort.jobs.report.parts import Part


class Pca(Analysis):
    kind: Literal["pca"]
    components: int = Field(20, ge=1, description="How many to keep")

    def run(self, job: "Job") -> "xr.Dataset":
        from neurocohort.pipeline.learn.pca import cohort_pca

        features = job.features(job.measures)
        with job.workers.stage(f"{job.name}: principal components"):
            found = cohort_pca(features, self.components)
        result = job.new_result().assign_coords(component=np.arange(1, found.scores.shape[1] + 1))
        return result.assign(
            explained_variance_ratio=("component", found.explained_variance_ratio),
            component_score=(("subject", "component"), found.scores),
            loading=job.spread_out(found.loadings, "component"),
        )

    def export(self, name: str, result: "xr.Dataset", out: Output) -> None:
        from neurocohort.jobs.analyses.exports import export_features

        export_features(name, result, ["loading"], out)
        scores = {f"component_{n}": column for n, column in enumerate(result["component_score"].values.T, start=1)}
        labels = {key: result[key].values for key in ("subject", "group") if key in result}
        write_table(out.tables / f"{name}_subjects.tsv", labels | scores)

    def summary(self, result: "xr.Dataset") -> list[str]:
        shares = result["explained_variance_ratio"].values
        return [
            f"Principal components of {', '.join(result['measure'].values)} in {result.sizes['subject']} scans, "
            "not adjusted for anything.",
            f"The first holds {shares[0]:.0%} of the variance; all that were kept ({len(shares)}), {shares.sum():.0%}.",
        ]

    def methods(self, result: "xr.Dataset") -> str:
        measures = ", ".join(result["measure"].values)
        return (
            f"The first {result.sizes['component']} principal components of {measures} were found, without adjustment."
        )

    def section(self, result: "xr.Dataset") -> list["Part"]:
        from neurocohort.jobs.report.maps import feature_figures, map_scrollers
        from neurocohort.jobs.report.parts import COLOURS, Picture, new_figure

        figure, (scree, scatter) = new_figure(columns=2)
        scree.bar(result["component"], 100 * result["explained_variance_ratio"], color=COLOURS["neutral"])
        scree.set(xlabel="Component", ylabel="Variance explained, %")
        scree.locator_params(axis="x", integer=True)
        scores = np.pad(result["component_score"].values[:, :2], ((0, 0), (0, 1)))
        groups = result["group"].values if "group" in result else np.full(len(scores), "neutral")
        for group in np.unique(groups):
            scatter.scatter(
                scores[groups == group, 0], scores[groups == group, 1], s=14, color=COLOURS[group], label=group
            )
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
