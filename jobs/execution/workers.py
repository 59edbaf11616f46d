"""Handing work to the cluster a stage at a time, with a progress bar. The cluster starts when first needed."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, Self

from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, as_completed
from rich import progress
from rich.console import Console

from neurocohort.jobs.config.cluster import Batch, Cluster, Local
from neurocohort.jobs.execution.cluster.connection import connect, in_use
from neurocohort.jobs.execution.cluster.memory import explain_deaths
from neurocohort.jobs.execution.cluster.preflight import check_files, check_software
from neurocohort.jobs.execution.runs.alarm import Alarm
from neurocohort.jobs.execution.runs.endings import SchedulerLostError, ending_of
from neurocohort.jobs.execution.runs.journal import Journal
from neurocohort.jobs.execution.runs.records import BEAT_SECONDS, Stage
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output

_TELL_SECONDS = 60
_NOTICE_SECONDS = 1


class Workers:
    def __init__(self, cluster: Cluster | Client | None = None) -> None:
        self.cluster = cluster or Local(dashboard=False)
        self._stack, self._alarm = ExitStack(), Alarm()
        self.journal = Journal(self._alarm)
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
        self._unchecked: tuple[Sequence[Place], Place | None] | None = None
        # For the message if memory runs out: who was being worked on, and the bytes that a worker is thought to need.
        self.suspects: Sequence[str] = ()
        self.estimate: Callable[[], float] = float
        self.lost_jobs: list[str] = []

    @property
    def _started(self) -> Local | Batch | None:
        """The cluster, if this run starts its workers, and does not borrow them."""
        return self.cluster if isinstance(self.cluster, Local | Batch) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._alarm.mute()
        cause = error
        if isinstance(error, KeyboardInterrupt):
            cause = self._alarm.reason or error
        if isinstance(cause, KilledWorker | MemoryError):
            cause = self._explained(cause)
        elif isinstance(cause, Exception) and not ending_of(cause) and self._has_lost_scheduler():
            cause = SchedulerLostError(f"The connection to the Dask scheduler was lost{self.during}.")
        self._stack.__exit__(type(cause) if cause else None, cause, cause.__traceback__ if cause else None)
        if cause and cause is not error:
            raise cause from error

    def _explained(self, cause: BaseException) -> Exception:
        who, needed = f" on {listed(self.suspects)}" if self.suspects else "", 0.0
        with suppress(InputError, OSError):
            needed = self.estimate()
        return explain_deaths(cause, who + self.during, self.cluster, needed, self.lost_jobs)

    def _has_lost_scheduler(self) -> bool:
        """What a call raises then depends on where it was, and may come a moment before the client knows."""
        if "_client" not in vars(self):
            return False
        end = time.monotonic() + _NOTICE_SECONDS
        while self._client.status == "running" and time.monotonic() < end:
            time.sleep(0.05)
        return bool(self._client.status != "running")

    def give_up(self, reason: BaseException) -> None:
        self._alarm.ring(reason)

    @property
    def during(self) -> str:
        stages = [stage.label for stage in self.journal.record.stages if stage.seconds is None]
        return f' in the step "{stages[-1]}"' if stages else ""

    def hold(self, out: Output) -> None:
        """Be the only run in an output, and keep a record there, until the workers have gone."""
        self._stack.enter_context(self.journal.holding(out))

    def will_need(self, inputs: Sequence[Place], out: Output | None = None) -> None:
        """Have it checked, before the next work, that the workers see these."""
        self._unchecked = inputs, out.staging if out else None

    @property
    def client(self) -> Client:
        client, (needed, self._unchecked) = self._client, (self._unchecked, None)
        if needed and not isinstance(self.cluster, Local):
            self._warn(check_files(client, *needed))
        return client

    @cached_property
    def _client(self) -> Client:
        client = self._stack.enter_context(connect(self.cluster, self))
        self._alarm.check()
        if getattr(self.cluster, "dashboard", False) or not self._started:
            self.journal.record.dashboard = client.dashboard_link or None
        if getattr(self.cluster, "dashboard", False):
            self.say(f"Dashboard: {client.dashboard_link}")
        if not self._count(client):
            is_queued = isinstance(self.cluster, Batch)
            self.say(
                "Waiting for a job to start." if is_queued else "The scheduler has no worker yet; waiting for one."
            )
            self._wait_for_a_worker(client)
        if not isinstance(self.cluster, Local):
            self._warn(check_software(client))
        self._stack.enter_context(in_use(client, is_borrowed=not self._started))
        stop = threading.Event()
        threading.Thread(target=self._keep_count, args=(client, stop), daemon=True).start()
        self._stack.callback(stop.set)
        return client

    def _keep_count(self, client: Client, stop: threading.Event) -> None:
        while not stop.wait(BEAT_SECONDS):
            # The run's own calls tell if the scheduler is gone.
            with suppress(Exception):
                self._count(client)

    def _wait_for_a_worker(self, client: Client) -> None:
        # A cluster that scales by demand starts no worker until there is a task.
        demand = client.submit(int, pure=False)
        while not (demand.done() and self._count(client)):
            self._alarm.check()
            time.sleep(0.2)

    def _count(self, client: Client) -> int:
        count = self.journal.record.workers = sum(client.nthreads().values())
        return int(count)

    @property
    def most_workers(self) -> int:
        return self._started.most_workers if self._started else self._count(self.client)

    @property
    def worker_bytes(self) -> float:
        """The memory of the smallest worker."""
        if self._started:
            return self._started.worker_bytes
        workers = self.client.scheduler_info()["workers"].values()
        return min((worker["memory_limit"] or math.inf for worker in workers), default=0)

    def say(self, text: str) -> None:
        self._console.print(text)
        self.journal.log(text)

    def _warn(self, warnings: Sequence[Note]) -> None:
        for text in warnings:
            self.say(f"Warning: {text}")

    def submit(self, tasks: Sequence[Delayed]) -> list[Future]:
        """Start tasks as one graph, so that they share what they have in common."""
        return self.client.compute(list(tasks), optimize_graph=False) if tasks else []

    def finished(
        self, label: str, tasks: Sequence[Delayed], *, meanwhile: Callable[[], object] = tuple
    ) -> Iterator[tuple[int, Any]]:
        """Start tasks, and yield each one's number and result as it comes, counting them on a bar."""
        waiting: dict[Future, list[int]] = {}
        for number, future in enumerate(self.submit(tasks)):
            waiting.setdefault(future, []).append(number)
        return self._collect(label, waiting, len(tasks), meanwhile) if waiting else iter(())

    def _collect(
        self, label: str, waiting: dict[Future, list[int]], total: int, meanwhile: Callable[[], object]
    ) -> Iterator[tuple[int, Any]]:
        with self.stage(label, total) as advance:
            meanwhile()
            for ready in as_completed(waiting, loop=self.client.loop).batches():
                for future, result in zip(ready, self.client.gather(ready), strict=True):
                    # What is still asked for would be computed again each time a job ends.
                    numbers = waiting.pop(future)
                    future.release()
                    yield from ((number, result) for number in numbers)
                    advance(len(numbers))

    def compute(self, label: str, tasks: Sequence[Delayed]) -> list[Any]:
        results = dict(self.finished(label, tasks))
        return [results[number] for number in range(len(tasks))]

    @contextmanager
    def stage(self, label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Show a bar while the block runs, and leave one line when it ends. Inside, Dask computes on the cluster."""
        client = self.client
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn() if total else progress.TextColumn(""),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        start = told = time.monotonic()
        stage = Stage(label=label, total=total, started=time.time())
        self.journal.record.stages.append(stage)

        def advance(count: int) -> None:
            nonlocal told
            self._alarm.check()
            stage.done += count
            bar.advance(task, count)
            # A log has no bar. Its lines thin out, so that a step of days leaves dozens.
            now = time.monotonic()
            if not self._console.is_terminal and now - told > max(_TELL_SECONDS, (now - start) / 10):
                told = now
                self.say(f"{label}: {stage.progress(time.time())}")

        with progress.Progress(
            *columns,
            console=self._console,
            transient=True,
            speed_estimate_period=math.inf,
            disable=not self._console.is_terminal,
        ) as bar:
            task = bar.add_task(label, total=total)
            advance(0)
            with client.as_current():
                yield advance
        stage.seconds = time.monotonic() - start
        self.say(f"{label}: {stage.seconds:.1f} s")
