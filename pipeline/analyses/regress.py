"""The ``regress`` analysis."""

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
from neurocohort.pipeline.analyses.options.base import GROUP
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.analyses.parts.cross_validation import SPLIT_VARIABLES
from neurocohort.pipeline.analyses.parts.deviations import (
    DEVIATION_VARIABLES,
    deviations_of,
    group_difference,
    has_reference,
    is_too_incomplete,
)
from neurocohort.pipeline.analyses.parts.predictive import (
    BESIDE_SPLITS,
    CONFOUNDS,
    MODEL_VARIABLES,
    Scorer,
    fit_on,
    imputation_attrs,
    of_model,
    procedure_of,
    scores_in,
    validate_model,
)
from neurocohort.pipeline.errors import listed
from neurocohort.pipeline.inference.terms import SITE
from neurocohort.pipeline.learn.controls import confounds_alone
from neurocohort.pipeline.learn.prediction_error import ERRORS, error_intervals, overall_errors, split_errors
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.resample import cross_validate
from neurocohort.pipeline.learn.splits import Splits

_SCANS = "scans"

VARIABLES = {
    "target": ("subject", "What was observed"),
    "reference": ("subject", "Who is trained on, and counts in the metrics: everyone, or those of `train_on`"),
    **{name: SPLIT_VARIABLES[name] for name in ("held_out", "repeat", "components")},
    "prediction": (
        "split, subject",
        "Held-out prediction from the scans, site and covariates, in the target's unit; NaN in training",
    ),
    "penalty": ("split, measure", "Of ridge, as scikit-learn's `alpha`"),
    "measure_weight": ("split, measure", "Of each measure's prediction, if several are stacked"),
    "mae": ("split", "Mean absolute error"),
    "median_error": ("split", "Median absolute error"),
    "r2": ("split", "One minus the squared error over the held-out subjects' variance"),
    "correlation": ("split", "Pearson's, of predicted with observed"),
    "metric_mean": ("metric", "Over all held-out predictions; the correlation is the mean of the splits'"),
    "interval": ("metric, bound", "95% confidence interval for new people from the same sites"),
    "site_metric": ("site, metric", "The same as `metric_mean`, over one site's subjects"),
    "site_subjects": ("site", "Number of those"),
    **MODEL_VARIABLES,
    "combined_metric": ("metric", "Of the scans with all that is adjusted for, the group included"),
    "combined_difference": ("compared", "What the scans add: that metric, less the same without the scans"),
    "combined_difference_interval": ("compared, bound", "Its 95% confidence interval"),
    "p_value": ("", "Permutation p of the correlation; NaN with `permutations: 0`"),
    "test_correlation": ("", "What that test observed on its own splits, with what the confounds leave of the target"),
    "null_correlation": ("permutation", "The same with permuted targets"),
    "apparent_prediction": ("subject", "The final model's, of its own training subjects; NaN for the others"),
    **DEVIATION_VARIABLES,
}


