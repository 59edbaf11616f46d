"""The ``prune`` analysis: the classifier's map, without the persons whom it keeps misclassifying."""

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.backend import Batches, Stages
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.options.regions import Prune
from neurocohort.pipeline.analyses.parts import held_out
from neurocohort.pipeline.analyses.parts.accuracy_test import (
    TEST_VARIABLES,
    permutation_test,
    tested_variables,
)
from neurocohort.pipeline.analyses.parts.clusters import CLUSTER_VARIABLES, describe_clusters
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.pruning import Nested, Pruning
from neurocohort.pipeline.localize.thresholds import THRESHOLDS, cut, highest_threshold, leave_clusters
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels

STAGES = ["before", "after"]


VARIABLES = {
    "pruned": ("subject", "Whether the subject was removed"),
    "pruned_round": ("subject", "In which round, from 1; 0 if not"),
    "halted": ("", "Whether pruning ended because a group would have become too small"),
    "apparent_score": ("subject", "Score by the model of the pruned cohort, positive like a patient"),
    "misclassified": ("subject", "Whether that score is on the wrong side"),
    "error": ("", "Held-out balanced error when only training sets are pruned: the one to report"),
    "error_interval": ("bound", "Its 95% CI"),
    **held_out.error_rate_variables("error_rate"),
    "p_value": ("", "Permutation p of the balanced accuracy without pruning; NaN if not tested"),
    **TEST_VARIABLES,
    "unpruned_error": ("", "Held-out balanced error without pruning"),
    "unpruned_error_rate": ("", "The proportion misclassified without pruning"),
    "apparent_error": ("", "Cross-validated balanced error among those who were not pruned"),
    "apparent_round_error": ("round", "The same at the start of each round"),
    **held_out.VARIABLES,
    "score": ("split, subject", "Held-out score by the pruned training set; NaN in training"),
    "weight": ("stage, features", "Weights `before` and `after` pruning, scaled to a peak of 1"),
    "threshold_error": ("threshold", "Held-out balanced error on each training set's clusters above a threshold"),
    "threshold_error_sd": ("threshold", "Its standard deviation over the repeats"),
    "threshold_error_high": ("threshold", "The upper end of its 95% CI"),
    "threshold_error_rate": ("threshold", "The proportion misclassified at each threshold"),
    "apparent_threshold_error": ("threshold", "Cross-validated balanced error on the clusters that everyone chose"),
    "display_threshold": ("", "The threshold of the clusters; NaN if none is better than chance"),
    **CLUSTER_VARIABLES,
}


@analysis(Prune, VARIABLES)
def prune(sample: Sample, options: Prune) -> xr.Dataset:
    """Find regions in the classifier's map, without those whom it keeps misclassifying (Caan et al. 2007).

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> result = prune(example_cohort(), components=3, threshold=0.5, splits={"repeats": 1}, permutations=0)
    >>> int(result.pruned.sum()), result.cluster_size.values
    (0, array([64, 64]))
    """
    design, features = sample.design, sample.features()
    splits, voxels = design.splits(), LazyVoxels(features[0], sample.mask, options.connectivity)
    min_size = options.min_size
    count = design.requirements.components
    pruning = Pruning(design.subjects, count, min_size, design.seed, design.out_of_fold)
    # As in the paper, the check with random classes comes before any pruning.
    unpruned = Procedure(Leading(count) if count else "auto", seed=design.seed, out_of_fold=design.out_of_fold)
    stages: Stages = {
        "cohort": pruning.cohort(voxels, splits.held_out),
        "splits": Batches(pruning.nested(voxels, splits.held_out), ["threshold", "permutations"]),
        "permutations": Batches(permutation_test(features, unpruned, design), ["threshold", "min_size"]),
    }
    done = sample.backend.batches(f"pruning in {len(splits.repeat):,} splits", stages)
    test = tested_variables(done["permutations"], design)
    cohort, nested = done["cohort"], Nested.of(done["splits"])

    swept = nested.threshold_error.mean(axis=0)
    upper = np.array([held_out.interval_of(error, design, splits)[1] for error in swept])
    shown = leave_clusters(cohort.weights, Neighbours(sample.mask, options.connectivity), min_size)
    is_shown = held_out.beats_chance(test["p_value"], design)
    threshold = highest_threshold(upper, shown & is_shown) if options.threshold == "auto" else options.threshold
    selections = {
        stage: (cut(weight, threshold)[None], min_size) for stage, weight in zip(STAGES, cohort.weights, strict=True)
    }
    clusters = describe_clusters(sample, features, options.connectivity, selections)

    result = sample.new_result().assign_attrs(design.attrs(), beats_chance=is_shown, has_objects=bool(shown.any()))
    result = result.merge(clusters, combine_attrs="override")
    rounds, error = cohort.rounds, nested.error.mean()
    result = result.assign_coords(stage=STAGES, threshold=THRESHOLDS, round=np.arange(1, len(rounds.error) + 1))
    return result.assign(
        **held_out.of_splits(splits, nested.score, held_out.interval_of(error, design, splits)),
        **held_out.of_mean_error_rate("error_rate", nested.error_rate, design, splits),
        **test,
        pruned=("subject", rounds.pruned_in > 0),
        pruned_round=("subject", rounds.pruned_in),
        halted=rounds.halted,
        apparent_score=("subject", cohort.margin),
        misclassified=("subject", (cohort.margin > 0) != design.patient),
        error=error,
        unpruned_error=nested.unpruned_error.mean(),
        unpruned_error_rate=nested.unpruned_error_rate.mean(),
        apparent_error=rounds.error[-1],
        apparent_round_error=("round", rounds.error),
        final_components=cohort.components,
        weight=sample.spread_out(cohort.weights, "stage"),
        threshold_error=("threshold", swept),
        threshold_error_sd=("threshold", held_out.sd_over_repeats(nested.threshold_error, splits)),
        threshold_error_rate=("threshold", nested.threshold_error_rate.mean(axis=0)),
        threshold_error_high=("threshold", upper),
        apparent_threshold_error=("threshold", cohort.apparent_threshold_error),
        display_threshold=threshold,
    )
