"""Working on every subject, so that one who fails does not stop the others."""

import traceback
from collections import UserList
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from dask.base import unpack_collections
from dask.delayed import Delayed, delayed
from distributed import KilledWorker, as_completed

from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.errors import CohortError, outcome_of
from neurocohort.storage.errors import InputError

T = TypeVar("T")

# Subjects share a task once each worker has this many tasks, so that scheduling stays cheap beside small images.
_TASKS_A_WORKER, _MOST_SUBJECTS_A_TASK = 16, 16
# What NumPy, SciPy and ITK raise on an image that is nothing like a head. A full disk or a lack of memory is not here.
_NUMERICAL = ArithmeticError, IndexError, RuntimeError, ValueError


def for_subjects(
    workers: Workers, label: str, work: Callable[..., T], arguments: Mapping[str, tuple[Any, ...]]
) -> tuple[dict[str, T], list[str]]:
    """Work on each subject; give the results, and the problems of those whose input is at fault."""
    if not arguments:
        return {}, []
    client, names = workers.client, list(arguments)
    most = workers.most_workers
    size = max(1, min(_MOST_SUBJECTS_A_TASK, len(names) // (_TASKS_A_WORKER * max(1, most))))

    outcomes: dict[str, T | InputError] = {}

    def run(groups: list[list[str]], advance: Callable[[int], None]) -> Iterator[tuple[list[str], BaseException]]:
        """Yield the groups that ran out of memory."""
        tasks = [_task(work, [arguments[name] for name in group]) for group in groups]
        pending = dict(zip(workers.submit(tasks), groups, strict=True))
        for future in as_completed(pending, loop=client.loop):
            group = pending.pop(future)
            try:
                outcomes.update(zip(group, future.result(), strict=True))
            except (KilledWorker, MemoryError) as error:
                if isinstance(error, KilledWorker) and error.task != future.key:
                    # It was a task that they all need.
                    workers.suspects = ()
                    raise
                yield group, error
                continue
            for problem in _problems(group, outcomes):
                workers.journal.fail(problem)
            advance(len(group))

    with workers.stage(label, len(names)) as advance:
        suspects = workers.suspects = list[str]()
        for group, _ in run([names[first : first + size] for first in range(0, len(names), size)], advance):
            suspects += group
        # Dask blames every task that a dying worker had been given, so each is tried by itself.
        for name in suspects:
            workers.suspects = [name]
            for _, error in run([[name]], advance):
                workers.journal.fail(f"{name}: it ran out of memory, or its workers kept dying.")
                raise error
        workers.suspects = ()
    results = {name: each for name in names if not isinstance(each := outcomes[name], InputError)}
    return results, _problems(names, outcomes)


def _problems(names: Sequence[str], outcomes: Mapping[str, object]) -> list[str]:
    failed = {name: each for name in names if isinstance(each := outcomes[name], InputError)}
    return [f"{name}: {problem}" for name, error in failed.items() for problem in error.problems]


def _task(work: Callable[..., T], rows: Sequence[tuple[Any, ...]]) -> Delayed:
    """Dask searches every list for its own objects, while the workers wait. It is shown only those that have some."""
    columns = (list(each) if unpack_collections(each[0])[0] else UserList(each) for each in zip(*rows, strict=True))
    return delayed(_attempt_each)(work, *columns)


def _attempt_each(work: Callable[..., T], *columns: Sequence[Any]) -> list[T | InputError]:
    return [attempt(work, *each) for each in zip(*columns, strict=True)]


def attempt(work: Callable[..., T], *arguments: Any) -> T | InputError:
    """Hand back a problem in one subject's data as a value, so that the others' tasks go on."""
    try:
        outcome = outcome_of(work, *arguments)
    except InputError as error:
        # Its causes would travel with it, and not every exception can be unpickled.
        error.__cause__ = error.__context__ = None
        return error
    except _NUMERICAL as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = " ".join(str(error).split())[:300]
        return InputError(
            f"its images could not be processed ({type(error).__name__} in `{place.name}`: {cause}). "
            "Look at them: a phantom, or a scan that is blank or no head, does this."
        )
    return InputError(*outcome.args) if isinstance(outcome, CohortError) else outcome
