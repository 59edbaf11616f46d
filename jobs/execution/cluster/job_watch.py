"""Noticing jobs that have ended, so that adaptive scaling replaces them.

Dask by itself waits for ever for a job that fails before it connects, or whose several workers are all gone.
"""

import asyncio
import re
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from neurocohort.storage.errors import InputError

# The start of the name of the file that a job's script leaves as it exits.
ENDED = "ended."

_LOOK_SECONDS = 1
# A dead node leaves no file. Workers that are away for longer than a restart takes are taken for lost.
_LOST_SECONDS = 60
# Nor does a job that is taken out of the queue. Batch systems do not like to be asked often.
_ASK_SECONDS = 30
_MOST_FAILURES = 3
_LOG_LINES = 15


def job_of(worker: object, cores: int) -> str:
    return str(worker).rpartition("-")[0] if cores > 1 else str(worker)


class JobWatch:
    def __init__(self, cluster: Any, folder: Path, listing: list[str], give_up: Callable[[Exception], None]) -> None:
        self._cluster, self._folder, self._listing, self._give_up = cluster, folder, listing, give_up
        self._asked, self._asked_about, self._listed, self._gone = 0.0, set[str](), set[str](), set[str]()
        self._last_seen: dict[str, float] = {}
        self._has_connected: set[str] = set()
        self._failures = 0
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        """Submit the first job at once, to hear it if the system refuses."""
        try:
            self._cluster.sync(self._start)
        except (RuntimeError, ValueError) as error:
            reason = str(error).rpartition("stderr:")[2].strip()
            raise InputError(f"The batch system refused the job: {reason}") from None

    def stop(self) -> None:
        if self._task:
            self._cluster.loop.add_callback(self._task.cancel)

    async def _start(self) -> None:
        self._cluster.worker_spec.update(self._cluster.new_worker_spec())
        await self._cluster
        self._task = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            with suppress(OSError, subprocess.SubprocessError):
                await self._ask_the_queue()
            with suppress(OSError):
                if ended := self._ended():
                    await self._cluster.scale_down(ended)

    async def _ask_the_queue(self) -> None:
        """Only a job that was once listed can be gone: one that went to another cluster never is."""
        queued = {job.job_id for name, job in self._cluster.workers.items() if name not in self._has_connected}
        if queued and (queued - self._asked_about or time.monotonic() - self._asked > _ASK_SECONDS):
            self._asked, self._asked_about = time.monotonic(), queued
            answer = await asyncio.to_thread(
                subprocess.run, self._listing, capture_output=True, check=True, timeout=_ASK_SECONDS
            )
            listed = set(re.findall(r"^\s*(\d+)", answer.stdout.decode(errors="replace"), re.MULTILINE))
            self._gone |= (queued & self._listed) - listed
            self._listed |= queued & listed

    def _ended(self) -> list[str]:
        now, cores = time.monotonic(), len(self._cluster.new_spec.get("group", "1"))
        present = {job_of(worker.name, cores) for worker in self._cluster.scheduler.workers.values()}
        if present - self._has_connected:
            self._failures = 0
        self._has_connected |= present
        marks, ended = {path.name for path in self._folder.glob(f"{ENDED}*")}, []
        for name, job in list(self._cluster.workers.items()):
            # A job that is queued is neither here nor lost. One that was refused is tried again after a while.
            if name in present or (job.job_id and name not in self._has_connected) or name not in self._last_seen:
                self._last_seen[name] = now
            if (
                f"{ENDED}{job.job_id}" in marks
                or job.job_id in self._gone
                or now - self._last_seen[name] > _LOST_SECONDS
            ):
                ended.append(name)
                self._failures += name not in self._has_connected
                if not present and self._failures >= (_MOST_FAILURES if self._has_connected else 1) and job.job_id:
                    self._give_up(InputError(f"Job {job.job_id} ended before it joined.{self._log_of(job.job_id)}"))
        return ended

    def _log_of(self, number: str) -> str:
        logs = sorted(self._folder.glob(f"neurocohort*{number}*")) + sorted(self._folder.glob(f"{number}.*"))
        lines = [line for log in logs for line in log.read_text(errors="replace").splitlines()[-_LOG_LINES:]]
        return "\n  ".join([" Its log ends:", *lines]) if lines else " It left no log."
