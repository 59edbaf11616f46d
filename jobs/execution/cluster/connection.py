"""A Dask client on any kind of cluster."""

import os
import signal
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask
from distributed import Client, Security, Worker, WorkerPlugin

from neurocohort.jobs.config.cluster import Batch, Cluster, Local, Running
from neurocohort.jobs.execution.cluster.checks import check_cluster
from neurocohort.jobs.execution.cluster.local import start_local
from neurocohort.storage.errors import InputError

_CONNECT_SECONDS = 10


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
def connect(cluster: Cluster | Client, give_up: Callable[[Exception], None]) -> Iterator[Client]:
    """Give a client, and close what was started for it. ``give_up`` is told, from any thread, if jobs keep failing."""
    if isinstance(cluster, Client):
        yield cluster
        return
    check_cluster(cluster)
    with ExitStack() as stack:
        if isinstance(cluster, Batch):
            client = _start_batch(cluster, stack, give_up)
        else:
            client = start_local(cluster, stack) if isinstance(cluster, Local) else _join(cluster)
        stack.callback(client.close)
        yield client


@contextmanager
def in_use(client: Client) -> Iterator[None]:
    """Make a client Dask's scheduler inside the block, with one thread to a task."""
    name = f"neurocohort-{uuid.uuid4().hex}"
    client.register_plugin(OneThreadPerTask(), name=name)
    try:
        with dask.config.set(scheduler=client.get):
            yield
    finally:
        # A worker that has just died must not hide how the run ended.
        with suppress(OSError, KeyError):
            if client.status == "running":
                client.unregister_worker_plugin(name)


def _start_batch(settings: Batch, stack: ExitStack, give_up: Callable[[Exception], None]) -> Client:
    # Importing dask-jobqueue makes Ctrl-C exit as if all had gone well.
    handler = signal.getsignal(signal.SIGINT)
    try:
        from neurocohort.jobs.execution.cluster.batch import start_batch
    except ImportError as error:
        raise InputError(f"`kind: {settings.kind}` needs neurocohort's extra `cluster` ({error}).") from None
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return start_batch(settings, stack, give_up)


def _join(settings: Running) -> Client:
    security = None
    if tls := settings.tls:
        security = Security(
            tls_ca_file=tls.ca, tls_client_cert=tls.certificate, tls_client_key=tls.key, require_encryption=True
        )
    try:
        return Client(settings.address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        hint = " It may want other certificates, under `tls`." if settings.address.startswith("tls://") else ""
        raise InputError(f"No Dask scheduler answers at {settings.address} ({error}).{hint}") from None
