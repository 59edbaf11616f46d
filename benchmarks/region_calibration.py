"""What pruning does in a cohort with swapped labels."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from scipy import ndimage

from benchmarks.accuracy import SCENARIOS, Population, Scenario
from benchmarks.measuring import one_thread, print_table
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.base import Folds, Requirements
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize import pruning
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels

MASK, MIN_SIZE, REFITTED_COHORTS = np.ones((14, 14, 14), dtype=bool), 10, 50
PATCH = (np.linalg.norm(np.argwhere(MASK) - 6, axis=1) < 4) * 1.0


def draw(scenario: Scenario, number: int) -> tuple[np.ndarray, Design]:
    """Give smooth noise with an offset per site and a trend with age, for the persons of ``benchmarks.accuracy``."""
    population = Population(scenario, number, has_effect=False)
    _, design = population.draw(scenario.persons)

    def fields(count: int) -> np.ndarray:
        smooth = ndimage.gaussian_filter(population.rng.normal(size=(count, *MASK.shape)), 1, axes=(1, 2, 3))
        return smooth[:, MASK] / smooth.std()

    values = fields(scenario.persons)[design.person] + 0.4 * fields(len(design.ids))
    values += 0.7 * fields(len(design.sites))[design.site] + 0.02 * design.confounds["age"][:, None] * fields(1)
    return values, replace(design, requirements=Requirements(Folds(repeats=1)))


def swapped_labels(components: int | None, number: int) -> list[float]:
    values, design = draw(SCENARIOS[0], number)
    swapped = np.arange(len(values)) % 10 == 0
    voxels = LazyVoxels(Features(da.from_array(values + 2 * np.outer(design.patient, PATCH))), MASK)
    design = replace(design, patient=design.patient ^ swapped)
    pruner = pruning.Pruning(design.subjects, components=components, min_size=MIN_SIZE, seed=number)
    cohort = pruner.cohort(voxels, design.splits().held_out).compute()
    pruned = cohort.rounds.pruned_in > 0
    before, after = (np.corrcoef(weight, PATCH)[0, 1] for weight in cohort.weights)
    return [pruned[swapped].mean(), pruned[~swapped].mean(), before, after, after > before, cohort.components == 1]


def main(pool: ProcessPoolExecutor) -> None:
    def means(experiment: Callable[[int], list], cohorts: int) -> np.ndarray:
        return np.mean(list(pool.map(experiment, range(cohorts))), axis=0)

    found = ((str(count or "auto"), means(partial(swapped_labels, count), REFITTED_COHORTS)) for count in (13, None))
    print_table(
        ["Components", "Swapped pruned", "Others pruned", "Correlation with the truth", "It rises in", "One component"],
        (
            [name, f"{x[0]:.1%}", f"{x[1]:.1%}", f"{x[2]:.2f} to {x[3]:.2f}", f"{x[4]:.0%}", f"{x[5]:.0%}"]
            for name, x in found
        ),
    )


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        main(processes)
