"""Handing work to the cluster a stage at a time, with a progress bar. The cluster starts when first needed."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, Self, TypeVar

from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker, as_completed
from rich import progress
from rich.console import Console

from neurocohort.jobs.cluster import ClusterChoice, connect
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError

T = TypeVar("T")


class Workers:
    def __init__(self, choice: ClusterChoice) -> None:
        self._choice, self._stack = choice, ExitStack()
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._stack.close()
        if isinstance(error, KilledWorker):
            raise MemoryError(
                f"workers died each time they ran {error.task}, which most often means too little memory. "
                "Raise --memory-limit, or lower --workers."
            ) from error

    @cached_property
    def client(self) -> Client:
        client = self._stack.enter_context(connect(self._choice))
        if not client.nthreads():
            self.say("The scheduler has no worker yet; waiting for one.")
        return client

    def say(self, text: str) -> None:
        self._console.print(text)

    def submit(self, stages: Mapping[str, Sequence[Delayed]]) -> dict[str, list[Future]]:
        """Start several stages as one graph, so that they share what they have in common."""
        futures = iter(self.client.compute([task for tasks in stages.values() for task in tasks], optimize_graph=False))
        return {label: [next(futures) for _ in tasks] for label, tasks in stages.items()}

    def wait(self, label: str, futures: Sequence[Future], *, meanwhile: Callable[[], object] = tuple) -> None:
        """Count futures on a bar as they finish, and raise the first error."""
        with self.stage(label, len(futures)) as advance:
            meanwhile()
            for future in as_completed(futures, loop=self.client.loop):
                if future.status != "finished":
                    future.result()
                advance()

    def compute(self, label: str, tasks: Sequence[Delayed]) -> list[Any]:
        if not tasks:
            return []
        futures = self.submit({label: tasks})[label]
        self.wait(label, futures)
        return list(self.client.gather(futures))

    def for_subjects(
        self, label: str, work: Callable[..., T], arguments: Mapping[str, tuple[Any, ...]]
    ) -> tuple[dict[str, T], list[str]]:
        """Run a task per subject; give the results, and the problems of those whose input is at fault."""
        outcomes = self.compute(label, [delayed(attempt)(work, *each) for each in arguments.values()])
        results, failures = {}, []
        for subject, outcome in zip(arguments, outcomes, strict=True):
            if isinstance(outcome, InputError):
                failures += [f"{subject}: {problem}" for problem in outcome.problems]
            else:
                results[subject] = outcome
        return results, failures

    @contextmanager
    def stage(self, label: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """Show a bar while the block runs, and leave one line when it ends. Inside, Dask computes on the cluster."""
        client = self.client
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn() if total else progress.TextColumn(""),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        start = time.monotonic()
        with progress.Progress(
            *columns, console=self._console, transient=True, disable=not self._console.is_terminal
        ) as bar:
            task = bar.add_task(label, total=total)
            with client.as_current():
                yield lambda: bar.advance(task)
        self.say(f"{label}: {time.monotonic() - start:.1f} s")


def attempt(work: Callable[..., T], *arguments: Any) -> T | InputError:
    """Hand back a problem in one subject's data as a value, so that the others' tasks go on."""
    try:
        return work(*arguments)
    except InputError as error:
        return error
    except DataError as error:
        return InputError(f"the scan {error}")
