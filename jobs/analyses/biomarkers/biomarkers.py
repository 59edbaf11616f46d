"""Running a ``biomarkers`` analysis: the densities, then the splits and the test as one graph, then the model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.jobs.analyses.accuracy_test import of_test
from neurocohort.jobs.analyses.batches import Batches, compute_batches
from neurocohort.jobs.analyses.biomarkers.densities import Densities, Recipe, find_densities, find_spans, open_stored
from neurocohort.jobs.analyses.biomarkers.exports import export
from neurocohort.jobs.analyses.biomarkers.saved_model import save_model
from neurocohort.jobs.analyses.biomarkers.section import section
from neurocohort.jobs.analyses.biomarkers.settings import Biomarkers
from neurocohort.jobs.analyses.biomarkers.summary import methods, summary
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.study import FIX_OR_EXCLUDE
from neurocohort.pipeline.density.densities import SPANS
from neurocohort.pipeline.density.model import fit_final
from neurocohort.pipeline.density.procedure import Classifiers, Cohort
from neurocohort.pipeline.density.resampling import (
    Tallies,
    balanced_accuracies,
    count_hits,
    cross_validate,
    joint_scores,
)
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.multivariate import any_mean_differs, any_spread_differs
from neurocohort.pipeline.inference.p_values import permutation_p
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.metrics import error_interval
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import keep_only
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.versions import library_versions

__all__ = ["export", "methods", "run", "section", "summary"]

# Each of these is run under every permutation, and chooses its kernel widths anew.
TEST_SPLITS = 20
_CALIBRATING_SPLITS = 200
_UNEQUAL_SPREAD = 0.2


def run(settings: Biomarkers, job: Job) -> xr.Dataset:
    design, shares = Design.of(settings, job.study, job.participants), settings.splits.train
    recipe, densities = _densities(settings, job, design.ids.tolist())
    classifiers = Classifiers(settings.classifiers, settings.neighbors)
    cohort = Cohort(densities.shares, design.subjects, classifiers, design.seed, design.out_of_fold)
    designs = {share: replace(design, requirements=settings.requirements_at(share)) for share in shares}
    usual, held_out = settings.splits.usual, {share: each.splits().held_out for share, each in designs.items()}
    stages: dict[str, Any] = {
        f"splits {share}": Batches(cross_validate(cohort, held_out[share]), ["permutations"]) for share in shares
    }
    stages["scores"] = Batches(joint_scores(cohort, held_out[usual][:_CALIBRATING_SPLITS]), ["permutations"])
    stages["final"] = delayed(fit_final)(delayed(cohort, traverse=False))
    if settings.permutations:
        stages["permutations"] = Batches(permutation_test(cohort, designs[usual]))
        model = delayed(LinearModel(design.subjects, design.seed), traverse=False)
        stages["means"] = delayed(compare_densities)(model, cohort.shares, settings.permutations)
    label = f"{len(shares) * settings.splits.count:,} splits, {settings.permutations:,} permutations"
    done = compute_batches(job, label, stages)

    result = job.labelled().assign_coords(classifier=settings.classifiers, train=shares)
    result = result.assign(_of_densities(recipe, densities) | {"mmd_p_value": ("measure", done["final"].p_values)})
    result = result.assign(_of_splits([Tallies.of(done[f"splits {share}"]) for share in shares], design))
    result["p_value"], p_value = np.nan, None
    if settings.permutations:
        accuracies = balanced_accuracies(done["permutations"], 1 + settings.permutations)
        result = result.assign(of_tests(accuracies, *done["means"]))
        p_value = float(result["p_value"])
    calibration = calibrate(np.concatenate(done["scores"]), design.patient, design.person)
    save_model(job, design, recipe, done["final"], calibration, p_value=p_value)
    return result.assign_attrs(
        design.attrs(),
        tested_train=usual,
        tracking=recipe.options and recipe.options._asdict(),
    )


def permutation_test(cohort: Cohort, design: Design) -> list[Any]:
    """Run the procedure on the true groups, then on each permutation, with splits that are drawn without either."""
    labels = design.exchangeability.labellings(design.requirements.permutations, design.seed)
    return count_hits(cohort, design.test_splits().held_out[:TEST_SPLITS], labels)


def _fibre_folder(settings: Biomarkers, study: Study) -> str:
    return key_of(settings.options(study), library_versions()["neurocohort"])


def _densities(settings: Biomarkers, job: Job, ids: list[str]) -> tuple[Recipe, Densities]:
    study, out, fibres = job.study, job.study.out, settings.along_fibres(job.study)
    subjects = {name: partial(open_stored, out.subject(name)) for name in ids}
    folder, kept = out.work / "fibres", None
    keep_only(folder, [_fibre_folder(each, study) for each in study.analyses.values() if isinstance(each, Biomarkers)])
    if fibres:
        kept = {name: folder / _fibre_folder(settings, study) / f"{job.subjects.scan_keys[name]}.npz" for name in ids}
    unknown = [name for name in job.measures if name not in fibres and study.measures[name].kind != "dwi"]
    try:
        spans = SPANS | find_spans(job.workers, job.name, subjects, unknown)
        max_b = study.scan.max_b if study.scan else None
        recipe = Recipe(
            {name: spans[name] for name in job.measures}, settings.bins, fibres, settings.options(study), max_b
        )
        return recipe, find_densities(job.workers, job.name, subjects, recipe, kept)
    except InputError as error:
        for problem in error.problems:
            job.workers.journal.fail(problem)
        raise InputError(*error.problems, FIX_OR_EXCLUDE) from None


def _of_densities(recipe: Recipe, densities: Densities) -> dict[str, Any]:
    centres = np.array([span.centres(recipe.bins) for span in recipe.spans.values()])
    variables = {
        "density": (("subject", "measure", "bin"), densities.shares / (centres[:, 1:2] - centres[:, :1])),
        "bin_value": (("measure", "bin"), centres),
    }
    if densities.tallies is not None:
        names = ("fibers", "fiber_points", "broken_fibers")
        variables |= {name: (("subject",), values) for name, values in zip(names, densities.tallies.T, strict=True)}
    return variables


def _of_splits(tallies: list[Tallies], design: Design) -> dict[str, Any]:
    by_share = ("classifier", "train")
    sensitivity, specificity = (
        np.array([t.rate(side) for t in tallies]).T for side in (design.patient, ~design.patient)
    )
    balanced = (sensitivity + specificity) / 2
    intervals = [
        1 - error_interval(1 - rate, design.unit[each.held_out > 0], design.patient[each.held_out > 0])[::-1]
        for rates in balanced
        for rate, each in zip(rates, tallies, strict=True)
    ]
    matched = np.array([each.among_matched(design.subjects) for each in tallies]).T
    return ({"matched_accuracy": (by_share, matched)} if len(design.sites) > 1 or design.adjust else {}) | {
        "sensitivity": (by_share, sensitivity),
        "specificity": (by_share, specificity),
        "balanced_accuracy": (by_share, balanced),
        "interval": ((*by_share, "bound"), np.reshape(intervals, (*balanced.shape, 2))),
        "selected": (("train", "measure"), np.array([each.selected for each in tallies])),
        "none_selected": ("train", np.array([each.none_selected for each in tallies])),
        "times_held_out": (("train", "subject"), np.array([each.held_out for each in tallies])),
        "times_correct": ((*by_share, "subject"), np.stack([each.correct for each in tallies], axis=1)),
    }


def compare_densities(model: LinearModel, shares: np.ndarray, draws: int) -> tuple[float, float]:
    return any_mean_differs(model, shares, draws), any_spread_differs(model, shares)


def of_tests(accuracies: np.ndarray, mean_p: float, spread_p: float) -> dict[str, Any]:
    """The accuracy that is tested is the classifiers' mean, so that nobody has to pick the best of three.

    Kernels also tell groups apart that only differ in how much they vary. Where there is a sign of that, the mean
    densities have to differ too.
    """
    found = of_test(accuracies.mean(axis=1))
    return found | {
        "p_value": max(found["p_value"], mean_p) if spread_p < _UNEQUAL_SPREAD else found["p_value"],
        "spread_p_value": spread_p,
        "accuracy_p_value": found["p_value"],
        "mean_p_value": mean_p,
        "classifier_p_value": ("classifier", [permutation_p(each[0], each[1:]) for each in accuracies.T]),
    }
