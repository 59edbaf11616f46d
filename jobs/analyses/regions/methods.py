"""The Methods of ``regions``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.regions.columns import as_rows
from neurocohort.jobs.report.effects import words_for
from neurocohort.jobs.report.model_methods import linear_model, measures_of, paragraph, participants
from neurocohort.jobs.report.wording import counted
from neurocohort.pipeline.analyses.regions import tested_values


def methods(result: xr.Dataset) -> str:
    settings, sentences = result.attrs["settings"], [participants(result)]
    if "feature" in result.dims:
        where = f"each of {counted(as_rows(result)['tested'].sum(), 'feature')} of {measures_of(result)}"
    else:
        regions = f" and in each of {counted(count, 'atlas region')}" if (count := result.sizes["region"] - 1) else ""
        skips_zeros = result.attrs.get("missing_zeros", settings["zeros"] == "missing")
        voxels = "non-zero voxels" if skips_zeros else "voxels"
        sentences.append(f"We averaged {measures_of(result)} over each scan's {voxels} in the whole mask{regions}.")
        if result.attrs.get("incomplete_means"):
            sentences.append(
                "Voxels that most of a group lacked were left out, and a scan's other gaps were allowed for by an "
                "additive model of scan and voxel."
            )
        where = "each mean"
    what = f"effect of {words_for(result).subject} on" if "effect_value" in result else "group difference in"
    sentences += [f"The {what} {where} was tested in a general linear model.", linear_model(result)]
    if np.isnan(tested_values(result)).any():
        sentences.append("Each test included the participants who had a value.")
    if "effect_value" not in result:
        sentences.append(
            "Cohen's d was the adjusted difference divided by the residual SD, with a 95% confidence interval from the "
            "noncentral t distribution."
        )
    sentences.append(
        "The false discovery rate was controlled over all tests (Benjamini and Hochberg 1995)"
        + (", and the family-wise error rate by the maximum statistic." if settings["permutations"] else ".")
    )
    if "site" in result.dims and (result["meta_sites"] > 1).any():
        sentences.append(
            "The model was also fitted at each site, and the effect sizes pooled in a random-effects meta-analysis "
            "(Paule and Mandel 1982), with confidence intervals from the t distribution (Knapp and Hartung 2003) and a "
            "leave-one-site-out sensitivity analysis."
        )
    return paragraph(*sentences)
