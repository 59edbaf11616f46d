"""An output in S3, on a mock server that these tests start on loopback."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

from neurocohort.jobs.execution.runs.records import Process, Record, Run
from neurocohort.storage import InputError, open_cohort, open_results, places
from neurocohort.storage.places import as_place, files_below
from neurocohort.storage.stores.attributes import provenance
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.output import Output
from outputs import holding
from processes import assert_same_results, call
from studies import QUICK, map_study, table_study


def template(value):
    attrs = provenance(key=str(value), settings={}, seed=0) | {"affine": np.eye(4).tolist()}
    return xr.Dataset({"template": (("x", "y", "z"), np.full((3, 1024, 1024), value, "f4"))}, attrs=attrs)


def test_a_store_cut_off_at_any_request_is_old_new_or_absent(bucket, monkeypatch):
    out = Output(as_place(bucket))
    system, seen = type(out.root.fs), set()
    save_dataset(template(1), out.template, out.staging, kind="template")
    monkeypatch.setattr(places, "_REQUESTS", 1)

    def look():
        try:
            values = xr.open_dataset(f"{bucket}/template.zarr", engine="zarr", consolidated=False)["template"].values
        except (FileNotFoundError, ValueError):
            seen.add("absent")
        else:
            seen.add((values.min(), values.max()))

    def then_look(request):
        def spied(*arguments, **options):
            request(*arguments, **options)
            look()

        return spied

    for name in ("cp_file", "rm"):
        monkeypatch.setattr(out.root.fs, name, then_look(getattr(out.root.fs, name)))
    save_dataset(template(2), out.template, out.staging, kind="template")
    assert "s3" in system.protocol
    assert seen - {(1, 1)} == {"absent", (2, 2)}
    assert not files_below(out.staging)
    (out.template / "template/c.0.0.0").unlink()
    with pytest.raises(InputError, match="damaged"):
        load_store(out.template)


def test_only_one_run_gets_a_number(bucket):
    out = Output(as_place(bucket))
    first = Run.claim(out, Record(process=Process.of(os.getpid())))
    with pytest.raises(InputError, match="Another run"):
        Run.claim(out, Record())
    with pytest.raises(FileExistsError):
        places.create_file(first.file, b"")


def test_a_url_with_a_login_is_refused_without_repeating_it(tmp_path, cli):
    study = map_study(tmp_path, 12)
    study.settings["output"] = "s3://me:hunter2@bucket/out"
    said = cli("check", study.file, status=2)
    assert "come from the environment" in said
    assert "hunter2" not in said


def test_a_bucket_that_does_not_exist_is_named(bucket, tmp_path, cli):
    study = map_study(tmp_path, 12)
    study.settings["output"] = "s3://no-such-bucket/out"
    assert "s3://no-such-bucket/out cannot be written" in cli("run", study.file, status=2)


@pytest.mark.slow
def test_a_bucket_sets_aside_and_forgets_as_a_folder_does(s3, bucket, tmp_path):
    study = table_study(tmp_path / "study")
    study.settings |= {"output": bucket, "analyses": {"main": QUICK, "other": {"kind": "pca"}}}
    call("run", study.file, "--workers", 1)
    s3.pipe_file(f"{bucket}/results/main.zarr/mine.txt", b"mine")
    del study.settings["analyses"]["other"]
    call("run", study.file, "--workers", 1, "--until", "cohort")
    assert s3.cat_file(f"{bucket}/earlier/tables/other_subjects.tsv")
    call("forget", study.file, "sub-07")
    call("run", study.file, "--workers", 1)
    s3.invalidate_cache()
    s3.get(bucket, str(tmp_path / "copy"), recursive=True)
    assert holding(tmp_path / "copy", "sub-08") and not holding(tmp_path / "copy", "sub-07")
    assert s3.cat_file(f"{bucket}/results/main.zarr/mine.txt") == b"mine"


@pytest.mark.slow
def test_the_demo_in_s3_gives_the_local_results(bucket, demo, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    file = tmp_path / "study.yaml"
    file.write_text(file.read_text().replace("output: out", f"output: {bucket}"))
    assert f"{bucket}/report.html" in call("run", file, "--only", "main", "--only", "voxels")
    assert_same_results(bucket, demo / "out", ["main", "voxels"])
    xr.testing.assert_equal(*(open_cohort(out).compute(scheduler="sync") for out in (bucket, demo / "out")))
    assert "Run 1: done" in call("status", file)
    call("report", file)

    (tmp_path / "new.tsv").write_text("".join((demo / "participants.tsv").read_text().splitlines(keepends=True)[:2]))
    call("predict", f"{bucket}/models/main.zarr", tmp_path / "new.tsv", "-o", tmp_path / "scores.tsv", "--workers", 1)
    score = np.loadtxt(tmp_path / "scores.tsv", skiprows=1, usecols=1)
    np.testing.assert_allclose(score, open_results(bucket)["main"]["apparent_score"][0], rtol=1e-5)

    file.write_text(file.read_text() + "exclude: sub-003\n")
    assert "Bringing" not in call("run", file, "--until", "cohort")
    np.testing.assert_array_equal(open_cohort(bucket)["fa"][2], open_cohort(demo / "out")["fa"][3])
    root = as_place(bucket)
    secrets = [os.environ[name].encode() for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
    for name, content in root.fs.cat([(root / name).path for name in files_below(root)]).items():
        assert not any(secret in content for secret in secrets), name
