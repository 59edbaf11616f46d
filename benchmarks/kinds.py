"""Each kind of analysis on a cohort of ``benchmarks.designs``, reduced to its p values.

Settings are the defaults, but for fewer permutations and splits, and objects that fit the small grid.
"""

from dataclasses import replace

import numpy as np

from benchmarks import cohorts
from benchmarks.cohorts import BIOMARKER_SPLITS, MIN_SIZE, PERMUTATIONS, SPLITS, computed
from benchmarks.designs import Cohort
from neurocohort.pipeline.analyses.biomarkers import compare_densities, of_tests
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import Comparison
from neurocohort.pipeline.analyses.options.biomarkers import Biomarkers
from neurocohort.pipeline.analyses.options.predictive import Classify
from neurocohort.pipeline.analyses.options.regions import Regions, Shave, Voxelwise
from neurocohort.pipeline.analyses.parts.accuracy_test import permutation_test, tested_variables
from neurocohort.pipeline.analyses.parts.mean_shapes import p_values as shape_p_values
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.analyses.regions import sites_of
from neurocohort.pipeline.analyses.shave import of_shaving_test, shaving_test
from neurocohort.pipeline.density import resampling
from neurocohort.pipeline.density.procedure import Classifiers
from neurocohort.pipeline.density.procedure import Cohort as Densities
from neurocohort.pipeline.inference.effect_sizes import Effects, effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import Observed, observe, p_values
from neurocohort.pipeline.inference.subjects import MOST_OF_A_GROUP
from neurocohort.pipeline.inference.terms import coded_forms
from neurocohort.pipeline.learn.discriminant import Variance
from neurocohort.pipeline.learn.imputation import impute_block
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.column_tests import column_tasks
from neurocohort.pipeline.localize.region_means import region_means
from neurocohort.pipeline.localize.shaving import Shaving
from neurocohort.pipeline.localize.site_effects import BySite, site_effects
from neurocohort.pipeline.localize.voxelwise import tfce_p, voxel_tasks
from neurocohort.pipeline.morphometry import asymmetry as paired
from neurocohort.pipeline.morphometry.differences import ShapeTest

CLASSIFY = Classify(kind="classify", splits=SPLITS, permutations=PERMUTATIONS["fast"], standardize="none")
RIDGE = CLASSIFY.model_copy(update={"classifier": "ridge"})


def design_of(cohort: Cohort, settings: Comparison) -> Design:
    return Design(settings.requirements, *cohorts.arguments(cohort), coded_forms(cohort.confounds), cohort.family)


def labels_of(cohort: Cohort) -> Labels:
    covariates = {name: each for name, each in cohort.confounds.items() if name != "site"}
    who = list(map(str, range(len(cohort.person)))), cohort.patient, cohort.confounds.get("site"), cohort.person
    return Labels(*who, cohort.family, covariates, coded_forms(cohort.confounds))


def features_of(values: np.ndarray) -> list[Features]:
    return [Features(cohorts.as_array(values))]


def imputed(cohort: Cohort, values: np.ndarray, design: Design) -> list[Features]:
    """Give what a classifier gets of the scans, some of which may be cut."""
    return features_of(impute_block(cohort.as_scanned(values), design.confound_matrix))


def _accuracy_p(cohort: Cohort, values: np.ndarray, settings: Classify, **changes: object) -> float:
    design = design_of(cohort, settings)
    procedure = replace(procedure_of(settings, design), **changes)
    tasks = permutation_test(imputed(cohort, values, design), procedure, design)
    return tested_variables(computed(tasks), design)["p_value"]


def _linear_model(cohort: Cohort, least_coverage: float = 0) -> LinearModel:
    subjects = design_of(cohort, Voxelwise(kind="voxelwise")).subjects
    return LinearModel(subjects, cohort.seed, least_coverage=least_coverage)


def classify(cohort: Cohort, values: np.ndarray) -> list[float]:
    """This is the test of `prune` too."""
    return [_accuracy_p(cohort, values, CLASSIFY)]


def ridge(cohort: Cohort, values: np.ndarray) -> list[float]:
    return [_accuracy_p(cohort, values, RIDGE)]


def at_voxels(cohort: Cohort, model: LinearModel, values: np.ndarray) -> tuple[tuple[Observed, np.ndarray], list]:
    features = features_of(cohort.as_scanned(values))
    return computed(voxel_tasks(features, cohort.mask, model, permutations=PERMUTATIONS["fast"]))


