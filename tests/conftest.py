import fcntl
import gc
import os
import signal
import subprocess
import sys
import uuid
from collections import Counter
from pathlib import Path

import psutil
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from processes import free_port, listening, wait_until

# As the command does.
gc.set_threshold(100_000)
# `nohup` and `&` ignore these. The commands that tests interrupt would inherit that, but they do not inherit a handler.
for ending in (signal.SIGINT, signal.SIGHUP):
    if signal.getsignal(ending) is signal.SIG_IGN:
        signal.signal(ending, lambda *_: None)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")
# No test may look for real credentials or reach a real object store.
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": "http://127.0.0.1:1"}


# These files hold few tests and take minutes. One that started last would leave the other processes idle.
LONGEST = "demo", "busy_queues", "promises", "object_storage", "faults", "preprocessing", "slurm", "lost_workers"


def pytest_configure(config):
    config.option.loadscopereorder = False


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start with the longest files, and then with those that have most tests."""
    counts, first = Counter(item.path for item in items), {f"test_{name}": n for n, name in enumerate(LONGEST)}
    items.sort(key=lambda item: (first.get(item.path.stem, len(first)), -counts[item.path], item.path))


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    # As on a worker. Threads only slow the small matrices of these tests.
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("NEUROCOHORT_TEST_DATA")
    if not folder:
        pytest.skip("NEUROCOHORT_TEST_DATA is unset")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """The cluster that a run starts. A second worker imports and compiles all again, so it needs a free core."""
    from neurocohort.jobs.config.cluster import Local
    from neurocohort.jobs.execution.cluster.connection import connect
    from neurocohort.jobs.execution.workers import Workers

    workers = 2 if os.cpu_count() >= 2 * int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)) else 1
    settings = Local(workers=workers, dashboard=False, scratch=str(tmp_path_factory.mktemp("workers")))
    with connect(settings, Workers()) as client:
        yield client


@pytest.fixture
def no_report(monkeypatch):
    """The report takes longer than all the rest of a small study."""
    monkeypatch.setattr("neurocohort.jobs.analyses.reporting.write_report", lambda study: None)


@pytest.fixture
def cli(client):
    """Run the command line in this process, on the tests' cluster."""
    from typer.testing import CliRunner

    from neurocohort.jobs.cli import app

    def invoke(command, *arguments, status=0):
        cluster = ["--scheduler", client.scheduler.address] if command in ("run", "demo", "predict", "track") else []
        cluster *= "--cluster" not in arguments
        result = CliRunner().invoke(app, [command, *map(str, arguments), *cluster], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


@pytest.fixture(scope="session")
def demo(tmp_path_factory, client):
    """A small demo that has been run: once, for all of pytest's processes."""
    from typer.testing import CliRunner

    from neurocohort.jobs.cli import app

    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    folder, small = shared / "demo", ["--subjects", "12", "--voxel-size", "5", "--effect", "1.5"]
    with (shared / "demo.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "out/report.html").exists():
            result = CliRunner().invoke(app, ["demo", str(folder), *small, "--scheduler", client.scheduler.address])
            assert "The data is simulated" in result.stdout, result.output
    return folder


@pytest.fixture(scope="session")
def s3():
    """A mock of S3 on loopback, and an environment that knows of no other server and of no real credential."""
    import s3fs

    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with (
        pytest.MonkeyPatch.context() as patch,
        psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server,
    ):
        try:
            for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
                patch.delenv(name)
            for name, value in settings.items():
                patch.setenv(name, value)
            assert wait_until(lambda: listening(server)) == {"127.0.0.1"}
            yield s3fs.S3FileSystem()
        finally:
            server.terminate()


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}/out"
