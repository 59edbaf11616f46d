import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.metrics import balanced_accuracy_score, roc_auc_score, roc_curve

from neurocohort.jobs import predict, run
from neurocohort.storage import InputError
from studies import SHAPE, dwi_study, map_study, save, save_features, table_study, tensor_signal

pytestmark = pytest.mark.usefixtures("no_report")


def table_of(study, rows, name="new.tsv"):
    study.table[rows].drop(columns="diagnosis").to_csv(study.root / name, sep="\t", index=False)
    return study.root / name


@pytest.mark.slow
def test_three_sites_model_gives_the_leave_site_out_scores_in_a_new_process(tmp_path, client):
    study = map_study(tmp_path / "study", 32, sites=4).analyse(splits="leave-site-out", components="auto")
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"]}
    fourth = (study.table["scanner"] == "D").to_numpy()
    expected = run(study.file, client)["main"]["score"].values[3, fourth]
    study.settings["exclude"] = study.table["participant_id"][fourth].tolist()
    run(study.file, client)

    (tmp_path / "maps").mkdir()
    for subject in study.settings["exclude"]:
        shutil.move(study.map(subject), tmp_path / "maps")
    shutil.move(table_of(study, fourth), tmp_path)
    shutil.move(study.out / "models/main.zarr", tmp_path)
    shutil.rmtree(study.root)
    with pytest.raises(InputError, match="has not seen site D; it knows A, B, C"):
        predict(tmp_path / "main.zarr", tmp_path / "new.tsv", client)
    command = [sys.executable, "-m", "neurocohort.jobs", "predict", "main.zarr", "new.tsv", "-o", "scores.tsv"]
    done = subprocess.run(
        [*command, "--center-new-sites", "--workers", "1"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "For research, not diagnosis" in done.stdout, done.stderr
    scores = pd.read_csv(tmp_path / "scores.tsv", sep="\t")
    np.testing.assert_allclose(scores["score"], expected, rtol=1e-6)
    assert set(scores["notice"]) == {"For research, not diagnosis."}
    assert set(scores["prevalence"]) == {0.5}


@pytest.mark.parametrize("options", [{}, {"harmonize": "combat", "standardize": "pooled"}])
def test_one_person_gets_the_score_that_the_final_model_gives(tmp_path, client, options):
    study = table_study(tmp_path).analyse(**options)
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"]}
    study.values[6, 1] = np.nan
    save_features(study, study.values)
    expected = run(study.file, client)["main"]["apparent_score"].values[6]
    features = pd.read_csv(tmp_path / "profile.csv")
    features[features.columns[::-1]].to_csv(tmp_path / "other.csv", index=False)
    study.table["scanner"] = study.table["scanner"].str.lower()
    inputs = {"profile": str(tmp_path / "other.csv")}
    scores = predict(study.out / "models/main.zarr", table_of(study, study.table.index == 6), client, inputs=inputs)
    np.testing.assert_allclose(scores["score"], [expected], rtol=1e-6)


@pytest.fixture(scope="module")
def trained(tmp_path_factory, client):
    """A model of the first 24 subjects; the other 12 are new."""
    study = map_study(tmp_path_factory.mktemp("trained"), 36)
    study.settings |= {"exclude": study.table["participant_id"][24:].tolist(), "covariates": ["sex"]}
    run(study.file, client)
    return study, study.out / "models/main.zarr", table_of(study, study.table.index >= 24)


def test_new_people_are_told_apart_and_prevalence_shifts_the_odds(trained, client):
    study, model, table = trained
    even, rare = (predict(model, table, client, prevalence=proportion) for proportion in (0.5, 0.01))
    np.testing.assert_array_equal(even["probability"] > 0.5, study.patient[24:])
    np.testing.assert_allclose(logit(rare["probability"]) - logit(even["probability"]), logit(0.01))
    assert not even["far_out"].any()


def test_scores_are_replaced_until_the_user_changes_them(trained, cli, tmp_path):
    study, model, _ = trained
    table, scores = study.root / "participants.tsv", tmp_path / "s.tsv"
    cli("predict", model, table, "-o", scores)
    cli("predict", model, table, "-o", scores, "--prevalence", 0.2)
    pd.read_table(scores).assign(remark="mine").to_csv(scores, sep="\t", index=False)
    assert "s.tsv: not written by neurocohort, or changed since" in cli("predict", model, table, "-o", scores, status=2)
    assert pd.read_table(scores).loc[0, ["prevalence", "remark"]].tolist() == [0.2, "mine"]


def test_a_users_file_beside_the_scores_is_kept_and_named(trained, cli, tmp_path):
    study, model, _ = trained
    (tmp_path / "s_notes.txt").write_text("my own")
    said = cli("predict", model, study.root / "participants.tsv", "-o", tmp_path / "s.tsv", status=2)
    assert "s_notes.txt: not written by neurocohort" in said
    assert (tmp_path / "s_notes.txt").read_text() == "my own" and (tmp_path / "s.tsv").exists()


def test_a_known_outcome_gives_a_validation_without_the_training_scans(trained, cli, tmp_path):
    study, model, _ = trained
    people = study.table[22:].assign(participant_id=lambda table: table["participant_id"].replace("sub-22", "anew"))
    people.loc[[24, 25, 26], "diagnosis"] = "SCHZ", "CONTROL", "n/a"
    for subject, values in zip(people["participant_id"], study.values[22:], strict=True):
        save(tmp_path / f"maps/{subject}.nii.gz", values)
    people.to_csv(table := tmp_path / "new.tsv", sep="\t", index=False)
    output = cli("predict", model, table, "-o", tmp_path / "s.tsv")
    assert "anew, sub-23: in the model's training set" in output and "Validated on 11 scans" in output
    scores, metrics, roc = (pd.read_table(tmp_path / f"s{name}.tsv") for name in ("", "_metrics", "_roc"))
    counted = ~scores["in_training"].to_numpy() & (people["diagnosis"] != "n/a").to_numpy()
    patient, score = people["diagnosis"][counted] == "SCHZ", scores["score"][counted]
    expected = balanced_accuracy_score(patient, score > 0), roc_auc_score(patient, score)
    np.testing.assert_allclose(metrics["estimate"][[1, 4]], expected)
    assert (metrics["interval_low"] < metrics["estimate"]).all() and (
        metrics["estimate"] < metrics["interval_high"]
    ).all()
    curve = roc_curve(patient, score, drop_intermediate=False)
    np.testing.assert_allclose([1 - roc["specificity"], roc["sensitivity"]], curve[:2], atol=1e-7)
    assert all("anew, sub-23" in (tmp_path / name).read_text() for name in ("s_report.html", "s_notes.txt"))
    assert not any(b"sub-0" in file.read_bytes() for file in model.rglob("*") if file.is_file())

    people.rename(columns={"diagnosis": "dx"}).replace({"dx": {"SCHZ": "1"}}).to_csv(table, sep="\t", index=False)
    cli("predict", model, table, "-o", tmp_path / "s.tsv")
    assert not (tmp_path / "s_metrics.tsv").exists()
    cli("predict", model, table, "-o", tmp_path / "s.tsv", "--group", "dx", "--patient", "1")
    pd.testing.assert_frame_equal(pd.read_table(tmp_path / "s_metrics.tsv"), metrics)


def test_a_scan_is_preprocessed_once_and_its_notes_are_kept(tmp_path, client):
    def note_each_reading(log):
        from neurocohort.jobs.stages.subject import native

        def read(sources, plain=native.read_native):
            with log.open("a") as file:
                file.write(".")
            (found := plain(sources)).notes.append("something was odd.")
            found.quality["motion"] = float(np.nanstd(found.inputs["dwi"]["fa"]))
            return found

        native.read_native, native.plain = read, native.read_native

    def restore():
        from neurocohort.jobs.stages.subject import native

        native.read_native = vars(native).pop("plain")

    study, rng = dwi_study(tmp_path, 8), np.random.default_rng(0)
    for subject in study.table["participant_id"]:
        signal = tensor_signal(rng.normal(size=3))[0]
        save(tmp_path / subject / "dwi.nii.gz", signal + rng.normal(0, 10, signal.shape))
    study.settings["inputs"]["dwi"]["mask"] = str(save(tmp_path / "mask.nii.gz", np.ones(signal.shape[:3])))
    options = {"measures": "md", "classifiers": "knn", "neighbors": 1, "splits": {"train": 0.7, "count": 2}}
    study.settings |= {
        "covariates": "motion",
        "analyses": {"main": {"kind": "biomarkers", "permutations": 0, **options}},
    }
    client.run(note_each_reading, log := tmp_path / "log")
    try:
        run(study.file, client)
        log.unlink()
        scores = predict(study.out / "models/main.zarr", table_of(study, study.table.index < 3), client)
    finally:
        client.run(restore)
    assert log.read_text() == "..." and scores["in_training"].all()
    assert "sub-00, sub-01, sub-02: something was odd." in scores.attrs["warnings"]


def test_a_scan_far_from_the_training_data_is_flagged(trained, cli, tmp_path):
    study, model, table = trained
    for row in range(24, 36):
        save(tmp_path / f"sub-{row}.nii", study.values[row] * (1.3 if row == 30 else 1))
    output = cli("predict", model, table, "-o", tmp_path / "s.csv", "--input", f"gm={tmp_path}/{{id}}.nii")
    assert "Warning: sub-30: far outside the training data" in output
    assert pd.read_csv(tmp_path / "s.csv")["far_out"].sum() == 1


def test_bad_input_to_predict_is_refused(trained, cli, tmp_path):
    study, model, table = trained

    def refusal(*arguments, model=model, table=table, output=tmp_path / "s.tsv"):
        return cli("predict", model, table, "-o", output, *arguments, status=2)

    assert "is not a model" in refusal(model=study.out / "results/main.zarr")
    assert "not written by neurocohort" in refusal(output=table)
    assert "is a file" in refusal(output=table / "s.tsv")
    assert "between 0 and 1" in refusal("--prevalence", 5)
    assert "Did you mean `gm`" in refusal("--input", "gmm=x")
    (tmp_path / "new.tsv").write_text("participant_id\tsex\na\tX\nb\tF\n")
    save(tmp_path / "maps/a.nii.gz", np.ones((3, 3, 3)))
    output = refusal(table=tmp_path / "new.tsv")
    assert all(text in output for text in ("`sex` is X", "a.nii.gz has 3 x 3 x 3 voxels", "no file for 1 of 2"))
    (tmp_path / "new.tsv").write_text("participant_id\tsex\na\tF\n")
    save(tmp_path / "maps/a.nii.gz", np.where(np.indices(SHAPE)[0] > 0, np.nan, 1))
    assert "a: none of the model's mask lies in the field of view" in refusal(table=tmp_path / "new.tsv")
    assert not (tmp_path / "s.tsv").exists()


def test_a_model_follows_its_study_and_warns_of_chance_and_of_empty_rows(tmp_path, client):
    study = table_study(tmp_path, 40, effect=0).analyse(permutations=50)
    run(study.file, client)
    (tmp_path / "profile.csv").rename(tmp_path / "moved.csv")
    study.settings["inputs"]["profile"]["path"] = "moved.csv"
    run(study.file, client)
    study.values[1, 2:] = np.nan
    save_features(study, study.values, "moved.csv")
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    assert np.flatnonzero(scores["far_out"]).tolist() == [1]
    assert any(text in scores.attrs["warnings"][-1] for text in ("no better than chance", "did not show that"))
