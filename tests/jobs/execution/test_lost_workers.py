"""Workers that run out of memory, and workers that leave with their job."""

import asyncio
import os
import re
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from dask.delayed import delayed
from distributed import Client, Scheduler, SpecCluster, Worker

from neurocohort.jobs.config.cluster import Batch, Local
from neurocohort.jobs.execution.cluster.crew import Crew
from neurocohort.jobs.execution.cluster.memory import WorkersDiedError, explain_deaths
from neurocohort.jobs.execution.cluster.progress import Progress
from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from processes import call, free_port, started, wait_until
from studies import map_study

SMALL = Local(workers=1, memory_limit="1GiB", dashboard=False)


def test_work_outlasts_many_jobs_without_being_blamed_or_done_again():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with SpecCluster(scheduler={"cls": Scheduler, "options": loopback}) as cluster, Client(cluster) as client:
        workers = Workers(client)
        cluster.sync((progress := Progress(workers)).attach, cluster.scheduler)
        crew, started = Crew(cluster, progress), []

        async def start(job):
            started.append(await Worker(cluster.scheduler.address, name=f"{job}+0", nthreads=1, **loopback))

        cluster.sync(start, 0)
        # As they share a result, Dask gives all of them to the worker at once.
        shared = delayed(int)(0)
        tasks = [delayed(lambda _, n: time.sleep(0.1) or n)(shared, n, dask_key_name=f"{'t' * n}u") for n in range(14)]
        results = {}
        for number, result in workers.finished("Work", tasks):
            results[number] = result
            if len(results) % 2 == 0 and len(results) < 14:
                wait_until(lambda: len(cluster.scheduler.tasks) == 15 - len(results), 10)
                crew.dismiss(str(len(started) - 1), 5).result()
                cluster.sync(start, len(started))
        assert (results, len(started)) == ({n: n for n in range(14)}, 7)
        assert list(crew.look().present) == ["6"]
        workers.__exit__(None, None, None)
        cluster.sync(lambda: asyncio.gather(*(each.close() for each in started)))


@pytest.mark.slow
def test_the_subject_that_takes_too_much_memory_is_named_and_no_other():
    def work(size):
        return time.sleep(0.3) if not size else np.ones(size, "u1").sum() + time.sleep(30)

    with pytest.raises(MemoryError) as caught, Workers(SMALL) as workers:
        workers.estimate = lambda: 3 * 2**30
        for_subjects(workers, "Reading", work, {"sub-1": (0,), "sub-2": (2**30,), "sub-3": (0,)})
    assert re.match(
        r'workers of 1\.0 GiB kept dying on sub-2 in the step "Reading".* needs about 3\.0 GiB', str(caught.value)
    )


@pytest.mark.slow
def test_a_worker_that_is_slow_to_come_back_or_stays_nearly_full_goes_on(tmp_path, monkeypatch):
    def fill():
        hoard = np.ones(int(0.87 * 2**30) - psutil.Process().memory_info().rss, "u1")
        os.hoard = time.sleep(1) or hoard

    (tmp_path / "sitecustomize.py").write_text(f"import os, time\ntime.sleep(17 * os.path.exists('{tmp_path}/slow'))")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Workers(SMALL) as workers:
        client = workers.client
        client.submit(fill).result()
        assert [each["status"] for each in client.scheduler_info()["workers"].values()] == ["paused"]
        pid = client.submit(os.getpid, pure=False).result(timeout=60)
        (tmp_path / "slow").touch()
        psutil.Process(pid).kill()
        assert client.submit(os.getpid, pure=False).result(timeout=90) != pid


@pytest.mark.slow
def test_workers_too_small_to_start_end_the_run_with_what_it_needs(tmp_path):
    said = call("run", map_study(tmp_path, 12).file, "--workers", 1, "--memory-limit", "256MiB", status=1)
    assert re.search(r"Out of memory: workers of 256 MiB kept dying.* needs about 5\d\d MiB for each worker", said)


def test_jobs_that_were_ended_are_not_taken_for_a_lack_of_memory():
    def told(*reasons):
        return explain_deaths(WorkersDiedError(), " in a step", Batch(kind="slurm"), 2**30, reasons)

    assert str(told("PREEMPTED", "PREEMPTED")).startswith(
        "The batch system kept ending jobs early in a step (PREEMPTED)"
    )
    assert isinstance(told("", "OUT_OF_MEMORY"), MemoryError)
    assert str(told()).endswith("try 8.0 GiB. Raise `memory_limit`.")


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_run_with_a_message(tmp_path):
    study = map_study(tmp_path).analyse(permutations=100_000)
    port = free_port()
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask = [sys.executable, "-m", "dask"]
    with (
        subprocess.Popen([*dask, "scheduler", "--port", str(port), *loopback]) as scheduler,
        subprocess.Popen([*dask, "worker", f"127.0.0.1:{port}", "--nthreads", "1", "--no-nanny", *loopback]) as worker,
        started("run", study.file, "--scheduler", f"tcp://127.0.0.1:{port}") as run,
    ):
        try:
            next(line for line in run.stdout if line.startswith("Looking for repeat scans"))
            scheduler.kill()
            said = run.communicate(timeout=120)[0]
        finally:
            scheduler.kill()
            worker.kill()
    assert run.returncode == 1
    assert "The connection to the Dask scheduler was lost" in said and "Traceback" not in said
