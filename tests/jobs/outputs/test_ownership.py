"""An output is one study's, and nothing in it that is the user's is replaced."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

from neurocohort.jobs import run
from neurocohort.storage import InputError, open_cohort, open_results
from outputs import contents_of
from studies import Folder, map_study, save, save_features, stamps, table_study

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    study = table_study(tmp_path_factory.mktemp("owned"))
    save_features(study, np.random.default_rng(5).normal(size=(24, 12)), "md.csv")
    run(study.file, client)
    return study


@pytest.fixture
def study(finished, tmp_path):
    shutil.copytree(finished.root, tmp_path / "study")
    return Folder(tmp_path / "study", finished.table.copy(), yaml.safe_load(yaml.safe_dump(finished.settings)))


def second_study(study, name="md.yaml", **keys):
    settings = study.settings | {"inputs": {"md": {"kind": "table", "path": "md.csv"}}} | keys
    (study.root / name).write_text(yaml.safe_dump(settings))
    return study.root / name


@pytest.mark.parametrize("command", [["run"], ["check"], ["report"], ["forget", "sub-01"]])
def test_a_second_study_file_is_kept_out_of_the_output(study, cli, command):
    before = contents_of(study.out)
    said = cli(command[0], second_study(study), *command[1:], status=2)
    assert f"holds the results of {study.root / 'study.yaml'}" in said and "`output: md_out`" in said
    assert contents_of(study.out) == before


def test_so_is_one_that_differs_only_in_an_option(study, cli):
    file = second_study(study, inputs=study.settings["inputs"], seed=1)
    assert "holds the results of" in cli("run", file, status=2)


def test_so_is_a_second_study_while_the_first_has_a_new_name(study, cli):
    file = second_study(study, inputs=study.settings["inputs"], seed=1)
    (study.root / "study.yaml").rename(study.root / "fa.yaml")
    assert f"holds the results of {study.root / 'fa.yaml'}" in cli("run", file, status=2)


def test_so_is_a_study_of_other_inputs_under_the_first_ones_old_name(study, cli):
    (study.root / "study.yaml").rename(study.root / "fa.yaml")
    assert f"holds the results of {study.root / 'fa.yaml'}" in cli("run", second_study(study, "study.yaml"), status=2)


def test_so_is_a_study_of_other_inputs_once_the_first_is_gone(study, cli):
    (study.root / "study.yaml").unlink()
    assert "a study with other inputs, which was study.yaml" in cli("run", second_study(study), status=2)


def test_so_is_a_copy_of_the_folder_that_names_the_same_output(study, cli):
    study.settings["output"] = str(study.out)
    cli("run", study.file)
    shutil.copytree(study.root, study.root.with_name("copy"))
    assert "holds the results of" in cli("run", study.root.with_name("copy") / "study.yaml", status=2)


def test_the_study_files_own_keys_as_a_dict_are_that_study(study, client, monkeypatch):
    monkeypatch.chdir(study.root)
    run(study.settings, client)
    with pytest.raises(InputError, match="holds the results of"):
        run(study.settings | {"seed": 1}, client)


def renamed(study):
    study.settings["title"] = "Edited too"
    return study.file.rename(study.root / "other.yaml"), study.out


def moved_with_its_folder(study):
    root = study.root.rename(study.root.with_name("elsewhere"))
    return root / "study.yaml", root / "out"


def output_moved(study):
    study.out.rename(study.root.with_name("scratch"))
    study.settings["output"] = "../scratch"
    return study.file, study.out


@pytest.mark.parametrize("change", [renamed, moved_with_its_folder, output_moved])
def test_a_study_keeps_its_output_and_its_results(study, cli, change):
    before = stamps(study.out / "results")
    file, out = change(study)
    cli("run", file)
    assert stamps(out / "results") == before


def test_init_gives_a_second_study_an_output_of_its_own(tmp_path, cli):
    table_study(tmp_path).file.unlink()
    (tmp_path / "study.schema.json").write_text("mine")
    for name in ("first.yaml", "second.yaml"):
        cli("init", tmp_path, "-o", tmp_path / name)
    outputs = [yaml.safe_load((tmp_path / name).read_text())["output"] for name in ("first.yaml", "second.yaml")]
    assert outputs == ["out", "second_out"]
    assert (tmp_path / "study.schema.json").read_text() == "mine"


@pytest.mark.parametrize(
    "name",
    ["cohort.zarr", "results/main.zarr", "models/main.zarr", "report.html", "notes.json", "report_references.bib"],
)
@pytest.mark.parametrize("output", ["out", "."])
def test_a_users_file_where_a_run_would_write_stops_it_before_any_work(tmp_path, cli, name, output):
    study = table_study(tmp_path)
    study.settings["output"] = output
    (path := study.out / name).parent.mkdir(parents=True, exist_ok=True)
    xr.Dataset({"mine": ("x", [1, 2])}).to_zarr(path, consolidated=False) if ".zarr" in name else path.write_text(
        "mine"
    )
    file = study.file
    before = contents_of(tmp_path)
    assert f"{path}: not written by neurocohort" in cli("run", file, status=2)
    assert contents_of(tmp_path) == before


@pytest.mark.filterwarnings("ignore:The data type")
def test_a_cohort_that_the_user_saved_from_another_output_is_theirs(study, cli):
    study.settings["output"] = "mine"
    open_cohort(study.root / "out").isel(subject=slice(4)).drop_encoding().to_zarr(
        study.out / "cohort.zarr", consolidated=False
    )
    assert "cohort.zarr: not written by neurocohort" in cli("run", study.file, status=2)


@pytest.mark.parametrize("name", [".work/mine.txt", "runs/0001.json", "runs/0001.log"])
def test_a_first_run_does_not_take_the_users_folders_for_its_scratch(tmp_path, cli, name):
    study = table_study(tmp_path)
    (path := study.out / name).parent.mkdir(parents=True)
    path.write_text('{"loss": 1}')
    assert "not written by neurocohort" in cli("run", study.file, status=2)


def test_an_output_can_share_the_studys_folder_and_its_maps(tmp_path, cli):
    study = map_study(tmp_path, 12)
    study.settings["output"] = "."
    maps = contents_of(tmp_path / "maps")
    cli("run", study.file)
    assert maps.items() < contents_of(tmp_path / "maps").items()


def test_an_edited_table_is_kept_and_named(study, cli):
    (table := study.out / "tables/main_subjects.tsv").write_text("my comments")
    study.settings["seed"] = 1
    assert f"{table}: not written by neurocohort, or changed since" in cli("run", study.file, status=2)
    assert table.read_text() == "my comments"


def test_a_users_file_inside_a_store_outlasts_the_store(study, cli):
    (note := study.out / "results/main.zarr/README.txt").write_text("mine")
    before = stamps(study.out / "results")
    study.settings["seed"] = 1
    cli("run", study.file)
    assert stamps(study.out / "results") != before and note.read_text() == "mine"


def test_a_users_store_among_the_results_is_not_taken_for_one(study, cli):
    xr.Dataset({"mine": ("x", [1, 2])}).to_zarr(study.out / "results/mine.zarr", consolidated=False)
    assert "mine" not in cli("run", study.file)
    assert list(open_results(study.out, outdated=True)) == ["main"]


@pytest.mark.parametrize("link", ["out", "out/subjects"])
def test_a_dangling_link_is_named(tmp_path, cli, link):
    study = map_study(tmp_path, 12)
    (tmp_path / link).parent.mkdir(exist_ok=True)
    (tmp_path / link).symlink_to(tmp_path / "unmounted")
    assert f"is a link to {tmp_path / 'unmounted'}, which does not exist" in cli("run", study.file, status=2)


def test_the_subjects_may_lie_on_another_file_system(tmp_path, cli):
    if not Path("/dev/shm").is_dir() or Path("/dev/shm").stat().st_dev == tmp_path.stat().st_dev:
        pytest.skip("needs a second file system")
    study = map_study(tmp_path, 12)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        study.out.mkdir()
        (study.out / "subjects").symlink_to(other)
        cli("run", study.file, "--until", "cohort")
        save(study.map("sub-03"), study.values[3] * 1.01)
        cli("run", study.file, "--until", "cohort")
        assert sorted(path.stem for path in Path(other).iterdir()) == study.table["participant_id"].tolist()
    np.testing.assert_allclose(open_cohort(study.out)["gm"][3], study.values[3] * 1.01)
