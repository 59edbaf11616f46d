"""What a classifier's splits cost, in seconds of one core. Batches are sized by that, and `check` reports it.

Each is a count of operations over a rate that ``benchmarks.estimates`` holds against real runs.
"""

from typing import NamedTuple

from neurocohort.pipeline.learn.ways import Task, is_held

# Operations a second: of large matrix products in double and in single precision, and of passes over an array.
DOUBLE, SINGLE, PASSES = 3.5e10, 6e10, 3e8

_CALLS = 3e-4
_PENALTIES, _TRIED, _LANCZOS_VECTORS, _GRADIENT_STEPS = 7, 4, 300, 80
# Up to this many subjects, a batch standardises its training sets together.
_PAIRED = 500


class Cost(NamedTuple):
    split: float
    batch: float = 0
    worker: float = 0


def cost_of(
    task: Task,
    *,
    held_out: float,
    sets: int,
    labellings: int,
    columns: int,
    curves: int,
    by_folds: bool = False,
    combat: bool = False,
) -> Cost:
    """A split holds out this proportion, and has so many training ``sets``, its inner folds included.

    Their design has so many ``columns``, and among them the ``curves`` of splines.
    """
    n, p, way = task.subjects, task.features, task.way
    train, test, inner = n * (1 - held_out), n * held_out, sets - 1
    designs = sets * (columns > 1) * (_CALLS + 12 * n * columns / PASSES)
    if way == "inverted":
        solves = (_TRIED, test), (inner * (_PENALTIES if by_folds else 1.5), test + train / 5)
        split = sum(count * size**2 * (size / 2 + 2 * labellings + 200) / DOUBLE for count, size in solves)
        each = _CALLS + n * (columns + 5 * labellings) / PASSES + bool(curves) * 2 * n**2 * (20 + curves) / DOUBLE
        split += designs + each * sum(count for count, _ in solves)
        return Cost(split, _TRIED * 2 * n**2 * (50 + labellings) / DOUBLE, _TRIED * n**3 / DOUBLE)
    size = train**2 if is_held(n) else n**2
    if task.components == "ridge" and way == "iterated":
        step = 2 * size * (30 + sets * labellings) / SINGLE + 10 * sets * labellings * n / PASSES
        return Cost(designs + _GRADIENT_STEPS * step)
    used = min(train, p, task.components if isinstance(task.components, int) else n)
    fitting = sets * (_CALLS + labellings * n * (2 * used / DOUBLE + (inner > 0) * min(used, 100) / 4 / PASSES))
    fitting += designs + sets * n * p * combat * 40 / PASSES
    if way == "iterated":
        # The inner folds of `auto` inherit their components, and those of a given number have few to find.
        return Cost(fitting + (2 + inner / 5) * _LANCZOS_VECTORS * (2 * size + 4000 * n) / SINGLE)
    if way == "tall":
        return Cost(
            fitting + sets * (n * p * ((4 + 6 * task.changes_features) / PASSES + 4 * p / DOUBLE) + eigenpairs(p, used))
        )
    split = fitting + (1 + 0.6 * inner) * (3 * n**2 / PASSES + eigenpairs(train, used))
    return Cost(split + (way == "own") * sets * n * p * (n / SINGLE + (n > _PAIRED) * 5 / PASSES))


def eigenpairs(size: float, count: float) -> float:
    return (size + 300) * size**2 * (6 if count > size / 4 else 3) / DOUBLE
