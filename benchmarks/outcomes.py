"""`regress` and each kind of `effect` on a cohort of ``benchmarks.designs``, reduced to their p values.

What is tested is made from the cohort's groups, and so is confounded with the covariates, the sites, the families and
the variance as those are.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.cohorts import PERMUTATIONS, SPLITS, computed
from benchmarks.designs import Cohort
from benchmarks.kinds import as_regions, at_voxels, imputed, in_regions, labels_of, least_at_voxels, least_in_regions
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.analyses.parts.accuracy_test import permutation_test, tested_variables
from neurocohort.pipeline.analyses.parts.deviations import compared_in, deviations_of, is_too_incomplete
from neurocohort.pipeline.analyses.parts.effects import of_pairs
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.subjects import MOST_OF_A_GROUP, Subjects
from neurocohort.pipeline.learn.imputation import imputed_proportion
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.localize.voxelwise import of_pairs as voxel_pairs

_STEP = 4  # every so many features are a region
_GROUPS_DIFFER = 0.5  # SDs
REGRESS = Regress(kind="regress", target="x", splits=SPLITS, permutations=PERMUTATIONS["fast"], standardize="none")


def score_of(cohort: Cohort) -> np.ndarray:
    """Give a score that is two SDs higher in patients, and shared in part by relatives. Every other one is skewed."""
    noise = np.random.default_rng([cohort.seed, 1]).normal(size=(2, len(cohort.person)))
    unit = cohort.person if cohort.family is None else cohort.family
    score = 2 * cohort.patient + (noise[0, cohort.person] + noise[1, unit]) / 2**0.5
    return np.exp(score / 2) if cohort.seed // 4 % 2 else score


def age_of(cohort: Cohort) -> tuple[str, np.ndarray]:
    """Give the design's numeric covariate; if it has none, one that does nothing."""
    unrelated = np.random.default_rng([cohort.seed, 2]).normal(size=len(cohort.person))[cohort.person]
    name = next((name for name in ("age", "motion") if name in cohort.confounds), "age")
    return name, cohort.confounds.get(name, unrelated)


def categories_of(cohort: Cohort) -> np.ndarray:
    """The patients are one, a third of the controls another, and the rest the third."""
    rank = np.random.default_rng([cohort.seed, 3]).permutation(persons := np.unique(cohort.person[~cohort.patient]))
    return np.select([cohort.patient, np.isin(cohort.person, rank[: len(persons) // 3])], ["a", "b"], "c")


def design_for(cohort: Cohort, effect: str, outcome: np.ndarray) -> Design:
    return Design.of(Regions(kind="regions", effect=effect), replace(labels_of(cohort), outcome=outcome), cohort.seed)


def model_of(cohort: Cohort, subjects: Subjects) -> LinearModel:
    return LinearModel(subjects, cohort.seed, least_coverage=MOST_OF_A_GROUP)


def _tested(cohort: Cohort, design: Design, values: np.ndarray) -> list[float]:
    model = model_of(cohort, design.subjects)
    return [*least_at_voxels(cohort, model, values), *least_in_regions(model, as_regions(cohort, values, _STEP))]


def _along_the_score(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """The groups always differ. Plant for two SDs of the score what was planted between the groups."""
    planted = (values - cohort.values(0)).max(axis=0)
    return cohort.values(_GROUPS_DIFFER) + np.outer(stats.zscore(score_of(cohort)) / 2, planted)


def slope(cohort: Cohort, values: np.ndarray) -> list[float]:
    return _tested(cohort, design_for(cohort, "x", score_of(cohort)), _along_the_score(cohort, values))


def interaction(cohort: Cohort, values: np.ndarray) -> list[float]:
    """The groups always differ. What is planted grows with the covariate."""
    (name, age), planted = age_of(cohort), values - cohort.values(0)
    values = cohort.values(_GROUPS_DIFFER) + planted * stats.zscore(age)[:, None]
    return _tested(cohort, design_for(cohort, f"group:{name}", age), values)


def categories(cohort: Cohort, values: np.ndarray) -> list[float]:
    return _tested(cohort, design_for(cohort, "x", categories_of(cohort)), values)


def pairs(cohort: Cohort, values: np.ndarray) -> list[float]:
    design = design_for(cohort, "x", categories_of(cohort))
    models = [model_of(cohort, subjects) for subjects in design.pairs().values()]
    means = as_regions(cohort, values, _STEP)
    voxels = voxel_pairs(models, *zip(*(at_voxels(cohort, model, values) for model in models), strict=True))
    regions = of_pairs(models, *zip(*(in_regions(model, means) for model in models), strict=True))
    names = "pair_p_fwe", "pair_p_tfce", "pair_p_fdr"
    return [p[name].min() for p in (voxels, regions) for name in names if name in p]


def regress(cohort: Cohort, values: np.ndarray) -> list[float]:
    design, found = Design.of(REGRESS, replace(labels_of(cohort), outcome=score_of(cohort)), cohort.seed), []
    for regressor in ("ridge", "pca"):
        procedure = procedure_of(REGRESS.model_copy(update={"regressor": regressor}), design)
        batches = computed(
            permutation_test(imputed(cohort, _along_the_score(cohort, values), design), procedure, design)
        )
        found.append(tested_variables(batches, design)["p_value"])
    return found


def deviations(
    cohort: Cohort,
    values: np.ndarray,
) -> tuple[LinearModel, np.ndarray]:
    """Train on the controls, to predict their age. Give the model that compares the groups, and the deviations."""
    name, age = age_of(cohort)
    options, labels = REGRESS.model_copy(update={"target": name}), labels_of(cohort)
    design = Design.of(options, labels := replace(labels, outcome=age, reference=~cohort.patient), cohort.seed)
    tasks = cross_validate(
        imputed(cohort, values, design), design.subjects, procedure_of(options, design), design.splits().held_out
    )
    is_incomplete = is_too_incomplete(design, imputed_proportion(cohort.as_scanned(values)))
    deviation = deviations_of(design, np.where(is_incomplete, np.nan, validation(computed(tasks)).score))[1]
    return LinearModel(compared_in(design, labels)[1], cohort.seed), deviation[:, None]


def deviation(cohort: Cohort, values: np.ndarray) -> list[float]:
    """What is planted is ageing, by so many SDs of age."""
    null, age = cohort.values(0), stats.zscore(age_of(cohort)[1])
    trend, years = np.polyfit(age, null, 1)[0], (values - null).max()
    return least_in_regions(*deviations(cohort, null + years * np.outer(cohort.patient, trend)))[:1]
