"""The ``regions`` analysis: an effect size and a test for each region of an atlas, or each feature of a table."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtri

from neurocohort.pipeline.analyses.core.backend import Batches
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.analyses.parts.atlas_means import atlas_means
from neurocohort.pipeline.analyses.parts.effects import (
    EFFECT_VARIABLES,
    REGION_EFFECT_VARIABLES,
    by_side,
    of_effect,
    of_pairs,
)
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.column_fits import FEWEST_IN_A_GROUP
from neurocohort.pipeline.inference.effect_sizes import Effects, can_compare, effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import fdr_p
from neurocohort.pipeline.inference.permutation import largest_of, p_values
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.column_tests import column_tasks
from neurocohort.pipeline.localize.site_effects import BySite, Site, site_effects

VARIABLES = {
    "region_mean": ("subject, regions", "Mean over the voxels that the scan has, or the table's value; NaN if none"),
    "region_voxels": ("subject, measure, region", "The number of those voxels"),
    "comparable_mean": ("subject, measure, region", "The mean that is tested: it allows for the voxels a scan lacks"),
    "region_size": ("region", "Voxels in the mask. Region 0 is the whole mask"),
    "region_name": ("region", "Its name in the atlas"),
    "atlas": ("x, y, z", "The atlas's label at each voxel"),
    "patients": ("regions", "Persons who have a value"),
    "patient_mean": ("regions", "Their mean, not adjusted"),
    "patient_sd": ("regions", "Their SD"),
    "controls": ("regions", "The same of the controls"),
    "control_mean": ("regions", "Their mean"),
    "control_sd": ("regions", "Their SD"),
    "adjusted_difference": ("regions", "Patients minus controls, in the measure's unit"),
    "cohens_d": ("regions", "That over the residual SD; 0 if nothing varies, NaN if it cannot be estimated"),
    "cohens_d_interval": ("regions, bound", "Its 95% confidence interval"),
    "t": ("regions", "Robust t of the difference, or of the slope"),
    "degrees_of_freedom": ("regions", "Of the interval; Satterthwaite's if t is robust, when `p` comes from the draws"),
    "p": ("regions", "Two-sided p, uncorrected; each p is 1 where there is no test"),
    "p_fdr": ("regions", "That p, adjusted for the false discovery rate over all regions and measures"),
    "p_fwe": ("regions", "Family-wise p over the same; NaN with `permutations: 0`"),
    "null_z": ("permutation", "Null distribution of the largest absolute t, as its equivalent z"),
    **EFFECT_VARIABLES,
    **REGION_EFFECT_VARIABLES,
    "site_patients": ("site, regions", "Persons who have a value, each at the site with most of their scans"),
    "site_controls": ("site, regions", "The same of the controls"),
    "site_robust_errors": ("site, regions", "Whether its design is unbalanced, and its errors therefore robust"),
    "site_cohens_d": ("site, regions", "Cohen's d from the site's own model; NaN if it has too few, or nothing varies"),
    "site_standard_error": ("site, regions", "Its standard error"),
    "site_cohens_d_interval": ("site, regions, bound", "Its 95% confidence interval"),
    "meta_sites": ("regions", "Sites that have a d. With fewer than two, the meta-analysis is NaN"),
    "meta_cohens_d": ("regions", "Random-effects mean of the sites' d"),
    "meta_cohens_d_interval": ("regions, bound", "Its 95% confidence interval"),
    "meta_p": ("regions", "Its two-sided p, uncorrected"),
    "meta_p_fdr": ("regions", "That p, adjusted for the false discovery rate"),
    "tau_squared": ("regions", "Variance of the sites' true d"),
    "i_squared": ("regions", "Proportion of the variance between the sites' d that is more than chance"),
    "left_out_cohens_d": ("site, regions", "The meta-analysis without this site"),
    "left_out_cohens_d_interval": ("site, regions, bound", "Its 95% confidence interval"),
}


@analysis(Regions, VARIABLES)
def regions(sample: Sample, options: Regions) -> xr.Dataset:
    """Give Cohen's d and a test for each region's mean, or each feature of a table; with sites, a meta-analysis too.

    With an ``effect``, that is tested in place of the groups, and without a meta-analysis.

    The regions are the labels of the Dataset's ``atlas``, along (x, y, z). Its ``attrs["names"]`` may name them.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> labels = np.full((10, 10, 8), 2)
    >>> labels[2:6, 2:6, 2:6] = 1
    >>> cohort = example_cohort().assign(atlas=(("x", "y", "z"), labels, {"names": {1: "cube", 2: "rest"}}))
    >>> result = regions(cohort, permutations=99).sel(measure="fa")
    >>> result.region_name[result.p_fwe < 0.05].values.tolist()
    ['Whole mask', 'cube']
    """
    design, notes = sample.design, list[str]()
    model = LinearModel(design.subjects, design.seed)
    if sample.of_images:
        result, notes = atlas_means(sample, options.zeros)
        values = result["comparable_mean"].values.reshape(len(design.ids), -1)
        features = [Features(da.from_array(values, chunks=-1), bool(np.isnan(values).any()))]
    else:
        features = sample.features_with_gaps()
        values = np.hstack(dask.compute(*(each.values for each in features)))
        result = sample.new_result().assign(region_mean=(("subject", "feature"), values))
    sites = [] if design.effect else sites_of(design, sample.labels, options)
    pairs = {name: LinearModel(subjects, design.seed) for name, subjects in design.pairs().items()}
    stages: dict[str, Any] = {"sites": site_effects(sites, values)} if sites else {}
    for suffix, tested in {"": model, **{f" {number}": pair for number, pair in enumerate(pairs.values())}}.items():
        stages[f"observed{suffix}"], batches = column_tasks(features, tested, permutations=options.permutations)
        stages[f"permutations{suffix}"] = Batches(batches)
    done = sample.backend.batches(f"{options.permutations:,} permutations", stages)

    effects = effects_of(model, done["observed"])
    dims, shape = result["region_mean"].dims[1:], result["region_mean"].shape[1:]
    names = column_names(result)
    if not (effects.variance > 0).any():
        raise CohortError("nothing can be tested. " + " ".join(_untested(effects, values, names, design.ids)))

    p = p_values(model, done["observed"], done["permutations"])
    if options.permutations:
        null_p = model.p(largest_of(done["permutations"]))
        result["null_z"] = "permutation", -ndtri(np.maximum(null_p, 1e-300) / 2)
    if design.effect:
        result["effect_value"] = "subject", design.effect.values
        columns = of_effect(design, model.contrasts, effects, values) | p
        if "level_mean" in columns:
            result = result.assign_coords(level=design.effect.levels)
    else:
        columns = _by_group(design.subjects, values) | _of_effects(effects) | p
    if pairs:
        result = result.assign_coords(pair=list(pairs))
        observed = [done[f"observed {number}"] for number in range(len(pairs))]
        draws = [done[f"permutations {number}"] for number in range(len(pairs))]
        columns |= of_pairs(list(pairs.values()), observed, draws)
    notes += _untested(effects, values, names, design.ids)
    if sites:
        result = result.assign_coords(site=design.sites)
        columns |= _counts(sites, values)
        columns |= _of_sites(done["sites"])
        notes += _left_out_sites(done["sites"], effects, design.sites, names)
    for name, found in columns.items():
        before, after = (tuple(filter(None, part.split(", "))) for part in VARIABLES[name][0].split("regions"))
        result[name] = (*before, *dims, *after), found.reshape(*found.shape[: len(before)], *shape, *[2] * len(after))
    # A study's summary tells of them, also when the result is an earlier run's.
    for text in () if sample.backend.is_checked else notes:
        sample.backend.warn(text)
    attrs = design.attrs() | model.attrs | {"notes": notes, "missing_zeros": sorted(sample.missing_zeros)}
    return result.assign_coords(bound=["low", "high"]).assign_attrs(attrs)


def tested_values(result: xr.Dataset) -> xr.DataArray:
    """Give what was tested of each subject: the regions' comparable means, or a table's values."""
    return result["comparable_mean" if "comparable_mean" in result else "region_mean"]


def column_names(result: xr.Dataset) -> np.ndarray:
    """Name each feature, or each pair of a measure and a region."""
    if "feature" in result.dims:
        return np.array(list(map(str, result["feature"].values.tolist())))
    names, measures = result["region_name"].values.tolist(), result["measure"].values.tolist()
    return np.array([f"{measure}:{name}" if measures[1:] else name for measure in measures for name in names])


def sites_of(design: Design, labels: Labels, options: Regions) -> list[Site]:
    """Give each site a design of its own. Whoever was at several counts at that with most of their scans."""
    site_of = design.subjects.averaged().site
    sites = []
    for code in range(len(design.sites)) if len(design.sites) > 1 else ():
        rows = np.flatnonzero((design.site == code) & (site_of[design.person] == code))
        if can_compare(design.subjects, rows):
            sites.append(Site(rows, Design.of(options, labels.select(rows), design.seed).subjects))
        else:
            sites.append(Site(rows, design.subjects.select(rows)))
    return sites


def _counts(sites: list[Site], values: np.ndarray) -> dict[str, np.ndarray]:
    counts = np.zeros((2, len(sites), values.shape[1]), dtype=int)
    for number, (rows, subjects) in enumerate(sites):
        if len(rows):
            found = _by_group(subjects, values[rows])
            counts[:, number] = found["patients"], found["controls"]
    return {"site_patients": counts[0], "site_controls": counts[1]}


def _by_group(subjects: Subjects, values: np.ndarray) -> dict[str, np.ndarray]:
    found = by_side(subjects, values, [subjects.patient, ~subjects.patient])
    names = [(f"{group}s", f"{group}_mean", f"{group}_sd") for group in ("patient", "control")]
    return {name: found[row][side] for side, own in enumerate(names) for row, name in enumerate(own)}


def _interval(found: Any) -> np.ndarray:
    return np.stack([found.low, found.high], axis=-1)


def _of_effects(effects: Effects) -> dict[str, np.ndarray]:
    return {
        "adjusted_difference": effects.difference,
        "cohens_d": effects.d,
        "cohens_d_interval": _interval(effects),
        "t": effects.t,
        "degrees_of_freedom": effects.freedom,
    }


def _of_sites(found: BySite) -> dict[str, np.ndarray]:
    own, combined, without = found
    tested = np.isfinite(combined.p)
    return {
        "site_robust_errors": own.is_robust == 1,
        "site_cohens_d": own.d,
        "site_standard_error": np.sqrt(own.variance),
        "site_cohens_d_interval": _interval(own),
        "meta_sites": np.isfinite(own.d).sum(axis=0),
        "meta_cohens_d": combined.effect,
        "meta_cohens_d_interval": _interval(combined),
        "meta_p": np.where(tested, combined.p, 1),
        "meta_p_fdr": fdr_p(combined.p, tested),
        "tau_squared": combined.tau_squared,
        "i_squared": combined.i_squared,
        "left_out_cohens_d": without.effect,
        "left_out_cohens_d_interval": _interval(without),
    }


def _untested(effects: Effects, values: np.ndarray, names: np.ndarray, ids: np.ndarray) -> Iterator[str]:
    if (few := np.isnan(effects.difference)).any():
        yield (
            "Not tested, as too few of a group have a value, or site and covariates alone tell apart the groups of "
            f"those who do: {listed(names[few])}."
        )
    if (apart := np.isnan(effects.d) & ~few).any():
        yield f"Not tested, as nothing varies within the groups, so that d is infinite: {listed(names[apart])}."
    if (constant := effects.variance == 0).any():
        yield f"Not tested, as nothing varies once it is adjusted: {listed(names[constant])}."
    if (missing := np.isnan(values[:, ~few])).any():
        worst = np.argsort(-(counts := missing.sum(axis=1)), kind="stable")[: np.count_nonzero(counts)]
        yield (
            f"Values are missing in {missing.any(axis=0).sum():,} of {len(names):,} tests, each of which takes the "
            f"scans that have one. Missing most: {listed((f'{ids[row]} ({counts[row]:,})' for row in worst), 5)}."
        )


def _left_out_sites(found: BySite, effects: Effects, sites: list[str], names: np.ndarray) -> Iterator[str]:
    lacking = np.isnan(found.own.d)
    if (never := lacking.all(axis=1)).any():
        yield (
            f"No d, and so no part in the meta-analysis, for site {listed(np.array(sites)[never], 20)}: that takes "
            f"{FEWEST_IN_A_GROUP} unrelated patients and {FEWEST_IN_A_GROUP} unrelated controls whose values vary, and "
            "whom the covariates alone do not tell apart."
        )
    if (some := lacking[~never].any(axis=0) & (effects.variance > 0)).any():
        yield f"Too few values, or none that vary, keep some sites out of the meta-analysis of {listed(names[some])}."
