"""A Dask client: on a local cluster that listens on loopback only, or on a scheduler that is already running."""

import logging
import os
import signal
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Worker, WorkerPlugin
from distributed.system import MEMORY_LIMIT

from neurocohort.storage.errors import InputError

_LOOPBACK = "127.0.0.1"
_LEAST_WORKER_BYTES = 2**31
_CONNECT_SECONDS = 10
_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# Dask's own setting makes glibc hand every temporary array back to the system, and page faults then take a third of
# the time. These let a worker keep a little freed memory.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}


@dataclass(frozen=True)
class ClusterChoice:
    client: Client | None = None
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        if (self.client or self.scheduler) and (self.workers or self.memory_limit):
            raise InputError("--workers and --memory-limit size a local cluster, and cannot go with --scheduler.")
        try:
            too_small = self.memory_limit is not None and parse_bytes(self.memory_limit) < 2**28
        except ValueError:
            too_small = True
        if too_small:
            raise InputError(
                f"--memory-limit takes a size of at least 256MiB, such as 2GiB, not {self.memory_limit!r}."
            )


class OneThreadPerTask(WorkerPlugin):
    """Dask gives each task a core. BLAS and ITK would each take them all, and round differently for it."""

    def setup(self, worker: Worker) -> None:
        import scipy.linalg  # noqa: F401 (only libraries that are loaded can be limited)
        from threadpoolctl import threadpool_limits

        os.environ.setdefault("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "1")
        self.limits = threadpool_limits(1)

    def teardown(self, worker: Worker) -> None:
        self.limits.restore_original_limits()


@contextmanager
def connect(choice: ClusterChoice) -> Iterator[Client]:
    """Give a client, which is Dask's scheduler inside the block. What was started or changed is undone after it."""
    with ExitStack() as stack:
        client = choice.client
        if client is None:
            client = _join(choice.scheduler) if choice.scheduler else _start(choice, stack)
            stack.callback(client.close)
        name = f"neurocohort-{uuid.uuid4().hex}"
        client.register_plugin(OneThreadPerTask(), name=name)
        stack.callback(client.unregister_worker_plugin, name)
        stack.enter_context(dask.config.set(scheduler=client.get))
        yield client


def _join(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None


def _start(choice: ClusterChoice, stack: ExitStack) -> Client:
    stack.enter_context(_without_main_script())
    stack.enter_context(dask.config.set({_WORKER_ENVIRONMENT: dask.config.get(_WORKER_ENVIRONMENT) | _ALLOCATOR}))
    stack.callback(_restore_environment, dict(os.environ))
    workers = choice.workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // _LEAST_WORKER_BYTES))
    with _interrupts_ignored():
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=choice.memory_limit or MEMORY_LIMIT // workers,
            host=_LOOPBACK,
            # Scheduler and workers serve HTTP even without a dashboard, by default on every interface.
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="neurocohort-")),
            silence_logs=logging.CRITICAL,
        )
    stack.callback(cluster.close)
    return Client(cluster, set_as_default=False)


def _restore_environment(saved: dict[str, str]) -> None:
    """Take back the variables that Dask sets in this process for its workers to inherit."""
    for name in dask.config.get(_WORKER_ENVIRONMENT):
        os.environ.pop(name, None)
        if name in saved:
            os.environ[name] = saved[name]


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Workers started in here leave Ctrl-C to this process, which closes them without a traceback from each."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep new workers from importing the user's script, which would run it again unless it has a main guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)
