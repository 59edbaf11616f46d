"""Running a function on every split, a batch of splits to a Dask task."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.closed_form import Inverses
from neurocohort.pipeline.learn.costs import cost_of
from neurocohort.pipeline.learn.discriminant import is_continuous
from neurocohort.pipeline.learn.gram import TrainingSets, blocks_of, large_gram, own_grams, shared_gram, unpack
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.solvers import ByCovariance, ByGrams, ByProducts, Solver
from neurocohort.pipeline.learn.splits import INNER_FOLDS, Fold, inner_folds
from neurocohort.pipeline.learn.ways import Task, Way, is_large

# Batch sizes follow from the study alone, never from the cluster.
_MOST_SPLITS, _FEWEST_BATCHES = 250, 4
_TASK_SECONDS, _MOST_OVERHEAD = 1.0, 0.02
_BATCH_PAIRS = 2**23
_MOST_SETS = 2000
_SLOW_SETS = 36
_SLOW_VALUES = 2**22


@dataclass(frozen=True)
class Plan:
    subjects: Subjects
    procedure: Procedure
    held_out: np.ndarray  # (split, subject), packed as bits
    labels: np.ndarray  # (labelling, subject), likewise; or for a continuous target, indices into ``values``
    values: np.ndarray | None
    tasks: Sequence[Task]  # of each measure
    ways: Sequence[Way]
    nested: bool
    is_large: bool

    @classmethod
    def of(
        cls,
        measures: Sequence[Features],
        subjects: Subjects,
        procedure: Procedure,
        held_out: np.ndarray,
        labels: np.ndarray,
        nested: bool = False,
    ) -> "Plan":
        tasks, values = [procedure.task(each, subjects) for each in measures], None
        if is_continuous(labels):
            # Labellings are permutations and sign flips of the first, and so share their few values.
            packed = (values := np.unique(labels)).searchsorted(labels).astype(np.min_scalar_type(len(values)))
        else:
            packed = np.packbits(labels, 1)
        ways, large = [task.way for task in tasks], is_large(len(subjects.site))
        return cls(subjects, procedure, np.packbits(held_out, 1), packed, values, tasks, ways, nested, large)

    @property
    def labellings(self) -> np.ndarray:
        return self.unpacked(self.labels) if self.values is None else self.values[self.labels]

    def unpacked(self, bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits, axis=-1, count=len(self.subjects.site)).view(bool)

    @property
    def trials_per_split(self) -> int:
        # Pooled standardisation looks at the labels, so labellings cannot share a Gram matrix.
        return len(self.labels) if self.procedure.pooled else 1

    def trials(self, numbers: range) -> Iterator[Trial]:
        last, folds, labels = -1, [], self.labellings
        for number in numbers:
            split, row = divmod(number, self.trials_per_split)
            if split != last:
                last, folds = split, self._folds(self.unpacked(self.held_out[split]))
            own = labels[row : row + 1] if self.procedure.pooled else labels
            yield Trial(self.subjects, self.procedure, split, folds, own)

    def _folds(self, held_out: np.ndarray) -> list[Fold]:
        unit, site = self.subjects.unit, self.subjects.site
        training = ~held_out if self.subjects.reference is None else self.subjects.reference & ~held_out
        if self.procedure.centre_new_sites:
            # Nobody is trained on who was also scanned at the held-out site, or whose relative was.
            training &= ~np.isin(unit, unit[held_out])
        train = training.nonzero()[0]
        inner = inner_folds(train, unit, site, seed=self.procedure.seed) if self.nested else []
        return [Fold(train, held_out.nonzero()[0]), *inner]


# Takes a trial and a solver for each measure; gives arrays whose shapes are the same in every trial.
Work = Callable[[Plan, Trial, list[Solver]], tuple[np.ndarray, ...]]


def over_trials(work: Work, plan: Plan, measures: Sequence[Features]) -> list[Delayed]:
    """Give a task per batch, whose results ``gather`` joins along a first axis of trials."""
    shared = [_shared(features, way) for features, way in zip(measures, plan.ways, strict=True)]
    count = len(plan.held_out) * plan.trials_per_split
    batches = math.ceil(count / _batch_size(plan))
    # Equal batches, in an even number: workers tend to come in even numbers too.
    size = math.ceil(count / (batches + batches % 2))
    lazy_plan = delayed(_Opaque(plan), traverse=False)
    tasks = []
    for start in range(0, count, size):
        numbers, inputs = (start, min(start + size, count)), shared
        if "own" in plan.ways:
            batch = delayed(_training_sets)(lazy_plan, numbers)
            inputs = [
                own_grams(features, batch, plan.procedure) if each is None else each
                for features, each in zip(measures, shared, strict=True)
            ]
        tasks.append(delayed(_run_batch)(work, lazy_plan, numbers, inputs))
    return tasks


def _shared(features: Features, way: Way) -> Delayed | None:
    if way == "tall":
        return delayed(_side_by_side, pure=True)(blocks_of(features))
    return None if way == "own" else shared_gram(features) if way == "decomposed" else large_gram(features)


def _side_by_side(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack(blocks, dtype=float)


def gather(batches: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


class _Opaque:
    """Keeps Dask from taking a plan apart and putting it into every task."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


