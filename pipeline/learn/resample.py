"""Cross-validation and the permutation test of a whole procedure, on Gram matrices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.discriminant import Contrast, Ridge, class_weights, sweep_terms
from neurocohort.pipeline.learn.fitting import fit_trial, is_nested
from neurocohort.pipeline.learn.metrics import split_weights
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.score_differences import product_sums, studentized
from neurocohort.pipeline.learn.solvers import Solver
from neurocohort.pipeline.learn.threshold import equal_error_threshold
from neurocohort.pipeline.learn.trials import Plan, gather, over_trials
from neurocohort.pipeline.learn.ways import MOST_AUTO_COMPONENTS

# A sweep needs every component, which doubles the cost of a split, and this many splits give smooth curves.
SWEPT_SPLITS = 500
# Conjugate gradients keep some ten numbers for each subject, training set and labelling.
_ITERATED_VALUES = 2**23


class Validation(NamedTuple):
    """What each split gave; the first axis is the split."""

    score: np.ndarray  # (subject,), NaN in training
    scale: np.ndarray  # divides a split's scores to make them comparable with those of other splits
    measure_score: np.ndarray  # (measure, subject), comparable across splits; of no measure if there is only one
    components: np.ndarray  # (measure,)
    stacking_weights: np.ndarray  # (measure,)
    stacking_offset: np.ndarray
    site_offset: np.ndarray  # (site,), taken from a score besides ``stacking_offset``
    penalty: np.ndarray  # (measure,), of ridge; NaN for the other classifiers
    forward_error: np.ndarray  # (measure, component), NaN past the split's last, and after ``SWEPT_SPLITS``
    backward_error: np.ndarray


def cross_validate(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray
) -> list[Delayed]:
    """Score the held-out subjects of each split. ``validation`` puts the computed batches together."""
    return over_trials(_validate, _plan(measures, subjects, procedure, held_out, subjects.labels[None]), measures)


def validation(batches: Sequence[tuple[np.ndarray, ...]]) -> Validation:
    return Validation(*gather(batches))


def count_hits(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray, labels: np.ndarray
) -> list[Delayed]:
    """Run the procedure for each row of ``labels``.

    ``balanced_accuracies`` and ``score_differences`` put the computed batches together.
    """
    return over_trials(_hits, _plan(measures, subjects, procedure, held_out, labels), measures)


def measure_agreement(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray, labels: np.ndarray
) -> list[Delayed]:
    """As ``count_hits``, for a continuous target. ``correlations`` puts the computed batches together."""
    return over_trials(_agreement, _plan(measures, subjects, procedure, held_out, labels), measures)


def correlations(batches: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Give each labelling's mean over the splits, which count by their held-out subjects."""
    found, counts = gather(batches)
    return np.asarray(counts @ found / counts.sum())


def balanced_accuracies(
    batches: Sequence[tuple[np.ndarray, ...]], labellings: int, *, within_splits: bool = False
) -> np.ndarray:
    """Give each labelling's balanced accuracy, pooled over the splits or averaged over them by ``split_weights``.

    Left-out sites need the second: pooled, it would measure how their proportions of patients differ.
    """
    hits, counts = (part.reshape(-1, labellings, 2) for part in gather(batches)[:2])
    if not within_splits:
        hits, counts = hits.sum(axis=0, keepdims=True), counts.sum(axis=0, keepdims=True)
    excess = (hits / np.maximum(counts, 1)).mean(axis=-1) - 0.5
    weights = split_weights(counts[..., 0], counts[..., 1])
    return 0.5 + (weights * excess).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)


def score_differences(batches: Sequence[tuple[np.ndarray, ...]], labellings: int) -> np.ndarray:
    """Give (labelling, 2): how far the groups' held-out scores differ in mean and in spread, over all splits."""
    return studentized(gather(batches)[2].reshape(-1, labellings, 2, 2).sum(axis=0))


def _plan(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray, labels: np.ndarray
) -> Plan:
    return Plan.of(measures, subjects, procedure, held_out, labels, is_nested(procedure, subjects, len(measures)))


