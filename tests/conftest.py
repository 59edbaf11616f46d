import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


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
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            local_directory=str(tmp_path_factory.mktemp("workers")),
            silence_logs=logging.ERROR,
            scheduler_kwargs={"dashboard": False},
            **loopback,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cli(client):
    """Run the command line in this process, on the tests' cluster."""
    from typer.testing import CliRunner

    from neurocohort.jobs.cli import app

    def invoke(command, *arguments, status=0):
        cluster = ["--scheduler", client.scheduler.address] if command in ("run", "demo", "predict") else []
        result = CliRunner().invoke(app, [command, *map(str, arguments), *cluster], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke
