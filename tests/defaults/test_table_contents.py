"""Labels among the features, zeros for "not found", and values in another unit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline import DataError
from neurocohort.pipeline.inference.magnitudes import in_other_unit, never_zero
from neurocohort.storage.stores.output import open_cohort
from studies import QUICK, table_study

COUNT = 40
PATIENT = np.arange(COUNT) % 2 == 1
NODES = [f"node{number}" for number in range(12)]
AGE = np.random.default_rng(5).uniform(20, 60, COUNT).round(2)


def rng():
    return np.random.default_rng(3)


def profiles(**more):
    """FA without an effect."""
    ids = pd.Index([f"sub-{number:02}" for number in range(COUNT)], name="participant_id")
    return pd.DataFrame(np.random.default_rng(4).normal(0.5, 0.04, (COUNT, 12)), ids, NODES).assign(**more)


def study_of(folder, frame, **keys):
    study = table_study(folder, COUNT)
    frame.to_csv(folder / "profile.csv")
    study.settings["inputs"]["profile"] |= keys
    return study


def features_of(study):
    table = validate_study(load_study(study.file)).tables["profile"]
    return pd.DataFrame(table.values, columns=table.names)


def cohort_of(frame):
    variables = {"fa": (("subject", "feature"), frame.to_numpy(float, copy=True))}
    variables["group"] = "subject", np.where(PATIENT, "patient", "control")
    return xr.Dataset(variables, {"subject": list(frame.index), "feature": list(frame.columns)})


def without_a_tract(rows):
    frame = profiles()
    frame.iloc[rows, :10] = 0
    return frame


def test_a_renamed_diagnosis_does_not_reach_the_classifier(tmp_path, cli, no_report):
    study = study_of(tmp_path, profiles(roi=PATIENT + 1))
    assert "not features, as they are `group` recoded: roi" in cli("run", study.file)
    assert xr.open_zarr(study.out / "results/main.zarr")["auc"].mean() < 0.7


RECODINGS = {
    "standardised": np.where(PATIENT, -0.987, 0.987),
    "with gaps": np.where(np.arange(COUNT) < 5, np.nan, PATIENT),
    "subtypes": PATIENT * rng().integers(1, 4, COUNT),
    "with a slip": PATIENT ^ (np.arange(COUNT) == 7),
}


@pytest.mark.parametrize("name", RECODINGS)
def test_a_recoded_diagnosis_is_set_aside(tmp_path, name):
    assert list(features_of(study_of(tmp_path, profiles(roi=RECODINGS[name] * 1.0)))) == NODES


@pytest.mark.parametrize("name", RECODINGS)
def test_the_function_sets_a_recoded_diagnosis_aside(name):
    with pytest.warns(UserWarning, match="`group` recoded: roi"):
        result = pipeline.regions(cohort_of(profiles(roi=RECODINGS[name])), permutations=0)
    assert result["feature"].values.tolist() == NODES


def test_the_groups_of_one_analysis_are_set_aside(tmp_path):
    study = study_of(tmp_path, profiles(roi=np.arange(COUNT) // 2 % 2 * 5.5))
    study.analyse(group={"column": "scanner", "patient": "A", "control": "B"})
    assert list(features_of(study)) == NODES


@pytest.mark.parametrize("copy", [12 * AGE, AGE.round(), -np.log(AGE)], ids=["months", "rounded", "logarithm"])
@pytest.mark.parametrize("analysis", [{"kind": "regress", "target": "years"}, {"kind": "regions", "effect": "years"}])
def test_a_recoded_target_or_effect_is_set_aside(tmp_path, copy, analysis):
    study = study_of(tmp_path, profiles(roi=copy))
    study.table["years"] = AGE
    study.settings["analyses"] = {"main": analysis}
    assert list(features_of(study)) == NODES


def test_the_function_sets_a_recoded_target_aside():
    cohort = cohort_of(profiles(roi=12 * AGE)).assign(years=("subject", AGE))
    with pytest.warns(UserWarning, match="`years` recoded: roi"):
        result = pipeline.regress(cohort, target="years", splits={"folds": 3, "repeats": 1}, permutations=0)
    assert result["feature"].values.tolist() == NODES


def test_true_measures_stay_however_well_they_tell_a_label(tmp_path):
    frame = profiles(
        roi=rng().normal(10 + 20 * PATIENT, 1),
        lesion_count=PATIENT * rng().integers(1, 4, COUNT),
        myelin=AGE + rng().normal(0, 1, COUNT),
    )
    study = study_of(tmp_path, frame)
    study.table["years"] = AGE
    study.settings["analyses"]["age"] = {"kind": "regress", "target": "years"}
    assert list(features_of(study)) == list(frame)


def test_numbers_that_were_given_out_by_group_stop_the_study_until_it_says_what_they_are(tmp_path, cli):
    study = study_of(tmp_path, profiles(roi=rng().integers(1, 900, COUNT) + 1000 * PATIENT))
    assert "roi: whole numbers that alone tell the groups apart" in cli("check", study.file, status=2)
    study.settings["inputs"]["profile"]["columns"] = ["*", "roi"]
    assert "roi" in features_of(study)


def with_a_dose():
    return profiles(cpz=PATIENT * (np.arange(COUNT) > 5) * rng().lognormal(5, 1, COUNT))


def test_a_column_that_is_constant_in_one_group_stops_the_study_until_it_says_what_it_is(tmp_path, cli):
    study = study_of(tmp_path, with_a_dose())
    assert "cpz: one value in all of a group" in " ".join(cli("check", study.file, status=2).split())
    study.settings["inputs"]["profile"]["columns"] = ["*", "cpz"]
    assert "cpz" in features_of(study)


def test_the_function_rejects_a_column_that_is_constant_in_one_group():
    with pytest.raises(pipeline.DataError, match="cpz: one value in all of a group"):
        pipeline.classify(cohort_of(with_a_dose()), permutations=0)


def test_a_table_of_what_the_controls_lack_is_analysed():
    loads = profiles() * 0 + PATIENT[:, None] * rng().lognormal(0, 1.5, (COUNT, 12)) * (rng().random((COUNT, 12)) < 0.8)
    assert pipeline.regions(cohort_of(loads), permutations=0).cohens_d.min() > 0


def test_zeros_for_a_tract_give_no_finding(tmp_path, cli, no_report):
    study = study_of(tmp_path, without_a_tract(slice(1, 24, 2)))
    study.settings["analyses"] = {"main": {"kind": "regions", "permutations": 199}}
    assert "0 counts as missing for sub-01, sub-03" in cli("run", study.file)
    result = xr.open_zarr(study.out / "results/main.zarr")
    assert result["patients"].values.tolist() == [8] * 10 + [20] * 2
    assert result["p_fwe"].min() > 0.05


def test_the_function_takes_zeros_for_a_tract_as_missing():
    cohort = cohort_of(without_a_tract(slice(1, 24, 2)))
    with pytest.warns(UserWarning, match=r"0 counts as missing|Values are missing"):
        result = pipeline.regions(cohort, permutations=199)
    assert result["p_fwe"].min() > 0.05
    assert (cohort["fa"] == 0).sum() == 120


def test_zeros_in_a_long_table_are_missing_even_where_a_profile_is_low(tmp_path):
    frame = profiles(node0=rng().uniform(0.1, 0.3, COUNT))
    frame.iloc[:6, :10] = 0
    long = frame.reset_index().melt("participant_id", var_name="node", value_name="fa").set_index("participant_id")
    features = features_of(study_of(tmp_path, long, feature="node", value="fa"))
    np.testing.assert_array_equal(features[NODES].isna(), frame == 0)


@pytest.mark.parametrize(("missing", "gaps"), [({"node*": [0]}, 200), ({"node*": []}, 0), ([], 0)])
def test_zeros_in_a_whole_group_stop_the_study_until_it_says_what_they_are(tmp_path, cli, missing, gaps):
    study = study_of(tmp_path, without_a_tract(PATIENT))
    assert 'If 0 means not found, give the input `missing: {"node*": [0]}`' in cli("check", study.file, status=2)
    study.settings["inputs"]["profile"]["missing"] = missing
    assert features_of(study).isna().to_numpy().sum() == gaps


def test_the_function_rejects_zeros_in_a_whole_group_unless_they_are_checked():
    cohort = cohort_of(without_a_tract(PATIENT))
    with pytest.raises(DataError, match=r'most of a group.*attrs\["checked"\] = True'):
        pipeline.regions(cohort, permutations=0)
    cohort["fa"].attrs["checked"] = True
    assert pipeline.regions(cohort, permutations=0)["cohens_d"][0] < -10


def true_zeros():
    return profiles(
        roi=rng().poisson(2, COUNT),
        load=PATIENT * rng().lognormal(7, 1, COUNT),
        lesion_volume=PATIENT * rng().normal(5000, 500, COUNT),
    )


def test_zeros_of_counts_and_lesion_volumes_stay(tmp_path):
    np.testing.assert_allclose(features_of(study_of(tmp_path, true_zeros())), true_zeros())


def test_the_function_leaves_sound_features_as_they_are():
    with warnings.catch_warnings(action="error"):
        result = pipeline.regions(cohort_of(true_zeros()), permutations=0)
    np.testing.assert_array_equal(result["region_mean"], true_zeros())


def test_a_row_of_zeros_is_a_subject_without_data(tmp_path, cli):
    frame = profiles()
    frame.iloc[3] = 0
    study = study_of(tmp_path, frame)
    assert "only zeros, for sub-03" in cli("check", study.file, status=2)
    study.settings["exclude_incomplete"] = True
    assert "lack data in input `profile`: sub-03" in cli("check", study.file)


def test_a_model_takes_the_zeros_of_one_new_subject_as_missing(tmp_path, client, no_report):
    study = study_of(tmp_path, profiles())
    run(study.file, client)
    study.table[:1].to_csv(tmp_path / "new.csv")
    scores = []
    for lacking in (0, np.nan):
        frame = profiles()
        frame.iloc[0, :5] = lacking
        frame.to_csv(tmp_path / "profile.csv")
        scores.append(predict(study.out / "models/main.zarr", tmp_path / "new.csv", client)["score"].item())
    assert scores[0] == scores[1]


def test_the_function_keeps_what_a_study_stated(tmp_path, client, no_report):
    study = study_of(tmp_path, without_a_tract(PATIENT), missing=[])
    run(study.file, client, until="cohort")
    assert pipeline.regions(open_cohort(study.out), permutations=0)["cohens_d"][0] < -10


SLIPS = {
    "a row": (np.s_[3, :], 1000),
    "a small row": (np.s_[3, :], 0.001),
    "a cell": (np.s_[3, 5], 100),
    "half of a column": (np.s_[3:23, 5], 0.001),
}


def with_slip(name):
    cells, factor = SLIPS[name]
    frame = profiles()
    frame.iloc[cells] *= factor
    return frame


@pytest.mark.parametrize("name", SLIPS)
def test_another_unit_stops_the_study(tmp_path, cli, name):
    assert "is of another magnitude for sub-0" in cli("check", study_of(tmp_path, with_slip(name)).file, status=2)


@pytest.mark.parametrize("name", SLIPS)
def test_the_function_rejects_another_unit(name):
    with pytest.raises(DataError, match="is of another magnitude for sub-0"):
        pipeline.classify(cohort_of(with_slip(name)), **{key: QUICK[key] for key in ("splits", "permutations")})


def test_a_value_of_another_magnitude_can_be_stated_to_be_true(tmp_path):
    assert features_of(study_of(tmp_path, with_slip("a cell"), missing={"node5": []}))["node5"].max() > 10


@pytest.mark.parametrize("draw", ["normal", "lognormal", "exponential"])
def test_long_tails_are_no_other_unit(draw):
    assert not in_other_unit(getattr(rng(), draw)(size=(30, 5000))).any()


def test_a_zero_is_no_volume_of_a_tract_but_may_be_a_small_count():
    volumes = rng().lognormal(9, 0.4, (60, 1))
    counts = rng().poisson(9, (600, 1)) * 1.0
    volumes[:5] = counts[:5] = 0
    assert never_zero(volumes).all() and not never_zero(counts).any()


def test_zeros_among_z_scores_are_missing_if_a_whole_tract_has_them():
    values = rng().normal(size=(40, 20))
    thresholded = values * (abs(values) > 0.5)
    values[:4, :10] = 0
    assert never_zero(values).tolist() == [True] * 10 + [False] * 10
    assert not never_zero(thresholded).any()


def test_zeros_all_along_a_tract_are_missing_however_its_volumes_vary():
    volumes = rng().lognormal(5, 1, (40, 40)).round()
    volumes[:4, :20] = 0
    assert never_zero(volumes).tolist() == [True] * 20 + [False] * 20


def test_sparse_skewed_volumes_keep_their_zeros():
    values = rng().lognormal(0, 1.5, (40, 2000)) * (rng().random((40, 2000)) < 0.3)
    assert not never_zero(values).any()
