"""The errors of shaving and pruning in images without an effect, and in a cohort with swapped labels."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
from scipy import ndimage

from benchmarks.accuracy import SCENARIOS, WITHOUT_EFFECT, Population, Scenario
from benchmarks.measuring import one_thread, print_table
from neurocohort.jobs.analyses.comparison import Demands, Folds
from neurocohort.jobs.analyses.design import Design
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize import pruning, shaving
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels

MASK, MIN_SIZE, REFITTED_COHORTS = np.ones((14, 14, 14), dtype=bool), 10, 50
PATCH = (np.linalg.norm(np.argwhere(MASK) - 6, axis=1) < 4) * 1.0
# Each has its persons, and how many times the first site's noise is the others'.
DESIGNS = {scenario.name: (scenario, 1) for scenario in WITHOUT_EFFECT if not scenario.by_site}
DESIGNS["80% and 20%, one site 3 times as noisy"] = SCENARIOS[1], 3


def draw(scenario: Scenario, noise: float, number: int) -> tuple[np.ndarray, Design]:
    """Give smooth noise with an offset per site and a trend with age, for the persons of ``benchmarks.accuracy``."""
    population = Population(scenario, number, has_effect=False)
    _, design = population.draw(scenario.persons)

    def fields(count: int) -> np.ndarray:
        smooth = ndimage.gaussian_filter(population.rng.normal(size=(count, *MASK.shape)), 1, axes=(1, 2, 3))
        return smooth[:, MASK] / smooth.std()

    values = fields(scenario.persons)[design.person] + 0.4 * fields(len(design.ids))
    values[design.site == 0] *= noise
    values += 0.7 * fields(len(design.sites))[design.site] + 0.02 * design.confounds["age"][:, None] * fields(1)
    return values, replace(design, demands=Demands(Folds(repeats=1), threshold="auto"))


def refitted(scenario: Scenario, noise: float, number: int) -> list[float]:
    values, design = draw(scenario, noise, number)
    voxels, splits = LazyVoxels(Features(da.from_array(values)), MASK), design.splits()
    options = {"components": None, "min_size": MIN_SIZE, "seed": number, "out_of_fold": design.out_of_fold}
    shaver, pruner = shaving.Shaving(design.subjects, **options), pruning.Pruning(design.subjects, **options)
    works = shaver.nested, shaver.path, pruner.nested, pruner.cohort
    shaved, path, pruned, cohort = dask.compute(*(work(voxels, splits.held_out) for work in works))
    shaved, pruned = shaving.Nested.of(shaved), pruning.Nested.of(pruned)
    error, curve = shaved.stopped_error.mean(), shaved.error.mean(axis=0)

    return [error, path.apparent_error.min(), pruned.error.mean(), cohort.rounds.error[-1], *curve]


def swapped_labels(components: int | None, number: int) -> list[float]:
    values, design = draw(SCENARIOS[0], 1, number)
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

    found = ((name, means(partial(refitted, *each), REFITTED_COHORTS)) for name, each in DESIGNS.items())
    print_table(
        [
            f"Mean error; {REFITTED_COHORTS} cohorts each",
            "Shaving, held out (range over the steps)",
            "Least apparent",
            "Pruning, held out",
            "Apparent",
        ],
        (
            [
                name,
                f"{x[0]:.3f} ({x[4:].min():.2f} to {x[4:].max():.2f})",
                f"{x[1]:.2f}",
                f"{x[2]:.3f}",
                f"{x[3]:.2f}",
            ]
            for name, x in found
        ),
    )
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
