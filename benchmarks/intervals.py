"""How often the confidence intervals of models, of their differences and of effects hold the truth.

A model's truth is how the final model does on thousands of new people. A first argument chooses other cohorts.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from benchmarks import designs, outcomes
from benchmarks.accuracy import SCENARIOS as OF_ACCURACY
from benchmarks.accuracy import Population, Scenario
from benchmarks.cohorts import computed
from benchmarks.kinds import features_of
from benchmarks.measuring import data_folder, one_thread, print_table
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.effect import Effect
from neurocohort.pipeline.analyses.options.predictive import Classify, Regress
from neurocohort.pipeline.analyses.parts.cross_validation import mean_metrics
from neurocohort.pipeline.analyses.parts.predictive import Scorer, procedure_of
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.effect_sizes import effects_of
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.learn import metrics, resample
from neurocohort.pipeline.learn.differences import compared_metrics
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.prediction_error import ERRORS, error_intervals, overall_errors

COHORTS, OF_DESIGNS, NEW_PERSONS, EXTERNAL, SPLITS = 300, 100, 2000, (20, 100), {"folds": 5, "repeats": 4}
SCENARIOS = (*OF_ACCURACY, Scenario("12 patients and 68 controls", (0.15,), 80), Scenario("30 persons", (0.5,), 30))


def population_of(scenario: Scenario, number: int) -> Population:
    """One in five has no effect."""
    return Population(scenario, number, has_effect=number % 5 > 0)


def fitted(options: Classify | Regress, *cohorts: tuple[np.ndarray, Design]) -> tuple[np.ndarray, np.ndarray]:
    """Give the first cohort's held-out scores, and its final model's (1, subject) of the second."""
    (values, design), (others, new) = cohorts
    features, subjects, procedure = features_of(values), design.subjects, procedure_of(options, design)
    held_out = resample.cross_validate(features, subjects, procedure, design.splits().held_out)
    found, choices = map(resample.validation, computed([held_out, final_choices(features, subjects, procedure)]))
    model = fit_final(features, subjects, procedure, choices)
    confounds = Confounds.encode(new.confounds, len(new.site), design.terms(design.adjust))
    moments = subjects.confounds.moments(np.arange(len(design.site)))
    lazy, _ = model.measures[0].assess(
        da.from_array(others, name=False), new.site, confounds, moments, known_sites=len(new.sites)
    )
    return found.score, (lazy.compute() - model.offset - model.site_offset[new.site])[None]


def covariates_of(design: Design) -> tuple[np.ndarray, Design]:
    return np.column_stack([design.site, design.confounds["age"] / 10]), replace(design, adjust=[])


def holds(interval: np.ndarray, truth: np.ndarray) -> list[bool]:
    return [*((interval[..., 0] <= truth) & (truth <= interval[..., 1])).ravel()]


def differences(scorer: Scorer, found: list[tuple[np.ndarray, np.ndarray]]) -> list[bool]:
    """Take each model's held-out scores and true metrics. The first is compared with each of the others."""
    (first, best), places = found[0], list(map(scorer.metrics.index, compared_metrics(scorer.labels)))
    return [
        each for score, true in found[1:] for each in holds(scorer.difference(first, score)[1], (best - true)[places])
    ]


def some_persons(design: Design, count: int, rng: np.random.Generator) -> np.ndarray:
    """Give the rows of so many, with both groups in their proportions."""
    patient = design.subjects.of_persons(design.patient)
    sides = [
        rng.choice(np.flatnonzero(side), max(3, round(count * side.mean())), False) for side in (patient, ~patient)
    ]
    return np.isin(design.person, np.concatenate(sides))


def classifiers(scenario: Scenario, number: int) -> list[bool]:
    """Ridge; against PCA/LDA, and against the covariates alone; and on small external cohorts."""
    population = population_of(scenario, number)
    ridge, pca_lda = (
        Classify(kind="classify", classifier=each, splits=SPLITS, standardize="none") for each in ("ridge", "pca_lda")
    )
    (values, design), new = population.draw(scenario.persons), population.draw(NEW_PERSONS)
    design, patient = replace(design, requirements=ridge.requirements), new[1].patient
    scores = [fitted(each, (values, design), new) for each in (ridge, pca_lda)]
    scores.append(fitted(pca_lda.model_copy(update={"components": 2}), covariates_of(design), covariates_of(new[1])))
    found = [(held_out, metrics.pooled_metrics(own, patient)) for held_out, own in scores]
    scorer = Scorer(metrics.METRICS, partial(mean_metrics, design=design), design.patient, scenario.persons)
    row = [
        holds(metrics.cross_validation_intervals(scorer.mean(held_out), design.unit, design.patient), true)[-1]
        for held_out, true in found[:2]
    ]
    row += differences(scorer, found)
    for count in EXTERNAL:
        rows = some_persons(new[1], count, population.rng)
        score, unit = scores[0][1][0, rows], np.unique(new[1].person[rows], return_inverse=True)[1]
        rates = metrics.pooled_metrics(score[None], patient[rows])
        row += np.take(
            holds(metrics.external_intervals(rates, score, unit, patient[rows]), found[0][1]), [1, -1]
        ).tolist()
    return row


