"""Ordinary study designs, from the study file to the summary and to new people."""

import json

import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from neurocohort.jobs import predict, run
from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.storage import open_cohort
from studies import QUICK, map_study, save_features, table_study

pytestmark = pytest.mark.usefixtures("no_report")


def test_ridge_on_a_table_is_scikit_learns_on_standardised_features(tmp_path, client):
    study = table_study(tmp_path, 30, effect=1.5).analyse(classifier="ridge", components="auto", permutations=39)
    save_features(study, values := study.values * np.logspace(-3, 3, 12))
    result = run(study.file, client)["main"]
    assert result["p_value"] < 0.05 and result.attrs["settings"]["standardize"] == "zscore"
    for row, score, (penalty,) in zip(*(result[key].values for key in ("held_out", "score", "penalty")), strict=True):
        refit = make_pipeline(StandardScaler(), Ridge(penalty)).fit(values[~row], study.patient[~row] * 1.0)
        np.testing.assert_allclose(score[row], refit.predict(values[row]) - 0.5, atol=1e-8)
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    np.testing.assert_allclose(scores["score"], result["apparent_score"], atol=1e-8)

    # Without splines and thresholds by site, a model is one of format 1 but for these attributes.
    metadata = json.loads((file := study.out / "models/main.zarr/zarr.json").read_text())
    assert (metadata["attributes"].pop("site_offset"), metadata["attributes"]["format_version"]) == ([], 2)
    metadata["attributes"]["format_version"] = 1
    file.write_text(json.dumps(metadata))
    xr.testing.assert_equal(predict(file.parent, tmp_path / "participants.tsv", client), scores)


def test_biomarkers_of_few_related_patients_keep_their_thresholds_in_the_model(tmp_path, client):
    study, row = map_study(tmp_path, 28, effect=9), np.arange(28)
    study.table = study.table.assign(who=row % 24, kin=row % 24 // 2)[~study.patient | (row < 14) | (row > 23)]
    analysis = {"kind": "biomarkers", "classifiers": "knn", "splits": {"train": 0.8, "count": 5}, "permutations": 199}
    study.settings |= {"person": "who", "family": "kin", "analyses": {"main": analysis}}
    result = run(study.file, client)["main"]
    assert result.attrs["decision_threshold"] == "out_of_fold" and result["mmd_p_value"] < 0.05
    assert result["p_value"] >= result["accuracy_p_value"] and result["mean_p_value"] < 0.05
    assert xr.open_zarr(study.out / "private/main.zarr")["threshold"].values.all()
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)["score"]
    np.testing.assert_array_equal(scores > 0, study.patient)


def overall(study, covariate):
    table = cohort_table(open_cohort(study.out))
    return {row[0]: row[table.header.index("All")] for row in table.rows if row[0].startswith(covariate)}


