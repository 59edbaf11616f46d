"""The permutation test of a linear model's balanced accuracy, or of its correlation with a target."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.inference.p_values import permutation_p
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import balanced_accuracies, correlations, count_hits, measure_agreement

TEST_VARIABLES = {
    "test_balanced_accuracy": ("", "What the permutation test observed, on its own splits"),
    "null_balanced_accuracy": ("permutation", "The same with permuted groups"),
}


def tested_persons(features: Sequence[Features], design: Design) -> tuple[Sequence[Features], Subjects, np.ndarray]:
    """Give each person one row, the mean of their scans; and the true groups, then the permuted ones."""
    subjects, labels = design.subjects, design.exchangeability.labellings(design.requirements.permutations, design.seed)
    if not subjects.has_visits:
        return features, subjects, labels
    return [each.averaged(design.person) for each in features], subjects.averaged(), subjects.of_persons(labels.T).T


def permutation_test(features: Sequence[Features], procedure: Procedure, design: Design) -> list[Delayed]:
    """Run the procedure on each person's mean, with the true groups and then with each permutation.

    ``accuracies_tested`` sums up the batches.
    """
    if not design.requirements.permutations:
        return []
    features, persons, labels = tested_persons(features, design)
    held_out = design.test_splits().held_out
    if design.subjects.has_visits:
        by_site = persons.site == np.unique(persons.site)[:, None]
        held_out = by_site if design.by_site else design.subjects.of_persons(held_out.T).T
    return (measure_agreement if design.effect else count_hits)(features, persons, procedure, held_out, labels)


def accuracies_tested(batches: Sequence[tuple[np.ndarray, ...]], design: Design) -> np.ndarray:
    if not batches:
        return np.empty(0)
    if design.effect:
        return correlations(batches)
    return balanced_accuracies(batches, 1 + design.requirements.permutations, within_splits=design.by_site)


def of_test(accuracies: np.ndarray, statistic: str = "balanced_accuracy") -> dict[str, Any]:
    """Give a result's variables. The first accuracy is that of the true groups; there is none if nothing was tested."""
    if not len(accuracies):
        return {"p_value": np.nan}
    return {
        "p_value": permutation_p(accuracies[0], accuracies[1:]),
        f"test_{statistic}": accuracies[0],
        f"null_{statistic}": ("permutation", accuracies[1:]),
    }
