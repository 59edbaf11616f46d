"""One worker against two, and what scheduling costs: the same functions in a plain pool of processes are the peer."""

import multiprocessing
import os
import shutil
import statistics
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from benchmarks.measuring import print_table, seconds
from benchmarks.memory import write_copies
from neurocohort.jobs.cluster.local import ALLOCATOR
from neurocohort.jobs.cluster.settings import Local
from neurocohort.jobs.stages import native
from neurocohort.jobs.study import load_study
from neurocohort.jobs.survey import Survey, survey_study
from neurocohort.jobs.workers import Workers
from neurocohort.pipeline.learn.confounds import Confounds
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Features, Procedure, Subjects
from neurocohort.pipeline.learn.resample import cross_validate
from neurocohort.pipeline.learn.splits import random_splits

ROUNDS = 5
SUBJECTS, SPLITS = 100, 20_000


def ingest(survey: Survey, runner: Workers | Pool) -> float:
    def in_pool(_: object, __: str, work: Callable[..., Any], arguments: Mapping[str, tuple]) -> tuple[dict, list]:
        return dict(zip(arguments, runner.starmap(work, arguments.values(), chunksize=1), strict=True)), []

    shutil.rmtree(survey.study.out.root, ignore_errors=True)
    with patch.object(native, "for_subjects", in_pool if isinstance(runner, Pool) else native.for_subjects):
        return seconds(lambda: native.ingest(survey, runner), runs=1)


def resample(runner: Workers | Pool) -> float:
    """Time the splits from their Gram matrix on."""
    codes, values = np.arange(SUBJECTS), np.random.default_rng(0).normal(size=(SUBJECTS, 1000))
    subjects = Subjects(codes % 2 == 1, codes, 0 * codes, Confounds.encode({}, SUBJECTS))
    held_out = random_splits(codes, 0 * codes, subjects.patient, train=0.8, count=SPLITS, seed=0).held_out
    features = Features(da.from_array(values), gram=lambda: delayed(values @ values.T))
    tasks = cross_validate([features], subjects, Procedure(Leading(13)), held_out)
    if isinstance(runner, Pool):
        return seconds(lambda: runner.map(_compute, tasks, chunksize=1), runs=1)
    return seconds(lambda: runner.compute("Splits", tasks), runs=1)


def _compute(task: Delayed) -> object:
    return task.compute(scheduler="sync", optimize_graph=False)


def compare(name: str, work: Callable[[Any], float], runners: list[Workers | Pool]) -> list[str]:
    """Take the runners in turn, and each ratio within a round. The first round only warms them up."""
    one, two, plain_one, plain_two = np.array([list(map(work, runners)) for _ in range(1 + ROUNDS)])[1:].T
    times = (f"{statistics.median(each):.1f}" for each in (one, two))
    gains = (
        f"{np.median(each):.2f}x ({each.min():.2f} to {each.max():.2f})" for each in (one / two, plain_one / plain_two)
    )
    costs = (f"{np.median(1 - plain / ours):.0%}" for plain, ours in ((plain_one, one), (plain_two, two)))
    return [name, *times, *gains, ", ".join(costs)]


def main(stack: ExitStack) -> None:
    works: dict[str, Callable[[Any], float]] = {f"{SPLITS:,} splits": resample}
    for kind, count in (("DWIs", 12), ("Aligned maps", 400)):
        file = write_copies(Path(stack.enter_context(tempfile.TemporaryDirectory())), kind, count)
        works[f"Reading {count} {kind.split()[-1]}"] = partial(ingest, survey_study(load_study(file)))
    clusters = [stack.enter_context(Workers(Local(workers=n, memory_limit="2GiB", dashboard=False))) for n in (1, 2)]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1)
    with patch.dict(os.environ, {name: str(value) for name, value in (ALLOCATOR | threads).items()}):
        pools = [stack.enter_context(multiprocessing.get_context("spawn").Pool(count)) for count in (1, 2)]
    print_table(
        ["Work", "One worker, s", "Two, s", "Gain (range)", "Gain of plain processes", "Scheduling, on one and two"],
        (compare(name, work, [*clusters, *pools]) for name, work in works.items()),
    )


if __name__ == "__main__":
    with ExitStack() as resources:
        main(resources)
