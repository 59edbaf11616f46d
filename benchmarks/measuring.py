"""Timing, memory and tables for the benchmarks."""

import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

RELEASE, ROOT = "a2cd265", Path(__file__).parents[1]


class Usage(NamedTuple):
    seconds: float
    worker_mib: float  # the peak of the largest worker
    client_mib: float
    output: str = ""


def data_folder() -> Path:
    if not (folder := os.environ.get("NEUROCOHORT_TEST_DATA")):
        sys.exit("This benchmark reads public data: set NEUROCOHORT_TEST_DATA to its folder.")
    return Path(folder).resolve()


def one_thread() -> None:
    """Start a process of a pool."""
    import dask
    import scipy.linalg  # noqa: F401 (its BLAS has to be loaded to be limited)

    threadpool_limits(1)
    dask.config.set(scheduler="sync")


def seconds(work: Callable[[], object], *, runs: int = 3) -> float:
    """Give the median wall time."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def product_rate() -> float:
    """Give the single-precision operations per second of a large matrix product, at its best."""
    matrix = np.ones((4096, 4096), dtype=np.float32)
    return 2 * 4096**3 / min(seconds(lambda: matrix @ matrix, runs=1) for _ in range(5))


@contextmanager
def release(commit: str = RELEASE) -> Iterator[dict[str, str]]:
    """Give an environment in which Python imports a release, taken from git: by default 0.1."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "-o", archive := f"{folder}/release.tar", commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(f"{folder}/neurocohort", filter="data")
        yield os.environ | {"PYTHONPATH": folder}


def command(*arguments: object, environment: dict[str, str] | None = None, killed_after: float | None = None) -> Usage:
    """Run the command line in a new process, start-up included, and sample its processes' resident memory.

    It and its workers may be killed outright, after so many seconds.
    """
    start, worker, client = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            [sys.executable, "-m", "neurocohort.jobs", *map(str, arguments)], stdout=log, stderr=log, env=environment
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                client = max(client, _peak(process))
                worker = max([worker, *map(_peak, process.children())])
            time.sleep(0.1)
            if killed_after and time.perf_counter() - start > killed_after:
                for each in [process, *process.children(recursive=True)]:
                    each.kill()
                process.wait()
        log.seek(0)
        if bool(process.returncode) != bool(killed_after):
            raise subprocess.SubprocessError(log.read())
        return Usage(time.perf_counter() - start, worker / 2**20, client / 2**20, log.read())


def _peak(process: psutil.Process) -> int:
    """Give Linux's own high-water mark, which misses no spike; elsewhere, the memory of this moment."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(*parts: Callable[[Path], None]) -> None:
    """Run those that the command line names, or all, in a scratch folder."""
    by_name = {part.__name__: part for part in parts}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or by_name:
            by_name[name](Path(scratch))
