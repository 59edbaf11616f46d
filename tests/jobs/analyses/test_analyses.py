import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.decomposition import PCA

import reference
from neurocohort.jobs import run
from neurocohort.pipeline.learn.discriminant import Leading, Ridge, Shrinkage, TTest
from neurocohort.pipeline.learn.metrics import binomial_interval
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.storage import open_results
from studies import AFFINE, PLANTED, QUICK, SHAPE, map_study, save, save_features, stamps, table_study


def as_sample(study, measures):
    site = np.unique(study.table["scanner"], return_inverse=True)[1]
    return reference.Sample(measures, study.patient, np.arange(len(site)), site, study.table["age"].to_numpy(float))


@pytest.mark.usefixtures("no_report")
def test_maps_are_classified_as_scikit_learn_does(tmp_path, client):
    study = map_study(tmp_path).analyse(permutations=99)
    result = run(study.file, client)["main"]
    x, y = study.values[:, result["mask"].values].astype(float), study.patient
    assert result["held_out"].shape == (6, 18)
    for held_out, score in zip(result["held_out"].values, result["score"].values, strict=True):
        np.testing.assert_allclose(
            score[held_out], reference.classify(x, y, ~held_out, Leading(4))[0][held_out], rtol=1e-6
        )
    assert result["error"] < 0.1
    assert result["p_value"] == 0.01

    pca = PCA(4, svd_solver="full").fit(x)
    weight = reference.lda(pca.transform(x), y).coef_[0] @ pca.components_
    exported = nib.load(study.out / "maps/main_gm_weight.nii.gz")
    np.testing.assert_allclose(exported.get_fdata()[result["mask"].values], weight, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(exported.affine, AFFINE)
    planted = np.zeros(SHAPE, dtype=bool)
    planted[PLANTED] = True
    assert (result["fisher_brain"].values[0][planted] < 0).all()
    assert planted.flat[result["pattern"].values.argmin()]
    subjects, errors, sweeps = (
        pd.read_table(study.out / f"tables/main_{n}.tsv") for n in ("subjects", "errors", "sweeps")
    )
    margin = reference.classify(x, y, np.ones(18, dtype=bool), Leading(4))[1]
    np.testing.assert_allclose(subjects["apparent_scaled_score"], margin, atol=1e-5)
    assert errors["error_rate"].item() == pytest.approx(1 - result["accuracy"].mean())
    np.testing.assert_allclose(sweeps["forward_error"], result["forward_error"][0], atol=1e-7)
    xr.testing.assert_equal(open_results(study.out)["main"].to_dataset(), result.to_dataset())


@pytest.mark.parametrize(
    ("options", "procedure"),
    [
        ({"components": "auto"}, Procedure("auto", zscore=True)),
        ({"components": "auto", "classifier": "shrinkage"}, Procedure(Shrinkage(), zscore=True)),
        ({"components": "auto", "classifier": "ridge", "standardize": "none"}, Procedure(Ridge())),
        ({"harmonize": "combat"}, Procedure(Leading(4), zscore=True, combat=True)),
        ({"splits": "leave-site-out"}, Procedure(Leading(4), zscore=True, centre_new_sites=True)),
        (
            {"measures": ["profile", "other"], "standardize": "pooled", "components": {"t_test": 0.5}},
            Procedure(TTest(0.5), pooled=True),
        ),
    ],
)
@pytest.mark.slow
def test_each_setting_reaches_the_procedure(tmp_path, client, request, options, procedure):
    if not options.keys() & {"measures", "splits", "classifier"}:
        request.getfixturevalue("no_report")
    study = table_study(tmp_path, 36, effect=1, sites=3).analyse(**options)
    study.settings |= {"site": "scanner", "covariates": {"age": "spline"}}
    study.settings["inputs"]["other"] = {"kind": "table", "path": "other.csv"}
    other = np.random.default_rng(3).normal(size=(36, 7))
    other[3, 2] = np.nan
    save_features(study, other, "other.csv")
    result = run(study.file, client)["main"]
    held_out = result["held_out"].values[0]
    expected = reference.scores(as_sample(study, [study.values, other][: result.sizes["measure"]]), procedure, held_out)
    np.testing.assert_allclose(result["score"].values[0, held_out], expected, rtol=1e-6)
    assert result["site"].values.tolist() == ["A", "B", "C"]
    if "measures" in options:
        assert "Scores of profile alone against those of other" in (study.out / "report.html").read_text()
        models, subjects = (pd.read_table(study.out / f"tables/main_{name}.tsv") for name in ("models", "subjects"))
        alone = models.query("model == 'other alone'")[["interval_low", "interval_high"]]
        np.testing.assert_allclose(alone, result["measure_interval"][1], atol=1e-7)
        np.testing.assert_allclose(subjects["mean_score_other"], result["measure_score"][:, 1].mean("split"), atol=1e-5)


def test_subgroups_persons_and_controls(tmp_path, client):
    study = table_study(tmp_path, 60)
    study.table["who"], study.table["sex"] = np.arange(60) % 30, ["F"] * 50 + ["M"] * 10
    study.table["age"] = np.where(study.patient, 50, 30) + np.arange(60) % 25
    save_features(study, np.random.default_rng(0).normal(size=(60, 9)), "noise.csv")
    study.settings["inputs"]["noise"] = {"kind": "table", "path": "noise.csv"}
    study.settings |= {"person": "who", "covariates": "age"}
    study.analyse(where={"sex": "f"}, adjust=[], control_measures=["noise"], splits={"train": 0.5, "count": 40})
    result = run(study.file, client)["main"]
    assert result["held_out"].shape == (40, 50)
    np.testing.assert_array_equal(result["held_out"][:, :20], result["held_out"][:, 30:])
    auc = result["control_metric"].sel(metric="auc").to_series()
    assert result["auc"].mean() > 0.98
    assert auc["confounds"] > 0.9
    assert auc["noise"] < 0.7


def test_pca_of_two_measures_is_stored_as_maps(tmp_path, client):
    study = map_study(tmp_path, 8)
    other = np.random.default_rng(5).normal(size=study.values.shape).astype(np.float32)
    for subject, values in zip(study.table["participant_id"], other, strict=True):
        save(tmp_path / f"wm/{subject}.nii", values)
    study.settings["inputs"]["wm"] = {"kind": "map", "path": "wm/{id}.nii", "aligned": True}
    study.settings["analyses"] = {"both": {"kind": "pca", "measures": ["gm", "wm"], "components": 3}}
    del study.settings["group"]
    result = run(study.file, client)["both"]
    x = np.hstack([(m / np.sqrt(m.var(axis=0, ddof=1).sum())).reshape(8, -1) for m in (study.values, other)])
    expected = PCA(3).fit(x.astype(float))
    np.testing.assert_allclose(result["explained_variance_ratio"], expected.explained_variance_ratio_, rtol=1e-5)
    assert result["loading"].dims == ("component", "measure", "x", "y", "z")
    np.testing.assert_allclose(np.abs(result["loading"].values.reshape(3, -1)), np.abs(expected.components_), atol=1e-5)
    assert nib.load(study.out / "maps/both_wm_loading.nii.gz").shape == (*SHAPE, 3)


@pytest.mark.usefixtures("no_report")
def test_a_subgroup_of_maps_is_read_by_its_rows(tmp_path, client):
    study = map_study(tmp_path, 8)
    study.settings["analyses"] = {"main": {"kind": "pca", "where": {"scanner": "B"}}}
    chosen = study.values[study.table["scanner"] == "B"]
    np.testing.assert_allclose(run(study.file, client)["main"]["background"], chosen.mean(axis=0), rtol=1e-6)


def test_a_single_slice_works_like_any_image(tmp_path, client):
    study = map_study(tmp_path)
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(study.map(subject), values[3:4])
    assert run(study.file, client)["main"]["weight"].shape == (1, 1, 9, 5)


@pytest.mark.slow
def test_a_changed_setting_redoes_its_analysis_alone(tmp_path, cli):
    study = table_study(tmp_path)
    study.settings["analyses"]["shape"] = {"kind": "pca"}
    cli("run", study.file, "--only", "shape")
    assert "has not been run" in (study.out / "report.html").read_text()
    cli("run", study.file)
    before = stamps(study.out / "results")
    study.settings["analyses"]["main"]["components"] = 2
    cli("run", study.file)
    after = stamps(study.out / "results")
    assert (after["shape"] == before["shape"], after["main"] == before["main"]) == (True, False)

    study.settings["exclude"] = ["sub-00"]
    assert "study.yaml has been saved since" in cli("report", study.file)
    del study.settings["analyses"]["shape"]
    output = cli("run", study.file, "--until", "cohort")
    assert "result `main`: out of date" in output
    assert "result `shape`: no longer in the study file" in output
    assert "saved since" not in cli("report", tmp_path / "study.yaml")
    assert "cohort has changed" in (study.out / "report.html").read_text()
    assert "Did you mean `main`?" in cli("run", study.file, "--only", "mian", status=2)


def test_features_that_do_not_vary_are_refused(tmp_path, cli):
    study = table_study(tmp_path)
    save_features(study, np.ones((24, 3)))
    assert "`profile` does not vary" in cli("run", study.file, status=2)


def test_users_text_stays_text(tmp_path, cli):
    study = map_study(tmp_path).analyse(permutations=20)
    study.table["file"] = [str(study.map(subject)) for subject in study.table["participant_id"]]
    study.table.loc[:3, "participant_id"] = ["../../up", "<b>x</b>", "=1+1", "[red]$x$"]
    study.table["scanner"] = study.table["scanner"].map({"A": "<i>A", "B": r"$\bad$"})
    study.settings["inputs"]["gm"]["path"] = "{file}"
    study.settings |= {"site": "scanner", "title": "<script>alert(1)</script>"}
    assert "Held-out balanced accuracy" in cli("run", study.file)
    assert len(stamps(study.out / "subjects")) == 18
    page = (study.out / "report.html").read_text()
    assert "&lt;i&gt;A" in page
    assert "&lt;script&gt;alert(1)" in page and "<script>alert" not in page
    assert "<i>" not in page
    assert all(text in page for text in ("Cohort", "Sweeps", "densities", "Fisher brain", "ROC", "Null", "by site"))
    assert all(text in page for text in ("Error rate", "own training scans", "like a patient", "opposite sign"))
    exported = pd.read_csv(study.out / "tables/main_subjects.tsv", sep="\t")
    assert exported["subject"][:3].tolist() == ["../../up", "<b>x</b>", "'=1+1"]


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_unequal_visits_are_tested_by_each_persons_mean(tmp_path, client):
    study = table_study(tmp_path, 40, effect=0.7).analyse(permutations=60, decision_threshold="out_of_fold")
    study.table["who"] = np.where(study.patient & (np.arange(40) >= 24), np.arange(40) - 24, np.arange(40))
    study.settings |= {"person": "who", "site": "scanner"}
    everyone = run(study.file, client)["main"]
    study.values[1:16:2] = (study.values[1:16:2] + study.values[25::2]) / 2
    save_features(study, study.values)
    study.settings["exclude"] = study.table["participant_id"][study.table["who"].duplicated()].tolist()
    first = run(study.file, client)["main"]
    assert (everyone.sizes["subject"], first.sizes["subject"]) == (40, 32)
    np.testing.assert_allclose(everyone["null_balanced_accuracy"], first["null_balanced_accuracy"])
    study.settings["exclude"] = []
    assert run(study.analyse(harmonize="combat", adjust=[]).file, client)["main"].attrs["adjusted_for"] == ["site"]


def test_left_out_sites_count_by_what_they_can_tell(tmp_path, client):
    study = table_study(tmp_path, 48, effect=0.5).analyse(splits="leave-site-out", permutations=20)
    row = np.arange(48)
    study.table["scanner"] = np.select([row < 4, row < 24, study.patient], ["A", "B", "C"], "D")
    study.settings["site"] = "scanner"
    result = run(study.file, client)["main"]
    expected = np.average(result["balanced_accuracy"][:2], weights=[4, 20])
    assert [1 - result["error"], result["test_balanced_accuracy"]] == pytest.approx([expected] * 2)
    np.testing.assert_allclose(
        result["binomial_interval"].sel(metric="balanced_accuracy"), binomial_interval(expected, 24)
    )


@pytest.mark.usefixtures("no_report")
def test_several_tables_can_be_controls(tmp_path, client):
    study = table_study(tmp_path)
    for number, name in enumerate(("noise", "more")):
        save_features(study, np.random.default_rng(number).normal(size=(24, 5)), f"{name}.csv")
        study.settings["inputs"][name] = {"kind": "table", "path": f"{name}.csv"}
    study.settings["analyses"] = {"main": QUICK | {"measures": "profile", "control_measures": ["noise", "more"]}}
    result = run(study.file, client)["main"]
    assert (result["control_metric"].sel(control=["noise", "more"], metric="auc") < result["auc"].mean()).all()
