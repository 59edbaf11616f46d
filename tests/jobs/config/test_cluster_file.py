"""The cluster file, the job scripts that it gives, and what is asked of a cluster before any work."""

import re
from pathlib import Path

import dask_jobqueue
import pytest

from neurocohort.jobs.config.cluster import Batch, Local, Running, load_cluster
from neurocohort.jobs.execution.cluster.batch import options_of
from neurocohort.storage import InputError
from studies import map_study

EXAMPLE = Path(__file__).parents[3] / "cluster.yaml"


def loaded(tmp_path, text):
    (tmp_path / "cluster.yaml").write_text(text)
    return load_cluster(tmp_path / "cluster.yaml")


def test_the_example_is_a_local_cluster_and_each_of_its_blocks_is_valid(tmp_path):
    assert load_cluster(EXAMPLE) == Local()
    blocks = [block.partition("\n")[2] for block in EXAMPLE.read_text().split("\n\n")[1:]]
    clusters = [loaded(tmp_path, re.sub(r"(?m)^# ", "", block)) for block in blocks]
    assert list(map(type, clusters)) == [Local, Batch, Running]
    assert clusters[2].tls.ca == str(tmp_path / "ca.pem")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: slrum", "Did you mean `slurm`"),
        ("kind: slurm\nwall_time: 1h", "Did you mean `walltime`"),
        ("kind: slurm\nwalltime: 12:00", "hours:minutes:seconds"),
        ("kind: slurm\nmemory_limit: 4", "at least 256MiB"),
        ("kind: slurm\nqueue: a; b", "goes into a job script"),
        ("kind: slurm\njobs: {min: 3, max: 2}", "above `max`"),
        ("kind: sge\ncores: 4", "-pe smp 4"),
        ("kind: scheduler\naddress: tcp://127.0.0.1:1\ntls: {ca: a, certificate: b, key: c}", "starts with tls://"),
        ("workers: 2", "`kind` is missing"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize(
    ("kind", "job", "lines"),
    [
        ("slurm", dask_jobqueue.slurm.SLURMJob, ["-t 36:00:00", "--cpus-per-task=4", "--mem=8G", "-p long", "-A lab"]),
        ("pbs", dask_jobqueue.pbs.PBSJob, ["walltime=36:00:00", "ncpus=4", "mem=8192MB", "-q long", "-A lab"]),
        ("sge", dask_jobqueue.sge.SGEJob, ["h_rt=36:00:00", "-pe smp 4", "m_mem_free=2048M", "-q long", "-P lab"]),
        ("lsf", dask_jobqueue.lsf.LSFJob, ["-W 36:00\n", "-n 4", "-q long", '-P "lab"']),
    ],
)
def test_job_scripts_ask_for_what_the_file_says_and_retire_in_time(tmp_path, kind, job, lines):
    text = f"kind: {kind}\ncores: 4\nmemory_limit: 2GiB\nwalltime: 1-12:00:00\nqueue: long\naccount: lab\n"
    options = options_of(loaded(tmp_path, text + "directives: -pe smp 4" * (kind == "sge")), tmp_path)
    assert options.pop("security") is True
    del options["scheduler_options"], options["silence_logs"], options["shared_temp_directory"]
    options |= {"use_stdin": True, "lsf_units": "mb"} if kind == "lsf" else {}
    script = job("tls://127.0.0.1:1", name="one", **options).job_script()
    assert not [line for line in [*lines, "--nthreads 1", "--nworkers 4", "2.00GiB"] if line not in script], script
    life, stagger = map(int, re.search(r"--lifetime (\d+)s --lifetime-stagger (\d+)s", script).groups())
    assert 35.5 * 3600 < life + stagger <= 36 * 3600 - 120


def test_other_versions_on_a_worker_are_reported_before_any_work(tmp_path, cli, client):
    def shadow(folder):
        import sys

        sys.path.insert(0, folder) if folder else sys.path.pop(0)

    study, worker = map_study(tmp_path, 12), next(iter(client.nthreads()))
    for name, status, message in (("dask", 2, "same environment"), ("scipy", 0, "Warning")):
        (folder := tmp_path / name / f"{name}-0.1.dist-info").mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 0.1\n")
        client.run(shadow, str(folder.parent), workers=[worker])
        try:
            said = cli("run", study.file, "--until", "native", status=status)
        finally:
            client.run(shadow, None, workers=[worker])
        assert f"{worker}: {name} is 0.1 there" in said
        assert message in said
        assert (study.out / "subjects").exists() == (status == 0)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs between processes")
@pytest.mark.parametrize(("key", "message"), [("input", "cannot read /proc/self"), ("output", "cannot write to")])
def test_paths_that_the_workers_cannot_see_are_reported_before_any_work(tmp_path, cli, monkeypatch, key, message):
    study = map_study(tmp_path, 12)
    monkeypatch.chdir(tmp_path)
    if key == "input":
        study.settings["inputs"]["gm"]["path"] = "/proc/self/cwd/maps/{id}.nii.gz"
    else:
        study.settings["output"] = "/proc/self/cwd/out"
    assert message in cli("run", study.file, status=2)
    assert not (tmp_path / "out/subjects").exists()


def test_check_estimates_disk_and_memory(tmp_path, cli, monkeypatch):
    # `check` only looks for the command.
    (tmp_path / "sbatch").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    study = map_study(tmp_path, 12)
    loaded(tmp_path, "kind: slurm\nmemory_limit: 300MiB")
    said = cli("check", study.file, "--cluster", tmp_path / "cluster.yaml")
    assert "Warning: the cluster's workers have 300 MiB each" in said
    assert "Disk: up to 1 MiB" in said
    study.settings["inputs"]["gm"]["aligned"] = False
    study.analyse(splits={"count": 1_000_000})
    # A transform and an image on 2 mm MNI for each subject, the maps, and the scores.
    least = 12 * 4 * 4 * 91 * 109 * 91 + 12 * 9 * 10**6
    assert least < 2**20 * int(re.search(r"Disk: up to (\d+) MiB", cli("check", study.file))[1]) < 3 * least
