"""The ``classify`` analysis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.backend import Batches, FinalFit
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import Classify
from neurocohort.pipeline.analyses.parts.accuracy_test import TEST_VARIABLES
from neurocohort.pipeline.analyses.parts.cross_validation import (
    SPLIT_VARIABLES,
    Performance,
    mean_metrics,
    of_others,
    of_sites,
    of_splits,
)
from neurocohort.pipeline.analyses.parts.held_out import error_rate_variables, of_error_rate
from neurocohort.pipeline.analyses.parts.measures_alone import MEASURE_VARIABLES, of_measures
from neurocohort.pipeline.analyses.parts.predictive import (
    BESIDE_WHOLE_COHORT,
    MODEL_VARIABLES,
    Scorer,
    fit_on,
    imputation_attrs,
    of_model,
    procedure_of,
    validate_model,
)
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.controls import predict_site, site_accuracy, unadjusted
from neurocohort.pipeline.learn.metrics import METRICS
from neurocohort.pipeline.learn.model import FinalModel
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import Validation
from neurocohort.pipeline.learn.splits import Splits

FISHER_BRAIN_CUT = 0.3

VARIABLES = {
    **SPLIT_VARIABLES,
    **error_rate_variables("error_rate"),
    "site_metric": ("site, metric", "Over the held-out scores of one site's subjects"),
    "site_patients": ("site", "Number of patients' scans"),
    "site_controls": ("site", "Number of controls' scans"),
    "site_accuracy": ("stage", "Balanced accuracy of predicting the site, `before` and `after` adjustment"),
    "forward_error": ("measure, component", "Held-out balanced error with this many leading components"),
    "backward_error": ("measure, component", "Held-out balanced error with this many trailing components"),
    "forward_error_sd": ("measure, component", "Its standard deviation over the repeats"),
    "backward_error_sd": ("measure, component", "Its standard deviation over the repeats"),
    "p_value": ("", "Permutation p of the balanced accuracy; NaN with `permutations: 0`"),
    **TEST_VARIABLES,
    "penalty": ("split, measure", "Of ridge on labels 0 and 1, as scikit-learn's `alpha`"),
    **MODEL_VARIABLES,
    "fisher_brain": (
        "features",
        "The weights that reach 30% of their measure's peak, or 0; positive is like a patient",
    ),
    "apparent_score": ("subject", "That model's score of its own training subjects, which is optimistically biased"),
    "final_score_scale": ("", "Divide it by this to compare it with `score` over `score_scale`"),
    "control_metric_sd": ("control, metric", "The same as `metric_sd`, for each control"),
    "control_interval": ("control, metric, bound", "The same as `interval`"),
    "control_binomial_interval": ("control, metric, bound", "The same as `binomial_interval`"),
    **MEASURE_VARIABLES,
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
    splits, scores, test, controls, model, guesses = validate_model(
        sample, options, lambda features, _: _site_predictions(design, features, procedure_of(options, design))
    )

    def calibrated(of: Design, fitted: FinalModel, held_out: Validation) -> FinalFit:
        return FinalFit(of, fitted, calibrate(held_out.score / held_out.scale[:, None], of.patient, of.person))

    def refit(scans: np.ndarray, rest: Design) -> FinalFit:
        return calibrated(rest, *fit_on(sample, options, scans, rest))

    p_value = test["p_value"] if options.permutations else None
    sample.backend.keep_model(calibrated(design, model, scores), p_value, refit)

    weights = [part.weight for part in model.measures]
    strong = [np.where(np.abs(w) >= FISHER_BRAIN_CUT * np.abs(w).max(), w, 0) for w in weights]
    scorer = Scorer(METRICS, partial(mean_metrics, design=design), design.patient, len(np.unique(design.unit)))
    result = sample.new_result().assign_attrs(design.attrs(), **imputation_attrs(sample, design.adjust))
    result = result.merge(of_splits(design, splits, scores), combine_attrs="override").assign(
        of_model(sample, model) | test | scorer.of_controls(scores.score, controls)
    )
    result = result.assign(
        _error_rate(result, splits)
        | of_measures(sample.measures, scores, model, scorer)
        | of_others("control", [Performance.of(each, design, splits) for each in controls.values()])
    )
    if guesses:
        accuracies = [site_accuracy(batches, design.site) for batches in guesses.values()]
        result = result.assign(of_sites(design, scores.score, accuracies))
    return result.assign(
        fisher_brain=sample.spread_out(np.concatenate(strong)),
        apparent_score=("subject", model.apparent_score),
        final_score_scale=model.scale,
    )


def _error_rate(result: xr.Dataset, splits: Splits) -> dict[str, Any]:
    accuracy = result[["metric_mean", "interval", "binomial_interval"]].sel(metric="accuracy")
    intervals = [1 - accuracy[key].values[::-1] for key in ("interval", "binomial_interval")]
    return of_error_rate(
        "error_rate", 1 - result["accuracy"].values, splits, 1 - accuracy["metric_mean"].item(), intervals
    )


def _site_predictions(design: Design, features: Sequence[Features], procedure: Procedure) -> dict[str, Batches]:
    if len(design.sites) < 2:
        return {}
    before = predict_site(features, unadjusted(design.subjects), replace(procedure, combat=False))
    after = predict_site(features, design.subjects, procedure)
    return {"site before": Batches(before, BESIDE_WHOLE_COHORT), "site after": Batches(after, BESIDE_WHOLE_COHORT)}
