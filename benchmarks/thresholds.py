"""Held-out accuracy under each decision threshold, where the groups or the sites are unequal."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import cohorts, designs
from benchmarks.cohorts import MIN_SIZE, computed
from benchmarks.kinds import CLASSIFY, RIDGE, design_of, features_of
from benchmarks.measuring import data_folder, one_thread, print_table
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.parts.predictive import procedure_of
from neurocohort.pipeline.density.procedure import Classifiers, Cohort, joint_score
from neurocohort.pipeline.learn.metrics import METRICS, pooled_metrics
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.localize import pruning, shaving
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels

UNEQUAL: dict[str, Callable[[np.random.Generator], designs.People]] = {
    "12 patients, 90 controls": lambda rng: designs.unequal(rng, 12, 90, 1),
    "Sites of 80% and 20% patients": lambda rng: designs.lopsided(rng, 1),
    "27 patients, 33 controls": lambda rng: designs.unequal(rng, 27, 33, 1),
    "Patients 60 ± 7 years, controls 20 to 80": designs.older,
    "Site by age, patients older at one site": designs.interaction,
}
COHORTS = {"pca_lda": 200, "ridge": 200, "shave": 60, "prune": 24, "biomarkers": 60}
EFFECT = 1.0
_BALANCED, _SENSITIVITY, _SPECIFICITY = map(METRICS.index, ("balanced_accuracy", "sensitivity", "specificity"))


def scores(kind: str, cohort: designs.Cohort, values: np.ndarray, design: Design) -> np.ndarray:
    features, subjects, held_out = features_of(values), design.subjects, design.splits().held_out
    if kind in ("pca_lda", "ridge"):
        procedure = procedure_of(RIDGE if kind == "ridge" else CLASSIFY, design)
        return validation(computed(cross_validate(features, subjects, procedure, held_out))).score
    if kind == "biomarkers":
        densities = Cohort(
            cohorts.as_densities(cohort, values), subjects, Classifiers(), cohort.seed, design.out_of_fold
        )
        found = np.full(held_out.shape, np.nan)
        found[held_out] = np.hstack([joint_score(densities.split(row, cohort.patient[None])[0][0]) for row in held_out])
        return found
    module, method = (shaving, shaving.Shaving) if kind == "shave" else (pruning, pruning.Pruning)
    fitting = method(subjects, None, MIN_SIZE, seed=cohort.seed, out_of_fold=design.out_of_fold)
    return module.Nested.of(computed(fitting.nested(LazyVoxels(features[0], cohort.mask), held_out))).score


def rates(kind: str, name: str, effect: float, threshold: str, number: int) -> list[float]:
    """Give balanced accuracy, sensitivity, specificity, their distance, and sensitivity at the first and last site."""
    cohort = designs.draw(UNEQUAL[name], number, designs.source_of(number))
    design = design_of(cohort, CLASSIFY.model_copy(update={"decision_threshold": threshold}))
    score = scores(kind, cohort, cohort.values(effect), design)
    found = pooled_metrics(score, cohort.patient)[[_BALANCED, _SENSITIVITY, _SPECIFICITY]]
    at = [cohort.site == code for code in (0, cohort.site.max())]
    return [
        *found,
        abs(found[1] - found[2]),
        *(pooled_metrics(score[:, s], cohort.patient[s])[_SENSITIVITY] for s in at),
    ]


def main(pool: ProcessPoolExecutor) -> None:
    def means(kind: str, name: str, effect: float, threshold: str) -> tuple[np.ndarray, float]:
        found = np.array(list(pool.map(partial(rates, kind, name, effect, threshold), range(COHORTS[kind]))))
        return found.mean(axis=0), found[:, 0].std() / len(found) ** 0.5

    def row(name: str, kind: str, shown: str) -> list[str]:
        (chance, error), *found = (
            means(kind, name, effect, threshold)
            for effect, threshold in ((0, "auto"), (EFFECT, "midpoint"), (EFFECT, "auto"))
        )
        return [f"`{kind}`", f"{chance[0]:.3f} ± {error:.3f}", *(shown.format(*each) for each, _ in found)]

    unequal, lopsided, *others = UNEQUAL
    for name, shown in ((unequal, "{0:.2f}: {1:.2f}, {2:.2f} ({3:.2f})"), (lopsided, "{0:.2f}: {4:.2f}, {5:.2f}")):
        print_table([name, "No effect", "`midpoint`", "Default"], (row(name, kind, shown) for kind in COHORTS))
    print_table(
        ["Other designs", "Classifier", "No effect", "`midpoint`", "Default"],
        ([name, *row(name, kind, "{0:.2f}: {1:.2f}, {2:.2f}")] for name in others for kind in ("pca_lda", "ridge")),
    )


if __name__ == "__main__":
    data_folder()
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        main(processes)
