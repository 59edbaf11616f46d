"""A run's record, which is also its hold on the output.

Runs are numbered, and the highest number has the output. A record is made only if it is not there yet, which folders
and object stores alike can promise, so of two runs that start together only one gets the next number. File locks would
not do: object stores have none, and on some cluster file systems they only hold within a node.
"""

import os
import re
import socket
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Literal

import psutil
from pydantic import BaseModel, Field, ValidationError

from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, create_file, names_in, read_file, write_file
from neurocohort.storage.stores.ledger import reject_users_files
from neurocohort.storage.stores.output import Output

BEAT_SECONDS = 2
# A run on another machine is dead once its record is this old. NFS may show an old one for a minute.
SILENT_SECONDS = 90
# Clocks differ, so an old record is watched this long all the same.
WATCH_SECONDS = 10


class Process(BaseModel):
    host: str
    machine: str  # tells apart what shares a host name, and whose process ids mean nothing here
    pid: int
    born: float

    @classmethod
    def of(cls, pid: int) -> "Process":
        machine = ""
        with suppress(OSError):
            machine = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            machine += str(Path("/proc/self/ns/pid").readlink())
        born = psutil.Process(pid).create_time() - psutil.boot_time()
        return cls(host=socket.gethostname(), machine=machine, pid=pid, born=born)

    def is_alive(self) -> bool | None:
        """None if it is on another machine."""
        here = Process.of(os.getpid())
        if (self.host, self.machine) != (here.host, here.machine):
            return None
        try:
            is_same = abs(Process.of(self.pid).born - self.born) < 2
            return is_same and psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            # /proc can be set to hide other users' processes.
            return None if psutil.pid_exists(self.pid) else False
        except psutil.AccessDenied:
            return None


class Stage(BaseModel):
    label: str
    total: int | None = None
    done: int = 0
    seconds: float | None = None  # once it has ended
    started: float | None = None

    def progress(self, now: float) -> str:
        """Say how far it is, and how long the rest will take at that pace."""
        if not self.total:
            return "begun"
        if not (self.started and self.done):
            return f"{self.done:,} of {self.total:,}"
        left = max(0, now - self.started) * (self.total - self.done) / self.done
        return f"{self.done:,} of {self.total:,}, about {timedelta(seconds=round(left))} left"


class JobCounts(BaseModel):
    waiting: int
    running: int
    reason: str = ""  # for the wait, if the batch system gives one
    refusal: str = ""  # of the last submission


class Record(BaseModel):
    process: Process | None = None
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    started: float = Field(default_factory=time.time)
    beat: float = Field(default_factory=time.time)
    dashboard: str | None = None
    workers: int | None = None
    jobs: JobCounts | None = None
    stages: list[Stage] = Field(default_factory=list)
    failures: list[str] = Field(default_factory=list)  # of single subjects
    error: str | None = None


class Run:
    def __init__(self, out: Output, number: int) -> None:
        self.out, self.number = out, number
        self.file, self.log, self.cancellation = (self._path(number, kind) for kind in ("json", "log", "cancel"))

    @classmethod
    def latest(cls, out: Output) -> "Run | None":
        numbers = [int(found[1]) for name in names_in(out.runs) if (found := re.fullmatch(r"(\d{4,9})\.json", name))]
        return cls(out, max(numbers)) if numbers else None

    @classmethod
    def claim(cls, out: Output, record: Record) -> "Run":
        """Become the one run in an output."""
        last = cls.latest(out)
        run = cls(out, last.number + 1 if last else 1)
        if not (last and last.is_alive()):
            if run.log.exists() and not run.file.exists():
                reject_users_files([run.log])
            with suppress(FileExistsError):
                create_file(run.file, record.model_dump_json().encode())
                return run
        raise InputError(
            f"Another run is writing to {out.root}. `neurocohort status` shows it, and `neurocohort cancel` stops it."
        )

    def read(self) -> Record:
        try:
            return Record.model_validate_json(read_file(self.file) or b"")
        except ValidationError:
            # Being made just now, or its machine went down in the middle of a write.
            changed = self.file.stat().st_mtime if self.file.exists() else 0
            return Record(started=changed, beat=changed)

    def write(self, record: Record) -> None:
        content = record.model_dump_json().encode()
        try:
            write_file(self.file, content)
        except OSError:
            if not isinstance(self.file, Path):
                raise
            # A full disk has no room for a new file, but the old one's block can be filled.
            with self.file.open("r+b") as file:
                file.write(content)
                file.truncate()

    def is_alive(self) -> bool:
        """Wait, if the run is on another machine, until its record changes or has been still for too long."""
        record = self.read()
        if record.state != "running":
            return False
        if record.process and (alive := record.process.is_alive()) is not None:
            return alive
        wait = min(SILENT_SECONDS, max(WATCH_SECONDS, SILENT_SECONDS - (time.time() - record.beat)))
        end = time.monotonic() + wait
        while time.monotonic() < end:
            time.sleep(BEAT_SECONDS / 4)
            if (later := self.read()) != record:
                return later.state == "running"
        return False

    def has_successor(self) -> bool:
        return self._path(self.number + 1, "json").exists()

    def _path(self, number: int, kind: str) -> Place:
        return self.out.runs / f"{number:04}.{kind}"
