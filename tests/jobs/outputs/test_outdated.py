"""After an edit, nothing of the earlier study passes for current, and nothing that took long is lost."""

import shutil

import pytest
import yaml

from neurocohort.jobs import run
from neurocohort.storage import open_results
from outputs import contents_of, files_in
from studies import QUICK, Folder, map_study, stamps

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("edited"), 20)
    study.settings |= {"site": "scanner", "analyses": {"main": QUICK, "other": {"kind": "pca"}}}
    run(study.file, client)
    return study


@pytest.fixture
def study(finished, tmp_path):
    shutil.copytree(finished.root, tmp_path, dirs_exist_ok=True)
    return Folder(tmp_path, finished.table.copy(), yaml.safe_load(yaml.safe_dump(finished.settings)))


def test_the_table_of_sites_goes_with_the_site(study, cli):
    assert (study.out / "tables/main_sites.tsv").exists()
    del study.settings["site"]
    cli("run", study.file)
    assert not list(study.out.rglob("main_sites.tsv"))


def test_the_maps_of_an_input_go_with_its_name(study, cli):
    (study.out / "maps/main_gm_smoothed.nii.gz").write_text("mine")
    study.settings["inputs"] = {"density": study.settings["inputs"]["gm"]}
    cli("run", study.file)
    assert [path.name for path in study.out.rglob("*_gm_*")] == ["main_gm_smoothed.nii.gz"]
    assert (study.out / "maps/main_density_weight.nii.gz").exists()


def test_the_model_goes_with_the_kind(study, cli):
    study.settings["analyses"]["main"] = {"kind": "pca"}
    cli("run", study.file)
    assert not (study.out / "models").exists() and not (study.out / "tables/main_metrics.tsv").exists()


def test_an_analysis_that_leaves_is_kept_aside_and_comes_back_without_work(study, cli):
    tables, results = contents_of(study.out / "tables"), stamps(study.out / "results")
    main = study.settings["analyses"].pop("main")
    assert "result `main`: no longer in the study file" in cli("run", study.file)
    assert (list(open_results(study.out)), set(open_results(study.out, outdated=True))) == (
        ["other"],
        {"main", "other"},
    )
    assert not [name for name in files_in(study.out / "tables") if name.startswith("main")]
    assert (study.out / "earlier/tables/main_metrics.tsv").read_bytes() == tables["main_metrics.tsv"]

    study.settings["analyses"]["main"] = main
    cli("run", study.file)
    assert stamps(study.out / "results") == results and set(open_results(study.out)) == {"main", "other"}
    assert (study.out / "tables/main_metrics.tsv").read_bytes() == tables["main_metrics.tsv"]
    assert not list(study.out.glob("earlier/*/main_*.tsv"))


def test_a_result_of_other_settings_that_is_not_run_again_is_not_shown(study, cli, monkeypatch):
    monkeypatch.undo()
    study.settings["analyses"]["main"]["components"] = 2
    assert "result `main`: out of date" in cli("run", study.file, "--only", "other")
    report = (study.out / "report.html").read_text()
    assert "The study has changed since this analysis was run" in report and "balanced accuracy" not in report
    assert list(open_results(study.out)) == ["other"]


def test_the_report_of_an_earlier_cohort_is_set_aside(study, cli):
    study.settings["exclude"] = ["sub-00"]
    cli("run", study.file, "--until", "cohort")
    assert not (study.out / "report.html").exists() and (study.out / "earlier/report.html").exists()


def test_a_run_names_the_people_whose_data_it_still_holds(study, cli):
    study.table = study.table.drop(index=3)
    study.settings["exclude"] = ["sub-04"]
    assert "no longer in the study: sub-03, sub-04. If they have withdrawn" in cli(
        "run", study.file, "--until", "cohort"
    )


def test_an_edited_table_of_an_analysis_that_leaves_stays_and_is_named(study, cli):
    (table := study.out / "tables/other_subjects.tsv").write_text("my comments")
    del study.settings["analyses"]["other"]
    assert "tables/other_subjects.tsv: out of date, and left where it is" in cli("run", study.file, "--until", "cohort")
    assert table.read_text() == "my comments"


def test_a_table_stays_if_a_users_file_has_its_place_among_the_earlier_ones(study, cli):
    (study.out / "earlier/tables").mkdir(parents=True)
    (study.out / "earlier/tables/other_subjects.tsv").write_text("mine")
    del study.settings["analyses"]["other"]
    assert "earlier/tables/other_subjects.tsv: not written by neurocohort" in cli("run", study.file, status=2)
    assert (study.out / "tables/other_subjects.tsv").exists()