@analysis(Regress, VARIABLES)
def regress(sample: Sample, options: Regress) -> xr.Dataset:
    """Predict a number by cross-validation, with a permutation test, the final model's maps, and perhaps deviations.

    The prediction is that of the scans, site and covariates together. The test is of what the scans add to those, and
    to the group.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> cohort = example_cohort()
    >>> cohort["fa"] -= 0.002 * cohort.age
    >>> result = regress(cohort, target="age", splits={"folds": 4, "repeats": 2}, permutations=39)
    >>> bool(result.correlation.mean() > 0.9), float(result.p_value)
    (True, 0.025)
    """
    design = sample.design
    training = design.training
    assert design.effect and training.effect
    in_own_unit = design.effect.in_own_unit
    target = training.effect.values
    reference = np.ones(len(design.ids), dtype=bool) if design.reference is None else design.reference

    saved = design.for_new_people()
    reported = saved.for_held_out()
    with_group = design.for_held_out()
    splits, scores, test, controls, model, further = validate_model(sample, options, partial(_stages, options, design))
    fitted = {name: scores_in(batches) for name, batches in further.items()}
    fitted[_stage_name(_SCANS, reported)] = scores.score

    def confound_part(of: Design) -> np.ndarray:
        """Give (split, subject): what the confounds add to the scans' prediction, which holds the training mean."""
        return np.asarray(fitted[_stage_name(CONFOUNDS, of)] + scores.stacking_offset[:, None])

    def counted(predicted: np.ndarray) -> np.ndarray:
        return in_own_unit(predicted[:, reference].astype(float))

    result = sample.new_result().assign_attrs(
        design.attrs(),
        **imputation_attrs(sample, reported.adjust),
        confounds=list(saved.confounds),
        predictors=reported.adjust,
        added_to=with_group.adjust,
    )
    norm = None
    if design.reference is not None:
        is_incomplete = is_too_incomplete(design, sample.imputed_proportion())
        if is_incomplete.any():
            sample.backend.warn(
                f"no deviation for {listed(design.ids[is_incomplete])}: far more of their features are imputed than "
                "is usual in the reference, which draws a prediction towards the mean."
            )
        from_scans = np.where(is_incomplete, np.nan, fitted[_stage_name(_SCANS, saved)])
        norm, deviation = deviations_of(saved, from_scans)
        result = result.assign(group_difference(sample, options, deviation))
        result["deviation"] = "subject", np.where(has_reference(saved), deviation, np.nan)

    def refit(kept: np.ndarray, rest: Design) -> FinalFit:
        scans = reference.copy()
        scans[reference] = kept
        rest_model, held_out = fit_on(sample, options, scans, rest)
        everyone_is_reference = replace(rest, reference=np.ones(len(rest.ids), dtype=bool))
        return FinalFit(rest, rest_model, norm and deviations_of(everyone_is_reference, held_out.score)[0])

    p_value = test["p_value"] if options.permutations else None
    sample.backend.keep_model(FinalFit(saved.training, model, norm), p_value, refit)

    scorer = Scorer(ERRORS, partial(overall_errors, target=target), target, len(np.unique(training.unit)))
    from_confounds = confound_part(reported)
    joint = scores.score + from_confounds
    prediction = counted(joint)
    mean = scorer.mean(prediction)
    intervals = error_intervals(mean, prediction, target, training.unit, is_cross_validated=True)
    by_measure = [scorer.mean(counted(score + from_confounds)) for score in scores.measure_score.swapaxes(0, 1)]
    by_control = {CONFOUNDS: counted(controls[CONFOUNDS])}
    by_control |= {name: counted(controls[name] + from_confounds) for name in options.control_measures}
    apparent = np.full(len(reference), np.nan)
    apparent[reference] = in_own_unit(model.apparent_score)

    coords = {"split": np.arange(len(splits.repeat)), "metric": list(ERRORS), "bound": ["low", "high"]}
    result = result.assign_coords(coords).assign(
        {
            "target": ("subject", design.effect.values),
            "reference": ("subject", reference),
            "held_out": (("split", "subject"), splits.held_out),
            "prediction": (("split", "subject"), in_own_unit(joint)),
            "repeat": ("split", splits.repeat),
            "components": (("split", "measure"), scores.components),
            "measure_weight": (("split", "measure"), scores.stacking_weights),
            **{name: ("split", each) for name, each in zip(ERRORS, split_errors(prediction, target), strict=True)},
            "metric_mean": ("metric", mean),
            "interval": (("metric", "bound"), intervals),
            "measure_metric": (("measure", "metric"), by_measure or [mean]),
            "apparent_prediction": ("subject", apparent),
            **of_model(sample, model),
            **scorer.of_controls(prediction, by_control),
            **_of_sites(training, prediction, target),
            **test,
        }
    )
    if options.method == "ridge":
        result["penalty"] = ("split", "measure"), scores.penalty
    if design.adjust:
        combined = counted(fitted[_stage_name(_SCANS, with_group)] + confound_part(with_group))
        difference, interval = scorer.difference(combined, counted(fitted[_stage_name(CONFOUNDS, with_group)]))
        result = result.assign(
            combined_metric=("metric", scorer.mean(combined)),
            combined_difference=("compared", difference),
            combined_difference_interval=(("compared", "bound"), interval),
        )
    return result


def _stage_name(source: str, design: Design) -> str:
    """The designs of one analysis differ only in whether they hold the site and the group."""
    return " ".join([source, *(name for name in (SITE, GROUP) if name in design.adjust)])


def _stages(options: Regress, design: Design, features: Sequence[Features], splits: Splits) -> dict[str, Batches]:
    """Give the cross-validations that are needed beside that of the reported model's scans.

    They are of the confounds alone; of the scans beyond the group; and for deviations, of the saved model's scans.
    """
    saved = design.for_new_people()
    reported = saved.for_held_out()
    with_group = design.for_held_out()
    tasks = {}
    for variant in (reported, with_group):
        subjects = variant.subjects
        procedure = procedure_of(options, variant)
        tasks[_stage_name(CONFOUNDS, variant)] = confounds_alone(
            subjects.confounds, subjects, procedure, splits.held_out
        )
    for variant in [with_group] if design.reference is None else [with_group, saved]:
        if variant.adjust != reported.adjust:
            procedure = procedure_of(options, variant)
            tasks[_stage_name(_SCANS, variant)] = cross_validate(features, variant.subjects, procedure, splits.held_out)
    return {name: Batches(batches, BESIDE_SPLITS) for name, batches in tasks.items()}


def _of_sites(design: Design, prediction: np.ndarray, target: np.ndarray) -> dict[str, Any]:
    if len(design.sites) < 2:
        return {}
    members = design.site == np.arange(len(design.sites))[:, None]
    return {
        "site": design.sites,
        "site_metric": (("site", "metric"), [overall_errors(prediction[:, each], target[each]) for each in members]),
        "site_subjects": ("site", members.sum(axis=1)),
    }
