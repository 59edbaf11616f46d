import csv
import gzip

import numpy as np
import pandas as pd
import pytest
import yaml

from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.selection import select_subjects
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline.analyses.options.base import Options
from neurocohort.storage.stores.output import open_cohort
from studies import QUICK, answer, map_study, save_features, table_study


@pytest.fixture
def study(tmp_path):
    return table_study(tmp_path, 40)


def looked_over(study):
    validated = validate_study(load_study(study.file))
    return validated, "\n".join(map(str, validated.notes))


def with_columns(study, **columns):
    """Put them first in the table of features, whose rows are in reverse."""
    table = pd.read_csv(study.root / "profile.csv")
    pd.concat([pd.DataFrame(columns), table], axis=1).to_csv(study.root / "profile.csv", index=False)


GAPS = np.sort(np.random.default_rng(0).choice(5000, 40, replace=False))


@pytest.mark.parametrize(
    "index",
    [
        np.arange(40),
        GAPS,
        GAPS[::-1] + 50_000.0,
        np.r_[:25, :15],
        np.arange(40) // 2,
        np.random.default_rng(0).permutation(60)[:40],
    ],
    ids=["plain", "gaps", "in the participants' order", "stacked", "two visits", "shuffled"],
)
def test_a_row_index_under_any_name_is_no_feature_and_a_count_is_one(study, index):
    with_columns(study, roi_7=index, streamlines=np.random.default_rng(1).permutation(GAPS))
    validated, said = looked_over(study)
    assert validated.tables["profile"].names[:2] == ["streamlines", "node0"] and "number the rows" in said
    study.settings["inputs"]["profile"]["columns"] = ["roi_7", "NODE1*"]
    assert looked_over(study)[0].tables["profile"].names == ["roi_7", "node1", "node10", "node11"]


def test_init_takes_features_from_the_one_table_and_names_a_tables_fault(study, cli):
    study.file.unlink()
    features = pd.read_csv(study.root / "profile.csv")
    pd.concat([features, features[:1]]).to_csv(study.root / "profile.csv", index=False)
    assert "duplicate ids: sub-39" in cli("init", study.root, status=2)
    (study.root / "profile.csv").unlink()
    study.table.merge(features).to_csv(study.root / "participants.tsv", sep="\t")
    assert "Which columns of participants.tsv are measured from the scans?" in cli("init", study.root)
    found = validate_study(load_study(answer(study.root / "study.yaml", "node*"))).tables["features"]
    np.testing.assert_allclose(found.values, study.values)


