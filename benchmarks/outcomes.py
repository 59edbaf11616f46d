"""`regress` and each kind of `effect` on a cohort of ``benchmarks.designs``, reduced to their p values.

What is tested is made from the cohort's groups, and so is confounded with the covariates, the sites, the families and
the variance as those are.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.cohorts import PERMUTATIONS, SPLITS, computed
from benchmarks.designs import Cohort
from benchmarks.kinds import features_of, labels_of
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.analyses.parts.accuracy_test import accuracies_tested, of_test, permutation_test
from neurocohort.pipeline.analyses.parts.deviations import compared_in, deviations_of
from neurocohort.pipeline.analyses.parts.effects import of_pairs
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.inference.effect_sizes import Effects
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.localize import region_tests
from neurocohort.pipeline.localize import voxelwise as voxels

DRAWS = 99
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


def in_regions(cohort: Cohort, subjects: Subjects, values: np.ndarray, draws: int = DRAWS) -> tuple[Effects, list]:
    tasks = region_tests.region_tasks(features_of(values), subjects, [], permutations=draws, seed=cohort.seed)
    return computed((tasks.effects, tasks.draws))


def _as_regions(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """Take every fourth feature. In every other cohort, a fifth of the patients lack the first eight."""
    values = values[:, ::4].copy()
    if cohort.seed // 8 % 2:
        values[np.flatnonzero(cohort.patient)[::5], :8] = np.nan
    return values


def _at_voxels(cohort: Cohort, subjects: Subjects, values: np.ndarray) -> tuple[LinearModel, voxels.Observed, list]:
    model = LinearModel(subjects, cohort.seed)
    return model, *computed(voxels.voxel_tasks(features_of(values), cohort.mask, model, permutations=DRAWS))


def _least(at_voxels: dict, of_regions: dict, prefix: str = "") -> list[float]:
    names = [prefix + name for name in ("p_fwe", "p_tfce", "p_fdr")]
    return [found[name].min() for found in (at_voxels, of_regions) for name in names if name in found]


def _tested(cohort: Cohort, design: Design, values: np.ndarray) -> list[float]:
    model, observed, batches = _at_voxels(cohort, design.subjects, values)
    of_regions = region_tests.p_values(*in_regions(cohort, design.subjects, _as_regions(cohort, values)))
    return _least(voxels.p_values(model, observed, voxels.Null.of(batches)), of_regions)


def _along_the_score(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """Plant for two SDs of the score what was planted between the groups."""
    return (null := cohort.values(0)) + np.outer(stats.zscore(score_of(cohort)) / 2, (values - null).max(axis=0))


def slope(cohort: Cohort, values: np.ndarray) -> list[float]:
    return _tested(cohort, design_for(cohort, "x", score_of(cohort)), _along_the_score(cohort, values))


def interaction(cohort: Cohort, values: np.ndarray) -> list[float]:
    """The groups always differ. What is planted grows with the covariate."""
    (name, age), planted = age_of(cohort), values - cohort.values(0)
    values = cohort.values(0.5) + planted * stats.zscore(age)[:, None]
    return _tested(cohort, design_for(cohort, f"group:{name}", age), values)


def categories(cohort: Cohort, values: np.ndarray) -> list[float]:
    return _tested(cohort, design_for(cohort, "x", categories_of(cohort)), values)


def pairs(cohort: Cohort, values: np.ndarray) -> list[float]:
    models = design_for(cohort, "x", categories_of(cohort)).pairs().values()
    at_voxels = voxels.of_pairs(*zip(*(_at_voxels(cohort, each, values) for each in models), strict=True))
    of_regions = of_pairs(
        *zip(*(in_regions(cohort, each, _as_regions(cohort, values)) for each in models), strict=True)
    )
    return _least(at_voxels, of_regions, "pair_")


def regress(cohort: Cohort, values: np.ndarray) -> list[float]:
    design, found = Design.of(REGRESS, replace(labels_of(cohort), outcome=score_of(cohort)), cohort.seed), []
    for regressor in ("ridge", "pca"):
        procedure = procedure_of(REGRESS.model_copy(update={"regressor": regressor}), design)
        batches = computed(permutation_test(features_of(_along_the_score(cohort, values)), procedure, design))
        found.append(of_test(accuracies_tested(batches, design))["p_value"])
    return found


def deviations(cohort: Cohort, values: np.ndarray, draws: int = DRAWS) -> tuple[Effects, list]:
    """Train on the controls, to predict their age."""
    name, age = age_of(cohort)
    options, labels = REGRESS.model_copy(update={"target": name}), labels_of(cohort)
    design = Design.of(options, labels := replace(labels, outcome=age, reference=~cohort.patient), cohort.seed)
    tasks = cross_validate(
        features_of(values), design.subjects, procedure_of(options, design), design.splits().held_out
    )
    deviation = deviations_of(design, validation(computed(tasks)).score)[1]
    return in_regions(cohort, compared_in(design, labels)[1], deviation[:, None], draws)


def deviation(cohort: Cohort, values: np.ndarray) -> list[float]:
    """What is planted is ageing, by so many SDs of age."""
    null, age = cohort.values(0), stats.zscore(age_of(cohort)[1])
    trend, years = np.polyfit(age, null, 1)[0], (values - null).max()
    return [region_tests.p_values(*deviations(cohort, null + years * np.outer(cohort.patient, trend)))["p_fwe"][0]]
