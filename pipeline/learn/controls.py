"""Two controls for a classification: what the confounds alone achieve, and whether site still shows."""

from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import cross_validate
from neurocohort.pipeline.learn.splits import repeated_folds
from neurocohort.pipeline.learn.trials import Plan, Trial, gather, over_trials

_SITE_FOLDS = 5


def unadjusted(subjects: Subjects) -> Subjects:
    return replace(subjects, confounds=Confounds.encode({}, len(subjects.patient)))


def confounds_alone(
    confounds: Confounds, subjects: Subjects, procedure: Procedure, held_out: np.ndarray
) -> list[Delayed]:
    """Cross-validate plain LDA on the site and covariates, with no scan."""
    # LDA on all components does not depend on the columns' scales; standardising only keeps the numbers tame.
    columns = confounds.whole_design()[:, 1 : 1 + len(confounds.term)]
    plain = Procedure(
        Leading(columns.shape[1]),
        centre_new_sites=procedure.centre_new_sites,
        seed=procedure.seed,
        out_of_fold=procedure.out_of_fold,
    )
    return cross_validate([Features(da.from_array(columns, chunks=-1))], unadjusted(subjects), plain, held_out)


def predict_site(measures: Sequence[Features], subjects: Subjects, procedure: Procedure) -> list[Delayed]:
    """Cross-validate a guess of the site from the prepared features. ``site_accuracy`` sums up the batches."""
    folds = min(_SITE_FOLDS, len(np.unique(subjects.unit)))
    splits = repeated_folds(subjects.unit, subjects.site, None, folds=folds, repeats=1, seed=procedure.seed)
    widths = [features.values.shape[1] for features in measures]
    procedure = replace(procedure, centre_new_sites=False)
    plan = Plan(subjects, procedure, splits.held_out, subjects.patient[None], widths, nested=False)
    return over_trials(_guess_site, plan, measures)


def site_accuracy(batches: Sequence[tuple[np.ndarray, ...]], site: np.ndarray) -> float:
    """Average the share of each site's scans that were placed there."""
    correct = gather(batches)[0].max(axis=0) == site
    return float(np.mean([correct[site == code].mean() for code in np.unique(site)]))


def _guess_site(plan: Plan, trial: Trial, grams: list[list[np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Use a Gaussian-kernel SVM: after regression a linear guess fails by construction, whatever is left of site."""
    from sklearn.svm import SVC

    (train, test), site = trial.folds[0], plan.subjects.site
    regression = plan.subjects.confounds.regression(train)
    kernel = np.zeros((len(site), len(train)))
    for (gram,) in grams:
        kernel -= _scaled_distances(regression.adjust_gram(gram), train) / len(grams)
    np.exp(kernel, out=kernel)
    guess = np.full(len(site), -1)
    if len(set(site[train])) > 1:
        machine = SVC(C=10, kernel="precomputed", class_weight="balanced").fit(kernel[train], site[train])
        guess[test] = machine.predict(kernel[test])
    return (guess,)


def _scaled_distances(gram: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Give (subject, training subject): squared distances over their median in training."""
    lengths, gram = gram.diagonal().copy(), gram.take(train, axis=1)
    gram *= -2
    gram += lengths[:, None]
    gram += lengths[train]
    gram /= max(np.median(gram[train], overwrite_input=True), 1e-300)
    return np.maximum(gram, 0, out=gram)
