"""The script that every job of a run is submitted with, and the files and names by which a job makes itself known."""

import math
import re
import shlex
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from neurocohort.jobs.config.cluster import Batch
from neurocohort.jobs.execution.cluster.local import ALLOCATOR, DASK_SETTINGS, HTTP_ADDRESS
from neurocohort.jobs.execution.cluster.preflight import current_umask
from neurocohort.jobs.execution.cluster.systems import Sge, System
from neurocohort.storage.places import names_in

_ENDED = "ended."
_LOG_LINES = 15


def script_of(settings: Batch, system: System, folder: Path, address: str, security: Security | None) -> str:
    """``folder`` gets the jobs' logs. ``security`` names the certificate's files."""
    number, seconds = f"${{{system.number_variable}%%.*}}", settings.seconds
    for_dask = {f"DASK_{key.replace('.', '__').replace('-', '_').upper()}": v for key, v in DASK_SETTINGS.items()}
    options: dict[str, Any] = {
        "name": system.job_name,
        "job_name": system.job_name,
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": f"{settings.cores * settings.worker_bytes}B",
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}" + (":00" if settings.kind != "lsf" else ""),
        "queue": settings.queue,
        "account" if settings.kind in ("slurm", "pbs") else "project": settings.account,
        "job_extra_directives": settings.directives,
        "job_script_prologue": [
            f"trap 'touch {folder}/{_ENDED}{number}' EXIT",
            # Not every system hands the umask on.
            f"umask {current_umask():04o}",
            *(f"export {name}={value}" for name, value in (ALLOCATOR | for_dask).items()),
            *settings.prologue,
        ],
        "python": shlex.quote(sys.executable),
        "worker_extra_args": ["--name", f"{number}+$SECONDS", "--no-dashboard", "--dashboard-address", HTTP_ADDRESS],
        "interface": settings.interface,
        "local_directory": settings.scratch,
        "log_directory": str(folder),
        "protocol": address.partition(":")[0],
        "security": security,
    }
    if isinstance(system, Sge):
        options["resource_spec"] = f"{system.memory_resource()}={math.ceil(settings.worker_bytes / 2**20)}M"
        # A queue's own shell is csh unless its site says otherwise, whatever the script's first line is.
        options["job_extra_directives"] = ["-S /bin/bash", *settings.directives]
    if settings.kind == "lsf":
        options["job_extra_directives"] = [*_lsf_reservation(settings), *settings.directives]
    job = getattr(import_module(f"dask_jobqueue.{settings.kind}"), f"{settings.kind.upper()}Job")
    return str(job(address, **options).job_script())


def _lsf_reservation(settings: Batch) -> list[str]:
    """LSF's `-M` only limits memory. Unless as much is reserved, it puts more jobs on a node than fit."""
    from dask_jobqueue.lsf import lsf_detect_units, lsf_format_bytes_ceil

    if any(re.search(r"rusage\[[^]]*\bmem\s*=", directive) for directive in settings.directives):
        return []
    units = dask.config.get("jobqueue.lsf.lsf-units", None) or lsf_detect_units()
    return [f'-R "rusage[mem={lsf_format_bytes_ceil(settings.cores * settings.worker_bytes, units)}]"']


def job_of(worker: object) -> tuple[str, int] | None:
    """From a worker's name, give its job's number, and the seconds that the job had run when it started its workers."""
    found = re.fullmatch(r"(\d+)\+(\d*)(?:-\d+)?", str(worker))
    return (found[1], int(found[2] or 0)) if found else None


def have_exited(folder: Path) -> set[str]:
    """Give the jobs whose scripts have ended. One that was killed outright does not say so."""
    with suppress(OSError):
        return {name.removeprefix(_ENDED) for name in names_in(folder) if name.startswith(_ENDED)}
    return set()


def log_of(folder: Path, number: str) -> list[str]:
    """Give the last lines of each of a job's logs, which every system names in its own way."""
    names = [name for name in names_in(folder) if number in re.findall(r"\d+", name)[:1]]
    return [line for name in names for line in (folder / name).read_text(errors="replace").splitlines()[-_LOG_LINES:]]
