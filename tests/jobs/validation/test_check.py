import re
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from studies import (
    AFFINE,
    SHAPE,
    dwi_study,
    map_study,
    save,
    save_features,
    table_study,
    tensor_signal,
    write_gradients,
)


@pytest.fixture
def study(tmp_path):
    return map_study(tmp_path)


def test_a_sound_study_passes_and_nothing_is_written(cli, study):
    assert "No problem found in 18 subjects (9 patients, 9 controls)" in cli("check", study.file)
    assert not study.out.exists()


def test_check_names_the_setting_that_takes_the_time(cli, study):
    many = {"splits": {"train": 0.8, "count": 100_000}, "permutations": 0}
    study.settings["analyses"] = {
        "quick": {"kind": "pca"},
        "many": {"kind": "classify", **many},
        "harmonised": {"kind": "classify", "harmonize": "combat", **many},
        "tested": {"kind": "voxelwise", "permutations": 100_000},
        "shaved": {"kind": "shave", "permutations": 10_000},
    }
    study.settings["site"] = "scanner"
    said = dict(re.findall(r"  (\w+): \d+ (?:s|min|h), mostly for (.*)\.", cli("check", study.file)))
    assert said == {
        "quick": "the size of the cohort",
        "many": "`splits` with `components: auto`",
        "harmonised": "`splits` with `harmonize`",
        "tested": "`permutations`",
        "shaved": "`permutations`",
    }


def test_check_and_help_load_nothing_heavy(study):
    program = (
        "import sys; from neurocohort.jobs.cli import app; assert 'numpy' not in sys.modules;"
        "app(['check', sys.argv[1]], standalone_mode=False);"
        "assert not {'dask', 'xarray', 'sklearn', 'matplotlib', 'dipy', 'zarr'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", program, study.file], capture_output=True, text=True)
    assert "No problem" in done.stdout
    assert done.returncode == 0, done.stderr


def test_every_mistake_in_the_file_is_told_at_once(cli, study):
    study.analyse(componets=3, splits={"fold": 3}, standardize="poled")
    study.settings |= {"covariate": ["age"], "space": {"voxel_size": "big"}}
    study.settings["inputs"] |= {
        "fa": {"kind": "maps"},
        "md": {"kind": "map"},
        "t1": {"kind": "map", "path": {"id": None}},
    }
    output = cli("check", study.file, status=2)
    for text in (
        "`covariate`: unknown key. Did you mean `covariates`?",
        "`analyses.main.componets`: unknown key. Did you mean `components`?",
        "`analyses.main.splits.fold`: unknown key. Did you mean `folds`?",
        "`analyses.main.standardize`: should be 'auto', 'none', 'zscore' or 'pooled', not 'poled'.",
        "`space.voxel_size`: should be a valid number",
        "`inputs.fa`: unknown kind `maps`. Did you mean `map`?",
        "`inputs.md`: the key `path` is missing.",
        '`inputs.t1.path`: braces need quotes: "{id}"',
    ):
        assert f"{study.file}: {text}" in output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"participants": "none.tsv"}, "none.tsv does not exist"),
        ({"site": "scaner"}, "no column `scaner`. Did you mean `scanner`?"),
        ({"group": None}, "needs the key `group`"),
        ({"group": {"column": "diagnosis", "patient": "SZ", "control": "CONTROL"}}, "patient group is empty"),
        ({"group": {"column": "diagnosis", "patient": "SCHZ", "control": "schz"}}, "in both groups"),
        ({"exclude": ["sub-99"]}, "`exclude` lists sub-99"),
        ({"person": "sex"}, "have scans in both groups"),
        ({"covariates": ["mask"]}, "`mask` cannot name"),
        ({"mask": {"measure": "fa"}}, "no image input gives `fa`"),
        ({"mask": {"path": "none.nii"}}, "none.nii does not exist"),
        ({"output": "nowhere://bucket/out"}, "cannot be opened"),
        ({"analyses": {"../x": {"kind": "pca"}}}, "this names files"),
        (
            {"inputs": {"gm": {"kind": "map", "path": "maps/sub-00.nii.gz"}}},
            "listed for sub-00 (line 2), sub-01 (line 3)",
        ),
        ({"output": "participants.tsv/out"}, "participants.tsv is a file"),
        ({"analyses": {"a": {"kind": "pca"}, "A": {"kind": "pca"}}}, "differ only in case"),
        ({"covariates": ["participant_id"]}, "18 different labels"),
        ({"covariates": ["diagnosis"]}, "`diagnosis` gives the diagnosis away"),
        ({"site": "diagnosis"}, "every site holds one group only"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(cli, study, settings, message):
    study.settings |= settings
    assert message in cli("run", study.file, status=2)
    assert not (study.out / "subjects").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": ["gmm"]}, "Did you mean `gm`?"),
        ({"splits": {"folds": 10}}, "9 persons, fewer than the 10 folds"),
        ({"splits": {"train": 0.1}}, "left to train on"),
        ({"splits": "leave-site-out"}, "needs two sites"),
        ({"harmonize": "combat"}, "needs two sites"),
        ({"components": 11}, "supports at most 10"),
        ({"components": "many"}, "should be auto, a whole number"),
        ({"classifier": "shrinkage"}, "uses all components"),
        ({"adjust": ["age"]}, "not the study's `site` or a covariate"),
        ({"where": {"sex": "X"}}, "no subject has X in column `sex`"),
        ({"where": {"diagnosis": "SCHZ"}}, "control group has no persons"),
    ],
)
def test_an_analysis_that_cannot_be_estimated_is_refused(cli, study, options, message):
    assert message in cli("check", study.analyse(**options).file, status=2)


