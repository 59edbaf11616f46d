"""The ``classify`` analysis: the splits, the test and the controls as one graph, then the final model."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import xarray as xr

from neurocohort.pipeline.analyses.core.backend import Batches
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.classify import ByTTest, Classify
from neurocohort.pipeline.analyses.parts import cross_validation as variables
from neurocohort.pipeline.analyses.parts.accuracy_test import (
    TEST_VARIABLES,
    accuracies_tested,
    of_test,
    permutation_test,
)
from neurocohort.pipeline.analyses.parts.cross_validation import SPLIT_VARIABLES
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.controls import confounds_alone, predict_site, site_accuracy, unadjusted
from neurocohort.pipeline.learn.discriminant import Leading, Ridge, Shrinkage, TTest
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.learn.ways import is_large

_SPLITS, _TEST, _CHOICES = "splits", "permutations", "choices"
_CONFOUNDS = "confounds"
_BESIDE_SPLITS = ("permutations", "control_measures")
_BESIDE_WHOLE_COHORT = ("splits", *_BESIDE_SPLITS)


def procedure_of(options: Classify, design: Design) -> Procedure:
    components = options.components
    rule: Any = {"shrinkage": Shrinkage(), "ridge": Ridge()}.get(options.classifier, components)
    if isinstance(components, int | ByTTest):
        rule = Leading(components) if isinstance(components, int) else TTest(components.t_test)
    return Procedure(
        rule,
        pooled=options.standardize == "pooled",
        combat=options.harmonize == "combat",
        centre_new_sites=design.by_site,
        seed=design.seed,
        zscore=options.standardize == "zscore",
        out_of_fold=design.out_of_fold,
    )


VARIABLES = {
    **SPLIT_VARIABLES,
    "measure_metric": ("measure, metric", "Mean over the splits for each measure alone"),
    "control_metric": ("control, metric", "The same for the `confounds` alone, and each control measure"),
    "site_metric": ("site, metric", "Over the held-out scores of one site's subjects"),
    "site_patients": ("site", "Number of patients' scans"),
    "site_controls": ("site", "Number of controls' scans"),
    "site_accuracy": ("stage", "Balanced accuracy of guessing the site, `before` and `after` adjustment"),
    "forward_error": ("measure, component", "Held-out error with this many leading components"),
    "backward_error": ("measure, component", "Held-out error with this many trailing components"),
    "forward_error_sd": ("measure, component", "Its standard deviation over the repeats"),
    "backward_error_sd": ("measure, component", "Its standard deviation over the repeats"),
    "p_value": ("", "Permutation p of the balanced accuracy; NaN with `permutations: 0`"),
    **TEST_VARIABLES,
    "penalty": ("split, measure", "Of ridge on labels 0 and 1, as scikit-learn's `alpha`"),
    "final_components": ("measure", "Number of components in the model of all subjects"),
    "weight": ("features", "That model's weights; 0 outside the mask"),
    "pattern": ("features", "Covariance of each feature with that model's score"),
    "fisher_brain": ("features", "The weights that reach 30% of their measure's peak; 0 elsewhere"),
    "apparent_score": ("subject", "That model's score of its own training subjects"),
}


@analysis(Classify, VARIABLES)
def classify(sample: Sample, options: Classify) -> xr.Dataset:
    """Tell patients from controls by cross-validation, with a permutation test and the final model's maps.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> result = classify(example_cohort(), components=3, splits={"folds": 4, "repeats": 2}, permutations=39)
    >>> float(result.auc.mean()), float(result.p_value)
    (1.0, 0.025)
    """
    design = sample.design
    subjects, procedure, splits = design.subjects, procedure_of(options, design), design.splits()
    features = sample.features()

    stages = {
        _SPLITS: Batches(cross_validate(features, subjects, procedure, splits.held_out), _BESIDE_SPLITS),
        _CHOICES: Batches(final_choices(features, subjects, procedure), _BESIDE_WHOLE_COHORT),
        _TEST: Batches(permutation_test(features, procedure, design), ["control_measures"]),
    }
    controls = {}
    if design.confounds:
        confounds = design.encode(list(design.confounds))
        controls[_CONFOUNDS] = Batches(confounds_alone(confounds, subjects, procedure, splits.held_out), _BESIDE_SPLITS)
    # The workers hold a table only for as long as it is referred to here.
    others = sample.features(options.control_measures)
    for name, other in zip(options.control_measures, others, strict=True):
        controls[name] = Batches(cross_validate([other], subjects, procedure, splits.held_out), ["permutations"])
    stages |= {f"control {name}": batches for name, batches in controls.items()}
    if len(design.sites) > 1:
        before = predict_site(features, unadjusted(subjects), replace(procedure, combat=False))
        stages["site before"] = Batches(before, _BESIDE_WHOLE_COHORT)
        stages["site after"] = Batches(predict_site(features, subjects, procedure), _BESIDE_WHOLE_COHORT)

    label = f"{len(splits.repeat):,} splits, {options.permutations:,} permutations"
    # A small cohort's final model needs dask-ml, which takes seconds to import: do that while the workers are busy.
    meanwhile = tuple if is_large(len(design.ids)) else lambda: import_module("dask_ml.decomposition")
    done = sample.backend.batches(label, stages, meanwhile)

    scores = validation(done[_SPLITS])
    for measure, used in zip(sample.measures, scores.components.max(axis=0), strict=True):
        if not used:
            raise DataError(f"has nothing to classify by: `{measure}` does not vary once it is adjusted.")
    test = of_test(accuracies_tested(done[_TEST], design))
    with sample.backend.stage("final model"):
        model = fit_final(features, subjects, procedure, validation(done[_CHOICES]))
        calibration = calibrate(scores.score / scores.scale[:, None], design.patient, design.person)
        sample.backend.keep_model(design, model, calibration, test["p_value"] if options.permutations else None)

    result = sample.new_result().assign_attrs(design.attrs())
    result = result.merge(variables.of_splits(design, splits, scores), combine_attrs="override")
    result = result.assign(variables.of_model(sample, model) | test)
    if controls:
        by_control = {name: validation(done[f"control {name}"]).score for name in controls}
        result = result.assign(variables.of_controls(by_control, design))
    if len(design.sites) > 1:
        guesses = [site_accuracy(done[f"site {stage}"], design.site) for stage in ("before", "after")]
        result = result.assign(variables.of_sites(design, scores.score, guesses))
    return result
