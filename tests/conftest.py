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
