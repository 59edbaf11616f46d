"""Everyone's deviation from the reference of a ``regress`` analysis, and how the groups differ in it."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import GROUP, NEITHER
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.balance import without_overlap
from neurocohort.pipeline.inference.effect_sizes import effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import p_values
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.deviation import Norm
from neurocohort.pipeline.learn.imputation import MOST_IMPUTED
from neurocohort.pipeline.learn.metrics import mean_and_sd
from neurocohort.pipeline.learn.model import fit_confounds
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.column_tests import column_tasks

DEVIATION_VARIABLES = {
    "deviation": (
        "subject",
        "Mean held-out prediction, less that of a reference person with the same target and confounds",
    ),
    "deviation_difference": ("", "Patients minus controls in it, or without groups the others minus the reference"),
    "deviation_difference_interval": ("bound", "Its 95% confidence interval"),
    "deviation_cohens_d": ("", "That difference over the residual SD"),
    "deviation_p_value": ("", "Its two-sided p"),
}

_TARGET = "/target"


def deviations_of(design: Design, fitted: np.ndarray) -> tuple[Norm, np.ndarray]:
    """Give the norm, and the deviations (subject,) in the target's unit: NaN for whoever was never held out.

    ``fitted`` (split, subject) are the held-out predictions from the adjusted scans, on the scale that was fitted. The
    confounds' part is added as the final model has it. That lies in the span of the norm's design matrix, and so
    changes no residual, where each split's own would add noise.
    """
    assert design.effect and design.reference is not None
    subjects = design.subjects
    matrix = subjects.confounds.design(subjects.confounds.moments(design.reference))
    prediction = mean_and_sd(fitted, axis=0)[0] + matrix @ fit_confounds(design.training.subjects)
    known = design.reference & ~np.isnan(prediction)
    persons = len(np.unique(subjects.person[known]))
    norm = Norm.fit(prediction[known], matrix[known], subjects.labels[known], persons)
    expected = norm.expected(matrix, subjects.labels)
    return norm, design.effect.in_own_unit(prediction) - design.effect.in_own_unit(expected)


def is_too_incomplete(design: Design, imputed: np.ndarray) -> np.ndarray:
    """Give (subject,): whose ``imputed`` proportion is well above the reference's, so they seem nearer its mean."""
    return np.asarray(imputed > np.median(imputed[design.reference]) + MOST_IMPUTED)


def has_reference(design: Design) -> np.ndarray:
    """Give (subject,): whose site has reference subjects. Elsewhere a deviation would hold the scanner's effect."""
    if not design.removes_site:
        return np.ones(len(design.ids), dtype=bool)
    return np.isin(design.site, design.site[design.reference])


def compared_in(design: Design, labels: Labels) -> tuple[np.ndarray, Subjects]:
    """Give the rows of the two groups, and their model. It holds the target, as no correction of it is exact."""
    assert design.effect
    rows = np.arange(len(labels.ids)) if labels.groups is None else np.flatnonzero(labels.groups != NEITHER)
    covariates = labels.covariates | {_TARGET: design.subjects.labels}
    own = replace(labels, patient=design.patient, covariates=covariates, reference=None).select(rows)
    options = Regions(kind="regions", adjust=[*(name for name in design.adjust if name != GROUP), _TARGET])
    return rows, Design.of(options, own, design.seed).subjects


def group_difference(sample: Sample, options: Regress, deviation: np.ndarray) -> dict[str, Any]:
    """Give nothing where there are no two groups to compare, or where the norm would be extrapolated to one."""
    try:
        rows, subjects = compared_in(sample.design, sample.labels)
        model = LinearModel(subjects, sample.seed)
    except DataError:
        return {}
    if _TARGET in without_overlap(subjects):
        return {}
    values = [Features(da.from_array(deviation[rows, None]))]
    observed, batches = column_tasks(values, model, permutations=options.permutations)
    observed, *draws = sample.backend.compute("deviations", [observed, *batches])
    effects = effects_of(model, observed)
    if not effects.variance[0] > 0:
        return {}
    return {
        "deviation_difference": effects.difference[0],
        "deviation_difference_interval": ("bound", effects.difference_interval[0]),
        "deviation_cohens_d": effects.d[0],
        "deviation_p_value": p_values(model, observed, draws)["p_fwe" if draws else "p"][0],
    }
