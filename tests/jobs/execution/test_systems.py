"""Job scripts, and the commands of PBS, Grid Engine and LSF against their stand-ins."""

import shutil

import pytest

from batch_systems import batch_system
from neurocohort.jobs.config.cluster import Batch, load_cluster
from neurocohort.jobs.execution.cluster import systems
from neurocohort.jobs.execution.cluster.job_script import job_of, log_of, script_of
from neurocohort.jobs.execution.cluster.systems import SYSTEMS, CommandError, Listed
from neurocohort.jobs.execution.workers import Workers
from neurocohort.storage import InputError
from processes import wait_until

REFUSALS = {"pbs": "qsub: Unknown queue", "sge": 'unknown queue "absent"', "lsf": "absent: No such queue"}


def script(kind, folder, system=None, **keys):
    return script_of(Batch(kind=kind, **keys), system or SYSTEMS[kind](), folder, "tcp://127.0.0.1:1", None)


@pytest.fixture(params=REFUSALS)
def queue(request, monkeypatch):
    with batch_system(request.param) as queue:
        monkeypatch.setenv("PATH", queue.variables["PATH"])
        yield queue


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["-t 36:00:00", "--cpus-per-task=4", "--mem=8G", "-p long", "-A lab"]),
        ("pbs", ["walltime=36:00:00", "ncpus=4", "mem=8192MB", "-q long", "-A lab"]),
        ("sge", ["#$ -S /bin/bash", "h_rt=36:00:00", "-pe smp 4", "-l mem_free=2048M", "-q long", "-P lab"]),
        ("lsf", ["-W 36:00\n", "-n 4", "-q long", '-P "lab"', "-M 8589935\n", '-R "rusage[mem=8589935]"']),
    ],
)
def test_job_scripts_ask_for_what_the_file_says(tmp_path, monkeypatch, kind, lines):
    monkeypatch.setenv("PATH", str(tmp_path))
    keys = {"cores": 4, "memory_limit": "2GiB", "walltime": "1-12:00:00", "queue": "long", "account": "lab"}
    text = script(kind, tmp_path, directives=["-pe smp 4"] * (kind == "sge"), **keys)
    assert not [line for line in [*lines, "--nthreads 1", "--nworkers 4", "2.00GiB"] if line not in text], text


def test_the_cluster_files_own_reservation_on_lsf_stands_alone(tmp_path):
    assert script("lsf", tmp_path, directives=['-R "rusage[tmp=5, mem=2000]"']).count("mem=") == 1


def test_a_job_is_submitted_listed_and_cancelled(queue):
    system, file = SYSTEMS[queue.kind](), queue.folder / "job.sh"
    file.write_text(text := script(queue.kind, queue.folder, system, prologue=["echo the cause >&2", "exec sleep 60"]))
    assert ("-l m_mem_free=4096M" in text) == (queue.kind == "sge")
    assert system.listing() == {}
    first = system.submit(file)
    wait_until(lambda: system.listing() == {first: Listed("running", is_ours=True)})
    with queue.busy(600):
        second = system.submit(file)
        assert system.listing() == {first: Listed("running", is_ours=True), second: Listed("waiting", is_ours=True)}
        assert not any(each.is_ours for each in SYSTEMS[queue.kind]().listing().values())
        wait_until(lambda: (log := queue.folder / f"{first}.spool").exists() and log.read_text())
        system.cancel(["17", first, second])
    wait_until(lambda: not system.listing())
    assert (log_of(queue.folder / "none", first), "the cause" in log_of(queue.folder, first)) == ([], True)

    file.write_text(script(queue.kind, queue.folder, queue="absent"))
    with pytest.raises(CommandError, match=REFUSALS[queue.kind]):
        system.submit(file)
    (queue.folder / "down").touch()
    with pytest.raises(CommandError, match=r"refused|not responding"):
        system.listing()


@pytest.mark.slow
def test_a_refusal_and_a_failed_jobs_log_reach_the_user(queue):
    for more, message in (
        ("queue: absent", REFUSALS[queue.kind]),
        ("prologue: [no-such-module, exit 1]", "no-such-mod"),
    ):
        with pytest.raises(InputError, match=message), Workers(load_cluster(queue.cluster_file(more))) as workers:
            workers.client.submit(abs, 1).result()
    assert not queue.jobs()


def test_slurms_other_cluster_and_a_grid_engines_error_state(tmp_path, monkeypatch):
    answers = {
        "sbatch": "Submitted batch job 12 on cluster big\n",
        "squeue": "CLUSTER: big\n12 PENDING ReqNodeNotAvail, Reserved\n11 OUT_OF_MEMORY None\n9_1 RUNNING None\n",
        "qstat": "     7 0.50000 nc-abcdef me  Eqw  03/02/2026 14:05:11  1\nerror reason  1:  can't chdir to /gone\n",
    }
    commands = []
    monkeypatch.setenv("LOGNAME", "someone-else")
    monkeypatch.setattr(systems, "_run", lambda *command: commands.append(command) or answers.get(command[0]))
    slurm = systems.Slurm()
    (file := tmp_path / "job.sh").touch()
    assert slurm.submit(file) == "12"
    assert slurm.listing() == {
        "12": Listed("waiting", "ReqNodeNotAvail, Reserved"),
        "11": Listed("ended", "OUT_OF_MEMORY"),
    }
    slurm.cancel(["12"])
    assert "someone-else" not in str(commands)
    assert ["--clusters=big" in command for command in commands] == [False, True, True]
    (sge := systems.Sge()).job_name = "nc-abcdef"
    assert sge.listing() == {"7": Listed("ended", "can't chdir to /gone", is_ours=True)}


def test_a_command_that_hangs_or_is_missing_is_named(monkeypatch):
    monkeypatch.setattr(systems, "_ANSWER_SECONDS", 0.3)
    with pytest.raises(CommandError, match=r"did not answer in 0\.3 s\. LSF is down"):
        systems._run(shutil.which("sh", path="/bin"), "-c", "echo LSF is down >&2; exec /bin/sleep 5")
    with pytest.raises(CommandError, match="cannot be run"):
        systems._run("no-such-command")


def test_a_workers_name_tells_its_job():
    assert [job_of(name) for name in ("41+3", "41+3-1", 0, "tcp://a:1")] == [("41", 3), ("41", 3), None, None]