def with_target(population: Population, persons: int) -> tuple[np.ndarray, Design]:
    """The target differs by site and age. In every other cohort it is skewed."""
    values, design = population.draw(persons)
    own = population.rng.normal(size=persons)[design.person]
    values += np.outer(own / 2 - design.patient, population.effect)
    target = own + 0.4 * design.site + 0.02 * design.confounds["age"]
    effect = Effect("x", np.exp(target / 2) if population.seed % 2 else target, [], is_target=True)
    return values, replace(design, patient=np.zeros(len(own), dtype=bool), effect=effect)


def regressions(scenario: Scenario, number: int) -> list[bool]:
    population = population_of(scenario, number)
    ridge, pca = (
        Regress(kind="regress", target="x", regressor=each, splits=SPLITS, standardize="none")
        for each in ("ridge", "pca")
    )
    (values, design), new = (with_target(population, count) for count in (scenario.persons, NEW_PERSONS))
    design = replace(design, requirements=ridge.requirements)
    target, observed = design.subjects.labels, new[1].effect.values
    scores = [fitted(each, (values, design), new) for each in (ridge, pca)]
    scores.append(fitted(pca.model_copy(update={"components": 2}), covariates_of(design), covariates_of(new[1])))
    found = [(held_out, overall_errors(own, observed)) for held_out, own in scores]
    scorer, (held_out, true) = (
        Scorer(ERRORS, partial(overall_errors, target=target), target, scenario.persons),
        found[0],
    )
    row = holds(error_intervals(scorer.mean(held_out), held_out, target, design.unit, is_cross_validated=True), true)
    row += differences(scorer, found)
    for count in EXTERNAL:
        rows = np.isin(new[1].person, population.rng.choice(NEW_PERSONS, count, replace=False))
        own = scores[0][1][:, rows], observed[rows]
        row += holds(error_intervals(overall_errors(*own), *own, new[1].person[rows], is_cross_validated=False), true)
    return row


def effects(name: str, number: int) -> list[float]:
    """Each feature gets the same slope or difference. The true r is that slope's, over the SD that all share."""
    cohort = designs.draw(
        designs.DESIGNS[name], 1000 * list(designs.DESIGNS).index(name) + number, designs.source_of(number)
    )
    null, score, (covariate, age) = cohort.values(0), outcomes.score_of(cohort), outcomes.age_of(cohort)
    categories, slope = outcomes.categories_of(cohort), 0.4 / score.std()

    def found(subjects: object, planted: np.ndarray) -> object:
        model = outcomes.model_of(cohort, subjects)
        return effects_of(model, observe(model, null + planted[:, None]))

    numeric = found(outcomes.design_for(cohort, "x", score).subjects, slope * score)
    crossed = found(outcomes.design_for(cohort, f"group:{covariate}", age).subjects, 0.05 * age * cohort.patient)
    pair = found(outcomes.design_for(cohort, "x", categories).pairs()["a minus b"], 0.5 * (categories == "a"))
    norm, deviations = outcomes.deviations(cohort, null)
    # d, and with it the ordinary t, is proportional to the slope over the SD.
    ratio = numeric.partial_r / np.sqrt(1 - numeric.partial_r**2) / numeric.difference
    true = slope / np.sqrt(np.mean(ratio**-2))
    intervals = [
        (numeric.difference_interval, slope),
        (np.column_stack([numeric.r_low, numeric.r_high]), true / np.hypot(1, true)),
        (crossed.difference_interval, 0.05),
        (pair.difference_interval, 0.5),
        (effects_of(norm, observe(norm, deviations)).difference_interval, 0),
    ]
    return [np.mean(holds(*each)) for each in intervals]


def main(pool: ProcessPoolExecutor, first: int) -> None:
    def rates(experiment: object, cases: dict, count: int) -> dict[str, np.ndarray]:
        numbers = range(first, first + count)
        found = {
            name: np.mean(list(pool.map(partial(experiment, case), numbers)), axis=0) for name, case in cases.items()
        }
        return found | {"All": np.mean(list(found.values()), axis=0)}

    def show(title: str, columns: list[str], found: dict[str, np.ndarray], start: int = 0) -> None:
        rows = (
            [name, *(f"{100 * each:.1f}" for each in row[start : start + len(columns)])] for name, row in found.items()
        )
        print_table([title, *columns], rows)

    scenarios, errors = {each.name: each for each in SCENARIOS}, ["MAE", "Median", "R²", "r"]
    found = rates(classifiers, scenarios, COHORTS)
    against = [f"Ridge less {other}: {name}" for other in ("PCA/LDA", "covariates") for name in ("accuracy", "AUC")]
    show("Cross-validated classifiers", ["Ridge: AUC", "PCA/LDA: AUC", *against], found)
    show("External classifiers", [f"{count}: {name}" for count in EXTERNAL for name in ("accuracy", "AUC")], found, 6)
    found = rates(regressions, scenarios, COHORTS)
    against = [f"Ridge less {other}: {name}" for other in ("components", "covariates") for name in ("MAE", "R²")]
    show("Cross-validated regression", [*errors, *against], found)
    show("External regression", [f"{count}: {name}" for count in EXTERNAL for name in errors], found, 8)
    found = rates(effects, {name: name for name in designs.DESIGNS}, OF_DESIGNS)
    show("Effects", ["Slope", "Partial r", "Interaction", "Pair", "Deviation"], found)


if __name__ == "__main__":
    data_folder()
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        main(processes, int(sys.argv[1]) if sys.argv[1:] else 0)
