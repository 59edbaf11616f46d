"""The exports, summary and figures of ``voxelwise``."""

import xarray as xr

from neurocohort.jobs.analyses.localize.cluster_tables import (
    atlas_warning,
    cluster_table,
    export_clusters,
    in_words,
    selected,
)
from neurocohort.jobs.analyses.localize.figures import map_figures
from neurocohort.jobs.analyses.outputs import Outputs, export_features
from neurocohort.jobs.report.parts import Part
from neurocohort.jobs.report.wording import adjustment, counted, joined, linear_model_method, too_few, who
from neurocohort.pipeline.analyses.parts.clusters import clusters_of
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.storage.stores.output import Output

_NULLS = {"each p": "the groups have the same mean at that voxel, whatever their variances"}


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


OUTPUTS = Outputs(export, summary, methods, section, _NULLS, findings)
