import os
import signal
import subprocess
import sys

import psutil
import pytest
from threadpoolctl import threadpool_info

from neurocohort.jobs.config.cluster import cluster_of
from neurocohort.jobs.execution.workers import Workers
from neurocohort.storage import InputError
from processes import are_gone, assert_same_results, listening, wait_until
from studies import map_study


def test_a_local_cluster_listens_on_loopback_only_and_caps_threads():
    environment = dict(os.environ)
    with Workers(cluster_of(workers=1, memory_limit="2GiB")) as workers:
        client = workers.client
        (pid,) = client.run(os.getpid).values()
        assert listening(psutil.Process(), psutil.Process(pid)) == {"127.0.0.1"}
        assert {pool["num_threads"] for pool in client.submit(threadpool_info).result()} == {1}
        assert [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()] == [2**31]
    assert not psutil.pid_exists(pid)
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_one_worker_and_two_give_the_same_results(tmp_path, cli, client):
    study = map_study(tmp_path).analyse(components="auto", splits={"train": 0.7, "count": 600}, permutations=50)
    study.settings["analyses"] |= {
        "pca": {"kind": "pca"},
        "pooled": {"kind": "classify", "standardize": "pooled", "components": 3, "permutations": 20},
    }
    study.settings |= {"site": "scanner", "covariates": ["age"]}
    cli("run", study.file)
    study.settings["output"], workers = "other", {1: "2", 2: "1"}[len(client.nthreads())]
    subprocess.run([sys.executable, "-m", "neurocohort.jobs", "run", study.file, "--workers", workers], check=True)
    assert_same_results(tmp_path / "other", tmp_path / "out")


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import neurocohort.jobs\nprint('once')\nneurocohort.jobs.run('study.yaml', until='native')\n")
    done = subprocess.run([sys.executable, script], cwd=map_study(tmp_path).file.parent, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "once\n"), done.stderr


@pytest.mark.parametrize("choice", [{"scheduler": "tcp://127.0.0.1:1", "workers": 2}, {"memory_limit": "much"}])
def test_options_that_cannot_work_are_refused(choice):
    with pytest.raises(InputError, match="--memory-limit"):
        cluster_of(**choice)


@pytest.mark.slow
def test_an_interrupted_run_says_so_and_leaves_no_worker(tmp_path):
    study = map_study(tmp_path, 20).analyse(splits={"count": 30_000})
    command = [sys.executable, "-m", "neurocohort.jobs", "run", study.file, "--workers", "1"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        assert process.stderr.readline().startswith("Reading")
        children = process.children()
        os.killpg(process.pid, signal.SIGINT)
        errors = process.stderr.read()
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    assert "Finished work is kept" in errors
    # A helper process closes its streams a moment before it is gone.
    wait_until(lambda: are_gone(children), 5)
