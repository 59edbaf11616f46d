"""What ``classify`` and ``regress`` share: the splits, the test and the controls as one graph, then the final model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from neurocohort.pipeline.analyses.core.backend import Batches
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import ByTTest, Classify, Regress
from neurocohort.pipeline.analyses.parts.accuracy_test import permutation_test, tested_variables
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.calibration import CALIBRATED_SPLITS
from neurocohort.pipeline.learn.controls import confounds_alone
from neurocohort.pipeline.learn.differences import compared_metrics, difference_intervals
from neurocohort.pipeline.learn.discriminant import Leading, Ridge, Shrinkage, TTest
from neurocohort.pipeline.learn.model import FinalModel, final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import Validation, cross_validate, validation
from neurocohort.pipeline.learn.splits import Splits
from neurocohort.pipeline.learn.ways import is_large

CONFOUNDS = "confounds"

MODEL_VARIABLES = {
    "measure_metric": ("measure, metric", "The same as `metric_mean`, for each measure alone"),
    "control_metric": ("control, metric", "And for the `confounds` alone, and each control measure"),
    "control_difference": ("control, compared", "The model's metric less the control's"),
    "control_difference_interval": ("control, compared, bound", "Its 95% confidence interval"),
    "final_components": ("measure", "Number of components in the final model"),
    "weight": ("features", "That model's weights; 0 outside the mask"),
    "pattern": ("features", "Covariance of each feature with that model's score"),
}

_SPLITS, _TEST, _CHOICES = "splits", "permutations", "choices"
# The options that have no bearing on a stage.
BESIDE_SPLITS = ("permutations", "control_measures")
BESIDE_WHOLE_COHORT = ("splits", *BESIDE_SPLITS)

# Gives further stages, by name, from the features and the splits.
More = Callable[[Sequence[Features], Splits], dict[str, Batches]]


class Validated(NamedTuple):
    splits: Splits
    scores: Validation
    test: dict[str, Any]  # the variables of the permutation test
    controls: dict[str, np.ndarray]  # their scores (split, subject)
    model: FinalModel
    more: dict[str, Any]


def procedure_of(options: Classify | Regress, design: Design) -> Procedure:
    components = options.components
    rule: Any = {"shrinkage": Shrinkage(), "ridge": Ridge()}.get(options.method, components)
    if isinstance(components, int | ByTTest):
        rule = Leading(components) if isinstance(components, int) else TTest(components.t_test)
    return Procedure(
        rule,
        pooled=options.standardize == "pooled",
        combat=design.requirements.combat,
        centre_new_sites=design.by_site,
        seed=design.seed,
        zscore=options.standardize == "zscore",
        out_of_fold=design.out_of_fold,
    )


def validate_model(sample: Sample, options: Classify | Regress, more: More = lambda *_: {}) -> Validated:
    """Cross-validate, test and fit the final model.

    For a classifier all three have one design. For a target the test has the whole of it, the final model that of
    ``Design.for_new_people``, and the splits that of ``Design.for_held_out`` besides.
    """
    design = sample.design
    training = design.training
    final = design.for_new_people().training
    validated = design.for_new_people().for_held_out()
    subjects = validated.subjects
    procedure = procedure_of(options, validated)
    final_procedure = procedure_of(options, design)
    splits = design.splits()
    features = sample.features()
    trained = features if training is design else sample.features(of=design.reference)
    stages = {
        _SPLITS: Batches(cross_validate(features, subjects, procedure, splits.held_out), BESIDE_SPLITS),
        _CHOICES: Batches(final_choices(trained, final.subjects, final_procedure), BESIDE_WHOLE_COHORT),
        _TEST: Batches(permutation_test(trained, final_procedure, training), ["control_measures"]),
    }
    controls = {}
    # Without any confound, a target's baseline is its training mean.
    if design.confounds or design.effect:
        confounds = validated.encode(list(validated.confounds))
        controls[CONFOUNDS] = Batches(confounds_alone(confounds, subjects, procedure, splits.held_out), BESIDE_SPLITS)
    # The workers hold a table only for as long as it is referred to here.
    others = sample.features(options.control_measures)
    for name, other in zip(options.control_measures, others, strict=True):
        # `standardize` was settled for the images, and a table's features seldom share a unit.
        needs_scaling = sample.of_images and name not in sample.contents.images and not procedure.standardizes
        control_procedure = replace(procedure, zscore=True) if needs_scaling else procedure
        tasks = cross_validate([other], subjects, control_procedure, splits.held_out)
        controls[name] = Batches(tasks, ["permutations"])
    further = more(features, splits)
    stages |= {f"control {name}": batches for name, batches in controls.items()} | further

    label = f"{len(splits.repeat):,} splits, {options.permutations:,} permutations"
    # A small cohort's final model needs dask-ml, which takes seconds to import: do that while the workers are busy.
    meanwhile = tuple if is_large(len(training.ids)) else lambda: import_module("dask_ml.decomposition")
    done = sample.backend.batches(label, stages, meanwhile)

    scores = validation(done[_SPLITS])
    for measure, used in zip(sample.measures, scores.components.max(axis=0), strict=True):
        if not used:
            verb = "predict" if design.effect else "classify"
            raise DataError(f"has nothing to {verb} by: `{measure}` does not vary once it is adjusted.")
    with sample.backend.stage("final model"):
        model = fit_final(trained, final.subjects, final_procedure, validation(done[_CHOICES]))
    by_control = {name: scores_in(done[f"control {name}"]) for name in controls}
    test = tested_variables(done[_TEST], training)
    return Validated(splits, scores, test, by_control, model, {name: done[name] for name in further})


def fit_on(
    sample: Sample, options: Classify | Regress, scans: np.ndarray, design: Design
) -> tuple[FinalModel, Validation]:
    """Fit the final model on the sample's ``scans`` (scan,) alone, whose ``design`` is given.

    Also cross-validate on them, as the others may have made the scores more or less reliable than this model's are.
    """
    features = sample.features(of=scans)
    procedure = procedure_of(options, design)
    held_out = design.splits().held_out[:CALIBRATED_SPLITS]
    stages = {
        "shared splits": Batches(cross_validate(features, design.subjects, procedure, held_out), BESIDE_SPLITS),
        "shared choices": Batches(final_choices(features, design.subjects, procedure), BESIDE_WHOLE_COHORT),
    }
    done = sample.backend.batches(f"{len(held_out):,} splits of the model to share", stages)
    with sample.backend.stage("model to share"):
        model = fit_final(features, design.subjects, procedure, validation(done["shared choices"]))
    return model, validation(done["shared splits"])


def scores_in(batches: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Give (split, subject) from the computed batches of a cross-validation."""
    return np.concatenate([batch[0] for batch in batches])


