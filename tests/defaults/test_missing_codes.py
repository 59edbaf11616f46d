"""`missing` by column, and what `init` keeps of a study's design."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline import DataError
from neurocohort.storage import InputError
from studies import answer, save_features, table_study


@pytest.fixture
def study(tmp_path):
    """99 is a code in `age` and a value of `iq` and of `node0`."""
    study = table_study(tmp_path, 40)
    study.table.loc[[0, 1], "age"] = "99"
    study.table["iq"] = np.random.default_rng(0).permutation(np.arange(80, 120))
    study.values[:, 0] = np.random.default_rng(1).permutation(np.arange(99, 499, 10) - 200)
    save_features(study, study.values)
    study.settings |= {"covariates": ["age", "iq"], "exclude_incomplete": True}
    return study


def validated(study):
    return validate_study(load_study(study.file))


def test_a_listed_code_among_true_values_is_rejected(study, cli):
    study.settings["missing"] = [99]
    said = cli("check", study.file, status=2)
    assert "lies among the true values of `iq`. Give the codes by column, as in `missing: {COLUMN: [99]}`" in said


def test_a_listed_code_among_a_features_values_is_rejected(study, cli):
    study.settings["covariates"] = []
    study.settings["inputs"]["profile"]["missing"] = [99]
    assert "lies among the true values of `node0`" in cli("check", study.file, status=2)


def test_a_listed_code_that_is_one_of_two_levels_is_rejected(study, cli):
    study.table["sex"] = [0, 0, 1, 1] * 10
    study.settings |= {"covariates": "sex", "missing": [0]}
    assert "lies among the true values of `sex`" in cli("check", study.file, status=2)


def test_a_code_by_column_touches_no_other(study):
    study.settings["missing"] = {"Age": [99]}
    checked = validated(study)
    assert checked.participants.ids == study.table["participant_id"][2:].tolist()
    np.testing.assert_allclose(checked.tables["profile"].values, study.values[2:])


@pytest.mark.parametrize("is_long", [False, True])
def test_an_input_has_codes_by_feature(study, is_long):
    frame = pd.read_csv(study.root / "profile.csv").astype(object)
    frame.loc[0, ["node1", "node2", "node10"]] = 99, "failed", 99
    entry = study.settings["inputs"]["profile"]
    if is_long:
        frame = frame.melt("participant_id", var_name="node")
        entry["feature"] = "node"
    frame.to_csv(study.root / "profile.csv", index=False)
    study.settings["covariates"] = []
    entry["missing"] = {"node1*": [99], "node2": "failed"}
    table = validated(study).tables["profile"]
    assert {table.names[column] for column in np.argwhere(np.isnan(table.values))[:, 1]} == {"node1", "node2", "node10"}


def test_a_column_that_no_table_has_is_rejected(study, cli):
    study.settings["missing"] = {"age": [99], "iqq": [-4]}
    assert "`missing` names `iqq`, which is no column. Did you mean `iq`?" in cli("check", study.file, status=2)


def test_a_saved_model_has_the_codes_by_column(study, client, no_report):
    study.settings["missing"] = {"age": [99]}
    run(study.file, client)
    model, new = study.out / "models/main.zarr", study.root / "new.csv"
    study.table[2:4].assign(iq=99).to_csv(new)
    assert predict(model, new, client).sizes["subject"] == 2
    study.table[1:4].to_csv(new)
    with pytest.raises(InputError, match="`age` is missing for sub-01"):
        predict(model, new, client)


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("age", ["-4", "-4", *range(22, 60)], "write `missing: {age: [-4]}`"),
        ("age", [*range(20, 40), *range(240, 480, 12)], "`age` is of another magnitude"),
        ("sex", ["M", "F", "1", "F", "M"] * 8, "`sex` mixes codes and words"),
        ("scanner", [1, 1, 2, 2, 99] * 8, "99 is a level of `scanner`"),
    ],
)
def test_a_doubtful_covariate_stops_the_study_until_it_is_stated_to_be_true(tmp_path, cli, column, cells, message):
    study = table_study(tmp_path, 40)
    study.table[column] = cells
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"], "missing": [-999]}
    assert message in cli("check", study.file, status=2)
    study.settings["missing"] = {column: []}
    assert "No problem found in 40" in cli("check", study.file)


@pytest.mark.filterwarnings("ignore:.*is unlike the rest")
@pytest.mark.parametrize("name", ["age", "fa"])
def test_the_function_rejects_a_code(name):
    rng = np.random.default_rng(0)
    variables = {
        "fa": (("subject", "feature"), rng.normal(0.5, 0.05, (20, 4))),
        "age": ("subject", rng.uniform(20, 60, 20)),
        "group": ("subject", ["patient", "control"] * 10),
    }
    cohort = xr.Dataset(variables)
    cohort[name][3] = -999
    with pytest.raises(DataError, match="is -999 for 3, which looks like a code"):
        pipeline.regions(cohort, adjust=["age"], permutations=0)


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [(20, 30, [-4] * 3), (80, 130, [998]), (80, 130, [0, 0]), (8, 20, [88, 88, 98]), (30, 100, [-8])],
)
def test_a_code_of_the_studys_own_in_an_effect_is_rejected_until_it_is_declared(tmp_path, cli, low, high, codes):
    study = table_study(tmp_path, 40)
    study.table["score"] = [*codes, *np.random.default_rng(0).integers(low, high, 40 - len(codes))]
    study.settings |= {"exclude_incomplete": True, "analyses": {"main": {"kind": "regions", "effect": "score"}}}
    assert f"`missing: {{score: [{codes[0]}]}}`" in " ".join(cli("check", study.file, status=2).split())
    study.settings["missing"] = {"score": sorted(set(codes))}
    assert len(validate_study(load_study(study.file)).selections["main"].rows) == 40 - len(codes)


@pytest.mark.parametrize(
    "scores",
    [
        np.tile(np.arange(-2, 8), 4),
        np.r_[np.zeros(20), np.linspace(300, 490, 20)],
        np.random.default_rng(0).lognormal(3, 1, 40).round(),
    ],
    ids=["change", "dose", "skewed"],
)
def test_true_scores_are_taken_for_no_code(tmp_path, scores):
    study = table_study(tmp_path, 40)
    study.table["score"] = scores
    study.settings["analyses"] = {"main": {"kind": "regions", "effect": "score"}}
    np.testing.assert_array_equal(validate_study(load_study(study.file)).selections["main"].labels.outcome, scores)


def test_the_serial_numbers_of_scanners_are_no_codes(tmp_path):
    study = table_study(tmp_path, 48)
    study.table["serial"] = np.repeat([35343, 35426, 45400, 66012, 67026, 167060], 8)
    study.settings["covariates"] = ["serial"]
    assert len(set(validate_study(load_study(study.file)).participants.covariates["serial"])) == 6


def started(study, cli):
    study.file.unlink()
    cli("init", study.root)
    return study.root / "study.yaml"


def test_init_declares_a_code_by_column_where_it_is_a_value_of_another(study, cli):
    study.table["age"] = [999, *range(21, 60)]
    study.values[:, 0] += 900
    study.values[5, 1] = 999
    save_features(study, study.values)
    checked = validate_study(load_study(answer(started(study, cli), "")))
    assert checked.participants.ids[0] == "sub-01"
    assert np.argwhere(np.isnan(checked.tables["profile"].values)).tolist() == [[4, 1]]


@pytest.mark.parametrize(
    "column", ["ManufacturersModelName", "DeviceSerialNumber", "MagneticFieldStrength", "field_strength", "batch"]
)
def test_init_takes_a_column_that_describes_the_scanner_for_the_site(tmp_path, cli, column):
    study = table_study(tmp_path, 40)
    study.table = study.table.rename(columns={"scanner": column})
    assert load_study(started(study, cli)).site == column


def test_init_keeps_the_site_when_a_scanner_has_one_scan(tmp_path, cli):
    study = table_study(tmp_path, 40, sites=4)
    study.table.loc[7, "scanner"] = "E"
    file = started(study, cli)
    assert "site E has one subject, sub-07," in cli("check", file, status=2)
    file.write_text(file.read_text() + "exclude: [sub-07]\n")
    assert len(set(validate_study(load_study(file)).participants.site)) == 4


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("scanner", ["A", "B"] * 20, "every site holds one group only"),
        ("scanner", ["A", "A", "B", "B", "", ""] * 6 + ["A"] * 4, "`scanner` is missing for sub-04"),
        ("sex", ["M", "F"] * 20, "`sex` gives the diagnosis away"),
        ("age", ["4O", *range(21, 60)], "'4O' for sub-00"),
    ],
)
def test_init_leaves_a_faulty_column_for_check_to_name(tmp_path, cli, column, cells, message):
    study = table_study(tmp_path, 40)
    study.table[column] = cells
    assert message in cli("check", started(study, cli), status=2)


def test_init_finds_families_and_a_scanner_within_a_site(tmp_path, cli):
    study = table_study(tmp_path, 40, sites=4)
    study.table.insert(1, "composite", [1, 2, 3, 4, 5] * 8)
    study.table.insert(2, "hospital", study.table["scanner"].isin(["A", "B"]))
    study.table["family_id"] = np.arange(40) // 2
    settings = load_study(started(study, cli))
    assert (settings.site, settings.family, settings.covariates) == ("hospital", "family_id", ["age", "sex", "scanner"])


def test_init_finds_the_site_and_age_in_the_table_of_features(tmp_path, cli):
    study = table_study(tmp_path, 40)
    features = pd.read_csv(tmp_path / "profile.csv").merge(study.table[["participant_id", "scanner", "age"]])
    features.to_csv(tmp_path / "profile.csv", index=False)
    study.table = study.table.drop(columns=["scanner", "age"])
    participants = validate_study(load_study(started(study, cli))).participants
    assert (set(participants.site), list(participants.covariates)) == ({"A", "B"}, ["age", "sex"])


def test_nobody_in_abide_is_left_out_for_an_iq_of_99(data, tmp_path, cli):
    shutil.copytree(data / "abide-freesurfer", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    cli("init", tmp_path)
    file = tmp_path / "study.yaml"
    settings = yaml.safe_load(file.read_text()) | {"exclude_incomplete": True}
    settings["covariates"].append("FIQ")
    file.write_text(yaml.safe_dump(settings | {"missing": [99, -9999]}))
    assert "lies among the true values of `FIQ`" in cli("check", file, status=2)
    file.write_text(yaml.safe_dump(settings | {"missing": {"FIQ": [-9999]}}))
    checked = validate_study(load_study(file))
    assert (checked.participants.covariates["FIQ"] == 99).sum() >= 12
    assert not np.isnan(checked.tables["volume"].values).any()
