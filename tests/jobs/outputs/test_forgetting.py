"""After `forget` and a run, an output is that of a study that never had the person."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from neurocohort.jobs import run
from neurocohort.storage import open_cohort, open_results
from outputs import assert_same_stores, contents_of, holding, stores_in
from studies import QUICK, Folder, map_study, save_features, stamps, table_study

GONE = "sub-07"


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("withdrawn"), 20)
    values = np.random.default_rng(0).normal(size=(20, 8))
    # An outlier, so that notes and logs name them too.
    values[7] += 30
    save_features(study, values)
    study.settings["inputs"]["profile"] = {"kind": "table", "path": "profile.csv"}
    study.settings["analyses"] = {"main": QUICK, "table": {"kind": "pca", "measures": "profile"}}
    run(study.file, client)
    return study


@pytest.fixture
def study(finished, tmp_path, no_report):
    shutil.copytree(finished.root, tmp_path / "study")
    return Folder(tmp_path / "study", finished.table.copy(), yaml.safe_load(yaml.safe_dump(finished.settings)))


def assert_as_if_never_there(root, subject, client):
    """Compare with a first run on a table without their row."""
    fresh = root.with_name("fresh")
    shutil.copytree(root, fresh, ignore=shutil.ignore_patterns("out"))
    table = pd.read_table(fresh / "participants.tsv", dtype=str)
    table[table["participant_id"] != subject].to_csv(fresh / "participants.tsv", sep="\t", index=False)
    settings = yaml.safe_load((fresh / "study.yaml").read_text()) | {"exclude": []}
    (fresh / "study.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    run(fresh / "study.yaml", client)
    assert stores_in(root / "out") == stores_in(fresh / "out")
    assert_same_stores(root / "out", fresh / "out", stores_in(fresh / "out"))


def still_in_the_table(study):
    pass


def deleted_from_the_table(study):
    study.table = study.table[study.table["participant_id"] != GONE]


def excluded(study):
    study.settings["exclude"] = [GONE]


@pytest.mark.parametrize(
    "edit",
    [still_in_the_table, *(pytest.param(each, marks=pytest.mark.slow) for each in (deleted_from_the_table, excluded))],
)
def test_nothing_is_left_of_them(study, cli, client, monkeypatch, edit):
    assert {"cohort.zarr/subject/c.0", "report.html", "runs/0001.log"} <= set(holding(study.out, GONE))
    others = stamps(study.out / "subjects")
    edit(study)
    said = cli("forget", study.file, GONE)
    assert f"subjects/{GONE}.zarr" in said and "The next run redoes the cohort, `main`, `table`, the report" in said
    assert not holding(study.out, GONE)
    monkeypatch.undo()
    cli("run", study.file)
    assert not holding(study.out, GONE)
    assert stamps(study.out / "subjects") == {name: stamp for name, stamp in others.items() if name != GONE}
    assert_as_if_never_there(study.root, GONE, client)


def test_results_that_were_made_without_them_stay_and_those_that_left_the_study_go(study, cli):
    study.settings["exclude"] = [GONE]
    del study.settings["analyses"]["table"]
    cli("run", study.file)
    main = stamps(study.out / "results")["main"]
    assert "It does not redo table, which the study file no longer has" in cli("forget", study.file, GONE)
    cli("run", study.file)
    assert stamps(study.out / "results") == {"main": main} and not holding(study.out, GONE)


def test_a_dry_run_and_an_unknown_id_change_nothing(study, cli):
    file, before = study.file, contents_of(study.out)
    assert "the results, models, maps and tables of main, table" in cli("forget", file, GONE, "--dry-run")
    assert "has sub-007. Nothing was removed" in cli("forget", file, "sub-01", "sub-007", status=2)
    assert contents_of(study.out) == before


def test_a_users_file_that_holds_them_is_kept_and_named(study, cli):
    shutil.copy(study.out / "tables/main_subjects.tsv", table := study.out / "tables/mine.tsv")
    shutil.copytree(study.out / "results/main.zarr", store := study.out / "paper/backup.zarr")
    said = cli("forget", study.file, GONE, status=2)
    assert str(table) in said and str(store) in said
    assert holding(study.out, GONE) == ["paper/backup.zarr/subject/c.0", "tables/mine.tsv"]


def test_it_can_be_undone(study, cli):
    (study.out / f"subjects/{GONE}.zarr/remark.txt").write_text("mine")
    cli("forget", study.file, GONE, status=2)
    cli("forget", study.file, GONE, "--undo")
    cli("run", study.file, "--until", "cohort")
    assert GONE in open_cohort(study.out)["subject"]


@pytest.mark.parametrize("name", ["Person 3", "sub-03"])
def test_every_scan_of_the_person_goes_and_so_does_a_later_one(tmp_path, cli, no_report, name):
    study = table_study(tmp_path, 26)
    study.table["who"] = [f"Person {number}" for number in [*range(24), 3, 3]]
    study.table.loc[24:, "diagnosis"] = "SCHZ"
    everyone, study.table = study.table, study.table[:25]
    save_features(study, study.values[:25])
    study.settings["person"] = "who"
    cli("run", study.file)
    assert "To forget person Person 3 (scans: sub-03, sub-24)" in cli("forget", study.file, name)
    study.table = everyone
    save_features(study, study.values)
    cli("run", study.file)
    assert open_results(study.out)["main"].sizes["subject"] == 23
    assert not [text for text in ("sub-03", "sub-24", "sub-25", "Person 3") if holding(study.out, text)]


def test_a_persons_scans_are_known_after_their_rows_have_gone(tmp_path, cli, no_report):
    study = map_study(tmp_path, 14)
    study.table["who"] = [f"P{number}" for number in [*range(13), 3]]
    study.settings |= {"person": "who", "analyses": {}}
    cli("run", study.file)
    study.table = study.table.drop(index=[3, 13])
    cli("run", study.file)
    cli("forget", study.file, "P3")
    assert not holding(study.out, "sub-03") and not holding(study.out, "sub-13")


def test_someone_whom_only_the_notes_still_name_is_forgotten(tmp_path, cli, no_report):
    study = table_study(tmp_path)
    study.table = study.table.drop(index=7)
    cli("run", study.file)
    assert "notes.txt" in holding(study.out, GONE)
    cli("forget", study.file, GONE)
    cli("run", study.file)
    assert not holding(study.out, GONE)


def test_a_name_of_one_persons_scan_and_of_another_person_is_asked_about(tmp_path, cli, no_report):
    study = table_study(tmp_path)
    study.table["who"] = np.roll(study.table["participant_id"], 2)
    study.settings["person"] = "who"
    cli("run", study.file, "--until", "cohort")
    assert "is a person, and also a scan of person sub-05" in cli("forget", study.file, GONE, status=2)
    assert "(scans: sub-09)" in cli("forget", study.file, GONE, "--by", "person", "--dry-run")
    assert "(scans: sub-07)" in cli("forget", study.file, GONE, "--by", "scan", "--dry-run")


def test_a_family_that_bears_their_id_is_named(study, cli):
    study.table["kin"] = study.table["participant_id"].replace("sub-09", GONE)
    study.settings["family"] = "kin"
    assert f"in a family named {GONE}" in cli("forget", study.file, GONE, status=2)


@pytest.mark.slow
def test_the_template_and_every_transform_are_made_again_without_them(demo, tmp_path, cli, client):
    shutil.copytree(demo, root := tmp_path / "study")
    settings = yaml.safe_load((root / "study.yaml").read_text())
    settings["analyses"] = {"main": QUICK | {"components": 2}}
    (root / "study.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    subject = xr.open_zarr(root / "out/template.zarr").attrs["subjects"][0]
    assert "The next run redoes the template, every registration" in cli("forget", root / "study.yaml", subject)
    assert "Reading" not in cli("run", root / "study.yaml")
    assert not holding(root / "out", subject)
    assert_as_if_never_there(root, subject, client)