def _batch_size(plan: Plan) -> int:
    subjects, folds = len(plan.subjects.site), 1 + INNER_FOLDS * plan.nested
    if "own" in plan.ways:
        sets = _BATCH_PAIRS // (subjects * (subjects + 1) // 2)
        if plan.procedure.combat and subjects * sum(task.features for task in plan.tasks) > _SLOW_VALUES:
            sets = min(sets, _SLOW_SETS)
        return max(1, min(sets, _MOST_SETS) // folds)
    held_out, labellings = plan.unpacked(plan.held_out[0]).mean(), len(plan.labels) // plan.trials_per_split
    columns, curves = 1 + len(plan.subjects.confounds.term), sum(plan.subjects.confounds.splines.values())
    costs = [
        cost_of(task, held_out=held_out, sets=folds, labellings=labellings, columns=columns, curves=curves)
        for task in plan.tasks
    ]
    seconds = max(_TASK_SECONDS, sum(cost.batch for cost in costs) / _MOST_OVERHEAD)
    size = min(_MOST_SPLITS, int(seconds / sum(cost.split for cost in costs))) if costs else _MOST_SPLITS
    if seconds > _TASK_SECONDS:
        size = min(size, math.ceil(len(plan.held_out) / _FEWEST_BATCHES))
    return max(1, size)


def _training_sets(held: _Opaque, numbers: tuple[int, int]) -> TrainingSets:
    trials = held.plan.trials(range(*numbers))
    sets = [(fold.train, trial.labels[0]) for trial in trials for fold in trial.folds]
    return TrainingSets(sets, held.plan.subjects, pooled=held.plan.procedure.pooled)


def _run_batch(work: Work, held: _Opaque, numbers: tuple[int, int], inputs: list[Any]) -> tuple[np.ndarray, ...]:
    plan = held.plan
    makers = [_solver_maker(plan, *each) for each in zip(plan.tasks, plan.ways, inputs, strict=True)]
    results = [work(plan, trial, [make(trial) for make in makers]) for trial in plan.trials(range(*numbers))]
    return tuple(np.array(parts) for parts in zip(*results, strict=True))


def _solver_maker(plan: Plan, task: Task, way: Way, given: Any) -> Callable[[Trial], Solver]:
    """Give a function to call on each trial of a batch, in their order."""
    subjects, width, *_ = task
    if way == "tall":
        return lambda trial: ByCovariance(trial, given)
    if way == "own":
        rows = iter(given)
        return lambda trial: ByGrams(trial, width, [unpack(next(rows), subjects) for _ in trial.folds])
    if way == "decomposed":
        return lambda trial: ByGrams(trial, width, [given] * len(trial.folds))
    inverses = Inverses(given, plan.subjects.confounds, plan.labellings) if way == "inverted" else None
    return lambda trial: ByProducts(trial, width, given, inverses)
