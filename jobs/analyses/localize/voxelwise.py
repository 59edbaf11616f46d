"""The exports, summary and figures of ``voxelwise``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.localize.cluster_tables import (
    atlas_warning,
    cluster_table,
    export_clusters,
    in_words,
    selected,
)
from neurocohort.jobs.analyses.localize.figures import map_figures
from neurocohort.jobs.analyses.localize.methods import voxelwise_methods
from neurocohort.jobs.analyses.outputs import Outputs, export_features
from neurocohort.jobs.report.effects import kind_of_tests, statistic_of, words_for
from neurocohort.jobs.report.parts import Part, plain
from neurocohort.jobs.report.wording import adjustment, counted, too_few, who
from neurocohort.pipeline.analyses.parts.clusters import clusters_of
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.storage.writers.exports import Exports

_NULLS = {"each p": "the groups have the same mean at that voxel, whatever their variances"}
_CORRECTED = "p_fdr", "p_fwe", "p_tfce"
_MAPS = (
    *("t", "f", "cohens_d", "slope", "partial_r", "eta_squared", "tfce", "p", *_CORRECTED),
    *(f"pair_{key}" for key in ("t", "difference", "p", *_CORRECTED)),
)


def export(name: str, result: xr.Dataset, exports: Exports) -> None:
    export_clusters(name, result, exports)
    export_features(name, result, [each for each in _MAPS if each in result], exports)
    if "pair" in result.dims:
        exports.table(f"{name}_pairs", _pair_counts(result))


def _pair_counts(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Give each pair's volume in the 4-D maps, and its voxels that pass each correction."""
    counts = {f"voxels_{key}": (result[f"pair_{key}"].values < ALPHA).sum(axis=(1, 2, 3, 4)) for key in _CORRECTED}
    return {"pair": result["pair"].values, "volume": np.arange(result.sizes["pair"]), **counts}


def _pairs(result: xr.Dataset) -> list[str]:
    if "pair" not in result.dims:
        return []
    found, is_permuted = _pair_counts(result), result.attrs["settings"]["permutations"]
    counts = zip(found["pair"], found["voxels_p_tfce" if is_permuted else "voxels_p_fdr"], strict=True)
    text = "; ".join(f"{name} in {counted(count, 'voxel')}" for name, count in counts)
    return [f"In pairs, by {'TFCE' if is_permuted else 'the false discovery rate'} over all of them: {text}."]


def tests(result: xr.Dataset) -> dict[str, float]:
    return {"least family-wise p by TFCE": float(result["p_tfce"].values.min())}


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
        *_pairs(result),
        f"{_uncorrected(result).capitalize()}, which noise can reach: {found}.",
        *atlas_warning(result),
        f"{who(result)}{visits}; {kind_of_tests(result)}; {adjustment(result)}.",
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
    return f"By TFCE ({evidence}), {words_for(result).claim} in {in_words(result, 'tfce')}."


def _uncorrected(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    return f"uncorrected p < {settings['p_below']:g} in clusters of {counted(settings['min_size'], 'voxel')} or more"


def findings(result: xr.Dataset) -> dict[str, xr.DataArray]:
    titles = {"tfce": f"TFCE, p < {ALPHA:g}"} if result.attrs["settings"]["permutations"] else {}
    titles["uncorrected"] = f"uncorrected p < {result.attrs['settings']['p_below']:g}"
    return {title: selected(result, selection) * result[statistic_of(result)] for selection, title in titles.items()}


def section(result: xr.Dataset) -> list[Part]:
    key = statistic_of(result)
    columns = {"Peak t" if key == "t" else "Peak √F": "peak_value"}
    columns |= {"Least TFCE p": "p_tfce"} if "cluster_p_tfce" in result else {}
    title = f"{key.replace('f', 'F')}, {words_for(result).contrast}"
    return [
        *map_figures(result, {"all voxels": result[key]} | findings(result), title, shared=True),
        *_pair_figures(result),
        *cluster_table(result, "tfce", f"Family-wise p < {ALPHA:g} by TFCE.", columns),
        *cluster_table(result, "fwe", f"Family-wise p < {ALPHA:g} for single voxels.", columns),
        *cluster_table(result, "uncorrected", f"{_uncorrected(result).capitalize()}.", columns),
    ]


def _pair_figures(result: xr.Dataset) -> list[Part]:
    if "pair" not in result.dims:
        return []
    key, name = ("p_tfce", "TFCE") if result.attrs["settings"]["permutations"] else ("p_fdr", "FDR")
    passing = result["pair_t"] * (result[f"pair_{key}"] < ALPHA)
    maps = {plain(pair, 50): passing.isel(pair=n, drop=True) for n, pair in enumerate(result["pair"].values.tolist())}
    return map_figures(result, maps, f"t of each pair, where its {name} p is below {ALPHA:g}", shared=True)


OUTPUTS = Outputs(export, summary, voxelwise_methods, section, _NULLS, findings, tests=tests)