def imputation_attrs(sample: Sample, predictors: Sequence[str]) -> dict[str, list[str]]:
    """Record the tables that were imputed in each training set, and from what."""
    imputed = [name for name in sample.measures if name in sample.incomplete]
    return {"imputed": imputed, "imputed_from": list(predictors)}


def of_model(sample: Sample, model: FinalModel) -> dict[str, Any]:
    return {
        "weight": sample.spread_out(np.concatenate([part.weight for part in model.measures])),
        "pattern": sample.spread_out(np.concatenate(model.patterns)),
        "final_components": ("measure", model.components),
    }


class Scorer(NamedTuple):
    """Sums up and compares held-out scores (split, subject) of the subjects who are trained on."""

    metrics: Sequence[str]
    mean: Callable[[np.ndarray], np.ndarray]
    labels: np.ndarray
    units: int

    def difference(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give (compared,), and (compared, bound)."""
        found = (self.mean(one) - self.mean(other))[list(map(self.metrics.index, compared_metrics(self.labels)))]
        return found, difference_intervals(found, one, other, self.labels, self.units)

    def of_controls(self, score: np.ndarray, controls: dict[str, np.ndarray]) -> dict[str, Any]:
        if not controls:
            return {}
        differences, intervals = zip(*(self.difference(score, each) for each in controls.values()), strict=True)
        return {
            "control": list(controls),
            "compared": compared_metrics(self.labels),
            "control_metric": (("control", "metric"), list(map(self.mean, controls.values()))),
            "control_difference": (("control", "compared"), np.array(differences)),
            "control_difference_interval": (("control", "compared", "bound"), np.array(intervals)),
        }