def _sweep_length(plan: Plan) -> int:
    """A large cohort's sweep stops at the components that `auto` could choose. Its ridge has none, nor has a target."""
    subjects, _, components, *_ = plan.tasks[0]
    most = min(subjects, max(task.features for task in plan.tasks))
    if plan.values is not None:
        return 0
    if not plan.is_large or components == "all":
        return most
    return 0 if components == "ridge" else min(most, max(components, MOST_AUTO_COMPONENTS))


def _validate(plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[np.ndarray, ...]:
    length, (train, test) = _sweep_length(plan), trial.folds[0]
    is_swept = trial.split < SWEPT_SPLITS and len(test) > 0 and plan.values is None
    fit = fit_trial(trial, solvers, swept=(length if plan.is_large else None) if is_swept else 0)
    subjects, labels = trial.labels.shape[1], trial.labels[0, test]
    score, measure_score = np.full(subjects, np.nan), np.empty((0, subjects), dtype=np.float32)
    score[test] = fit.score[0]
    if len(solvers) > 1:
        measure_score = np.full((len(solvers), subjects), np.nan, dtype=np.float32)
        measure_score[:, test] = fit.margins[0]
    sweeps = np.full((2, len(solvers), length), np.nan, dtype=np.float32)
    if is_swept and length and 0 < labels.sum() < len(labels):
        weights = class_weights(labels)
        for measure, spectrum in enumerate(fit.spectra):
            assert spectrum
            count = min(len(spectrum.eigenvalues), length)
            ((_, terms),) = sweep_terms(spectrum, Contrast.of(spectrum, trial.labels[:, train]), count=count)
            sweeps[0, measure, :count] = 0.5 - weights @ (terms[0].cumsum(axis=1) > 0)
            sweeps[1, measure, :count] = 0.5 - weights @ (terms[0, :, ::-1].cumsum(axis=1) > 0)
    scale = np.array(fit.scales[0, 0] if len(solvers) == 1 else 1.0)
    join = fit.weights[0], fit.threshold.offset[0, 0], fit.threshold.by_site[0]
    return Validation(score, scale, measure_score, fit.components[0], *join, fit.penalties[0], *sweeps)


def _scores(plan: Plan, trial: Trial, solvers: list[Solver]) -> np.ndarray:
    parts = [trial]
    if isinstance(plan.procedure.rule, Ridge) and "iterated" in plan.ways:
        count = math.ceil(trial.labels.size * len(trial.folds) / _ITERATED_VALUES)
        parts = [replace(trial, labels=some) for some in np.array_split(trial.labels, min(count, len(trial.labels)))]
    return np.concatenate([fit_trial(part, solvers).score for part in parts])


def _agreement(plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[np.ndarray, ...]:
    """Correlate what the scans predict with what the confounds leave of the target, among the held-out subjects.

    The mean product is taken over the products' own RMS. That is Pearson's r where the two are independent, and does
    not widen where those with extreme targets have noisier scans, which no permutation would. Such scans also shift
    all of a split's predictions, which with a skewed target would pass for agreement; so both are centred.
    """
    test = trial.folds[0].test
    predicted = _scores(plan, trial, solvers)
    left = _unexplained_labels(trial)
    products = (predicted - predicted.mean(axis=1, keepdims=True)) * (left - left.mean(axis=1, keepdims=True))
    return products.mean(axis=1) / np.maximum(np.sqrt(np.square(products).mean(axis=1)), 1e-300), np.array(len(test))


def _unexplained_labels(trial: Trial) -> np.ndarray:
    """Give (labelling, held-out subject): what the training set's regression on the confounds leaves of the labels."""
    basis, fitted = trial.regressions[0]
    test = trial.folds[0].test
    return np.asarray(trial.labels[:, test] - trial.labels @ fitted @ basis[test].T)


def _hits(plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[np.ndarray, ...]:
    """Give the hits and the held-out subjects, each as (labelling, group), and the scores' ``product_sums``."""
    labels = trial.labels[:, trial.folds[0].test]
    score = _scores(plan, trial, solvers)
    sums = product_sums(score, _unexplained_labels(trial))
    sides = np.stack([~labels, labels], axis=1)
    if not plan.procedure.out_of_fold:
        score = score - equal_error_threshold(score, sides)
    correct = (score > 0) == labels
    return (sides & correct[:, None]).sum(axis=2), sides.sum(axis=2), sums
