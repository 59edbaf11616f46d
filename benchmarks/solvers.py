"""What a large cohort's solvers change, against full decompositions; and their false positives."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import sites
from benchmarks.cohorts import LEVEL, computed
from benchmarks.designs import TABLES, pool
from benchmarks.kinds import features_of
from benchmarks.measuring import data_folder, one_thread, print_table, run_parts
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.predictive import Classify
from neurocohort.pipeline.analyses.parts.accuracy_test import permutation_test, tested_variables
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.learn import ways
from neurocohort.pipeline.learn.metrics import split_metrics
from neurocohort.pipeline.learn.resample import Validation, cross_validate, validation

NULL_COHORTS = 100
# Each with its settings, and the limits that send it that way whatever the cohort's shape.
_WIDE = {"_MOST_TALL_VALUES": 0}
SOLVERS = {
    "Ridge, closed form": ({"classifier": "ridge"}, _WIDE),
    "Ridge, conjugate gradients": ({"classifier": "ridge"}, _WIDE | {"MOST_HELD": 0}),
    "13 components": ({"components": 13}, _WIDE),
    "`components: auto`": ({}, _WIDE),
}
EXACT = {"LARGE_COHORT": 10**9}


def design_of(settings: Classify, people: sites.People, seed: int = 0) -> Design:
    ids, confounds = np.arange(len(people.site)), {"site": people.site.astype(str), "age": people.age}
    names = sorted(set(confounds["site"]))
    return Design(settings.requirements, seed, ids, people.patient, ids, people.site, names, confounds, [*confounds])


def within(limits: dict[str, int]) -> ExitStack:
    stack = ExitStack()
    for name, value in limits.items():
        stack.enter_context(patch.object(ways, name, value))
    return stack


def cohorts() -> Iterator[tuple[str, sites.People, np.ndarray]]:
    real, folder = pool(TABLES), data_folder() / "abide-freesurfer"
    ids = [pd.read_table(folder / f"{s}h.aparc.a2009s_table_thickness.tsv", index_col=0).index for s in "lr"]
    table = pd.read_csv(folder / "Phenotypic_V1_0b_preprocessed1.csv", index_col="FILE_ID")
    patient = (table.loc[ids[0].intersection(ids[1]), "DX_GROUP"] == 1).to_numpy()
    yield "ABIDE", sites.People(patient, real.site, real.age, patient & False), real.values
    people = sites.People.draw(1500, unequal=True)
    yield "Simulated", people, np.vstack(list(sites.maps_of(people, 20_000)))


def validated(people: sites.People, values: np.ndarray, options: dict, limits: dict[str, int]) -> Validation:
    settings = Classify(kind="classify", standardize="none", splits={"folds": 5, "repeats": 2}, **options)
    design = design_of(settings, people)
    with within(limits):
        procedure, held_out = procedure_of(settings, design), design.splits().held_out
        return validation(computed(cross_validate(features_of(values), design.subjects, procedure, held_out)))


def agreement(_: Path) -> None:
    rows = []
    for cohort, people, values in cohorts():
        for name, (options, limits) in SOLVERS.items():
            ours, exact = (validated(people, values, options, each) for each in (limits, EXACT))
            metrics = [split_metrics(each.score, people.patient) for each in (ours, exact)]
            aucs, accuracies = [each[-1] for each in metrics], ", ".join(f"{each[1].mean():.3f}" for each in metrics)
            gaps = np.sqrt(np.nanmean((ours.score - exact.score) ** 2, axis=1)) / np.nanstd(exact.score, axis=1)
            found = f"{aucs[0].mean():.4f}, {aucs[1].mean():.4f}", f"{np.abs(aucs[0] - aucs[1]).max():.4f}"
            rows.append([cohort, name, *found, f"{np.median(gaps):.1g} ({gaps.max():.1g})", accuracies])
    print_table(
        [
            "Cohort",
            "Solver",
            "AUC: ours, exact",
            "Largest difference in a split",
            "Scores differ by, SD",
            "Balanced accuracy",
        ],
        rows,
    )


def null_cohort(seed: int) -> list[tuple[float, float]]:
    """Give each solver's p and balanced accuracy, where site and age shape the maps and go with the group."""
    people, rng, found = sites.People.draw(1100, unequal=True), np.random.default_rng(seed), []
    values = np.hstack([people.design, rng.standard_normal((1100, 100)) / np.sqrt(np.arange(1, 101))])
    values = values @ rng.standard_normal((values.shape[1], 1500)) + rng.standard_normal((1100, 1500))
    for options, limits in SOLVERS.values():
        settings = Classify(kind="classify", standardize="none", splits={"repeats": 1}, permutations=19, **options)
        design = design_of(settings, people, seed)
        with within(limits):
            tasks = permutation_test(features_of(values), procedure_of(settings, design), design)
            test = tested_variables(computed(tasks), design)
        found.append((test["p_value"], test["test_balanced_accuracy"]))
    return found


def without_an_effect(_: Path) -> None:
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        found = np.array(list(processes.map(null_cohort, range(NULL_COHORTS))))
    rows = [
        [name, f"{np.mean(p <= LEVEL):.0%}", f"{accuracy.mean():.3f} ± {accuracy.std() / NULL_COHORTS**0.5:.3f}"]
        for name, (p, accuracy) in zip(SOLVERS, found.transpose(1, 2, 0), strict=True)
    ]
    print_table([f"No effect, {NULL_COHORTS} cohorts", "p ≤ 0.05", "Balanced accuracy"], rows)


if __name__ == "__main__":
    run_parts(agreement, without_an_effect)
