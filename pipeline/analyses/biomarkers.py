"""The ``biomarkers`` analysis: the densities, then the splits and the test as one graph, then the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.pipeline.analyses.core.backend import Batches, FinalFit
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.measures import along_streamlines, tracking_of
from neurocohort.pipeline.analyses.options.base import RandomSplits
from neurocohort.pipeline.analyses.options.biomarkers import Biomarkers
from neurocohort.pipeline.analyses.parts.accuracy_test import of_test, with_equal_means_ruled_out
from neurocohort.pipeline.analyses.parts.densities import (
    Densities,
    Recipe,
    check_fields_of_view,
    find_densities,
    find_spans,
)
from neurocohort.pipeline.density.densities import SPANS
from neurocohort.pipeline.density.model import fit_final
from neurocohort.pipeline.density.procedure import Classifiers, Cohort
from neurocohort.pipeline.density.resampling import (
    Tallies,
    balanced_accuracies,
    count_hits,
    cross_validate,
    joint_scores,
)
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.multivariate import any_mean_differs, any_spread_differs
from neurocohort.pipeline.inference.p_values import permutation_p
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.metrics import error_interval

# Each of these is run under every permutation, and chooses its kernel widths anew.
TEST_SPLITS = 20
_CALIBRATING_SPLITS = 200


VARIABLES = {
    "density": ("subject, measure, bin", "Kernel density in the subject's own space, not adjusted"),
    "bin_value": ("measure, bin", "The measure's value at each bin's centre"),
    "fibers": ("subject", "Number of streamlines traced"),
    "fiber_points": ("subject", "Number of their points, each of which counts in the densities"),
    "broken_fibers": ("subject", "How often half of a streamline ended because its filter broke down"),
    "selected": ("train, measure", "Number of training sets in which the measure passed the MMD test"),
    "none_selected": ("train", "Number of training sets in which none did, so that all were used"),
    "mmd_p_value": ("measure", "p of the MMD test on all subjects, uncorrected; at least 0.005"),
    "sensitivity": ("classifier, train", "Pooled over the held-out patients of all splits"),
    "specificity": ("classifier, train", "Pooled over the held-out controls of all splits"),
    "balanced_accuracy": ("classifier, train", "Their mean"),
    "interval": ("classifier, train, bound", "Its 95% CI"),
    "matched_accuracy": ("classifier, train", "Balanced accuracy among persons of like site and covariates"),
    "times_held_out": ("train, subject", "Number of splits that held the subject out"),
    "times_correct": ("classifier, train, subject", "Number of those that classified it correctly"),
    "p_value": ("", "`accuracy_p_value`, or if `spread_p_value` is below 0.2 and `mean_p_value` larger, that"),
    "spread_p_value": ("", "Whether the groups differ in how much some measure's densities vary"),
    "mean_p_value": ("", "Family-wise p that the groups' mean densities differ in some bin"),
    "accuracy_p_value": ("", "Permutation p of the classifiers' mean balanced accuracy"),
    "classifier_p_value": ("classifier", "That of each alone, uncorrected"),
    "test_balanced_accuracy": ("", "The test's statistic, for the true groups"),
    "null_balanced_accuracy": ("permutation", "The same for each permutation"),
}


@analysis(Biomarkers, VARIABLES)
def biomarkers(sample: Sample, options: Biomarkers) -> xr.Dataset:
    """Classify by each subject's densities of measures, without registration (Rathi et al. 2010).

    Takes images, whose background is 0 or NaN; ``mask`` has no bearing on them. Or it takes preprocessed diffusion
    scans, as ``dwi(subject, x, y, z, gradient)`` with ``mask``, ``bval`` and ``bvec``.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> result = biomarkers(example_cohort(), classifiers="knn", splits={"train": 0.8, "count": 20}, permutations=0)
    >>> result.balanced_accuracy.item() > 0.9
    True
    """
    design, proportions = sample.design, options.splits.train
    recipe, densities = _densities(sample, options)
    for measure, of_measure in zip(sample.measures, densities.proportions.swapaxes(0, 1), strict=True):
        sample.check_scans(measure, of_measure)
    classifiers = Classifiers(options.classifiers, options.neighbors)
    cohort = Cohort(densities.proportions, design.subjects, classifiers, design.seed, design.out_of_fold)
    rules = {proportion: RandomSplits(train=proportion, count=options.splits.count) for proportion in proportions}
    designs = {
        proportion: replace(design, requirements=design.requirements._replace(splits=rules[proportion]))
        for proportion in proportions
    }
    usual, held_out = options.splits.usual, {proportion: each.splits().held_out for proportion, each in designs.items()}
    stages: dict[str, Any] = {
        f"splits {proportion}": Batches(cross_validate(cohort, held_out[proportion]), ["permutations"])
        for proportion in proportions
    }
    stages["scores"] = Batches(joint_scores(cohort, held_out[usual][:_CALIBRATING_SPLITS]), ["permutations"])
    stages["final"] = delayed(fit_final)(delayed(cohort, traverse=False))
    if options.permutations:
        stages["permutations"] = Batches(permutation_test(cohort, designs[usual]))
        model = delayed(LinearModel(design.subjects, design.seed), traverse=False)
        stages["means"] = delayed(compare_densities)(model, cohort.proportions, options.permutations)
    label = f"{len(proportions) * options.splits.count:,} splits, {options.permutations:,} permutations"
    done = sample.backend.batches(label, stages)

    result = sample.labelled().assign_coords(classifier=options.classifiers, train=proportions)
    result = result.assign(_of_densities(recipe, densities) | {"mmd_p_value": ("measure", done["final"].p_values)})
    result = result.assign(_of_splits([Tallies.of(done[f"splits {proportion}"]) for proportion in proportions], design))
    result["p_value"], p_value = np.nan, None
    if options.permutations:
        accuracies = balanced_accuracies(done["permutations"], 1 + options.permutations)
        result = result.assign(of_tests(accuracies, *done["means"]))
        p_value = float(result["p_value"])
    calibration = calibrate(np.concatenate(done["scores"]), design.patient, design.person)
    sample.backend.keep_model(FinalFit(design, (recipe, done["final"]), calibration), p_value)
    return result.assign_attrs(
        design.attrs(),
        tested_train=usual,
        tracking=recipe.options and recipe.options._asdict(),
    )


def permutation_test(cohort: Cohort, design: Design) -> list[Any]:
    """Run the procedure on the true groups, then on each permutation, with splits that are drawn without either."""
    labels = design.exchangeability.labellings(design.requirements.permutations, design.seed)
    return count_hits(cohort, design.test_splits().held_out[:TEST_SPLITS], labels)


def _densities(sample: Sample, options: Biomarkers) -> tuple[Recipe, Densities]:
    backend, contents, fibres = sample.backend, sample.contents, along_streamlines(options, sample.contents)
    subjects = backend.natives(sample.cohort, sample.measures, sample.rows)
    unknown = [name for name in sample.measures if name not in (*fibres, *contents.from_scan)]
    check_fields_of_view(backend, subjects, unknown[0] if unknown else "mask", sample.design.subjects)
    spans = SPANS | find_spans(backend, subjects, unknown)
    tracking, max_b = tracking_of(options, contents), sample.cohort.attrs.get("max_b")
    recipe = Recipe({name: spans[name] for name in sample.measures}, options.bins, fibres, tracking, max_b)
    kept = backend.shared("fibres", lambda each: tracking_of(each, contents))
    return recipe, find_densities(backend, subjects, recipe, kept)


def _of_densities(recipe: Recipe, densities: Densities) -> dict[str, Any]:
    centres = np.array([span.centres(recipe.bins) for span in recipe.spans.values()])
    variables = {
        "density": (("subject", "measure", "bin"), densities.proportions / (centres[:, 1:2] - centres[:, :1])),
        "bin_value": (("measure", "bin"), centres),
    }
    if densities.tallies is not None:
        names = ("fibers", "fiber_points", "broken_fibers")
        variables |= {name: (("subject",), values) for name, values in zip(names, densities.tallies.T, strict=True)}
    return variables


def _of_splits(tallies: list[Tallies], design: Design) -> dict[str, Any]:
    by_proportion = ("classifier", "train")
    sensitivity, specificity = (
        np.array([t.rate(side) for t in tallies]).T for side in (design.patient, ~design.patient)
    )
    balanced = (sensitivity + specificity) / 2
    intervals = [
        1 - error_interval(1 - rate, design.unit[each.held_out > 0], design.patient[each.held_out > 0])[::-1]
        for rates in balanced
        for rate, each in zip(rates, tallies, strict=True)
    ]
    matched = np.array([each.among_matched(design.subjects) for each in tallies]).T
    return ({"matched_accuracy": (by_proportion, matched)} if len(design.sites) > 1 or design.adjust else {}) | {
        "sensitivity": (by_proportion, sensitivity),
        "specificity": (by_proportion, specificity),
        "balanced_accuracy": (by_proportion, balanced),
        "interval": ((*by_proportion, "bound"), np.reshape(intervals, (*balanced.shape, 2))),
        "selected": (("train", "measure"), np.array([each.selected for each in tallies])),
        "none_selected": ("train", np.array([each.none_selected for each in tallies])),
        "times_held_out": (("train", "subject"), np.array([each.held_out for each in tallies])),
        "times_correct": ((*by_proportion, "subject"), np.stack([each.correct for each in tallies], axis=1)),
    }


def compare_densities(model: LinearModel, proportions: np.ndarray, draws: int) -> tuple[float, float]:
    return any_mean_differs(model, proportions, draws), any_spread_differs(model, proportions)


def of_tests(accuracies: np.ndarray, mean_p: float, spread_p: float) -> dict[str, Any]:
    """The accuracy that is tested is the classifiers' mean, so that nobody has to pick the best of three."""
    variables = of_test(accuracies.mean(axis=1))
    return with_equal_means_ruled_out(variables, mean_p, spread_p) | {
        "accuracy_p_value": variables["p_value"],
        "classifier_p_value": ("classifier", [permutation_p(each[0], each[1:]) for each in accuracies.T]),
    }
