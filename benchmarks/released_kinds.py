"""``benchmarks.kinds`` for the code of release 0.1, which has to be first on the path. It has no ridge."""

from dataclasses import replace

import numpy as np

from benchmarks import cohorts
from benchmarks.cohorts import BIOMARKER_SPLITS, MIN_SIZE, PERMUTATIONS, SPLITS, computed
from benchmarks.designs import Cohort
from neurocohort.jobs.analyses.biomarkers.settings import Biomarkers
from neurocohort.jobs.analyses.classify.classify import accuracies_tested, permutation_test, procedure_of
from neurocohort.jobs.analyses.classify.settings import Classify
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.localize.held_out import interval_of
from neurocohort.jobs.analyses.shape.mean_shapes import p_values as shape_p_values
from neurocohort.pipeline.biomarkers import resampling
from neurocohort.pipeline.biomarkers.procedure import Classifiers
from neurocohort.pipeline.biomarkers.procedure import Cohort as Densities
from neurocohort.pipeline.learn.discriminant import Variance
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.resample import permutation_p
from neurocohort.pipeline.localize import shaving
from neurocohort.pipeline.localize import voxelwise as voxels
from neurocohort.pipeline.localize.linear_model import LinearModel
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels
from neurocohort.pipeline.shape import asymmetry as paired
from neurocohort.pipeline.shape.differences import ShapeTest

_SETTINGS = Classify(kind="classify", splits=SPLITS, permutations=PERMUTATIONS["fast"])


def _design(cohort: Cohort, settings: Classify | Biomarkers = _SETTINGS) -> Design:
    return Design(settings.demands, *cohorts.arguments(cohort))


def classify(cohort: Cohort, values: np.ndarray, **changes: object) -> list[float]:
    design = _design(cohort)
    procedure = replace(procedure_of(_SETTINGS, design), **changes)
    found = accuracies_tested(
        computed(permutation_test([Features(cohorts.as_array(values))], procedure, design)), design
    )
    return [permutation_p(found[0], found[1:])]


def _tested(cohort: Cohort, values: np.ndarray) -> tuple[LinearModel, np.ndarray]:
    rows, design = _design(cohort).tested()
    return LinearModel(design.subjects, cohort.seed), values[rows]


def voxelwise(cohort: Cohort, values: np.ndarray) -> list[float]:
    model, values = _tested(cohort, values)
    lazy = voxels.voxelwise([Features(cohorts.as_array(values))], cohort.mask, model, permutations=PERMUTATIONS["fast"])
    found, batches = computed(lazy)
    familywise = map(voxels.familywise_p, (found.t, found.tfce), np.vstack(batches).T)
    return [p.min() for p in (*familywise, voxels.fdr_p(model.p(found.t), found.varies))]


def shape(cohort: Cohort, values: np.ndarray) -> list[float]:
    model, tested = _tested(cohort, values)
    test = ShapeTest(cohorts.as_points(tested), model)
    p, p_fwe, _ = shape_p_values(test.observed(), [test.null(range(PERMUTATIONS["fast"]))])
    return [p, p_fwe.min(), *classify(cohort, values, rule=Variance(0.95))]


def asymmetry(cohort: Cohort, values: np.ndarray) -> list[float]:
    model, modes = _tested(cohort, cohorts.as_modes(values))
    contrast = paired.Contrast(model.by_person(modes), model)
    return [*paired.contrast_p_values(contrast.observed(), contrast.null(range(2 * PERMUTATIONS["slow"] + 1)))]


def shave(cohort: Cohort, values: np.ndarray) -> list[float]:
    """It has no p, and shows regions if the error's interval lies below one half. Give 0 if so, and otherwise 1."""
    design = _design(cohort)
    splits, shaver = design.splits(), shaving.Shaving(design.subjects, components=None, min_size=MIN_SIZE)
    lazy = shaver.nested(LazyVoxels(Features(cohorts.as_array(values)), cohort.mask), splits.held_out)
    return [float(interval_of(shaving.Nested.of(computed(lazy)).stopped_error.mean(), design, splits)[1] >= 0.5)]


def biomarkers(cohort: Cohort, values: np.ndarray) -> list[float]:
    rows, design = _design(cohort, Biomarkers(kind="biomarkers", splits={"train": 0.8})).tested()
    densities = Densities(cohorts.as_densities(cohort, values)[rows], design.subjects, Classifiers(), cohort.seed)
    labels = resampling.labellings(densities, PERMUTATIONS["slow"])
    batches = computed(resampling.count_hits(densities, design.test_splits().held_out[:BIOMARKER_SPLITS], labels))
    found = resampling.balanced_accuracies(batches, len(labels)).mean(axis=1)
    return [permutation_p(found[0], found[1:])]
