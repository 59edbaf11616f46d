"""The permutation test of a linear model's balanced accuracy, or of its correlation with a target."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.exchangeability import sign_flips
from neurocohort.pipeline.inference.p_values import permutation_p, wider_null
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import (
    balanced_accuracies,
    correlations,
    count_hits,
    measure_agreement,
    score_differences,
)

# Below this p of their spreads, the groups may vary unequally.
_UNEQUAL_SPREAD = 0.2

TEST_VARIABLES = {
    "test_balanced_accuracy": ("", "What the permutation test observed, on its own splits"),
    "null_balanced_accuracy": ("permutation", "The same with permuted groups"),
    "mean_p_value": ("", "Permutation p of the groups' mean held-out scores, by a robust t"),
    "spread_p_value": ("", "And of their spreads. Below 0.2, the accuracy's p is no less than `mean_p_value`."),
}


def tested_persons(features: Sequence[Features], design: Design) -> tuple[Sequence[Features], Subjects, np.ndarray]:
    """Give each person one row, the mean of their scans; and the true groups, then the permuted ones."""
    subjects, labels = design.subjects, design.exchangeability.labellings(design.requirements.permutations, design.seed)
    if not subjects.has_visits:
        return features, subjects, labels
    return [each.averaged(design.person) for each in features], subjects.averaged(), subjects.of_persons(labels.T).T


def permutation_test(features: Sequence[Features], procedure: Procedure, design: Design) -> list[Delayed]:
    """Run the procedure on each person's mean: with the true labels, and then with each permutation.

    A target also gets as many sign flips, and the larger p counts. ``tested_variables`` sums up the batches.
    """
    if not design.requirements.permutations:
        return []
    features, persons, labels = tested_persons(features, design)
    held_out = design.test_splits().held_out
    if design.subjects.has_visits:
        by_site = persons.site == np.unique(persons.site)[:, None]
        held_out = by_site if design.by_site else design.subjects.of_persons(held_out.T).T
    if not design.effect:
        return count_hits(features, persons, procedure, held_out, labels)
    flipped = _flipped_targets(persons, design.requirements.permutations, design.seed)
    return measure_agreement(features, persons, procedure, held_out, np.vstack([labels, flipped]))


def _flipped_targets(persons: Subjects, count: int, seed: int) -> np.ndarray:
    """Give (draw, person): what the confounds predict of the target, plus or minus what they leave of it.

    Unlike a permutation, that keeps the extreme targets with the persons who have them, whose scans may be noisier.
    """
    basis = basis_of(persons.confounds.whole_design())
    expected = basis @ (persons.labels @ basis)
    return np.asarray(expected + sign_flips(persons.unit, range(count), seed) * (persons.labels - expected))


def tested_variables(batches: Sequence[tuple[np.ndarray, ...]], design: Design) -> dict[str, Any]:
    """Give a result's variables from the computed batches of ``permutation_test``."""
    if not batches:
        return of_test(np.empty(0))
    if design.effect:
        observed, *drawn = correlations(batches)
        null = wider_null(np.reshape(drawn, (2, -1)).T)
        return of_test(np.r_[observed, null], "correlation")

    labellings = 1 + design.requirements.permutations
    accuracies = balanced_accuracies(batches, labellings, within_splits=design.by_site)
    return of_classifier(accuracies, score_differences(batches, labellings))


def of_classifier(accuracies: np.ndarray, differences: np.ndarray) -> dict[str, Any]:
    """Give a result's variables from each labelling's accuracy, and its scores' differences in mean and in spread."""
    mean, spread = differences.T
    mean_p = permutation_p(mean[0], mean[1:])
    spread_p = permutation_p(abs(spread[0]), np.abs(spread[1:]))
    return with_equal_means_ruled_out(of_test(accuracies), mean_p, spread_p)


def of_test(accuracies: np.ndarray, statistic: str = "balanced_accuracy") -> dict[str, Any]:
    """Give a result's variables. The first accuracy is that of the true groups; there is none if nothing was tested."""
    if not len(accuracies):
        return {"p_value": np.nan}
    return {
        "p_value": permutation_p(accuracies[0], accuracies[1:]),
        f"test_{statistic}": accuracies[0],
        f"null_{statistic}": ("permutation", accuracies[1:]),
    }


def with_equal_means_ruled_out(variables: dict[str, Any], mean_p: float, spread_p: float) -> dict[str, Any]:
    """Where there is a sign that one group varies more, let ``p_value`` be no less than the p of their means.

    A classifier can tell such groups apart although their means are equal: by a kernel, or because skew then sets their
    medians apart.
    """
    p = max(variables["p_value"], mean_p) if spread_p < _UNEQUAL_SPREAD else variables["p_value"]
    return variables | {"p_value": p, "mean_p_value": mean_p, "spread_p_value": spread_p}
