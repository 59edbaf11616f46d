"""Running a classification: the splits, the test and the controls as one graph, then the final model."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import xarray as xr

from neurocohort.jobs.analyses.accuracy_test import accuracies_tested, of_test, permutation_test
from neurocohort.jobs.analyses.batches import Batches, compute_batches
from neurocohort.jobs.analyses.classify import result as variables
from neurocohort.jobs.analyses.classify.exports import export
from neurocohort.jobs.analyses.classify.saved_model import save_model
from neurocohort.jobs.analyses.classify.section import section
from neurocohort.jobs.analyses.classify.settings import ByTTest, Classify
from neurocohort.jobs.analyses.classify.summary import methods, summary
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.controls import confounds_alone, predict_site, site_accuracy, unadjusted
from neurocohort.pipeline.learn.discriminant import Leading, Ridge, Shrinkage, TTest
from neurocohort.pipeline.learn.eigen import LARGE_COHORT
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.resample import cross_validate, validation

__all__ = ["export", "methods", "run", "section", "summary"]

_SPLITS, _TEST, _CHOICES = "splits", "permutations", "choices"
_CONFOUNDS = "confounds"
_BESIDE_SPLITS = ("permutations", "control_measures")
_BESIDE_WHOLE_COHORT = ("splits", *_BESIDE_SPLITS)


def procedure_of(settings: Classify, design: Design) -> Procedure:
    components = settings.components
    rule: Any = {"shrinkage": Shrinkage(), "ridge": Ridge()}.get(settings.classifier, components)
    if isinstance(components, int | ByTTest):
        rule = Leading(components) if isinstance(components, int) else TTest(components.t_test)
    return Procedure(
        rule,
        pooled=settings.standardize == "pooled",
        combat=settings.harmonize == "combat",
        centre_new_sites=design.by_site,
        seed=design.seed,
        zscore=settings.standardize == "zscore",
        out_of_fold=design.out_of_fold,
    )


def run(settings: Classify, job: Job) -> xr.Dataset:
    design = Design.of(settings, job.study, job.participants)
    subjects, procedure, splits = design.subjects, procedure_of(settings, design), design.splits()
    features = job.features(job.measures)

    stages = {
        _SPLITS: Batches(cross_validate(features, subjects, procedure, splits.held_out), _BESIDE_SPLITS),
        _CHOICES: Batches(final_choices(features, subjects, procedure), _BESIDE_WHOLE_COHORT),
        _TEST: Batches(permutation_test(features, procedure, design), ["control_measures"]),
    }
    controls = {}
    if design.confounds:
        confounds = design.encode(list(design.confounds))
        controls[_CONFOUNDS] = Batches(confounds_alone(confounds, subjects, procedure, splits.held_out), _BESIDE_SPLITS)
    for name, other in zip(settings.control_measures, job.features(settings.control_measures), strict=True):
        controls[name] = Batches(cross_validate([other], subjects, procedure, splits.held_out), ["permutations"])
    stages |= {f"control {name}": batches for name, batches in controls.items()}
    if len(design.sites) > 1:
        before = predict_site(features, unadjusted(subjects), replace(procedure, combat=False))
        stages["site before"] = Batches(before, _BESIDE_WHOLE_COHORT)
        stages["site after"] = Batches(predict_site(features, subjects, procedure), _BESIDE_WHOLE_COHORT)

    label = f"{len(splits.repeat):,} splits, {settings.permutations:,} permutations"
    # A small cohort's final model needs dask-ml, which takes seconds to import: do that while the workers are busy.
    meanwhile = tuple if len(design.ids) > LARGE_COHORT else lambda: import_module("dask_ml.decomposition")
    done = compute_batches(job, label, stages, meanwhile=meanwhile)

    scores = validation(done[_SPLITS])
    for measure, used in zip(job.measures, scores.components.max(axis=0), strict=True):
        if not used:
            raise DataError(f"has nothing to classify by: `{measure}` does not vary once it is adjusted.")
    test = of_test(accuracies_tested(done[_TEST], design))
    with job.workers.stage(f"{job.name}: final model"):
        model = fit_final(features, subjects, procedure, validation(done[_CHOICES]))
        calibration = calibrate(scores.score / scores.scale[:, None], design.patient, design.person)
        save_model(job, design, model, calibration, p_value=test["p_value"] if settings.permutations else None)

    result = job.new_result().assign_attrs(design.attrs())
    result = result.merge(variables.of_splits(design, splits, scores), combine_attrs="override")
    result = result.assign(variables.of_model(job, model) | test)
    if controls:
        by_control = {name: validation(done[f"control {name}"]).score for name in controls}
        result = result.assign(variables.of_controls(by_control, design))
    if len(design.sites) > 1:
        guesses = [site_accuracy(done[f"site {stage}"], design.site) for stage in ("before", "after")]
        result = result.assign(variables.of_sites(design, scores.score, guesses))
    return result
