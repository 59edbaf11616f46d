"""Whether a classifier's accuracy, intervals and probabilities mean what they say, on simulated cohorts."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import dask
import dask.array as da
import numpy as np

from benchmarks.measuring import one_thread, print_table
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.base import Folds
from neurocohort.pipeline.analyses.options.predictive import Classify
from neurocohort.pipeline.analyses.parts.accuracy_test import permutation_test, tested_variables
from neurocohort.pipeline.analyses.parts.cross_validation import mean_metrics
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.learn import metrics, resample
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.controls import unadjusted
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.splits import repeated_folds

COHORTS, PERMUTATIONS, FEATURES, NEW_PERSONS = 200, 199, 300, 4000
BALANCED = metrics.METRICS.index("balanced_accuracy")


@dataclass(frozen=True)
class Scenario:
    name: str
    proportions: tuple[float, ...]  # of patients, at each site
    persons: int = 60
    most_visits: tuple[int, int] = (1, 1)  # of a control, and of a patient
    by_site: bool = False
    age_gap: float = 0  # years by which patients are older

    @property
    def settings(self) -> Classify:
        splits = "leave-site-out" if self.by_site else Folds(repeats=2)
        return Classify(kind="classify", splits=splits, permutations=PERMUTATIONS)


SCENARIOS = (
    Scenario("One site", (0.5,)),
    Scenario("Sites with 80% and 20% patients", (0.8, 0.2)),
    Scenario("Up to three visits", (0.5,), most_visits=(3, 3)),
    Scenario("80% and 20%, only patients return", (0.8, 0.2), most_visits=(1, 4)),
)
WITHOUT_EFFECT = (
    *SCENARIOS,
    Scenario("The same, leave-site-out", (0.8, 0.2), most_visits=(1, 4), by_site=True),
    Scenario("80% and 20%, patients 20 years older", (0.8, 0.2), age_gap=20),
    Scenario("The same, leave-site-out", (0.8, 0.2), age_gap=20, by_site=True),
)


class Population:
    """Correlated noise, an offset per site, a trend with age, and a difference between the groups."""

    def __init__(self, scenario: Scenario, number: int, *, has_effect: bool) -> None:
        self.scenario, self.seed = scenario, number
        self.rng = rng = np.random.default_rng([(*WITHOUT_EFFECT, scenario).index(scenario), number, has_effect])
        self.factors = rng.normal(size=(10, FEATURES)) / np.arange(1, 11)[:, None]
        self.offsets = rng.normal(0, 0.7, (len(scenario.proportions), FEATURES))
        self.trend = rng.normal(0, 0.02, FEATURES)
        self.effect = has_effect * rng.uniform(0.08, 0.35) * rng.normal(size=FEATURES)

    def draw(self, persons: int) -> tuple[np.ndarray, Design]:
        rng, proportions = self.rng, np.array(self.scenario.proportions)
        site, place = np.divmod(np.arange(persons), persons // len(proportions))
        patient = place < np.round(proportions[site] * (persons // len(proportions)))
        age = rng.uniform(20, 60, persons) + self.scenario.age_gap * patient
        values = rng.normal(size=(persons, FEATURES)) + rng.normal(size=(persons, 10)) @ self.factors
        values += self.offsets[site] + np.outer(age, self.trend) + np.outer(patient, self.effect)
        visits = 1 + rng.integers(np.array(self.scenario.most_visits)[patient.astype(int)])
        person = np.repeat(np.arange(persons), visits)
        values = values[person] + rng.normal(0, 0.4, (len(person), FEATURES))
        confounds = {"site": site[person].astype(str), "age": age[person]}
        sites = [str(code) for code in range(len(proportions))]
        requirements, ids = self.scenario.settings.requirements, np.arange(len(person))
        return values, Design(
            requirements, self.seed, ids, patient[person], person, site[person], sites, confounds, [*confounds]
        )


def computed(tasks: list) -> tuple:
    return dask.compute(*tasks)


def without_effect(scenario: Scenario, number: int) -> list[float]:
    values, design = Population(scenario, number, has_effect=False).draw(scenario.persons)
    features, subjects = [Features(da.from_array(values))], design.subjects
    procedure = procedure_of(scenario.settings, design)
    found = resample.validation(
        computed(resample.cross_validate(features, subjects, procedure, design.splits().held_out))
    )
    tested = tested_variables(computed(permutation_test(features, procedure, design)), design)

    # The common practice: no adjustment, and folds of scans.
    careless = replace(unadjusted(subjects), person=design.ids)
    folds = repeated_folds(design.ids, 0 * design.ids, design.patient, folds=5, repeats=1, seed=number).held_out
    leaky = resample.validation(computed(resample.cross_validate(features, careless, Procedure(), folds)))
    return [
        tested["p_value"] < 0.05,
        mean_metrics(found.score, design)[BALANCED],
        metrics.pooled_metrics(leaky.score, design.patient)[BALANCED],
    ]


def with_effect(scenario: Scenario, number: int) -> list[float]:
    """The truth is the final model's balanced accuracy on new people of the same population."""
    population = Population(scenario, number, has_effect=True)
    values, design = population.draw(scenario.persons)
    features, subjects = [Features(da.from_array(values))], design.subjects
    procedure = procedure_of(scenario.settings, design)
    found = resample.validation(
        computed(resample.cross_validate(features, subjects, procedure, design.splits().held_out))
    )
    rates = metrics.split_metrics(found.score, design.patient).mean(axis=1)
    model = fit_final(
        features, subjects, procedure, resample.validation(computed(final_choices(features, subjects, procedure)))
    )

    values, new = population.draw(NEW_PERSONS)
    moments = subjects.confounds.moments(np.arange(len(design.site)))
    lazy, _ = model.measures[0].assess(
        da.from_array(values),
        new.site,
        Confounds.encode(new.confounds, len(new.site), design.terms(design.adjust)),
        moments,
        known_sites=len(new.sites),
    )
    score = lazy.compute() - model.offset - model.site_offset[new.site]
    truth = metrics.pooled_metrics(score[None], new.patient)[BALANCED]
    row = [truth, rates[BALANCED]]
    for intervals in (metrics.cross_validation_intervals, metrics.binomial_intervals):
        low, high = intervals(rates, design.person, design.patient)[BALANCED]
        row += [low <= truth <= high, high - low]

    # How often those given about an 80% chance of being in a group are in it, with both groups equally common.
    calibration = calibrate(found.score / found.scale[:, None], design.patient, design.person)
    probability = calibration.probability(score / model.scale, 0.5)
    weight = 1 / np.bincount(new.patient)[new.patient.astype(int)] * (np.abs(np.abs(probability - 0.5) - 0.3) < 0.05)
    return [*row, weight @ ((probability > 0.5) == new.patient), weight.sum()]


