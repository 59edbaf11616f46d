"""A real Slurm of one node, which tests/local_slurm.sh starts on loopback."""

import gc
import os
import shutil
import signal
import stat
import subprocess
import threading
import time

import pytest
from distributed import Client, Security

from batch_systems import batch_system, needs
from neurocohort.jobs.config.cluster import load_cluster
from neurocohort.jobs.execution.runs.records import Run
from neurocohort.jobs.execution.workers import Workers
from neurocohort.storage import InputError
from neurocohort.storage.stores.output import Output
from processes import assert_same_results, call, started, wait_until
from studies import map_study

pytestmark = [pytest.mark.slow, needs("real slurm")]


@pytest.fixture(scope="module")
def slurm():
    with batch_system("real slurm") as queue, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", queue.variables["SLURM_CONF"])
        yield queue.folder / "slurm.yaml"


def jobs():
    listing = subprocess.run(["squeue", "--noheader", "--format", "%i"], capture_output=True, text=True, check=True)
    return listing.stdout.split()


@pytest.fixture(autouse=True)
def _no_job_is_left(slurm):
    """Slurm lists a cancelled job until its processes are gone, and the next test would take it for its own."""
    yield
    wait_until(lambda: not jobs(), 30)


def changed(file, more):
    (other := file.with_name("other.yaml")).write_text(file.read_text() + more)
    return other


def test_the_demo_submitted_to_slurm_gives_the_local_results_though_a_job_is_lost(slurm, demo, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    call("submit", tmp_path / "study.yaml", "--cluster", slurm)
    run = Run(Output(tmp_path / "out"), 1)
    try:
        wait_until(lambda: time.sleep(0.2) or list(tmp_path.glob("out/transforms/*")) or run.read().error, 300)
        subprocess.run(["scancel", "--full", "--signal", "KILL", jobs()[0]], check=True)
        wait_until(lambda: time.sleep(0.5) or run.read().state != "running", 600)
    finally:
        call("cancel", tmp_path / "study.yaml")
    assert run.read().state == "done", run.log.read_text()
    assert_same_results(tmp_path / "out", demo / "out")
    wait_until(lambda: not jobs(), 30)
    assert not list((slurm.parent / "shared").iterdir())


def test_a_client_without_the_certificate_is_refused(slurm):
    with Workers(load_cluster(slurm)) as workers:
        address = workers.client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        assert workers.client.submit(os.getenv, "SLURM_JOB_ID").result() in jobs()
        assert all(worker.startswith("tls://") for worker in workers.client.nthreads())
        (folder,) = (slurm.parent / "shared").iterdir()
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700

        ours, other = workers.client.security, Security.temporary()
        trusting = {"tls_ca_file": ours.tls_ca_file}
        for where, security in (
            (address.replace("tls://", "tcp://"), None),
            (address, Security(**trusting)),
            (address, Security(**trusting, tls_client_cert=other.tls_client_cert, tls_client_key=other.tls_client_key)),
        ):
            with pytest.raises((OSError, RuntimeError, TypeError)):
                Client(where, security=security, timeout=2, set_as_default=False)
            # If a refused client is collected while the next one starts, both wait for one of Dask's locks.
            gc.collect()

        for name, text in {"certificate.pem": ours.tls_client_cert, "key.pem": ours.tls_client_key}.items():
            (folder / name).write_text(text)
        tls = "{ca: certificate.pem, certificate: certificate.pem, key: key.pem}"
        (folder / "join.yaml").write_text(f"kind: scheduler\naddress: {address}\ntls: {tls}")
        with Workers(load_cluster(folder / "join.yaml")) as joined:
            assert joined.client.submit(abs, -1).result() == 1
    assert not folder.exists()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP])
def test_ctrl_c_or_a_closed_terminal_takes_the_jobs_out_of_the_queue(slurm, tmp_path, monkeypatch, ending):
    # It is slow, and the user presses again.
    (tmp_path / "scancel").write_text(
        f'#!/bin/sh\ntouch {tmp_path}/cancelling; sleep 2; {shutil.which("scancel")} "$@"'
    )
    (tmp_path / "scancel").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    file = map_study(tmp_path, 12).file
    with started("run", file, "--cluster", changed(slurm, "directives: --hold")) as process:
        wait_until(lambda: jobs() and "Jobs: 0 running, 1 waiting (JobHeld" in call("status", file))
        os.killpg(process.pid, ending)
        wait_until((tmp_path / "cancelling").exists)
        os.killpg(process.pid, ending)
        assert process.wait(60) == 130
    assert not jobs()


def test_the_cluster_file_overrides_the_environment_and_leaves_it_the_rest(slurm, monkeypatch):
    variables = {"PARTITION": "absent", "ACCOUNT": "other", "TIMELIMIT": "5", "JOB_NAME": "other", "WAIT": "1"}
    for name, value in (variables | {"MEM_PER_CPU": "1", "NO_REQUEUE": "1"}).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    with Workers(load_cluster(changed(slurm, "queue: normal\naccount: lab\nwalltime: 2h"))) as workers:
        number = workers.client.submit(os.getenv, "SLURM_JOB_ID").result()
        job = subprocess.check_output(["scontrol", "show", "job", number], text=True).split()
    assert {"Partition=normal", "Account=lab", "TimeLimit=02:00:00", "MinMemoryNode=2G", "Requeue=0"} <= set(job)


def test_a_job_that_is_taken_out_of_the_queue_is_not_waited_for(slurm):
    threading.Timer(4, lambda: subprocess.run(["scancel", *wait_until(jobs)], check=True)).start()
    held = load_cluster(changed(slurm, "directives: --hold"))
    with pytest.raises(InputError, match="ended before it joined"), Workers(held) as workers:
        workers.client.submit(abs, 1).result()


@pytest.mark.parametrize(
    ("more", "message"),
    [("queue: absent", "invalid partition"), ("prologue: [echo no such module >&2, exit 1]", "no such module")],
)
def test_a_job_that_cannot_start_ends_the_run_with_the_reason(slurm, tmp_path, more, message):
    assert message in call("run", map_study(tmp_path, 12).file, "--cluster", changed(slurm, more), status=2)
