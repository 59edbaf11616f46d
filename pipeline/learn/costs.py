"""What a classifier's splits cost, in seconds of one core. Batches are sized by that, and `check` reports it.

Each is a count of operations over a rate that ``benchmarks.estimates`` holds against real runs.
"""

from typing import NamedTuple

from neurocohort.pipeline.learn.ways import Task, is_held, is_large

# Operations a second: of large matrix products in double and in single precision, and of passes over an array.
DOUBLE, SINGLE, PASSES = 3.5e10, 6e10, 3e8

_CALLS = 3e-4
_PENALTIES, _LANCZOS_VECTORS, _GRADIENT_STEPS = 7, 450, 40


class Cost(NamedTuple):
    split: float
    batch: float = 0
    worker: float = 0


def cost_of(task: Task, *, held_out: float, sets: int, labellings: int, by_folds: bool = False) -> Cost:
    """A split holds out this proportion, and has so many training ``sets``, its inner folds included."""
    n, p, way = task.subjects, task.features, task.way
    train, test, inner = n * (1 - held_out), n * held_out, sets - 1
    if way == "inverted":
        solves = [(_PENALTIES, test), (inner * (_PENALTIES if by_folds else 1.5), test + train / 5)]
        split = sum(count * (_CALLS + size**2 * (size / 2 + 2 * labellings + 200) / DOUBLE) for count, size in solves)
        split += sets * 60 * n * (1 + labellings / 4) / PASSES
        return Cost(split, _PENALTIES * 2 * n**2 * (50 + labellings) / DOUBLE, _PENALTIES * n**3 / DOUBLE)
    size = train**2 if is_held(n) else n**2
    if task.components == "ridge" and way == "iterated":
        return Cost(
            _GRADIENT_STEPS * (2 * size * (30 + sets * labellings) / SINGLE + 20 * sets * labellings * n / PASSES)
        )
    used = min(train, p, task.components if isinstance(task.components, int) else n)
    fitting = sets * (_CALLS + labellings * n * (2 * used / DOUBLE + (inner > 0) * min(used, 100) / 3 / PASSES))
    if way == "iterated":
        return Cost(fitting + (sets + 1) * _LANCZOS_VECTORS * (2 * size + 4000 * n) / SINGLE)
    if way == "tall":
        return Cost(fitting + sets * (n * p * (10 / PASSES + 4 * p / DOUBLE) + _eigenpairs(p, used)))
    split = fitting + (1 + 0.6 * inner) * (3 * n**2 / PASSES + _eigenpairs(train, used))
    return Cost(split + (way == "own") * sets * n * p * (n / SINGLE + is_large(n) * 10 / PASSES))


def _eigenpairs(size: float, count: float) -> float:
    return (size + 500) * size**2 * (8 if count > size / 4 else 3) / DOUBLE
