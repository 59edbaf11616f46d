"""The ``asymmetry`` analysis: how left differs from right in each group, and whether the groups differ in that."""

from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from scipy.stats import ttest_1samp, ttest_ind

from neurocohort.jobs.analyses.batches import Batches, compute_batches
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.shape.exports import export_asymmetry as export
from neurocohort.jobs.analyses.shape.mean_shapes import mean_shape_tasks, p_values
from neurocohort.jobs.analyses.shape.population import gather_population
from neurocohort.jobs.analyses.shape.section import asymmetry_section as section
from neurocohort.jobs.analyses.shape.settings import Asymmetry
from neurocohort.jobs.analyses.shape.summary import asymmetry_methods as methods
from neurocohort.jobs.analyses.shape.summary import asymmetry_summary as summary
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import permutation_p
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.localize.batches import even_batches
from neurocohort.pipeline.morphometry import asymmetry as paired
from neurocohort.pipeline.morphometry.model import Shapes, principal_axes

__all__ = ["export", "methods", "run", "section", "summary"]

_MOST_PERMUTATIONS = 250


def run(settings: Asymmetry, job: Job) -> xr.Dataset:
    result, shapes, _, _, person = gather_population(settings, job)
    unit = np.unique(job.participants.unit[job.rows], return_inverse=True)[1]
    groups = {"all": np.ones(len(person), dtype=bool)}
    if job.study.group:
        groups = {name: result["group"].values == name for name in ("patient", "control")}
    differences = job.workers.client.persist(delayed(_differences)(shapes))
    lazy = delayed(principal_axes)(differences.reshape(len(person), -1), settings.variance)
    means = [differences[chosen].mean(axis=(0, 1)) for chosen in groups.values()]
    modes, *means = job.workers.compute(f"{job.name}: modes of left minus right", [lazy, *means])
    # So that a length is the RMS over the vertices, in mm.
    root = np.sqrt(result.sizes["vertex"])
    scores, shrinkage = modes.scores / root, None if settings.shrinkage == "auto" else settings.shrinkage
    batches = even_batches(settings.permutations, _MOST_PERMUTATIONS)

    own = {name: means_by(person[chosen], scores[chosen]) for name, chosen in groups.items()}
    stages: dict[str, Batches | Delayed] = {}
    for name, values in own.items():
        shared, scans = delayed(values), np.unique(person[groups[name]], return_index=True)[1]
        units = delayed(unit[groups[name]][scans])
        stages[name] = Batches(
            [delayed(paired.swapped_strengths)(shared, units, b, shrinkage, job.study.seed) for b in batches]
        )
    if job.study.group:
        design = Design.of(settings, job.study, job.participants)
        model = LinearModel(design.subjects, design.seed)
        contrast = paired.Contrast(model.by_person(scores), model, shrinkage)
        shared = delayed(contrast, traverse=False)
        stages["contrast"] = Batches([delayed(paired.Contrast.null)(shared, numbers) for numbers in batches])
        stages["observed"], null = mean_shape_tasks(differences, model, settings.permutations, result)
        stages["mean shapes"] = Batches(null, ["shrinkage", "variance"])
    done = compute_batches(job, f"{settings.permutations:,} permutations", stages)

    fits = {name: paired.paired_discriminant(values, shrinkage) for name, values in own.items()}
    held_out, apparent = np.empty((2, len(person)))
    for name, chosen in groups.items():
        held_out[chosen] = paired.held_out_asymmetry(scores[chosen], unit[chosen], shrinkage)
        apparent[chosen] = scores[chosen] @ fits[name].direction
    along = {name: own[name] @ fit.direction for name, fit in fits.items()}
    directions = np.array([fit.direction for fit in fits.values()]) @ modes.vectors * root
    result = result.assign(
        cohort=list(groups),
        asymmetry=("subject", held_out),
        apparent_asymmetry=("subject", apparent),
        extent=("cohort", [means_by(person[c], held_out[c]).mean() for c in groups.values()]),
        apparent_extent=("cohort", [fit.extent for fit in fits.values()]),
        cohort_p_value=("cohort", [_p(fit.strength, done[name]) for name, fit in fits.items()]),
        apparent_cohort_p_value=("cohort", [ttest_1samp(values, 0).pvalue for values in along.values()]),
        direction=(("cohort", "vertex", "axis"), directions.reshape(len(groups), -1, 3)),
        mean_asymmetry=(("cohort", "vertex", "axis"), means),
        final_components=len(modes.variance),
    )
    result.attrs["distinct_swaps"] = {name: 2 ** min(len(set(unit[c])) - 1, 30) for name, c in groups.items()}
    if not job.study.group:
        return result.assign(p_value=np.nan, angle=np.nan)
    result = result.assign(_contrast(contrast.observed(), done))
    result["apparent_p_value"] = ttest_ind(*along.values()).pvalue
    return result.assign_attrs(design.attrs() | model.attrs)


def _differences(shapes: Shapes) -> np.ndarray:
    differences = shapes.points[:, :1] - shapes.points[:, 1:]
    if np.abs(differences).max() < 1e-3:
        raise DataError("has nothing to analyse: each left side is the mirror image of its right one.")
    if np.ptp(differences, axis=0).max() < 1e-3:
        raise DataError("has nothing to analyse: all of its subjects are the same.")
    return differences


def _p(observed: float, batches: list[np.ndarray]) -> float:
    return permutation_p(observed - 1e-9 * abs(observed), np.concatenate(batches)) if batches else np.nan


def _contrast(observed: np.ndarray, done: dict[str, Any]) -> dict[str, Any]:
    null = np.concatenate(done["contrast"] or [np.empty((0, 1, 4))])
    extent_p, angle_p = paired.contrast_p_values(observed, null) if len(null) else (np.nan, np.nan)
    mean_p, p_fwe, _ = p_values(done["observed"], done["mean shapes"])
    found = {
        "extent_difference": observed[0],
        "extent_t": observed[1],
        "p_value": extent_p,
        "angle": observed[2],
        "angle_p_value": angle_p,
        "goodall_f": done["observed"].f,
        "goodall_p_value": mean_p,
        "difference": (("vertex", "axis"), np.subtract(*done["observed"].means)[0]),
        "t": ("vertex", done["observed"].t[0]),
        "p_fwe": ("vertex", p_fwe[0]),
    }
    if len(null):
        found |= {"null_extent_t": ("permutation", null[:, 0, 1]), "null_angle": ("permutation", null[:, 0, 3])}
    return found
