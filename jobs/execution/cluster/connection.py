"""A Dask client on any kind of cluster."""

import logging
import os
import signal
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask
from distributed import Client, Security, Worker, WorkerPlugin
from distributed.utils import silence_logging_cmgr

from neurocohort.jobs.config.cluster import Batch, Cluster, Local, Running
from neurocohort.jobs.execution.cluster.checks import check_cluster
from neurocohort.jobs.execution.cluster.local import start_local
from neurocohort.jobs.execution.cluster.memory import NoEndlessPause
from neurocohort.jobs.execution.cluster.owner import Owner
from neurocohort.storage.errors import InputError

_CONNECT_SECONDS = 10
# A graph carries its splits, or a model's maps. Dask's advice on one of over 10 MB is nothing that a user can follow.
_QUIET_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1TB"}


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
def connect(cluster: Cluster | Client, owner: Owner) -> Iterator[Client]:
    """Give a client, and close what was started for it."""
    if isinstance(cluster, Client):
        yield cluster
        return
    check_cluster(cluster)
    with ExitStack() as stack:
        if isinstance(cluster, Batch):
            client = _start_batch(cluster, stack, owner)
        elif isinstance(cluster, Local):
            client = start_local(cluster, stack, owner)
        else:
            # It would log a traceback as it tries to reach a scheduler that has died.
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
            client = _join(cluster)
        stack.callback(client.close)
        yield client


@contextmanager
def in_use(client: Client, *, is_borrowed: bool) -> Iterator[None]:
    """Make a client Dask's scheduler inside the block. A borrowed one's workers are then left as they were."""
    plugins = {f"neurocohort-{uuid.uuid4().hex}": each for each in (NoEndlessPause(), OneThreadPerTask())}
    for name, plugin in plugins.items():
        # A worker that dies just now gets it when it comes back.
        with suppress(OSError):
            client.register_plugin(plugin, name=name)
    try:
        # Not by `client.get` in Dask's configuration: that is pickled for a worker that starts again, and it cannot be.
        with client.as_current(), dask.config.set(_QUIET_GRAPHS):
            yield
    finally:
        # A worker that has just died must not hide how the run ended.
        for name in plugins if is_borrowed and client.status == "running" else ():
            with suppress(OSError, KeyError):
                client.unregister_worker_plugin(name)


def _start_batch(settings: Batch, stack: ExitStack, owner: Owner) -> Client:
    # Importing dask-jobqueue makes Ctrl-C exit as if all had gone well.
    handler = signal.getsignal(signal.SIGINT)
    try:
        from neurocohort.jobs.execution.cluster.batch import start_batch
    except ImportError as error:
        raise InputError(f"`kind: {settings.kind}` needs neurocohort's extra `cluster` ({error}).") from None
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return start_batch(settings, stack, owner)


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