def test_a_model_keeps_its_splines_codes_and_thresholds_by_site(tmp_path, client, cli):
    study, row = table_study(tmp_path, 48, effect=1.5).analyse(permutations=5), np.arange(48)
    study.table["scanner"] = np.where(study.patient ^ (row % 8 < 2), "A", "B")
    study.table["Size"], study.table["coil"] = (
        row + 60 * study.patient * (study.table["scanner"] == "A"),
        row // 2 % 3 + 1,
    )
    study.settings |= {"site": "scanner", "covariates": ["Size", "coil", "age"]}
    said = " ".join(cli("run", study.file).split())
    assert "`coil` has few values (1, 2, 3), so they are taken as categories" in said
    assert "Too few permutations" in said and "No difference" not in said
    assert overall(study, "coil") == {"coil": "", "coil 1": "16 (33%)", "coil 2": "16 (33%)", "coil 3": "16 (33%)"}
    assert (
        "Size (spline)" in said and "out-of-fold" in said and "Null hypothesis of p: among persons of the same" in said
    )
    # Its slopes by site set a few persons apart, so the model of everyone is the private one.
    model = json.loads((study.out / "private/main.zarr/zarr.json").read_text())["attributes"]
    assert dict(model["terms"]) == {
        "site": ["A", "B"],
        "Size": 2,
        "coil": ["1", "2", "3"],
        "age": None,
        "Size/site": None,
    }
    assert model["site_offset"][0] < 0 < model["site_offset"][1]
    study.table.assign(coil=study.table["coil"] * 1.0)[:9].to_csv(tmp_path / "new.csv", index=False)
    scores = predict(study.out / "private/main.zarr", tmp_path / "new.csv", client)["score"]
    np.testing.assert_allclose(scores, xr.open_zarr(study.out / "results/main.zarr")["apparent_score"][:9], rtol=1e-6)

    study.settings["covariates"] = {"Size": "Linear", "coil": "linear", "age": "spline"}
    attrs = run(study.analyse(decision_threshold="midpoint").file, client)["main"].attrs
    assert (attrs["spline_degrees_of_freedom"], attrs["decision_threshold"]) == ({"age": 2}, "midpoint")
    assert overall(study, "coil") == {"coil": "2 (0.825)"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": {"age": "cubic"}}, "`covariates.age`: should be 'spline', 'linear' or 'categorical'"),
        ({"covariates": {"sex": "spline"}}, "`sex`"),
        ({"family": "sex"}, "2 families, fewer than the 3 folds"),
        ({"family": "age", "person": "diagnosis"}, "more than one family"),
        ({"analyses": {"main": QUICK | {"classifier": "ridge"}}}, "Take `components` out"),
    ],
)
def test_mistakes_are_named(tmp_path, cli, settings, message):
    study = table_study(tmp_path)
    study.settings |= settings
    assert message in " ".join(cli("check", study.file, status=2).split())


def test_a_design_that_cannot_reach_significance_gets_no_negative_verdict(tmp_path, cli):
    study = map_study(tmp_path, 8, effect=9).analyse(components=1, splits={"folds": 2}, permutations=99)
    study.settings["site"] = "scanner"
    study.settings["analyses"]["voxels"] = {"kind": "voxelwise", "permutations": 99}
    said = " ".join(cli("run", study.file).split())
    assert said.count("this design has only 18 distinct ones") == 2 and "No difference" not in said


def test_groups_that_do_not_overlap_get_no_answer(tmp_path, cli):
    study = table_study(tmp_path).analyse(permutations=99, adjust=["age"])
    study.table["age"] = 20 + np.arange(24) + 30 * study.patient
    study.settings["covariates"] = ["age"]
    said = " ".join(cli("run", study.file).split())
    assert "This design cannot tell the diagnosis from age" in said and "The groups differ" not in said


@pytest.mark.slow
def test_relatives_never_straddle_a_split_and_the_names_of_visits_do_not_matter(tmp_path, client, request):
    study, row = map_study(tmp_path, 26, effect=1.5), np.arange(26)
    study.table["who"] = who = np.where(row < 20, row, 2 * row - 39)
    study.table["kin"] = np.where(who < 12, who // 2, "")
    study.table["file"] = [str(study.map(subject)) for subject in study.table["participant_id"]]
    study.table["diagnosis"] = study.table["diagnosis"].to_numpy()[who]
    study.settings["inputs"]["gm"]["path"] = "{file}"
    study.settings |= {"person": "who", "family": "kin"}
    study.analyse(permutations=30).settings["analyses"]["voxels"] = {"kind": "voxelwise", "permutations": 30}
    before = run(study.file, client)
    held_out = before["main"]["held_out"].values
    np.testing.assert_array_equal(held_out, held_out[:, np.where(who < 12, who // 2 * 2, who)])
    assert before["main"].attrs["families"] == 14 and before["voxels"]["degrees_of_freedom"] == 18

    study.table["file"] = study.table.groupby("who")["file"].transform(lambda files: files.to_numpy()[::-1])
    request.getfixturevalue("no_report")
    after = run(study.file, client)
    xr.testing.assert_allclose(before["main"]["null_balanced_accuracy"], after["main"]["null_balanced_accuracy"])
    xr.testing.assert_allclose(before["voxels"]["p_tfce"], after["voxels"]["p_tfce"])