def least_at_voxels(cohort: Cohort, model: LinearModel, values: np.ndarray) -> list[float]:
    (observed, tfce), draws = at_voxels(cohort, model, values)
    p = p_values(model, observed, draws)
    return [p["p_fwe"].min(), tfce_p(tfce, draws).min(), p["p_fdr"].min()]


def voxelwise(cohort: Cohort, values: np.ndarray) -> list[float]:
    return least_at_voxels(cohort, _linear_model(cohort, MOST_OF_A_GROUP), values)


def as_regions(cohort: Cohort, values: np.ndarray, step: int = 1) -> np.ndarray:
    """Take every ``step``-th feature for a region. In every other cohort, a fifth of the patients lack the first eight.

    Where scans are cut, a region is a column of voxels instead, whose level rises by 5 SDs from bottom to top.
    """
    if cohort.is_missing.any():
        x, y, z = np.argwhere(cohort.mask).T
        numbers = 1 + np.unique(x * cohort.mask.shape[1] + y, return_inverse=True)[1]
        scans = Features(cohorts.as_array(cohort.as_scanned(values + 5 * z / z.max())), has_missing=True)
        return computed(region_means(scans, numbers, _linear_model(cohort).subjects)).means
    values = values[:, ::step].copy()
    if cohort.seed // 4 % 2:
        values[np.flatnonzero(cohort.patient)[::5], :8] = np.nan
    return values


def in_regions(
    model: LinearModel, means: np.ndarray, permutations: int = PERMUTATIONS["fast"]
) -> tuple[Observed, list]:
    return computed(column_tasks(features_of(means), model, permutations=permutations))


def least_in_regions(model: LinearModel, means: np.ndarray) -> list[float]:
    p = p_values(model, *in_regions(model, means))
    return [p["p_fwe"].min(), p["p_fdr"].min()]


def region_effects(cohort: Cohort, values: np.ndarray) -> tuple[Effects, BySite | None]:
    model, means = _linear_model(cohort), as_regions(cohort, values)
    settings = Regions(kind="regions")
    sites = sites_of(design_of(cohort, settings), labels_of(cohort), settings)
    return effects_of(model, observe(model, means)), computed(site_effects(sites, means)) if sites else None


def regions(cohort: Cohort, values: np.ndarray) -> list[float]:
    return least_in_regions(_linear_model(cohort), as_regions(cohort, values))


def shape(cohort: Cohort, values: np.ndarray) -> list[float]:
    test = ShapeTest(cohorts.as_points(values), _linear_model(cohort))
    p, p_fwe, *_ = shape_p_values(test.observed(), [test.null(range(PERMUTATIONS["fast"]))])
    return [p, p_fwe.min(), _accuracy_p(cohort, values, CLASSIFY, rule=Variance(0.95))]


def asymmetry(cohort: Cohort, values: np.ndarray) -> list[float]:
    model = _linear_model(cohort)
    contrast = paired.Contrast(model.by_person(cohorts.as_modes(values)), model)
    return [*paired.contrast_p_values(contrast.observed(), contrast.null(range(2 * PERMUTATIONS["slow"] + 1)))]


def shave(cohort: Cohort, values: np.ndarray) -> list[float]:
    settings = Shave(kind="shave", permutations=PERMUTATIONS["slow"])
    design = design_of(cohort, settings)
    shaving = Shaving(design.subjects, None, MIN_SIZE, seed=cohort.seed, out_of_fold=design.out_of_fold)
    tasks = shaving_test(shaving, imputed(cohort, values, design)[0], cohort.mask, settings, design)
    return [of_shaving_test(computed(tasks))["p_value"]]


def biomarkers(cohort: Cohort, values: np.ndarray) -> list[float]:
    design = design_of(cohort, Biomarkers(kind="biomarkers", splits={"train": 0.8}))
    classifiers, count = Classifiers(), PERMUTATIONS["slow"]
    densities = Densities(
        cohorts.as_densities(cohort, values), design.subjects, classifiers, cohort.seed, design.out_of_fold
    )
    labels = design.exchangeability.labellings(count, cohort.seed)
    batches = computed(resampling.count_hits(densities, design.test_splits().held_out[:BIOMARKER_SPLITS], labels))
    compared = compare_densities(LinearModel(design.subjects, cohort.seed), densities.proportions, PERMUTATIONS["fast"])
    return [of_tests(resampling.balanced_accuracies(batches, 1 + count), *compared)["p_value"]]
