"""Holding an output for one run, and keeping that run's record and log up to date."""

import os
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from neurocohort.jobs.execution.runs.alarm import Alarm
from neurocohort.jobs.execution.runs.endings import ending_of, without_secrets
from neurocohort.jobs.execution.runs.records import BEAT_SECONDS, Process, Record, Run
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import remove, write_file
from neurocohort.storage.stores.atomic import clear_staging
from neurocohort.storage.stores.output import Output

_LONGEST_ERROR = 2000


class Journal:
    """What a run has to tell. It is written down once the run holds an output."""

    def __init__(self, alarm: Alarm) -> None:
        self.record = Record(process=Process.of(os.getpid()))
        self._alarm, self._lines, self._written = alarm, list[str](), 0
        self._is_lost = False

    def log(self, text: str) -> None:
        self._lines.append(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {without_secrets(text)}\n")

    def fail(self, problem: str) -> None:
        if (text := without_secrets(problem)) not in self.record.failures:
            self.record.failures.append(text)

    @contextmanager
    def holding(self, out: Output) -> Iterator[None]:
        self.record.beat = time.time()
        try:
            run = Run.claim(out, self.record)
        except OSError as error:
            raise InputError(f"The output {out.root} cannot be written: {error.strerror or error}.") from None
        stop = threading.Event()
        beating = threading.Thread(target=self._beat, args=(run, stop), daemon=True)
        beating.start()
        try:
            clear_staging(out.staging)
            yield
            self.record.state = "done"
        except BaseException as error:
            self._record_error(error)
            raise
        finally:
            # Nothing that fails from here on may hide how the run ended.
            with suppress(Exception):
                if self._owns(run):
                    if not run.has_successor():
                        clear_staging(out.staging)
                    remove(run.cancellation)
            stop.set()
            beating.join()
            self._save(run)

    def _record_error(self, error: BaseException) -> None:
        ending = ending_of(error)
        self.log(ending.message if ending else "".join(traceback.format_exception(error)))
        self.record.state = "cancelled" if isinstance(error, KeyboardInterrupt) else "failed"
        if self.record.state == "failed":
            self.record.error = without_secrets(ending.message if ending else repr(error))[:_LONGEST_ERROR]

    def _beat(self, run: Run, stop: threading.Event) -> None:
        while not stop.wait(BEAT_SECONDS):
            # The run's own writes tell if the output is gone for good.
            with suppress(Exception):
                if not self._owns(run):
                    self._alarm.ring(InputError(f"{run.out.root} was moved or deleted while this run was using it."))
                elif run.has_successor():
                    self._alarm.ring(InputError(f"Another run took this one for dead, and now has {run.out.root}."))
                elif run.cancellation.exists():
                    self._alarm.ring(KeyboardInterrupt())
            self._save(run)

    def _owns(self, run: Run) -> bool:
        """Once its record is gone or is another's, a run must not write it again."""
        self._is_lost = self._is_lost or run.read().started != self.record.started
        return not self._is_lost

    def _save(self, run: Run) -> None:
        if self._is_lost:
            return
        self.record.beat, count = time.time(), len(self._lines)
        with suppress(Exception):
            if count > self._written:
                write_file(run.log, "".join(self._lines[:count]).encode(errors="backslashreplace"))
                self._written = count
        with suppress(Exception):
            run.write(self.record)
