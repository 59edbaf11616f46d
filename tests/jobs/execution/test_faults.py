"""Runs whose workers are killed, that are killed themselves, or whose disk fills. Each has real processes."""

import re
import shutil
import subprocess

import pytest
import xarray as xr

from neurocohort.jobs import run
from neurocohort.storage import open_results
from processes import COMMAND, assert_same_results, call, kill_group, started, wait_until, workers_of
from studies import map_study, stamps

pytestmark = pytest.mark.slow

SUBJECTS = 100
# For each moment of a run, files that are there only from then on, and how many of them to wait for.
MOMENTS = {
    "ingest": ("subjects/*.zarr", 20),
    "cohort": (".work/cohort/*/done/[0-9]*", 20),
    "splits": (".work/batches/main/splits/*/*.npz", 2),
    "model": (".staging/*/zarr.json", 1),
    "permutations": (".work/batches/voxels/permutations/*/*.npz", 2),
}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("faults"), SUBJECTS, effect=0.4)
    study.analyse(splits={"count": 3000}, permutations=20).settings["site"] = "scanner"
    study.settings["analyses"]["voxels"] = {"kind": "voxelwise", "permutations": 30_000}
    run(study.file, client)
    return study


@pytest.fixture
def study(undisturbed, tmp_path):
    undisturbed.settings["output"] = str(tmp_path / "out")
    return undisturbed


def reach(study, process, moment):
    pattern, count = MOMENTS[moment]

    def is_there():
        assert process.poll() is None, process.stdout.read()
        try:
            return len(list(study.out.glob(pattern))) >= count
        except FileNotFoundError:
            return False

    wait_until(is_there)


def assert_all_that_opens_is_whole(out, whole):
    for store in [*out.glob("[!.]*/*.zarr"), *out.glob("*.zarr")]:
        xr.testing.assert_allclose(*(xr.open_zarr(top / store.relative_to(out), chunks=None) for top in (out, whole)))
    assert set(open_results(out)) == {store.stem for store in out.glob("results/*")}


def test_workers_are_killed_during_ingest_and_during_resampling(study):
    with started("run", study.file, "--workers", 2) as process:
        killed = set()
        for moment in ("ingest", "splits", "permutations"):
            reach(study, process, moment)
            worker = min(workers_of(process), key=lambda each: each.create_time())
            worker.kill()
            killed.add(worker.pid)
        said = process.stdout.read()
        assert (process.wait(), len(killed), "Traceback" in said) == (0, 3, False), said
    assert_same_results(study.out, study.root / "out")


def test_a_run_is_killed_at_each_stage_and_goes_on_from_there(study):
    logs, before = {}, {}
    for moment in MOMENTS:
        with started("run", study.file, "--workers", 2) as process:
            if moment == "model":
                reach(study, process, "splits")
            reach(study, process, moment)
            kill_group(process)
            logs[moment] = process.stdout.read()
        assert ": died." in call("status", study.file)
        assert_all_that_opens_is_whole(study.out, study.root / "out")
        after = stamps(study.out / "subjects")
        assert before.items() <= after.items()
        before = after
    last = call("run", study.file, "--workers", 2)
    assert_same_results(study.out, study.root / "out")
    assert 0 < int(re.search(r"Reading (\d+) of", logs["cohort"])[1]) <= SUBJECTS - 20
    assert 0 < int(re.search(r"Bringing (\d+) of", logs["splits"])[1]) <= SUBJECTS - 20
    for name, log in (("main", logs["model"]), ("voxels", last)):
        kept, total = map(int, re.search(rf"{name}: (\d+) of (\d+) batches are kept", log).groups())
        assert 2 <= kept < total - 1
    assert "main: 3,000 splits" not in last


@pytest.mark.parametrize("proportion", [0.2, 0.7])
def test_a_full_disk_is_named_and_nothing_is_half_written(study, tmp_path, cli, proportion):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("needs a mount namespace")
    size = int(
        proportion * sum(path.stat().st_blocks * 512 for path in (study.root / "out").rglob("*") if path.is_file())
    )
    study.out.mkdir()
    script = 'mount -t tmpfs -o size=$SIZE tmpfs out || exit 99; "$@"; status=$?; cp -a out kept; exit $status'
    command = ["env", f"SIZE={size}", "unshare", "-rm", "sh", "-c", script, "sh", *COMMAND, "run", study.file]
    done = subprocess.run([*command, "--workers", "2"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert "No space left on device" in done.stderr
    (tmp_path / "kept").replace(study.out)
    assert "No space left on device" in call("status", study.file)
    assert_all_that_opens_is_whole(study.out, study.root / "out")
    cli("run", study.file)
    assert_same_results(study.out, study.root / "out")
