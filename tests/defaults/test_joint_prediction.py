"""`regress` reports and saves the model of site, covariates and scans, and `predict` gives no score that is wrong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.report.differences import control_differences
from neurocohort.storage import InputError, open_cohort, open_results
from studies import QUICK, save_features, table_study

pytestmark = pytest.mark.filterwarnings("ignore:what it adjusts for explains")

AGE = {"kind": "regress", "target": "age", "splits": {"folds": 4, "repeats": 1}, "permutations": 0}
TRAINED = 72


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    """Train on sites A to C, whose ages differ. Of the other scans, 24 are of those sites and 24 of an older one."""
    study = table_study(tmp_path_factory.mktemp("ages"), 120, effect=0, sites=3)
    rng = np.random.default_rng(4)
    study.table.loc[96:, "scanner"] = "D"
    site = study.table["scanner"].map({"A": 0, "B": 1, "C": 2, "D": 3}).to_numpy()
    study.table["age"] = age = np.array([12, 18, 26, 36])[site] + rng.uniform(-5, 5, 120)
    study.values += rng.normal(size=(4, 12))[site]
    study.values[:, :6] += (age + 4 * study.patient)[:, None] / 3
    save_features(study, study.values)
    study.settings |= {"site": "scanner", "covariates": ["sex"]}
    study.settings["exclude"] = study.table["participant_id"][TRAINED:].tolist()
    study.settings["analyses"] = {
        "age": AGE,
        "combat": AGE | {"harmonize": "combat", "adjust": [], "transform": "log"},
        "gap": AGE | {"train_on": {"diagnosis": "CONTROL"}},
        "groups": QUICK,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neurocohort.jobs.analyses.reporting.write_report", lambda study: None)
        run(study.file, client)
    return study


def scores_of(study, model, people, client, **options):
    people.to_csv(study.root / "new.csv", index=False)
    return predict(study.out / f"models/{model}.zarr", study.root / "new.csv", client, **options)


@pytest.mark.parametrize("name", ["age", "combat", "gap"])
def test_the_reported_error_is_below_that_of_the_sites_alone(study, name):
    result = open_results(study.out)[name]
    assert result.metric_mean.sel(metric="mae") < result.control_metric.sel(control="confounds", metric="mae")


@pytest.mark.parametrize("name", ["age", "combat"])
def test_the_command_predicts_new_people_as_well_as_was_reported(study, cli, tmp_path, name):
    people = study.table[TRAINED:96]
    people[["participant_id", "scanner", "sex"]].to_csv(study.root / "new.csv", index=False)
    cli("predict", study.out / f"models/{name}.zarr", study.root / "new.csv", "-o", tmp_path / "scores.csv")
    error = np.abs(pd.read_csv(tmp_path / "scores.csv")["prediction"] - people["age"].to_numpy()).mean()
    assert error < open_results(study.out)[name].interval.sel(metric="mae", bound="high")


def test_a_joint_model_has_the_format_that_earlier_releases_reject(study):
    formats = [xr.open_zarr(study.out / f"models/{name}.zarr").attrs["format_version"] for name in ("age", "groups")]
    assert formats == [3, 2]


def test_the_test_does_not_count_the_site_as_accuracy(study):
    cohort = open_cohort(study.out).load()
    cohort["profile"] = cohort["profile"].copy(data=np.random.default_rng(0).normal(size=(TRAINED, 12)))
    result = pipeline.regress(cohort, target="age", splits=AGE["splits"], permutations=39)
    assert result.metric_mean.sel(metric="r2") > 0.5
    assert result.p_value > 0.05


def test_a_left_out_site_is_not_put_at_the_training_mean(study):
    result = pipeline.regress(open_cohort(study.out), target="age", splits="leave-site-out", permutations=0)
    oldest = (study.table["scanner"] == "C")[:TRAINED].to_numpy()
    assert result.prediction.mean("split")[oldest].mean() > result.target[~oldest].mean() + 5


def test_a_new_site_is_calibrated_on_its_known_targets(study, client):
    people = study.table[96:]
    scores = scores_of(study, "age", people, client, center_new_sites=True)
    assert np.abs(scores["prediction"] - people["age"].to_numpy()).mean() < 2


def test_nobodys_target_shapes_their_own_prediction_at_a_new_site(study, client):
    people = study.table[96:].copy()
    before = scores_of(study, "age", people, client, center_new_sites=True)
    people.loc[96, "age"] += 10
    after = scores_of(study, "age", people, client, center_new_sites=True)
    assert after["prediction"][0] == pytest.approx(before["prediction"][0])


def test_the_controls_of_an_older_new_site_do_not_deviate(study, client):
    deviation = scores_of(study, "gap", study.table[96:], client, center_new_sites=True)["deviation"]
    patient = study.patient[96:]
    assert deviation[~patient].mean() == pytest.approx(0, abs=1e-6)
    assert deviation[patient].mean() > 1.5


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("age", lambda table: table.drop(columns="age"), "whose `age` is known; it has 0.*--target"),
        ("age", lambda table: table.assign(age=12 * table["age"]), "`age` is a code, or in another unit"),
        ("gap", lambda table: table.drop(columns="diagnosis"), "no column `diagnosis`.*--group"),
        ("groups", lambda table: table[:4], "takes 8 unrelated subjects; it has 4"),
        ("groups", lambda table: table[table["diagnosis"] == "SCHZ"], "12 scans of patients and 0 of controls"),
    ],
)
def test_a_new_site_that_cannot_be_centred_is_rejected(study, client, model, change, message):
    with pytest.raises(InputError, match=message):
        scores_of(study, model, change(study.table[96:]), client, center_new_sites=True)


def test_a_target_in_another_unit_is_rejected_by_name(study, client):
    people = study.table[96:].copy()
    people.loc[100, "age"] *= 12
    with pytest.raises(InputError, match=r"`age` is a code, or in another unit, for sub-100 \("):
        scores_of(study, "age", people, client, center_new_sites=True)


def test_a_scan_in_other_units_gets_no_score_and_counts_for_no_metric(study, client):
    values = study.values.copy()
    values[TRAINED] *= 1000
    save_features(study, values, "scaled.csv")
    inputs = {"profile": str(study.root / "scaled.csv")}
    scores = scores_of(study, "groups", study.table[TRAINED:96], client, inputs=inputs)
    assert np.flatnonzero(scores["probability"].isnull()).tolist() == [0]
    assert len(scores.attrs["validation"]["subjects"]["subject"]) == 23


@pytest.fixture(scope="module")
def levelling(tmp_path_factory, client):
    """Brains change until about 30, and then hardly. Patients are like controls. The last 60 scans are new."""
    study = table_study(tmp_path_factory.mktemp("levelling"), 260, effect=0)
    study.table["age"] = age = 6 + np.random.default_rng(5).gamma(2, 9, 260)
    study.values[:, :8] += 12 * np.tanh(age / 20)[:, None]
    save_features(study, study.values)
    study.settings |= {"site": None, "covariates": [], "exclude": study.table["participant_id"][200:].tolist()}
    study.settings["analyses"] = {"gap": AGE | {"train_on": {"diagnosis": "CONTROL"}}}
    run(study.file, client)
    return study


def test_the_oldest_do_not_deviate_where_the_brain_levels_off(levelling):
    result = open_results(levelling.out)["gap"].load()
    is_old_patient = ~result.reference & (result.target > 45)
    assert abs(result.deviation[is_old_patient].mean()) < 2


def test_predict_gives_the_oldest_no_deviation_where_the_brain_levels_off(levelling, client):
    people = levelling.table[200:]
    deviation = scores_of(levelling, "gap", people, client)["deviation"].values
    assert abs(deviation[people["age"] > 45].mean()) < 2


def test_a_model_whose_norm_is_a_spline_has_the_format_that_earlier_releases_reject(levelling):
    assert xr.open_zarr(levelling.out / "models/gap.zarr").attrs["format_version"] == 3


@pytest.mark.parametrize(("name", "rows"), [("gap", 1), ("age", 2)])
def test_the_report_gives_what_the_scans_add_once_for_each_model(study, name, rows):
    (table,) = control_differences(open_results(study.out)[name])
    assert len({tuple(row[1:]) for row in table.rows}) == len(table.rows) == rows


def test_a_site_without_reference_subjects_gets_no_deviations(study):
    cohort = open_cohort(study.out)
    with pytest.warns(UserWarning, match="nobody of site C"):
        result = pipeline.regress(cohort, target="age", train_on={"site": ["A", "B"]}, permutations=0)
    np.testing.assert_array_equal(result.deviation.isnull(), cohort.site == "C")


def test_groups_that_do_not_overlap_in_the_target_are_not_compared_in_their_deviations(study):
    cohort = open_cohort(study.out)
    cohort["age"] = cohort["age"] + 40 * (cohort.group == "patient")
    result = pipeline.regress(cohort, target="age", train_on={"group": "control"}, permutations=0)
    assert "deviation" in result
    assert "deviation_p_value" not in result


@pytest.mark.usefixtures("no_report")
def test_age_in_abide_is_reported_and_predicted_within_3_3_years(data, client, tmp_path):
    source = data / "abide-freesurfer"
    tables = [pd.read_table(source / f"{side}.aparc.a2009s_table_thickness.tsv", index_col=0) for side in ("lh", "rh")]
    thickness = pd.concat([table.iloc[:, :74] for table in tables], axis=1).replace(0, np.nan)
    thickness.rename_axis("FILE_ID").to_csv(tmp_path / "thickness.csv")
    people = pd.read_csv(source / "Phenotypic_V1_0b_preprocessed1.csv", index_col="FILE_ID").loc[thickness.index]
    people = people[["SITE_ID", "DX_GROUP", "SEX", "AGE_AT_SCAN"]].rename_axis("FILE_ID")
    is_new = np.arange(len(people)) % 3 == 0
    people[~is_new].to_csv(tmp_path / "trained.csv")
    people[is_new].drop(columns=["DX_GROUP", "AGE_AT_SCAN"]).to_csv(tmp_path / "new.csv")
    settings = {
        "participants": tmp_path / "trained.csv",
        "id": "FILE_ID",
        "group": {"column": "DX_GROUP", "patient": "1", "control": "2"},
        "site": "SITE_ID",
        "covariates": ["SEX"],
        "inputs": {"thickness": {"kind": "table", "path": tmp_path / "thickness.csv"}},
        "analyses": {"age": AGE | {"target": "AGE_AT_SCAN", "splits": {"repeats": 1}}},
        "output": tmp_path / "out",
    }
    assert run(settings, client)["age"].metric_mean.sel(metric="mae") <= 3.3
    predicted = predict(tmp_path / "out/models/age.zarr", tmp_path / "new.csv", client)["prediction"]
    assert np.abs(predicted - people["AGE_AT_SCAN"][is_new].to_numpy()).mean(skipna=False) <= 3.3
