"""An output in a mock of S3 that is busy, silent, or no longer takes the credentials."""

import asyncio
import itertools
import os
import pickle
import random
import re
import threading
import time
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr
from distributed.core import error_message

from neurocohort.jobs.execution.runs.endings import ending_of
from neurocohort.jobs.execution.runs.records import Record, Run
from neurocohort.storage import InputError, places
from neurocohort.storage.places import as_place
from neurocohort.storage.stores.attributes import provenance
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.output import Output
from processes import call
from studies import map_study


@pytest.fixture
def flaky(s3, monkeypatch):
    """A server in front of the mock. Its ``fault`` may give a status and a code for a request, or "drop" or "hang"."""
    mock = urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = server.fault(self.command, self.path)
            self.close_connection = fault in ("drop", "hang")
            if fault == "hang":
                return time.sleep(1)
            if fault and fault != "drop":
                status, content = (
                    fault[0],
                    f"<Error><Code>{fault[1]}</Code><Message>{fault[2]}</Message></Error>".encode(),
                )
                headers = [("Content-Length", len(content))]
            else:
                with closing(HTTPConnection(mock)) as connection:
                    connection.request(
                        self.command, self.path, body, {k: v for k, v in self.headers.items() if k != "Expect"}
                    )
                    found = connection.getresponse()
                    status, headers, content = found.status, found.getheaders(), found.read()
            if fault != "drop":
                self.send_response_only(status)
                for header in headers:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(content * (self.command != "HEAD"))

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault = lambda method, path: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        type(s3).clear_instance_cache()
        yield server
        type(s3).clear_instance_cache()
        server.shutdown()


TEMPLATE = xr.Dataset(
    {"template": (("x", "y", "z"), np.ones((2, 2, 2), "f4"))},
    attrs=provenance(key="k", settings={}, seed=0) | {"affine": np.eye(4).tolist()},
)
SLOW_DOWN = 503, "SlowDown", "Please reduce your request rate."
EXPIRED = 400, "ExpiredToken", "The provided token has expired."
INTERNAL = 500, "InternalError", "We encountered an internal error. Please try again."


@pytest.fixture
def pauses(monkeypatch):
    """The seconds before each retry, which are not waited."""
    asked, sleep = [], asyncio.sleep
    random.seed(0)

    def pause(seconds, *more):
        is_retry = threading.current_thread().name in ("fsspecIO", "zarr_io")
        return sleep(asked.append(seconds) or 0 if is_retry else seconds, *more)

    monkeypatch.setattr(asyncio, "sleep", pause)
    return asked


@pytest.mark.parametrize(("fault", "times"), [(SLOW_DOWN, 30), (INTERNAL, 9), ("drop", 18)])
def test_a_passing_fault_is_retried_after_longer_and_longer_pauses(bucket, flaky, pauses, fault, times):
    faults, out = [fault] * times, Output(as_place(bucket))
    flaky.fault = lambda method, path: "c.0.0.0" in path and faults and faults.pop()
    save_dataset(TEMPLATE, out.template, out.staging, kind="template")
    assert (load_store(out.template)["template"] == 1).all()
    assert not faults
    assert 5 < sum(pauses) < 20 * times


def test_a_run_gets_its_number_though_the_first_answer_is_lost(bucket, flaky, pauses):
    faults = ["drop"]
    flaky.fault = lambda method, path: method == "PUT" and faults and faults.pop()
    assert Run.claim(Output(as_place(bucket)), Record()).number == 1
    assert not faults


CONFLICTS = [(412, "PreconditionFailed", "A precondition did not hold."), (409, "ConditionalRequestConflict", "Busy.")]


@pytest.mark.parametrize("fault", CONFLICTS)
def test_a_conditional_write_that_loses_to_another_run_names_that_run(s3, bucket, flaky, fault):
    def lose(method, path):
        if method == "PUT":
            flaky.fault = lambda method, path: None
            s3.pipe_file(f"{bucket}/runs/0001.json", b"{}")
            return fault

    flaky.fault = lose
    with pytest.raises(InputError, match="Another run is writing"):
        Run.claim(Output(as_place(bucket)), Record())


def test_a_conditional_write_is_tried_again_if_the_one_that_it_met_has_failed(bucket, flaky):
    faults = [CONFLICTS[1]]
    flaky.fault = lambda method, path: method == "PUT" and faults and faults.pop()
    assert Run.claim(Output(as_place(bucket)), Record()).number == 1
    assert not faults


@pytest.mark.parametrize("fault", CONFLICTS)
def test_a_store_that_rejects_every_conditional_write_is_named(bucket, flaky, monkeypatch, fault):
    monkeypatch.setattr(places, "_CONFLICT_SECONDS", 0)
    flaky.fault = lambda method, path: method == "PUT" and fault
    with pytest.raises(InputError, match=rf"keeps rejecting a conditional write .* \(HTTP {fault[0]}\)"):
        Run.claim(Output(as_place(bucket)), Record())


@pytest.mark.parametrize(
    ("fault", "request_", "message"),
    [
        (SLOW_DOWN, "PUT", "reduce your request rate. It stayed too busy"),
        (EXPIRED, "PUT", "The credentials have expired"),
        (EXPIRED, "HEAD", "Check that the credentials"),
        (SLOW_DOWN, "HEAD", "It stayed too busy"),
        (INTERNAL, "PUT", "internal error"),
        ("hang", "PUT", "did not answer any retry"),
    ],
)
def test_a_lasting_fault_is_named(s3, bucket, flaky, pauses, monkeypatch, fault, request_, message):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(type(s3), "read_timeout", 0.1 if fault == "hang" else 15)
    flaky.fault, file = lambda method, path: fault, as_place(bucket) / "file"
    with pytest.raises(Exception) as caught:
        places.write_file(file, b"") if request_ == "PUT" else file.stat()
    # As it comes from a worker.
    ending = ending_of(pickle.loads(error_message(caught.value)["exception"].data))
    assert (ending.status, ending.message.startswith("The object store failed")) == (1, True)
    assert message in ending.message


@pytest.mark.slow
def test_credentials_that_expire_during_a_run_end_it_with_a_message(bucket, flaky, tmp_path):
    study = map_study(tmp_path, 12)
    study.settings["output"] = bucket
    begun = {}

    def after_six_subjects(method, path):
        # They are read in no fixed order.
        subject = method == "PUT" and re.search(r"subjects/sub-\d+", path)
        return subject and begun.setdefault(subject[0], len(begun)) >= 6 and EXPIRED

    flaky.fault = after_six_subjects
    assert "The credentials have expired" in call("run", study.file, "--workers", 1, "--until", "native", status=1)
    count = itertools.count()
    flaky.fault = lambda method, path: next(count) % 60 == 0 and SLOW_DOWN
    assert "Reading 6 of 12" in call("run", study.file, "--workers", 1, "--until", "native")
