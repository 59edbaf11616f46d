"""A study with three diagnoses, symptoms and age, from its files to the report."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage import InputError, open_cohort, open_results
from studies import PLANTED, QUICK, map_study, save, save_features, stamps, table_study

BIPOLAR = {"column": "diagnosis", "patient": "BIPOLAR", "control": "CONTROL"}
TESTED, SPLITS = {"permutations": 99}, {"splits": QUICK["splits"]}
AGE = {"kind": "regress", "target": "age", **SPLITS, **TESTED}


def three_diagnoses(study):
    """The last twelve are bipolar, but for two who have something else."""
    count = len(study.table)
    study.table.loc[count - 12 :, "diagnosis"] = ["BIPOLAR"] * 10 + ["ADHD", "n/a"]
    study.table["panss"] = np.where(study.patient, np.random.default_rng(0).integers(40, 99, count).astype(str), "n/a")
    study.settings |= {"site": "scanner", "covariates": ["age"], "exclude": study.table["participant_id"].iloc[-2]}
    return study


def table(study, name):
    return pd.read_csv(study.out / f"tables/{name}.tsv", sep="\t")


@pytest.mark.slow
def test_one_cohort_serves_several_groups_targets_and_effects(tmp_path, cli, client):
    study = three_diagnoses(table_study(tmp_path, 44))
    study.values[:, 4:9] += (study.table["age"].astype(float) + 10 * study.patient).to_numpy()[:, None] / 4
    save_features(study, study.values)
    study.settings["analyses"] = {
        "main": QUICK | TESTED,
        "again": QUICK | {"components": 1},
        "bipolar": {"kind": "regions", "group": BIPOLAR, **TESTED},
        "age": AGE | {"transform": "log", "train_on": {"diagnosis": "CONTROL"}},
        "all": {"kind": "regions", "effect": "diagnosis", **TESTED},
        "symptoms": {"kind": "regions", "effect": "panss", "where": {"diagnosis": "SCHZ"}, **TESTED},
    }
    assert "42 subjects (16 patients, 16 controls, 10 for other analyses)" in cli("check", study.file)
    output, results, cohort = cli("run", study.file), open_results(study.out), open_cohort(study.out)
    sizes = {name: each.sizes["subject"] for name, each in results.items()}
    assert sizes == {"main": 32, "again": 32, "bipolar": 26, "age": 32, "all": 42, "symptoms": 16}
    said = (
        "The scans predict age",
        "The groups differ in the deviation",
        "10 patients (BIPOLAR)",
        "SCHZ minus CONTROL in",
    )
    assert all(text in output for text in said), output
    assert set(table(study, "all_pairs")["pair"]) == {
        "BIPOLAR minus CONTROL",
        "SCHZ minus CONTROL",
        "SCHZ minus BIPOLAR",
    }

    tests, compared = table(study, "tests"), table(study, "comparisons")
    assert tests["analysis"].tolist() == ["main", "bipolar", "age", "age", "all", "symptoms"]
    np.testing.assert_allclose(tests["p_holm"], multipletests(tests["p"], method="holm")[1])
    assert compared[["first", "second", "metric"]].values.tolist()[1:] == [["main", "again", "auc"]]
    assert compared["difference"][1] == pytest.approx(results["main"].auc.mean() - results["again"].auc.mean())
    page = (study.out / "report.html").read_text()
    assert all(text in page for text in ("Holm&#39;s p", "main less again", "Nadeau C", "Mean absolute error"))

    for name in ("bipolar", "all"):
        options = {key: value for key, value in study.settings["analyses"][name].items() if key != "kind"}
        np.testing.assert_allclose(pipeline.regions(cohort, **options).p, results[name].p)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neurocohort.jobs.analyses.reporting.write_report", lambda study: None)
        before, study.table.loc[1, "panss"] = stamps(study.out / "results"), "41"
        run(study.file, client)
    assert [name for name, stamp in stamps(study.out / "results").items() if stamp != before[name]] == ["symptoms"]

    # One of the 16 controls has so much leverage that the shared model leaves them out.
    assert "fitted without 1 person" in (study.out / "notes.txt").read_text()
    whole, shared = (
        predict(study.out / folder / "age.zarr", tmp_path / "participants.tsv", client).isel(subject=slice(32))
        for folder in ("private", "models")
    )
    np.testing.assert_allclose(whole["prediction"][::2], results["age"].apparent_prediction[::2], rtol=1e-6)
    np.testing.assert_array_equal(whole["in_training"], ~study.patient[:32])
    assert shared["in_training"][::2].sum() == shared["in_training"].sum() == 15
    for scores in (whole, shared):
        assert scores["deviation"][1::2].mean() - scores["deviation"][::2].mean() > 5

    # Everyone as if scanned anew, at another site that has its own words.
    save_features(study, study.values + 0.5)
    study.table.rename(columns={"diagnosis": "dx"}).replace("CONTROL", "HC").assign(scanner="C").to_csv(
        new := tmp_path / "new.csv", index=False
    )
    model, controls = study.out / "models/age.zarr", {"column": "dx", "control": "HC"}
    with pytest.raises(InputError, match="no column `diagnosis` to tell who they are"):
        predict(model, new, client, center_new_sites=True)
    aware = predict(model, new, client, center_new_sites=True, group=controls)
    counted, metrics = (aware.attrs["validation"][name] for name in ("subjects", "metrics"))
    errors = aware["prediction"].sel(subject=counted["subject"]) - counted["observed"]
    assert len(errors) == 16 and metrics["estimate"][0] == pytest.approx(abs(errors).mean()) and abs(errors.mean()) < 2
    flags = "--center-new-sites", "--group", "dx", "--control", "HC"
    assert "Validated on 16 scans" in cli("predict", model, new, "-o", tmp_path / "s.tsv", *flags)


@pytest.mark.slow
def test_each_effect_has_its_maps_and_its_words(tmp_path, cli):
    study = three_diagnoses(map_study(tmp_path, 36, effect=3))
    study.values[:, 5:7, 1:3] += study.table["age"].astype(float).to_numpy()[:, None, None, None] / 4
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(study.map(subject), values)
    options = {"kind": "voxelwise", "min_size": 3, **TESTED}
    study.settings["analyses"] = {"all": options | {"effect": "diagnosis"}, "age": options | {"effect": "age"}}
    output = cli("run", study.file)
    assert "the categories of diagnosis differ in" in output and "gm is higher with higher age" in output
    assert table(study, "all_pairs").set_index("pair")["voxels_p_fwe"]["SCHZ minus CONTROL"] > 0
    maps = {name: nib.load(study.out / f"maps/{name}.nii.gz").get_fdata() for name in ("all_gm_pair_t", "age_gm_slope")}
    assert maps["all_gm_pair_t"][PLANTED][..., 1].max() < -3
    assert maps["age_gm_slope"][5:7, 1:3].mean() == pytest.approx(0.25, abs=0.02)
    assert {"CONTROL_mean", "BIPOLAR_mean", "SCHZ_mean"} < set(table(study, "all_clusters"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (AGE | {"target": "aeg"}, "analysis `main`: .*has no column `aeg`. Did you mean `age`"),
        (AGE | {"target": "sex"}, "`target` `sex` should hold numbers"),
        (AGE | {"target": "panss"}, r"`panss` is missing for sub-00 \(line 2\)"),
        (AGE | {"target": "one"}, "`target` `one` is constant"),
        (AGE | {"target": "coded"}, "-999"),
        (AGE | {"train_on": {"diagnosis": "WELL"}}, "no subject has WELL"),
        (QUICK | {"group": BIPOLAR | {"patient": "MDD"}}, "no subject has MDD"),
        ({"kind": "regions", "effect": "group:panss"}, "`panss` is missing"),
    ],
)
def test_check_names_what_is_amiss(tmp_path, options, message):
    study = three_diagnoses(table_study(tmp_path, 36))
    study.table = study.table.assign(one=1, coded=["-999", *study.table["age"][1:]])
    study.settings["analyses"] = {"main": options}
    with pytest.raises(InputError, match=message):
        validate_study(load_study(study.file))


def test_a_target_is_no_feature_and_who_lacks_it_leaves_only_its_analysis(tmp_path):
    study = three_diagnoses(table_study(tmp_path, 36))
    features = pd.read_csv(tmp_path / "profile.csv").merge(study.table[["participant_id", "panss"]])
    features.to_csv(tmp_path / "profile.csv", index=False)
    study.table = study.table.drop(columns="panss")
    study.settings |= {"exclude_incomplete": True, "analyses": {"main": QUICK, "panss": AGE | {"target": "panss"}}}
    validated = validate_study(load_study(study.file))
    assert len(validated.participants.ids) == 24 and "panss" not in validated.tables["profile"].names
    assert any("12 of 24 subjects are left out of the analysis of `panss`" in note.text for note in validated.notes)
