"""Cross-validation and the permutation test of a whole procedure, on Gram matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.learn.confounds import Regression, centre_sites
from neurocohort.pipeline.learn.discriminant import (
    Contrast,
    Leading,
    Spectrum,
    class_weights,
    fit_discriminant,
    sweep_terms,
)
from neurocohort.pipeline.learn.eigen import LARGE_COHORT
from neurocohort.pipeline.learn.metrics import split_weights
from neurocohort.pipeline.learn.nested import (
    MOST_AUTO_COMPONENTS,
    Join,
    choose_components,
    fit_join,
    held_out_labels,
    out_of_fold_margins,
)
from neurocohort.pipeline.learn.procedure import Features, Procedure, Subjects
from neurocohort.pipeline.learn.splits import Fold
from neurocohort.pipeline.learn.trials import Plan, Trial, gather, over_trials

# A sweep needs every component, which doubles the cost of a split, and this many splits give smooth curves.
SWEPT_SPLITS = 500


class Validation(NamedTuple):
    """What each split gave; the first axis is the split."""

    score: np.ndarray  # (subject,), NaN in training
    scale: np.ndarray  # divides a split's scores to make them comparable with those of other splits
    measure_score: np.ndarray  # (measure, subject)
    components: np.ndarray  # (measure,)
    join_weights: np.ndarray  # (measure,)
    join_offset: np.ndarray
    forward_error: np.ndarray  # (measure, component), NaN past the split's last, and after ``SWEPT_SPLITS``
    backward_error: np.ndarray


def cross_validate(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray
) -> list[Delayed]:
    """Score the held-out subjects of each split. ``validation`` puts the computed batches together."""
    return over_trials(_validate, _plan(measures, subjects, procedure, held_out, subjects.patient[None]), measures)


def validation(batches: Sequence[tuple[np.ndarray, ...]]) -> Validation:
    return Validation(*gather(batches))


def count_hits(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray, labels: np.ndarray
) -> list[Delayed]:
    """Run the procedure for each row of ``labels``. ``balanced_accuracies`` puts the computed batches together."""
    return over_trials(_hits, _plan(measures, subjects, procedure, held_out, labels), measures)


def balanced_accuracies(
    batches: Sequence[tuple[np.ndarray, ...]], labellings: int, *, within_splits: bool = False
) -> np.ndarray:
    """Give each labelling's balanced accuracy, pooled over the splits or averaged over them by ``split_weights``.

    Left-out sites need the second: pooled, it would measure how their shares of patients differ.
    """
    hits, counts = (part.reshape(-1, labellings, 2) for part in gather(batches))
    if not within_splits:
        hits, counts = hits.sum(axis=0, keepdims=True), counts.sum(axis=0, keepdims=True)
    excess = (hits / np.maximum(counts, 1)).mean(axis=-1) - 0.5
    weights = split_weights(counts[..., 0], counts[..., 1])
    return 0.5 + (weights * excess).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)


def permutation_p(observed: float, null: np.ndarray) -> float:
    return float((1 + (null >= observed - 1e-12).sum()) / (1 + len(null)))


def _plan(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, held_out: np.ndarray, labels: np.ndarray
) -> Plan:
    nested = procedure.rule == "auto" or len(measures) > 1
    return Plan(subjects, procedure, held_out, labels, [features.values.shape[1] for features in measures], nested)


class _Fit(NamedTuple):
    score: np.ndarray  # (labelling, held-out subject)
    margins: np.ndarray  # (labelling, measure, held-out subject)
    scales: np.ndarray  # (labelling, measure)
    components: np.ndarray
    join: Join
    spaces: list[tuple[Spectrum, Contrast]]


def _fit(plan: Plan, trial: Trial, grams: list[list[np.ndarray]], *, swept: bool = False) -> _Fit:
    """Fit one split. A ``swept`` one gets all of its components, or in a large cohort all that `auto` could choose."""
    _, (outer, *inner), labels = trial
    rule = plan.procedure.rule
    needed = MOST_AUTO_COMPONENTS if rule == "auto" else int(rule.count) if isinstance(rule, Leading) else None
    regressions = [plan.subjects.confounds.regression(fold.train) for fold in trial.folds]
    spaces, models, inner_margins = [], [], []
    for by_fold, width in zip(grams, plan.widths, strict=True):
        spectra = [
            _spectrum(plan, *each, width, needed) for each in zip(inner, by_fold[1:], regressions[1:], strict=True)
        ]
        rule = plan.procedure.rule
        if rule == "auto":
            rule = choose_components(inner, spectra, labels)
        count = int(np.max(rule.count)) if isinstance(rule, Leading) else None
        if swept and count:
            count = max(count, MOST_AUTO_COMPONENTS) if labels.shape[1] > LARGE_COHORT else None
        spectrum = _spectrum(
            plan, outer, by_fold[0], regressions[0], width, count, centre=plan.procedure.centre_new_sites
        )
        if len(grams) > 1:
            inner_margins.append(out_of_fold_margins(inner, spectra, labels, rule))
        spaces.append((spectrum, Contrast.of(spectrum, labels[:, outer.train])))
        models.append(fit_discriminant(*spaces[-1], rule))
    by_measure = [model.margins(spectrum.test) for model, (spectrum, _) in zip(models, spaces, strict=True)]
    margins = np.array(by_measure).swapaxes(0, 1)
    scales = np.array([model.scale[:, 0] for model in models]).T
    if inner_margins:
        join = fit_join(np.stack(inner_margins, axis=1), held_out_labels(inner, labels))
    else:
        join = Join(scales, np.zeros(scales.shape))
    components = np.array([model.components for model in models]).T
    return _Fit(join.scores(margins), margins, scales, components, join, spaces)


def _spectrum(
    plan: Plan,
    fold: Fold,
    gram: np.ndarray,
    regression: Regression,
    width: int,
    count: int | None,
    *,
    centre: bool = False,
) -> Spectrum:
    adjusted = regression.adjust_gram(gram, fold.train)
    test, adjusted, site = adjusted[fold.test], adjusted[fold.train], plan.subjects.site
    if centre and plan.procedure.removes_site(plan.subjects):
        test = centre_sites(test, site[fold.test], np.setdiff1d(site[fold.test], site[fold.train]))
    total = gram.diagonal()[fold.train].sum()
    return Spectrum.of_gram(adjusted, test, features=width, total=total, count=count)


def _validate(plan: Plan, trial: Trial, grams: list[list[np.ndarray]]) -> tuple[np.ndarray, ...]:
    swept = trial.split < SWEPT_SPLITS
    fit, test = _fit(plan, trial, grams, swept=swept), trial.folds[0].test
    subjects, labels = trial.labels.shape[1], trial.labels[0, test]
    score, measure_score = np.full(subjects, np.nan), np.full((len(grams), subjects), np.nan, dtype=np.float32)
    score[test], measure_score[:, test] = fit.score[0], fit.margins[0] * fit.scales[0, :, None]
    sweeps = np.full((2, len(grams), min(subjects, max(plan.widths))), np.nan, dtype=np.float32)
    if swept and 0 < labels.sum() < len(labels):
        weights = class_weights(labels)
        for measure, (spectrum, contrast) in enumerate(fit.spaces):
            count = len(spectrum.eigenvalues)
            ((_, terms),) = sweep_terms(spectrum, contrast, count=count)
            sweeps[0, measure, :count] = 0.5 - weights @ (terms[0].cumsum(axis=1) > 0)
            sweeps[1, measure, :count] = 0.5 - weights @ (terms[0, :, ::-1].cumsum(axis=1) > 0)
    scale = np.array(fit.scales[0, 0] if len(grams) == 1 else 1.0)
    return Validation(
        score, scale, measure_score, fit.components[0], fit.join.weights[0], fit.join.offset[0, 0], *sweeps
    )


def _hits(plan: Plan, trial: Trial, grams: list[list[np.ndarray]]) -> tuple[np.ndarray, ...]:
    labels = trial.labels[:, trial.folds[0].test]
    sides = np.stack([~labels, labels], axis=1)
    correct = (_fit(plan, trial, grams).score > 0) == labels
    return (sides & correct[:, None]).sum(axis=2), sides.sum(axis=2)