def test_a_site_of_one_subject_is_refused_and_one_of_one_group_is_flagged(cli, study):
    study.settings["site"] = "scanner"
    study.table.loc[0, "scanner"] = "C"
    assert "site C has one subject" in cli("check", study.file, status=2)
    study.table.loc[2, "scanner"] = "c "
    assert "site C has only controls" in cli("check", study.file)


def test_spellings_of_a_group_are_one_and_the_rest_are_counted(study):
    study.table.loc[[0, 2, 4, 6], "diagnosis"] = ["control", "Control ", "ADHD", "ADHD"]
    validated = validate_study(load_study(study.file))
    assert (~validated.participants.patient).sum() == 7
    assert "left out: ADHD (2)" in validated.notes[0].text


def test_missing_and_mistyped_covariates_name_their_rows(cli, study):
    study.settings["covariates"] = ["age", "sex"]
    study.table.loc[3, "age"], study.table.loc[[4, 5], "sex"] = "4O", ["n/a", ""]
    output = cli("check", study.file, status=2)
    assert "'4O' for sub-03 (line 5)" in output
    assert "`sex` is missing for sub-04 (line 6), sub-05 (line 7)" in output


def test_every_subjects_problem_is_told_at_once(cli, study):
    study.map("sub-01").rename(study.map("sub-1"))
    study.map("sub-02").write_bytes(study.map("sub-02").read_bytes()[:600])
    save(study.map("sub-00"), np.ones(SHAPE), AFFINE + np.eye(4, k=3))
    output = cli("check", study.file, status=2)
    assert f"sub-01 ({study.map('sub-01')})" in output
    assert f"no subject of the study: {study.map('sub-1')}" in output
    assert f"sub-02: {study.map('sub-02')} is truncated" in output
    assert f"sub-00: {study.map('sub-00')} has 8 x 9 x 5 voxels" in output


def test_ids_find_their_files_without_the_prefix_and_stay_text(study):
    study.table["participant_id"] = study.table["participant_id"].str.removeprefix("sub-")
    study.settings["inputs"]["gm"]["path"] = "maps/{id}.nii"
    validated = validate_study(load_study(study.file))
    assert validated.sources["07"]["gm"].paths["path"] == study.map("sub-07")


def test_an_id_cannot_lead_out_of_its_folder(cli, study):
    study.table.loc[0, "participant_id"] = "../maps/sub-00"
    assert "../maps/sub-00: this id would lead" in cli("check", study.file, status=2)