@pytest.mark.parametrize(("separator", "names"), [("\t", "ids"), (" ", "ids"), ("\t", "numbers"), (" ", "numbers")])
def test_rs_row_names_have_no_name_in_the_header(study, cli, separator, names):
    study.file.unlink()
    features = pd.read_csv(study.root / "profile.csv", index_col=0 if names == "ids" else None)
    (study.root / "profile.csv").unlink()
    features.to_csv(study.root / "profile.table", sep=separator, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    cli("init", study.root)
    validated = validate_study(load_study(study.root / "study.yaml"))
    np.testing.assert_allclose(validated.tables["profile"].values, study.values)
    assert "row-names" in {note.code for note in validated.notes}


def test_a_subject_is_never_taken_for_the_header(study, cli):
    pd.read_csv(study.root / "profile.csv").to_csv(study.root / "profile.csv", index=False, header=False)
    assert "has no header: it starts with the values of sub-39" in cli("check", study.file, status=2)
    assert "has no header" in cli("init", study.root, "-o", study.root / "new.yaml", status=2)
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        np.savetxt(study.root / f"{subject}.csv", values.reshape(-1, 2), delimiter=",")
    study.settings["inputs"] = {"fa": {"kind": "table", "path": "{id}.csv"}}
    assert "has no header" in cli("check", study.file, status=2)


def test_init_writes_the_study_that_a_word_among_the_numbers_has_to_be_declared_in(study, cli):
    with_columns(study, tract=["failed", "-nan", *np.linspace(0.4, 0.6, 38)])
    study.file.unlink()
    said = cli("init", study.root)
    assert "Still to be settled" in said and "'failed'" in said and "-nan" not in said
    settings = yaml.safe_load((file := study.root / "study.yaml").read_text())
    file.write_text(yaml.safe_dump(settings | {"missing": ["failed"]}))
    assert "2 values are missing (sub-38, sub-39), in tract." in cli("check", file)


def test_text_and_the_design_are_set_aside_and_so_is_age(study, cli):
    with_columns(
        study, comment=["moved", "", "ok", "7"] * 10, Diagnosis=study.patient[::-1] + 0, age=[30.5, 41, 41, 30.5] * 10
    )
    validated, said = looked_over(study)
    assert validated.tables["profile"].names[:2] == ["node0", "node1"]
    assert "hold text: comment" in said and "uses them: Diagnosis" in said and "not measured from a scan: age" in said
    study.settings["inputs"]["profile"]["drop"] = ["age", "node1?"]
    np.testing.assert_array_equal(looked_over(study)[0].tables["profile"].values, study.values[:, :10])
    study.settings["inputs"]["profile"]["drop"] = "ages"
    assert "no feature `ages`, which `drop` lists. Did you mean `age`?" in cli("check", study.file, status=2)


@pytest.mark.parametrize(("code", "count"), [(-999, 1), (-9999, 30), (999, 14), (99, 3), (-888, 2)])
def test_a_code_among_the_features_is_named_and_once_declared_is_missing(study, cli, code, count):
    study.values[:count, 3] = code
    save_features(study, study.values)
    said = cli("check", study.file, status=2)
    assert f"`node3` is {code} for sub-00" in said and f"`missing: {{node3: [{code}]}}`" in said
    study.settings["missing"] = [code]
    np.testing.assert_array_equal(np.isnan(looked_over(study)[0].tables["profile"].values), study.values == code)


def test_a_code_in_a_covariate_is_named_unless_it_could_be_a_value(study, cli):
    study.settings["covariates"] = "age"
    study.table.loc[:29, "age"] = "-999.0"
    assert "`age` is -999 for sub-00 (line 2)" in cli("check", study.file, status=2)
    study.table["age"] = [99] * 12 + list(range(20, 76, 2))
    assert "If it is, write `missing: {age: [99]}`" in cli("check", study.file, status=2)
    for code in (0, -1):
        study.table["age"] = [code] * 6 + list(range(30, 64))
        assert f"`missing: {{age: [{code}]}}`" in cli("check", study.file, status=2)
    study.table["age"] = range(60, 100)
    assert "missing" not in cli("check", study.file)
    study.table.loc[0, "age"] = 999
    assert "If it is a true value, write `missing: {age: []}`" in cli("check", study.file, status=2)
    study.settings["missing"] = {"age": []}
    assert looked_over(study)[0].participants.covariates["age"][0] == 999
    study.settings |= {"missing": [999, 70], "exclude_incomplete": True}
    assert "lists 70 for every column, but it lies among the true values of `age`" in cli("check", study.file, status=2)


def test_a_tract_written_as_zeros_is_named_but_a_count_that_can_be_zero_is_not(study):
    values = study.values / 50 + 0.5
    values[3:9, 4:8], values[:, 11] = 0, np.random.default_rng(0).poisson(2, 40)
    save_features(study, values)
    assert "`node4`, `node5`, `node6`, `node7`: 0 counts as missing for sub-03, sub-04" in looked_over(study)[1]
    study.table["sex"], study.settings["covariates"] = [0, 0, 1, 1] * 10, "sex"
    study.settings["inputs"]["profile"]["missing"] = {"node?": 0}
    assert np.isnan(looked_over(study)[0].tables["profile"].values[3:9, 4:8]).all()


def test_spellings_are_one_level_and_one_key_leaves_out_those_who_lack_something(study, cli):
    study.table["sex"] = ["M", "Male", "f", "Female", "F."] * 7 + ["-", ".", "#NULL!", "#N/A", "unknown"]
    study.table["scanner"], study.table["hiv"] = ["1", "1.0", "2", "02"] * 10, ["+", "-", "-"] * 13 + ["+"]
    study.settings |= {"site": "scanner", "covariates": ["sex", "hiv"], "missing": "Unknown"}
    assert "`sex` is missing for sub-35 (line 37), sub-36" in cli("check", study.file, status=2)
    study.table.loc[[0, 1], "participant_id"] = "no data"
    study.settings["exclude_incomplete"] = True
    validated, said = looked_over(study)
    assert validated.participants.ids == [f"sub-{number:02}" for number in range(2, 35)]
    assert "lack data in input `profile`: no data (2 rows)" in said
    assert "lack `sex`: sub-35, sub-36, sub-37, sub-38, sub-39." in said
    assert "`scanner` has 1 = 1.0 (16), 02 = 2 (17); `sex` has M = Male (12), F. = Female = f (21)" in said
    assert "`hiv` has + (11), - (22)" in said
    assert len(select_subjects(validated.participants, Options(kind="pca", where={"sex": "female"})).rows) == 21


def test_those_without_a_file_are_left_out_but_a_damaged_file_is_still_an_error(tmp_path, cli):
    study = map_study(tmp_path)
    study.map("sub-04").unlink()
    assert "`exclude_incomplete: true`" in cli("check", study.file, status=2)
    study.settings["exclude_incomplete"] = True
    assert "1 of 18 subjects are left out, as they lack a file of input `gm`: sub-04." in cli("check", study.file)
    study.map("sub-05").write_bytes(b"")
    assert "sub-05: " in cli("check", study.file, status=2)


@pytest.mark.parametrize("name", ["age", "Alter"])
def test_ages_as_scanners_write_them_are_years(study, name):
    study.table[name] = ["022Y", "264M", "89+", "23", "1461D"] * 8
    study.settings["covariates"] = name
    validated, said = looked_over(study)
    assert validated.participants.covariates[name][:5].tolist() == [22, 22, 89, 23, 4]
    assert "264M as 22, 1461D as 4, 89+ as 89" in said and (name != "age" or not validated.participants.forms)


def long_form(study):
    rows = [
        (subject, ("Left CST", "Arcuate")[column // 6], (0, 1, 2, 3, 10, 99)[column % 6], value)
        for subject, own in zip(study.table["participant_id"], study.values, strict=True)
        for column, value in enumerate(own)
    ]
    return pd.DataFrame(rows, columns=["subjectID", "tractID", "nodeID", "fa"]).sample(frac=1, random_state=0)


def test_a_long_gzipped_table_is_its_wide_twin(study, cli):
    long = long_form(study).query("not (subjectID == 'sub-03' and tractID == 'Arcuate')").assign(md=1.0)
    long.loc[long["subjectID"] > "sub-30", "tractID"] = long["tractID"].str.replace("Left CST", "left - cst")
    long.to_csv(study.root / "nodes.csv.gz")
    keys = study.settings["inputs"]["profile"] = {"kind": "table", "path": "nodes.csv.gz"}
    assert "give the input's `feature` and `value`" in cli("check", study.file, status=2)
    keys |= {"feature": ["tractID", "nodeID"], "value": "fa"}
    study.settings["missing"], study.values[3, 6:] = [0, 99], np.nan
    table = looked_over(study)[0].tables["profile"]
    assert table.names[3:7] == ["Arcuate 3", "Arcuate 10", "Arcuate 99", "Left CST 0"]
    np.testing.assert_array_equal(table.values, np.roll(study.values, 6, axis=1))
    pd.concat([long.assign(session=1), long.assign(session=2, fa=5)]).to_csv(study.root / "nodes.csv.gz")
    assert "choose among them with `where`" in cli("check", study.file, status=2)
    keys["where"] = {"session": 1}
    np.testing.assert_array_equal(looked_over(study)[0].tables["profile"].values, table.values)
    (study.root / "nodes.csv.gz").write_bytes(gzip.compress(long.to_csv().encode())[:-20])
    assert "truncated or damaged" in cli("check", study.file, status=2)


@pytest.mark.parametrize("tool", ["AFQ", "scilpy", "TractSeg", "TractSeg with its nodes", "ENIGMA"])
def test_init_finds_tractometry(study, cli, tool):
    long, _ = long_form(study), study.file.unlink()
    (study.root / "profile.csv").unlink()
    if tool == "AFQ":
        long.assign(md=long["fa"] + 1, sessionID="unknown").to_csv(study.root / "nodes.csv.gz")
    elif tool == "scilpy":
        long.columns = ["sid", "roi", "section", "value"]
        others = [long.assign(metrics=a, stats=b, value=7) for a, b in (("ad", "mean"), ("fa", "std"))]
        pd.concat([*others, long.assign(metrics="fa", stats="mean")]).to_csv(study.root / "stats.tsv", sep="\t")
    elif tool == "ENIGMA":
        for subject, own in long.sort_values(["tractID", "nodeID"]).groupby("subjectID"):
            regions = {"Tract": [f"R{n:03}" for n in range(len(own))], "nVoxels": range(len(own)), "Average": own["fa"]}
            pd.DataFrame(regions).to_csv(study.root / f"{subject}_ROIout.csv", index=False)
    else:
        for subject, own in long.groupby("subjectID"):
            (study.root / subject).mkdir()
            wide = own.pivot(index="nodeID", columns="tractID", values="fa")
            wide.to_csv(study.root / subject / "Tractometry.csv", sep=";", index=tool != "TractSeg")
    cli("init", study.root)
    (table,) = validate_study(load_study(study.root / "study.yaml")).tables.values()
    np.testing.assert_array_equal(table.values, np.roll(study.values, 6, axis=1))


def test_freesurfers_tables_go_from_init_to_a_prediction_with_etiv_as_a_covariate(study, cli, client, no_report):
    ids, etiv = study.table["participant_id"], np.random.default_rng(0).normal(1.5e6, 1e5, 40).round(1)
    (study.root / "profile.csv").unlink()
    for name, id_column, separator in (("aseg.txt", "Measure:volume", "\t"), ("lh.txt", "lh.aparc.thickness", " ")):
        frame = pd.DataFrame(study.values, ids.rename(id_column)).add_prefix("roi")
        frame.assign(BrainSegVolNotVent=etiv * 0.8, eTIV=etiv).to_csv(study.root / name, sep=separator)
    table = pd.concat([study.table, study.table[:3].assign(participant_id="none")], ignore_index=True)
    table.loc[5, "age"], table["id"] = "-9999", range(700, 743)
    table.rename(columns={"participant_id": "FILE_ID"}).to_csv(study.root / "phenotypes.csv")
    cli("init", study.root)
    settings = yaml.safe_load((study.root / "study.yaml").read_text())
    assert (settings["id"], settings["covariates"]) == ("FILE_ID", ["age", "sex", "eTIV"])
    assert settings["analyses"]["thickness"]["adjust"] == ["site", "age", "sex"]
    settings["analyses"] = {"main": QUICK | {"measures": "lh_thickness"}}
    (study.root / "study.yaml").write_text(yaml.safe_dump(settings))
    run(study.root / "study.yaml", client)
    cohort = open_cohort(study.out)
    np.testing.assert_array_equal(cohort["eTIV"], np.delete(etiv, 5))
    np.testing.assert_array_equal(cohort["volume"], np.delete(study.values, 5, axis=0))
    new = table[10:20].rename(columns={"participant_id": "FILE_ID"}).replace({"sex": {"M": "male", "F": "female"}})
    new.to_csv(study.root / "new.csv")
    scores = predict(study.out / "models/main.zarr", study.root / "new.csv", client)
    np.testing.assert_array_equal(scores["score"] > 0, study.patient[10:20])


def test_what_init_writes_check_accepts(study, cli):
    study.table["age"] = [f"{20 + number:03}Y" for number in range(39)] + ["89+"]
    study.table.loc[0, "scanner"] = ""
    study.file.unlink()
    cli("init", study.root)
    assert "No problem found in 39" in cli("check", study.root / "study.yaml")
    assert load_study(study.root / "study.yaml").covariates == ["age", "sex"]
