"""Running a function on every split, a batch of splits to a Dask task."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.gram import TrainingSets, needs_own_grams, own_grams, shared_gram, unpack
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.splits import INNER_FOLDS, Fold, inner_folds

# Batch sizes follow from the study alone, never from the cluster.
_MOST_SPLITS = 250
_TASK_OPERATIONS = 2**28
_BATCH_PAIRS = 2**23
_MOST_SETS = 2000
_SLOW_SETS = 36
_SLOW_VALUES = 2**22


class Trial(NamedTuple):
    """One split, with the labellings that can share its Gram matrices."""

    split: int
    folds: list[Fold]  # the split itself, then any inner folds
    labels: np.ndarray  # (labelling, subject)


@dataclass(frozen=True)
class Plan:
    subjects: Subjects
    procedure: Procedure
    held_out: np.ndarray  # (split, subject)
    labels: np.ndarray  # (labelling, subject)
    widths: Sequence[int]  # each measure's number of features
    nested: bool

    @property
    def trials_per_split(self) -> int:
        # Pooled standardisation looks at the labels, so labellings cannot share a Gram matrix.
        return len(self.labels) if self.procedure.pooled else 1

    def trials(self, numbers: range) -> list[Trial]:
        folds: dict[int, list[Fold]] = {}
        trials = []
        for number in numbers:
            split, row = divmod(number, self.trials_per_split)
            if split not in folds:
                folds[split] = self._folds(self.held_out[split])
            trials.append(
                Trial(split, folds[split], self.labels[row : row + 1] if self.procedure.pooled else self.labels)
            )
        return trials

    def _folds(self, held_out: np.ndarray) -> list[Fold]:
        unit, site = self.subjects.unit, self.subjects.site
        training = ~held_out
        if self.procedure.centre_new_sites:
            # Nobody is trained on who was also scanned at the held-out site, or whose relative was.
            training &= ~np.isin(unit, unit[held_out])
        train = training.nonzero()[0]
        inner = inner_folds(train, unit, site, seed=self.procedure.seed) if self.nested else []
        return [Fold(train, held_out.nonzero()[0]), *inner]


# Takes a trial and its Gram matrices by measure and fold; gives arrays whose shapes are the same in every trial.
Work = Callable[[Plan, Trial, list[list[np.ndarray]]], tuple[np.ndarray, ...]]


def over_trials(work: Work, plan: Plan, measures: Sequence[Features]) -> list[Delayed]:
    """Give a task per batch, whose results ``gather`` joins along a first axis of trials."""
    own = [needs_own_grams(features, plan.procedure) for features in measures]
    shared = [None if mine else shared_gram(features) for features, mine in zip(measures, own, strict=True)]
    count = len(plan.held_out) * plan.trials_per_split
    batches = math.ceil(count / _batch_size(plan, measures))
    # Equal batches, in an even number: workers tend to come in even numbers too.
    size = math.ceil(count / (batches + batches % 2))
    lazy_plan = delayed(_Opaque(plan), traverse=False)
    tasks = []
    for start in range(0, count, size):
        numbers = (start, min(start + size, count))
        grams = shared
        if any(own):
            batch = delayed(_training_sets)(lazy_plan, numbers)
            grams = [
                own_grams(features, batch, plan.procedure) if gram is None else gram
                for features, gram in zip(measures, shared, strict=True)
            ]
        tasks.append(delayed(_run_batch)(work, lazy_plan, numbers, grams, own))
    return tasks


def gather(batches: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


class _Opaque:
    """Keeps Dask from taking a plan apart and putting it into every task."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


def _batch_size(plan: Plan, measures: Sequence[Features]) -> int:
    subjects, folds = plan.held_out.shape[1], 1 + INNER_FOLDS * plan.nested
    operations = folds * len(measures) * subjects**2 * (subjects + len(plan.labels) // plan.trials_per_split)
    if not any(needs_own_grams(features, plan.procedure) for features in measures):
        return max(1, min(_MOST_SPLITS, _TASK_OPERATIONS // operations))
    sets = _BATCH_PAIRS // (subjects * (subjects + 1) // 2)
    if plan.procedure.combat and subjects * sum(plan.widths) > _SLOW_VALUES:
        sets = min(sets, _SLOW_SETS)
    return max(1, min(sets, _MOST_SETS) // folds)


def _training_sets(held: _Opaque, numbers: tuple[int, int]) -> TrainingSets:
    trials = held.plan.trials(range(*numbers))
    sets = [(fold.train, trial.labels[0]) for trial in trials for fold in trial.folds]
    return TrainingSets(sets, held.plan.subjects, pooled=held.plan.procedure.pooled)


def _run_batch(
    work: Work, held: _Opaque, numbers: tuple[int, int], grams: list[np.ndarray], own: list[bool]
) -> tuple[np.ndarray, ...]:
    plan, results, first = held.plan, [], 0
    subjects = plan.held_out.shape[1]
    for trial in plan.trials(range(*numbers)):
        rows = range(first, first + len(trial.folds))
        first = rows.stop
        by_measure = [
            [unpack(gram[row], subjects) if mine else gram for row in rows]
            for gram, mine in zip(grams, own, strict=True)
        ]
        results.append(work(plan, trial, by_measure))
    return tuple(np.array(parts) for parts in zip(*results, strict=True))