def main(pool: ProcessPoolExecutor) -> None:
    def means(experiment: object, scenario: Scenario) -> np.ndarray:
        return np.mean(list(pool.map(partial(experiment, scenario), range(COHORTS))), axis=0)

    found = ((scenario.name, *means(without_effect, scenario)) for scenario in WITHOUT_EFFECT)
    print_table(
        [f"No effect, {COHORTS} cohorts each", "p < 0.05", "Mean balanced accuracy", "Unadjusted and split by scan"],
        ([name, f"{rate:.1%}", f"{ours:.3f}", f"{naive:.3f}"] for name, rate, ours, naive in found),
    )
    found = ((scenario.name, *means(with_effect, scenario)) for scenario in SCENARIOS)
    print_table(
        [
            f"An effect, {COHORTS} cohorts each",
            "True accuracy",
            "Estimated",
            "`interval` covers (width)",
            "`binomial_interval` covers (width)",
            "Right when given 75-85%",
        ],
        (
            [
                name,
                f"{truth:.2f}",
                f"{estimate:.2f}",
                f"{a:.1%} ({wa:.2f})",
                f"{b:.1%} ({wb:.2f})",
                f"{right / given:.0%}",
            ]
            for name, truth, estimate, a, wa, b, wb, right, given in found
        ),
    )


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        main(processes)
