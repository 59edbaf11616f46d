"""The ``voxelwise`` analysis: a linear model at each voxel, with its corrections for their number."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.batches import Batches, Stages, compute_batches
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.exports import export_features
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.localize.cluster_tables import atlas_warning, cluster_table, export_clusters, in_words
from neurocohort.jobs.analyses.localize.clusters import clusters_of, describe_clusters, selected
from neurocohort.jobs.analyses.localize.figures import map_figures
from neurocohort.jobs.analyses.localize.settings import Voxelwise
from neurocohort.jobs.analyses.wording import ALPHA, adjustment, counted, joined, linear_model_method, too_few, who
from neurocohort.jobs.report.parts import Part
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.localize.voxelwise import Null, p_values, voxelwise
from neurocohort.storage.stores.output import Output


def run(settings: Voxelwise, job: Job) -> xr.Dataset:
    design, features = Design.of(settings, job.study, job.participants), job.features(job.measures)
    model = LinearModel(design.subjects, design.seed)
    lazy, batches = voxelwise(
        features,
        job.mask,
        model,
        permutations=settings.permutations,
        connectivity=settings.connectivity,
        extent=settings.tfce_extent,
    )
    stages: Stages = {"observed": lazy, "permutations": Batches(batches, ignores=["min_size", "p_below"])}
    done = compute_batches(job, f"{settings.permutations:,} permutations", stages)
    observed, null = done["observed"], Null.of(done["permutations"])
    t, p = observed.t, p_values(model, observed, null)
    selections = {
        "tfce": (t * (p["p_tfce"] < ALPHA), 1),
        "fwe": (t * (p["p_fwe"] < ALPHA), 1),
        "uncorrected": (t * (p["p"] < settings.p_below), settings.min_size),
    }
    clusters = describe_clusters(job, design, features, settings.connectivity, selections)
    numbers = clusters["cluster_map"].values[..., job.mask]

    result = job.new_result().assign_attrs(design.attrs() | model.attrs).merge(clusters, combine_attrs="override")
    for name, values in {"t": t, "tfce": observed.tfce, "cohens_d": observed.cohens_d}.items():
        result[name] = job.spread_out(values.ravel())
    for name, values in p.items():
        # 1 outside the mask, so that a test for small values does not pick the background.
        maps = np.ones(result["t"].shape)
        maps[:, job.mask] = values
        result[name] = result["t"].dims, maps
    for name in ("p_fwe", "p_tfce") if settings.permutations else ():
        least = np.ones(1 + clusters.sizes["cluster"])
        np.minimum.at(least, numbers, np.broadcast_to(p[name], numbers.shape))
        result[f"cluster_{name}"] = "cluster", least[1:]
    if settings.permutations:
        result = result.assign(
            null_t=("permutation", null.largest[:, 0]), null_tfce=("permutation", null.largest[:, 1])
        )
    return result.assign(degrees_of_freedom=model.freedom, variance_ratio=("measure", observed.variance_ratio))


def export(name: str, result: xr.Dataset, out: Output) -> None:
    export_clusters(name, result, out)
    export_features(name, result, ["t", "cohens_d", "tfce", "p", "p_fdr", "p_fwe", "p_tfce"], out)


def summary(result: xr.Dataset) -> list[str]:
    settings = result.attrs["settings"]
    passing = {key: counted((result[key] < ALPHA).sum(), "voxel") for key in ("p_fwe", "p_fdr")}
    corrected = f"At a false discovery rate of {ALPHA:.0%}: {passing['p_fdr']}."
    if settings["permutations"]:
        corrected = f"At a family-wise p below {ALPHA:g} for single voxels: {passing['p_fwe']}. {corrected}"
    found = in_words(result, "uncorrected") if clusters_of(result, "uncorrected").sizes["cluster"] else "nothing"
    persons = result.attrs["persons"]
    visits = ""
    if persons < result.sizes["subject"]:
        visits = "; each person's first scan" if result.attrs["tested_scans"] == persons else "; each person's mean"
    return [
        _verdict(result),
        corrected,
        f"{_uncorrected(result).capitalize()}, which noise can reach: {found}.",
        *atlas_warning(result),
        f"{who(result)}{visits}; two-sided tests of {' and '.join(settings['measures'])}; {adjustment(result)}.",
    ]


def _verdict(result: xr.Dataset) -> str:
    count = result.attrs["settings"]["permutations"]
    if not count:
        return "No family-wise test was made (permutations: 0)."
    if few := too_few(result):
        return f"Too few permutations for any voxel to pass a family-wise test ({few})."
    evidence = f"smallest family-wise p = {float(result['p_tfce'].min()):.2g}, from {count:,} permutations"
    if not clusters_of(result, "tfce").sizes["cluster"]:
        return f"No voxel survives correction by TFCE ({evidence})."
    return f"By TFCE ({evidence}), the groups differ in {in_words(result, 'tfce')}."


def _uncorrected(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    return f"uncorrected p < {settings['p_below']:g} in clusters of {counted(settings['min_size'], 'voxel')} or more"


def methods(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    text = f"{who(result)} were compared in {joined(settings['measures'])}"
    text += f" by a two-sided t-test at each voxel; {adjustment(result)}. {linear_model_method(result)}"
    if not settings["permutations"]:
        return f"{text} No family-wise correction was made."
    return (
        f"{text} The family-wise error was held by the largest t, and by threshold-free cluster enhancement (Smith and "
        f"Nichols 2009; E = {settings['tfce_extent']:g}, H = 2, {settings['connectivity']} neighbours)."
    )


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    titles = {"tfce": f"TFCE, p < {ALPHA:g}"} if result.attrs["settings"]["permutations"] else {}
    titles["uncorrected"] = f"uncorrected p < {result.attrs['settings']['p_below']:g}"
    return {title: selected(result, selection) * result["t"] for selection, title in titles.items()}


def section(result: xr.Dataset) -> list[Part]:
    columns = {"Peak t": "peak_value"} | ({"Least TFCE p": "p_tfce"} if "cluster_p_tfce" in result else {})
    return [
        *map_figures(result, {"all voxels": result["t"]} | findings(result), "t, patients minus controls", shared=True),
        *cluster_table(result, "tfce", f"Family-wise p < {ALPHA:g} by TFCE.", columns),
        *cluster_table(result, "fwe", f"Family-wise p < {ALPHA:g} for single voxels.", columns),
        *cluster_table(result, "uncorrected", f"{_uncorrected(result).capitalize()}.", columns),
    ]
