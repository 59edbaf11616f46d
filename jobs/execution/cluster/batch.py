"""Workers as jobs of Slurm, PBS, SGE or LSF, around a scheduler in this process."""

import logging
import math
import shlex
import socket
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cryptography  # noqa: F401 (makes the certificates, and is part of the same extra)
import dask_jobqueue
from distributed import Client, Status

from neurocohort.jobs.config.cluster import Batch, seconds_of
from neurocohort.jobs.execution.cluster.job_watch import ENDED, JobWatch, job_of
from neurocohort.jobs.execution.cluster.local import ALLOCATOR, DASK_SETTINGS, HTTP_ADDRESS
from neurocohort.jobs.execution.cluster.preflight import current_umask
from neurocohort.storage.errors import InputError

# Each system's class, the variable that tells a job its number, and the command that lists the user's jobs.
_SYSTEMS = {
    "slurm": (dask_jobqueue.SLURMCluster, "SLURM_JOB_ID", "squeue --me --all --noheader --format %i"),
    "pbs": (dask_jobqueue.PBSCluster, "PBS_JOBID", "qstat"),
    "sge": (dask_jobqueue.SGECluster, "JOB_ID", "qstat"),
    "lsf": (dask_jobqueue.LSFCluster, "LSB_JOBID", "bjobs"),
}
# For a worker to start, and to hand its results over when it retires.
_SPARE_SECONDS = 300
# A job is given back after this long without work. A new one may wait hours in the queue.
_IDLE_SECONDS = 120


def start_batch(settings: Batch, stack: ExitStack, give_up: Callable[[Exception], None]) -> Client:
    system, _, listing = _SYSTEMS[settings.kind]
    folder = _private_folder(settings, stack)
    cluster = stack.enter_context(system(job_cls=_closing(system.job_cls), **options_of(settings, folder)))
    # The certificates' files, which would else be closed at exit, after their folder has gone.
    for name in ("ca_file", "cert", "key") if settings.tls else ():
        stack.callback(getattr(cluster, f"_job_{name}", ExitStack()).close)
    watch = JobWatch(cluster, folder, listing.split(), give_up)
    stack.callback(watch.stop)
    watch.start()
    cluster.adapt(
        minimum_jobs=settings.jobs.min,
        maximum_jobs=settings.jobs.max,
        interval="1s",
        wait_count=_IDLE_SECONDS,
        worker_key=lambda worker: job_of(worker.name, settings.cores),
    )
    return Client(cluster, set_as_default=False)


def _closing(job: Any) -> type:
    """Dask insists that a job which was closed says so, and dask-jobqueue's do not."""

    class Job(job):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return Job


def options_of(settings: Batch, folder: Path) -> dict[str, Any]:
    """Give dask-jobqueue's arguments. ``folder`` gets the certificates and the jobs' logs."""
    seconds = 60 * math.ceil(seconds_of(settings.walltime) / 60)
    spare = min(_SPARE_SECONDS, seconds // 3)
    # Staggered, so that someone is left to take the results of those who retire.
    retiring = ["--lifetime", f"{seconds - spare - spare // 2}s", "--lifetime-stagger", f"{spare // 2}s"]
    # Dask would otherwise choose an interface by its route to the internet.
    listening = {"interface": settings.interface} if settings.interface else {"host": socket.gethostname()}
    options = {
        "job_name": "neurocohort",
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": f"{settings.cores * settings.worker_bytes}B",
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}" + (":00" if settings.kind != "lsf" else ""),
        "queue": settings.queue,
        "account" if settings.kind in ("slurm", "pbs") else "project": settings.account,
        "job_extra_directives": settings.directives,
        "job_script_prologue": _prologue(settings, folder),
        "python": shlex.quote(sys.executable),
        "worker_extra_args": [*retiring, "--no-dashboard", "--dashboard-address", HTTP_ADDRESS],
        "interface": settings.interface,
        "local_directory": settings.scratch,
        "log_directory": str(folder),
        "shared_temp_directory": str(folder),
        "security": settings.tls or None,
        "scheduler_options": listening | {"dashboard": settings.dashboard, "dashboard_address": HTTP_ADDRESS},
        "silence_logs": logging.CRITICAL,
    }
    if settings.kind == "sge":
        options["resource_spec"] = f"m_mem_free={math.ceil(settings.worker_bytes / 2**20)}M"
    return options


def _prologue(settings: Batch, folder: Path) -> list[str]:
    _, number, _ = _SYSTEMS[settings.kind]
    for_dask = {f"DASK_{key.replace('.', '__').replace('-', '_').upper()}": v for key, v in DASK_SETTINGS.items()}
    return [
        f"trap 'touch {folder}/{ENDED}${{{number}%%.*}}' EXIT",
        # Not every system hands the umask on.
        f"umask {current_umask():04o}",
        *(f"export {name}={value}" for name, value in (ALLOCATOR | for_dask).items()),
        *settings.prologue,
    ]


def _private_folder(settings: Batch, stack: ExitStack) -> Path:
    """Make a folder that only this user can enter, and that goes when the cluster does."""
    try:
        Path(settings.shared_folder).mkdir(parents=True, exist_ok=True)
        made = tempfile.TemporaryDirectory(prefix="cluster-", dir=settings.shared_folder, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"`shared_folder` cannot be used ({error}). Set one that every node sees.") from None
    return Path(stack.enter_context(made))
