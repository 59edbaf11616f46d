"""Fitting a procedure to one training set under many labellings, from its Gram matrices."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.confounds import Regression, centre_sites
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn import ridge
from neurocohort.pipeline.learn.discriminant import (
    Contrast,
    Discriminant,
    Leading,
    Ridge,
    Rule,
    Spectrum,
    fit_discriminant,
)
from neurocohort.pipeline.learn.eigen import LARGE_COHORT
from neurocohort.pipeline.learn.nested import (
    MOST_AUTO_COMPONENTS,
    choose_components,
    fit_join,
    most_separating_components,
    out_of_fold_margins,
)
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.splits import Fold
from neurocohort.pipeline.learn.threshold import Proportions, Threshold
from neurocohort.pipeline.learn.trials import Plan, Trial


class Fit(NamedTuple):
    """The first axis is the labelling. A score is the uncut or midway margins times ``weights``, less ``threshold``."""

    score: np.ndarray  # (held-out subject,)
    margins: np.ndarray  # (measure, held-out subject), each with its own threshold at 0
    scales: np.ndarray  # (measure,)
    components: np.ndarray  # (measure,)
    penalties: np.ndarray  # (measure,)
    weights: np.ndarray  # (measure,)
    threshold: Threshold
    spaces: list[tuple[Spectrum, Contrast]]


class _Measure(NamedTuple):
    spectrum: Spectrum
    contrast: Contrast
    model: Discriminant
    penalty: np.ndarray  # (labelling,)
    inner: np.ndarray  # (labelling, subject): out-of-fold margins, where they are needed
    untuned: np.ndarray  # likewise, of a model that those folds did not tune


def _tunes_ridge_by_folds(procedure: Procedure, subjects: Subjects) -> bool:
    return isinstance(procedure.rule, Ridge) and len(np.unique(subjects.unit)) < len(subjects.unit)


def is_nested(procedure: Procedure, subjects: Subjects, measures: int) -> bool:
    """Tell whether a training set needs inner folds."""
    tunes = procedure.rule == "auto" or _tunes_ridge_by_folds(procedure, subjects)
    return tunes or measures > 1 or procedure.out_of_fold


def fit_trial(plan: Plan, trial: Trial, grams: list[list[np.ndarray]], *, swept: bool = False) -> Fit:
    """Fit one split. A ``swept`` one gets all of its components, or in a large cohort all that `auto` could choose."""
    (train, test), labels, subjects = trial.folds[0], trial.labels, plan.subjects
    regressions = [subjects.confounds.regression(fold.train) for fold in trial.folds]
    proportions = None
    if plan.procedure.out_of_fold:
        proportions = Proportions(subjects, train, labels, by_site=plan.procedure.removes_site(subjects))
    fits = [
        _fit_measure(plan, trial, by_fold, regressions, width, proportions, swept=swept)
        for by_fold, width in zip(grams, plan.widths, strict=True)
    ]
    margins = np.stack([fit.model.margins(fit.spectrum.test) for fit in fits], axis=1)
    weights = scales = np.hstack([fit.model.scale for fit in fits])
    threshold = Threshold(np.zeros((len(labels), 1)), np.zeros((len(labels), subjects.site.max() + 1)))
    if len(fits) > 1:
        weights, offset = fit_join(np.stack([fit.inner[:, train] for fit in fits], axis=1), labels[:, train])
        threshold = threshold._replace(offset=offset)
    score, site = (weights[:, None] @ margins)[:, 0], subjects.site[test]
    if proportions:
        inner = sum(weight[:, None] * fit.inner for weight, fit in zip(weights.T, fits, strict=True))
        threshold = proportions.threshold(np.asarray(inner), np.sum([fit.untuned for fit in fits], axis=0))
        margins -= np.stack([proportions.threshold(fit.inner, fit.untuned).at(site) for fit in fits], axis=1)
    return Fit(
        score - threshold.at(site),
        margins,
        scales,
        np.array([fit.model.components for fit in fits]).T,
        np.array([fit.penalty for fit in fits]).T,
        weights,
        threshold,
        [(fit.spectrum, fit.contrast) for fit in fits],
    )


def _fit_measure(
    plan: Plan,
    trial: Trial,
    grams: list[np.ndarray],
    regressions: list[Regression],
    width: int,
    proportions: Proportions | None,
    *,
    swept: bool,
) -> _Measure:
    _, (outer, *folds), labels = trial
    wanted, uncut = plan.procedure.rule, proportions is not None
    needed = MOST_AUTO_COMPONENTS if wanted == "auto" else int(wanted.count) if isinstance(wanted, Leading) else None
    spectra = [_spectrum(plan, *each, width, needed) for each in zip(folds, grams[1:], regressions[1:], strict=True)]
    rule: Rule
    if wanted != "auto":
        rule = wanted
    elif proportions:
        rule = most_separating_components(folds, spectra, labels, proportions.contrast)
    else:
        rule = choose_components(folds, spectra, labels)

    count = int(np.max(rule.count)) if isinstance(rule, Leading) else None
    if swept and count:
        count = max(count, MOST_AUTO_COMPONENTS) if labels.shape[1] > LARGE_COHORT else None
    spectrum = _spectrum(plan, outer, grams[0], regressions[0], width, count, centre=plan.procedure.centre_new_sites)
    by_folds, penalty = _tunes_ridge_by_folds(plan.procedure, plan.subjects), np.full(len(labels), np.nan)
    if isinstance(rule, Ridge):
        if by_folds:
            rule = ridge.by_inner_folds(spectrum, folds, spectra, labels)
        else:
            rule = ridge.by_marginal_likelihood(spectrum, labels[:, outer.train], regressions[0].basis[outer.train])
        penalty[:] = rule.penalty

    inner = untuned = np.empty((len(labels), 0))
    if uncut or len(plan.widths) > 1:
        inner = untuned = out_of_fold_margins(folds, spectra, labels, rule, uncut=uncut)
    if proportions and proportions.differ_by_site and (wanted == "auto" or isinstance(rule, Ridge)):
        untuned = ridge.untuned_margins(folds, spectra, labels)
    contrast = Contrast.of(spectrum, labels[:, outer.train])
    model = fit_discriminant(spectrum, contrast.uncut() if uncut else contrast, rule)
    return _Measure(spectrum, contrast, model, penalty, inner, untuned)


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