def test_gradient_problems_name_file_and_subject(cli, tmp_path):
    study = dwi_study(tmp_path, 5)
    signal, bval, bvec = tensor_signal((1, 0, 0))
    for subject, kept in (("sub-00", 21), ("sub-01", 6), ("sub-02", 15)):
        write_gradients(tmp_path / subject / "dwi", bval[:kept], bvec[:kept], AFFINE)
        if subject != "sub-00":
            save(tmp_path / subject / "dwi.nii.gz", signal[..., :kept])
    output = cli("check", study.file, status=2)
    assert f"sub-00: {tmp_path}/sub-00/dwi.bval has 21 b-values, but dwi.nii.gz has 22 volumes" in output
    assert f"sub-01: {tmp_path}/sub-01/dwi.nii.gz has 4 distinct gradient directions" in output
    assert "sub-02: 15 volumes where others have 22" in output


def test_a_renamed_diagnosis_is_flagged(cli, tmp_path):
    study = table_study(tmp_path)
    study.values[:, 5] = study.patient
    save_features(study, study.values)
    output = cli("check", study.file)
    assert "not features, as they are `group` recoded: node5" in output


def test_groups_that_cannot_be_permuted_are_refused(cli, tmp_path):
    study = table_study(tmp_path).analyse(permutations=100)
    study.table["who"] = np.arange(24) % 12
    study.table["scanner"] = np.where(study.patient & (np.arange(24) >= 12), "B", "A")
    study.settings |= {"person": "who", "site": "scanner"}
    assert "no groups can be permuted" in cli("check", study.file, status=2)


def test_a_covariate_without_overlap_is_named(cli, tmp_path):
    study = table_study(tmp_path).analyse(permutations=100, splits="leave-site-out")
    study.settings |= {"site": "scanner", "covariates": ["age"]}
    study.table["age"] = np.arange(24) // 2
    assert "hardly overlap in age" not in cli("check", study.file)
    study.table["age"] += 12 * study.patient
    assert "hardly overlap in age" in cli("check", study.file, status=2)


def test_odd_covariates_are_pointed_out(cli, study):
    study.settings["covariates"] = ["age", "sex"]
    assert "unlike the rest" not in cli("check", study.file)
    study.table.loc[3, "age"], study.table.loc[4, "sex"] = "450", "X"
    study.settings["missing"] = {"age": []}
    output = cli("check", study.file)
    assert "`age` is unlike the rest for sub-03 (450.0)" in output
    assert "`sex` is unlike the rest for sub-04 (X)" in output


def test_a_short_scan_and_a_second_shell_are_told_though_an_image_is_absent(cli, tmp_path):
    study, (signal, bval, bvec) = dwi_study(tmp_path, 5), tensor_signal((1, 0, 0))
    for subject, volumes, values in (
        ("sub-00", 15, bval),
        ("sub-01", 12, bval),
        ("sub-02", 22, np.r_[bval[:-3], [3000] * 3]),
    ):
        save(tmp_path / subject / "dwi.nii.gz", signal[..., :volumes])
        write_gradients(tmp_path / subject / "dwi", values[:volumes], bvec[:volumes], AFFINE)
    (tmp_path / "sub-01/dwi.nii.gz").unlink()
    said = cli("check", study.file, status=2)
    assert "sub-00: 15 volumes where others have 22" in said and "sub-01: 12 volumes" in said
    assert "of the shells b = 1000, 3000, the tensor is fitted to 1000" in said


def test_one_scan_cannot_be_listed_twice(cli, study):
    study.table["file"] = study.table["participant_id"].replace("sub-05", "sub-02")
    study.settings["inputs"]["gm"]["path"] = "maps/{file}.nii.gz"
    assert "is listed for sub-02 (line 4), sub-05 (line 7)" in cli("check", study.file, status=2)


def test_the_command_tells_its_version(cli):
    assert cli("--version") == f"neurocohort {version('neurocohort')}\n"
