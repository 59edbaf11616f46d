"""An effect or a target is tested beyond the diagnosis, and never as the mean of something that changes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.jobs.report.model_methods import covariates
from neurocohort.storage import open_cohort, open_results
from studies import save_features, table_study

pytestmark = pytest.mark.usefixtures("no_report")

REGRESS = {"splits": {"folds": 4, "repeats": 1}, "permutations": 39}


def scored_cohort(count=60, *, slope=0.0):
    """Give patients whose score and first three features are higher. The fourth follows the score by ``slope``."""
    rng = np.random.default_rng(0)
    patient = np.arange(count) % 2 == 1
    own_score = rng.normal(size=count)
    values = rng.normal(size=(count, 12))
    values[patient, :3] += 3
    values[:, 3] += slope * own_score
    variables = {
        "group": ("subject", np.where(patient, "patient", "control")),
        "score": ("subject", 3 * patient + own_score),
        "fa": (("subject", "fa_feature"), values),
    }
    return xr.Dataset(variables, {"subject": [f"s{row:02}" for row in range(count)]})


def scored_study(folder, count=48):
    study = table_study(folder, count)
    study.table["score"] = 3 * study.patient + np.random.default_rng(3).normal(size=count)
    return study


def test_a_score_that_only_follows_the_group_has_no_effect():
    assert pipeline.regions(scored_cohort(), effect="score", permutations=99).p_fwe.min() > 0.05


def test_a_score_that_the_brain_follows_within_the_groups_is_found():
    result = pipeline.regions(scored_cohort(slope=1), effect="score", permutations=99)
    assert np.flatnonzero(result.p_fwe < 0.05).tolist() == [3]


def test_the_scans_add_nothing_to_a_target_that_only_follows_the_group():
    result = pipeline.regress(scored_cohort(), target="score", **REGRESS)
    assert result.p_value > 0.05
    assert result.combined_difference.sel(compared="r2") < 0.02


def test_the_reported_prediction_is_that_of_people_whose_diagnosis_is_unknown():
    cohort = scored_cohort()
    options = {"target": "score", "splits": {"train": 0.75, "count": 1}, "permutations": 0}
    default = pipeline.regress(cohort, **options).isel(split=0)
    with pytest.warns(UserWarning, match="leaves out `group`"):
        unadjusted = pipeline.regress(cohort, adjust=[], **options).isel(split=0)
    np.testing.assert_allclose(default.prediction, unadjusted.prediction)


@pytest.mark.parametrize("column", ["group", "stage", "is_ill"])
def test_an_effect_that_stands_for_the_diagnosis_is_not_adjusted_for_it(column):
    cohort = scored_cohort().drop_vars("score").assign_attrs(covariates=[])
    patient = cohort.group.values == "patient"
    cohort["stage"] = "subject", np.where(patient, np.where(np.arange(60) < 30, "early", "late"), "well")
    cohort["is_ill"] = "subject", patient * 1.0
    result = pipeline.regions(cohort, effect=column, permutations=0)
    assert result.attrs["adjusted_for"] == []
    assert result.p[:3].max() < 1e-6


def test_a_severity_that_is_0_in_the_controls_has_to_be_declared():
    cohort = scored_cohort()
    cohort["score"] = cohort["score"].copy(data=(cohort.group.values == "patient") * (1.0 + np.arange(60) // 2 % 4))
    with pytest.raises(pipeline.DataError, match="effect_form: linear"):
        pipeline.regions(cohort, effect="score", permutations=0)
    assert pipeline.regions(cohort, effect="score", effect_form="linear", permutations=99).p_fwe.min() > 0.05
    assert pipeline.regions(cohort, effect="score", effect_form="categorical", permutations=99).p_fwe.min() < 0.05


def test_groups_under_other_names_are_adjusted_for_too():
    cohort = scored_cohort()
    renamed = cohort.assign(group=xr.where(cohort.group == "patient", "ALS", "CTRL"))
    expected = pipeline.regions(cohort, effect="score", permutations=0).t
    np.testing.assert_allclose(pipeline.regions(renamed, effect="score", permutations=0).t, expected)


def test_the_command_tests_beyond_the_group_and_predicts_without_it(tmp_path, cli):
    study = scored_study(tmp_path)
    study.settings["analyses"] = {
        "effect": {"kind": "regions", "effect": "score", "permutations": 99},
        "target": {"kind": "regress", "target": "score", **REGRESS},
    }
    assert "Added to group, the scans take the error" in " ".join(cli("run", study.file).split())
    results = open_results(study.out)
    assert results["effect"].p_fwe.min() > 0.05
    assert results["target"].p_value > 0.05

    study.table[["participant_id"]].to_csv(tmp_path / "new.csv", index=False)
    cli("predict", study.out / "models/target.zarr", tmp_path / "new.csv", "-o", tmp_path / "scores.csv")
    scores = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(scores["prediction"], results["target"].apparent_prediction, atol=1e-5)


def test_each_diagnosis_outside_the_two_groups_is_adjusted_for(tmp_path, cli):
    study = scored_study(tmp_path)
    study.table.loc[12:, "diagnosis"] = np.where(study.patient[12:], "BIPOLAR", "ADHD")
    options = {"effect": "score", "where": {"diagnosis": ["BIPOLAR", "ADHD"]}, "permutations": 99}
    study.settings["analyses"] = {
        "main": {"kind": "regions", **options},
        "all": {"kind": "regions", "effect": "diagnosis", "permutations": 0},
    }
    cli("run", study.file)
    stored = open_results(study.out)["main"]
    assert stored.p_fwe.min() > 0.05
    np.testing.assert_allclose(pipeline.regions(open_cohort(study.out), **options).t, stored.t)


POOLED = {"column": "diagnosis", "patient": ["SCHZ", "BIPOLAR"], "control": "CONTROL"}
OF_SCORE = {"effect": "score", "permutations": 99}


def study_of_three_diagnoses(folder):
    """The score and three features follow the diagnosis, and nothing else."""
    study = table_study(folder, 72, effect=0)
    stage = np.arange(72) % 3
    study.table["diagnosis"] = np.array(["CONTROL", "BIPOLAR", "SCHZ"])[stage]
    study.table["stage"] = stage * 1.5
    study.table["score"] = 4 * stage + np.random.default_rng(3).normal(size=72)
    study.values[:, :3] += 3 * stage[:, None]
    save_features(study, study.values)
    return study


@pytest.mark.filterwarnings("ignore:what it adjusts for explains")
@pytest.mark.parametrize("place", ["study", "analysis", "other analysis"])
def test_a_score_that_only_follows_the_diagnoses_of_a_pooled_group_has_no_effect(tmp_path, cli, place):
    study = study_of_three_diagnoses(tmp_path)
    options = OF_SCORE | ({"group": POOLED} if place == "analysis" else {})
    study.settings["group"] = POOLED if place == "study" else None
    study.settings["analyses"] = {
        "main": {"kind": "regions", **options},
        "groups": {"kind": "regions", "group": POOLED, "permutations": 0},
    }
    cli("run", study.file)
    stored = open_results(study.out)["main"]
    assert stored.p_fwe.min() > 0.05
    assert covariates(stored) == "group (3 diagnoses)"
    np.testing.assert_allclose(pipeline.regions(open_cohort(study.out), **options).t, stored.t)


def test_the_scans_add_nothing_to_a_target_that_only_follows_pooled_diagnoses(tmp_path, cli):
    study = study_of_three_diagnoses(tmp_path)
    study.settings |= {"group": POOLED, "analyses": {"main": {"kind": "regress", "target": "score", **REGRESS}}}
    cli("run", study.file)
    assert open_results(study.out)["main"].p_value > 0.05


def test_a_number_that_divides_the_pooled_patients_is_tested_within_them(tmp_path, cli):
    study = study_of_three_diagnoses(tmp_path)
    options = {"kind": "regions", "effect": "stage", "effect_form": "linear", "permutations": 99}
    study.settings |= {"group": POOLED, "analyses": {"main": options}}
    cli("run", study.file)
    result = open_results(study.out)["main"]
    assert result.attrs["adjusted_for"] == ["group"]
    assert np.flatnonzero(result.p_fwe < 0.05).tolist() == [0, 1, 2]


def test_a_corrected_diagnosis_within_the_pooled_patients_is_analysed_anew(tmp_path, cli):
    study = study_of_three_diagnoses(tmp_path)
    study.settings |= {"group": POOLED, "analyses": {"main": {"kind": "regions", **OF_SCORE}}}
    cli("run", study.file)
    before = open_results(study.out)["main"].t.values
    study.table.loc[1, "diagnosis"] = "SCHZ"
    cli("run", study.file)
    assert not np.allclose(open_results(study.out)["main"].t, before)


def with_visits(cohort):
    """Make each four rows two visits of two persons, a year apart."""
    row = np.arange(cohort.sizes["subject"])
    person = row // 4 * 2 + row % 2
    years = row // 2 % 2 * 1.0
    age = np.random.default_rng(1).uniform(20, 60, len(row))[person] + years
    labels = {"person": person, "years": years, "age": age}
    return cohort.assign({name: ("subject", values) for name, values in labels.items()}).assign_attrs(covariates=[])


@pytest.mark.parametrize("effect", ["group:years", "years", "group:age", "score"])
def test_an_effect_that_changes_within_persons_is_rejected(effect):
    with pytest.raises(pipeline.DataError, match=r"differs between the scans of 30 of 30 persons.*`where`"):
        pipeline.regions(with_visits(scored_cohort()), effect=effect)


@pytest.mark.parametrize("effect", ["group:years", "years"])
def test_visits_that_only_a_family_ties_together_are_rejected(effect):
    cohort = with_visits(scored_cohort()).rename(person="family")
    with pytest.raises(pipeline.DataError, match=r"looks like the time of a visit.*Set `person`"):
        pipeline.regions(cohort, effect=effect)


def test_relatives_are_tested_once_each_scan_is_stated_to_be_another_person():
    cohort = with_visits(scored_cohort()).rename(person="family")
    result = pipeline.regions(cohort.assign(person=cohort.subject), effect="years", permutations=0)
    assert result.attrs["persons"] == 60


def test_years_of_school_may_differ_between_relatives():
    cohort = with_visits(scored_cohort()).rename(person="family")
    cohort["years"] = "subject", np.random.default_rng(0).integers(8, 20, 60)
    assert pipeline.regions(cohort, effect="years", permutations=0).attrs["persons"] == 60


def test_a_target_that_mostly_changes_within_persons_is_rejected():
    with pytest.raises(pipeline.DataError, match="change within persons is not modelled"):
        pipeline.regress(with_visits(scored_cohort()), target="years")


@pytest.mark.parametrize("options", [{"effect": "age"}, {"effect": "group:age", "where": {"years": 0}}])
def test_age_between_persons_and_one_visit_are_tested(options):
    assert pipeline.regions(with_visits(scored_cohort()), permutations=0, **options).attrs["persons"] == 30


def test_the_command_rejects_an_interaction_with_time(tmp_path, cli):
    study = table_study(tmp_path, 48)
    row = np.arange(48)
    study.table["who"] = row // 4 * 2 + row % 2
    study.table["years"] = row // 2 % 2 * (1 + row / 100)
    study.values[study.patient] -= study.table["years"].to_numpy()[study.patient, None]
    save_features(study, study.values)
    study.settings |= {"person": "who", "analyses": {"main": {"kind": "regions", "effect": "group:years"}}}
    assert "Take one visit of each person with `where`" in " ".join(cli("run", study.file, status=2).split())
