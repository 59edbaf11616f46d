"""The ``regress`` analysis."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.analyses.parts.cross_validation import SPLIT_VARIABLES
from neurocohort.pipeline.analyses.parts.deviations import DEVIATION_VARIABLES, deviations_of, group_difference
from neurocohort.pipeline.analyses.parts.predictive import (
    CONFOUNDS,
    MODEL_VARIABLES,
    Scorer,
    imputed_measures,
    of_model,
    validate_model,
)
from neurocohort.pipeline.learn.prediction_error import ERRORS, error_intervals, overall_errors, split_errors

VARIABLES = {
    "target": ("subject", "What was observed"),
    "reference": ("subject", "Who is trained on, and counts in the metrics: everyone, or those of `train_on`"),
    **{name: SPLIT_VARIABLES[name] for name in ("held_out", "repeat", "components")},
    "prediction": (
        "split, subject",
        "Held-out prediction from the adjusted scans, in the target's unit; NaN in training",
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
    "combined_metric": ("metric", "Of scans and confounds together, if all confounds are adjusted for"),
    "combined_difference": ("compared", "That less the metric of the confounds alone: what the scans add"),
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

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> cohort = example_cohort()
    >>> cohort["fa"] -= 0.002 * cohort.age
    >>> result = regress(cohort, target="age", splits={"folds": 4, "repeats": 2}, permutations=39)
    >>> bool(result.correlation.mean() > 0.9), float(result.p_value)
    (True, 0.025)
    """
    design, training = sample.design, sample.design.training
    assert design.effect and training.effect
    splits, scores, tested, controls, model, _ = validate_model(sample, options)
    in_own_unit, target = design.effect.in_own_unit, training.effect.values
    reference = np.ones(len(design.ids), dtype=bool) if design.reference is None else design.reference

    def counted(fitted: np.ndarray) -> np.ndarray:
        return in_own_unit(fitted[:, reference].astype(float))

    result, norm, test = (
        sample.new_result().assign_attrs(
            design.attrs(), imputed=imputed_measures(sample), confounds=list(design.confounds)
        ),
        None,
        tested,
    )
    if design.reference is not None:
        norm, deviation = deviations_of(design, scores.score)
        result = result.assign(group_difference(sample, options, deviation) | {"deviation": ("subject", deviation)})
    sample.backend.keep_model(training, model, norm, test["p_value"] if options.permutations else None)

    scorer = Scorer(ERRORS, partial(overall_errors, target=target), target, len(np.unique(training.unit)))
    mean, apparent = scorer.mean(prediction := counted(scores.score)), np.full(len(reference), np.nan)
    apparent[reference] = in_own_unit(model.apparent_score)
    intervals = error_intervals(mean, prediction, target, training.unit, is_cross_validated=True)
    alone = [scorer.mean(counted(each)) for each in scores.measure_score.swapaxes(0, 1)] or [mean]
    coords = {"split": np.arange(len(splits.repeat)), "metric": list(ERRORS), "bound": ["low", "high"]}
    result = result.assign_coords(coords).assign(
        {
            "target": ("subject", design.effect.values),
            "reference": ("subject", reference),
            "held_out": (("split", "subject"), splits.held_out),
            "prediction": (("split", "subject"), in_own_unit(scores.score)),
            "repeat": ("split", splits.repeat),
            "components": (("split", "measure"), scores.components),
            "measure_weight": (("split", "measure"), scores.stacking_weights),
            **{name: ("split", each) for name, each in zip(ERRORS, split_errors(prediction, target), strict=True)},
            "metric_mean": ("metric", mean),
            "interval": (("metric", "bound"), intervals),
            "measure_metric": (("measure", "metric"), alone),
            "apparent_prediction": ("subject", apparent),
            **of_model(sample, model),
            **scorer.of_controls(prediction, {name: counted(each) for name, each in controls.items()}),
            **_of_sites(training, prediction, target),
            **test,
        }
    )
    if options.method == "ridge":
        result["penalty"] = ("split", "measure"), scores.penalty
    if design.confounds and set(design.adjust) == set(design.confounds):
        # Adjusted scans are orthogonal to the confounds, so the joint model is the sum of the two, less a mean.
        combined = counted(controls[CONFOUNDS] + scores.score + scores.stacking_offset[:, None])
        difference, interval = scorer.difference(combined, counted(controls[CONFOUNDS]))
        result = result.assign(
            combined_metric=("metric", scorer.mean(combined)),
            combined_difference=("compared", difference),
            combined_difference_interval=(("compared", "bound"), interval),
        )
    return result


def _of_sites(design: Design, prediction: np.ndarray, target: np.ndarray) -> dict[str, Any]:
    if len(design.sites) < 2:
        return {}
    members = design.site == np.arange(len(design.sites))[:, None]
    return {
        "site": design.sites,
        "site_metric": (("site", "metric"), [overall_errors(prediction[:, each], target[each]) for each in members]),
        "site_subjects": ("site", members.sum(axis=1)),
    }
