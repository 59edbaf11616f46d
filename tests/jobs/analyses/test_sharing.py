"""Models and reports hold what docs/privacy.md says, and no more."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from neurocohort.jobs import predict, run
from neurocohort.pipeline.simulate.examples import example_labels
from neurocohort.storage import InputError
from outputs import holding
from studies import QUICK, map_study, save, save_features, table_study

MANUAL = (Path(__file__).parents[3] / "docs/privacy.md").read_text(encoding="utf-8")
SPLITS = {"splits": {"folds": 3, "repeats": 2}, "permutations": 0}
GAP = {"kind": "regress", "target": "age", "train_on": {"diagnosis": "CONTROL"}, **SPLITS}
# Enough for the norm to depend little on which splits were drawn.
GAP["splits"] = {"folds": 3, "repeats": 20}


def attrs_of(study, name="main"):
    return xr.open_zarr(study.out / f"models/{name}.zarr").attrs


def copied(study, name="main"):
    return shutil.copytree(study.out / f"models/{name}.zarr", study.root / "elsewhere" / f"{name}.zarr")


def a_level_of_one(study):
    study.table.loc[4, "sex"] = "X"
    return [4]


def a_site_of_four(study):
    study.table.loc[4:7, "scanner"] = "Z"
    # Unlike the others, so that a calibration on everyone would not suit the rest.
    study.values[4:8] += np.random.default_rng(0).normal(0, 2, (4, 12))
    save_features(study, study.values)
    return [4, 5, 6, 7]


def a_dose_that_two_have(study):
    study.table["dose"] = np.where(np.isin(study.table.index, [4, 8]), study.table.index, 0)
    study.settings["covariates"] = {"sex": "categorical", "dose": "linear"}
    return [4, 8]


def a_coil_that_is_the_site_but_for_one(study):
    study.table["coil"] = np.where((study.table["scanner"] == "A") ^ (study.table.index == 4), "old", "new")
    study.settings["covariates"] = ["coil"]
    return [4]


def a_feature_that_one_has_at_a_site(study):
    study.values[(study.table["scanner"] == "A") & (study.table.index != 4), 5] = np.nan
    save_features(study, study.values)
    return [4]


@pytest.mark.parametrize(
    ("expose", "analysis"),
    [
        (a_level_of_one, QUICK),
        (a_site_of_four, QUICK | {"harmonize": "combat"}),
        (a_level_of_one, GAP),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                (a_level_of_one, QUICK | {"adjust": []}),
                (a_site_of_four, GAP),
                (a_coil_that_is_the_site_but_for_one, QUICK),
                (a_feature_that_one_has_at_a_site, QUICK),
            ]
        ),
    ],
)
def test_the_shared_model_is_that_of_a_study_without_those_it_would_expose(
    tmp_path, client, no_report, expose, analysis
):
    study = table_study(tmp_path, 80, effect=1)
    study.settings |= {"site": "scanner", "covariates": ["sex"], "analyses": {"main": analysis}}
    exposed = expose(study)
    assert run(study.file, client)["main"].sizes["subject"] == 80
    shared = study.out / "models/main.zarr"
    assert "models/main.zarr: fitted without" in (study.out / "notes.txt").read_text()

    study.settings |= {"exclude": study.table["participant_id"][exposed].tolist(), "output": "without"}
    run(study.file, client)
    study.table[20:].to_csv(new := tmp_path / "new.csv", index=False)
    for group in xr.open_groups(shared, engine="zarr"):
        xr.testing.assert_allclose(
            *(xr.open_zarr(each, group=group) for each in (shared, study.out / "models/main.zarr"))
        )
    scores = [predict(each, new, client) for each in (shared, study.out / "models/main.zarr")]
    xr.testing.assert_allclose(*(each.drop_vars("deviation", errors="ignore") for each in scores))
    if analysis is GAP:
        # The norm rests on other random splits, as that study's also deal out its patients.
        ours, theirs = (each["deviation"] for each in scores)
        assert ((ours - theirs) ** 2).mean() ** 0.5 < theirs.std() / 5


def test_the_private_model_does_give_that_person_away(tmp_path, client, no_report):
    """So the check above is of something."""
    study = table_study(tmp_path, 40)
    study.settings["covariates"] = ["sex"]
    (row,) = a_level_of_one(study)
    run(study.file, client)
    private = study.out / "private/main.zarr"
    mean, sd = xr.open_zarr(private).attrs["moments"]
    design = np.r_[1, (np.array([0, 0, 1]) - mean) / sd]
    fitted = design @ xr.open_zarr(private, group="measures/profile")["coefficient"].values
    np.testing.assert_allclose(fitted, study.values[row], atol=1e-5)
    assert dict(attrs_of(study)["terms"]) == {"sex": ["F", "M"]}


def test_a_number_that_only_the_exposed_differed_in_rejects_other_values(tmp_path, client, no_report):
    study = table_study(tmp_path, 40)
    a_dose_that_two_have(study)
    run(study.file, client)
    with pytest.raises(InputError, match="`dose` is 4, 8, but the model has only seen 0"):
        predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)


def many_small_sites(study):
    study.table["scanner"] = [f"S{row // 4}" for row in range(24)]
    study.settings["site"] = "scanner"
    return "a value of `site` that fewer than 5 persons have"


def few_patients(study):
    study.table = study.table[~study.patient | (study.table.index < 8)]
    return "a group of fewer than 5 persons"


def a_target_that_one_has(study):
    study.table["relapses"] = np.where(study.table.index == 4, 3, 0)
    study.settings["analyses"] = {"main": {"kind": "regress", "target": "relapses", **SPLITS}}
    return "a target that sets apart fewer than 5 persons"


def biomarkers(study):
    study.settings["analyses"] = {
        "main": {"kind": "biomarkers", "splits": {"train": 0.8, "count": 2}, "permutations": 0}
    }
    return "each training scan's densities and group"


@pytest.mark.parametrize(
    "expose",
    [
        biomarkers,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (many_small_sites, few_patients, a_target_that_one_has)
        ),
    ],
)
def test_a_withheld_model_holds_no_data_and_works_only_in_its_output(tmp_path, client, no_report, expose):
    study = map_study(tmp_path, 24)
    cause = expose(study)
    run(study.file, client)
    assert [path.name for path in (study.out / "models/main.zarr").iterdir()] == ["zarr.json"]
    assert attrs_of(study).keys() == {"format_version", "key", "settings", "seed", "versions", "kind", "exposed_by"}
    table = tmp_path / "participants.tsv"
    xr.testing.assert_equal(
        *(predict(study.out / f"{each}/main.zarr", table, client) for each in ("models", "private"))
    )
    with pytest.raises(InputError, match=re.escape(f"holds no model, as that would give away {cause}")):
        predict(copied(study), table, client)


def test_absolute_paths_stay_in_the_output(tmp_path, client, no_report):
    study = map_study(tmp_path / "study", 12)
    (study.root / "maps").rename(scans := tmp_path / "alice scans")
    study.settings["inputs"]["gm"]["path"] = f"{scans}/{{id}}.nii.gz"
    run(study.file, client)
    assert not holding(study.out / "models", "alice")
    table = study.root / "participants.tsv"
    scores = predict(study.out / "models/main.zarr", table, client)
    model = copied(study)
    with pytest.raises(InputError, match=r"(?s)FOLDER_OF_gm.*--input NAME=PATTERN"):
        predict(model, table, client)
    xr.testing.assert_equal(predict(model, table, client, inputs={"gm": f"{scans}/{{id}}.nii.gz"}), scores)


def test_the_demographics_table_pools_rare_levels_and_hides_a_small_group(tmp_path, client):
    study = table_study(tmp_path, 24)
    study.table["hand"] = ["both", *["left"] * 6, *["right"] * 17]
    study.settings |= {"covariates": ["hand", "age"], "analyses": {}}
    run(study.file, client)
    table = pd.read_table(study.out / "tables/cohort.tsv", index_col=0)
    assert table["All"].filter(like="hand ").to_dict() == {"hand right": "17 (71%)", "hand (2 pooled)": "7 (29%)"}
    study.table = study.table[~study.patient | (study.table.index < 3)]
    run(study.file, client)
    table = pd.read_table(study.out / "tables/cohort.tsv", index_col=0)
    assert table.loc["age", ["Patients", "Controls", "All"]].isna().tolist() == [True, False, True]


@pytest.fixture(scope="module")
def every_kind(tmp_path_factory, client):
    """Its study file has absolute paths, and lists subjects wherever it can."""
    from typer.testing import CliRunner

    from neurocohort.jobs.cli import app

    study = map_study(tmp_path_factory.mktemp("alice") / "my study", 36)
    ids, root = study.table["participant_id"].tolist(), study.root
    study.table["record"] = [f"MRN{row:03}" for row in range(36)]
    study.table.loc[30:, "scanner"] = "C"
    values = np.random.default_rng(0).normal(size=(36, 8))
    values[3] += 30
    save_features(study, values)
    heads = example_labels()
    for row, subject in enumerate(ids):
        labels = heads["ventricles"].values[row % len(heads["ventricles"])]
        stretch = np.diag([*np.random.default_rng(row).uniform(0.8, 1.2, 3), 1])
        save(root / f"labels/{subject}.nii.gz", labels, stretch @ np.array(heads.attrs["affine"]))
    mask = save(root.parent / "mask.nii.gz", study.values[0] != 0)
    atlas = save(root.parent / "atlas.nii.gz", 1 + np.indices(study.values.shape[1:])[0] // 4)
    inputs = {
        "gm": {"kind": "map", "path": f"{root}/maps/{{id}}.nii.gz", "aligned": True},
        "profile": {"kind": "table", "path": f"{root}/profile.csv"},
        "lv": {"kind": "labels", "path": "labels/{id}.nii.gz", "left": 4, "right": 43},
    }
    few = {"splits": {"folds": 3, "repeats": 1}, "components": 2, "min_size": 2}
    fitting = {"vertices": 200, "template_rounds": 1, "template": ids[2], "permutations": 9, "check_fits": False}
    analyses = {
        "main": QUICK | {"where": {"participant_id": ids[:32]}, "adjust": []},
        "combat": QUICK | {"measures": "profile", "harmonize": "combat"},
        "listed": QUICK
        | {
            "group": {
                "column": "record",
                "patient": [f"MRN{row:03}" for row in range(1, 36, 2)],
                "control": [f"MRN{row:03}" for row in range(0, 36, 2)],
            }
        },
        "gap": GAP | {"train_on": {"participant_id": ids[:30]}, "adjust": ["sex"]},
        "native": {"kind": "biomarkers", "splits": {"train": 0.8, "count": 3}, "permutations": 0},
        "pca": {"kind": "pca"},
        "shave": {"kind": "shave", **few},
        "prune": {"kind": "prune", **few},
        "voxels": {"kind": "voxelwise", "permutations": 9},
        "regions": {"kind": "regions", "permutations": 9},
        "shape": {"kind": "shape", "splits": few["splits"], **fitting},
        "sides": {"kind": "asymmetry", **fitting},
    }
    study.settings |= {"inputs": inputs, "analyses": analyses, "site": "scanner", "covariates": ["age", "sex"]}
    study.settings |= {"mask": {"path": str(mask)}, "atlas": {"path": str(atlas)}, "person": "participant_id"}
    study.settings["participants"] = str(root / "participants.tsv")
    run(study.file, client)
    assert not CliRunner().invoke(app, ["report", str(root / "study.yaml"), "--figures", "svg"]).exit_code
    return study


@pytest.mark.slow
@pytest.mark.parametrize("text", ["sub-", "MRN0", "alice"])
def test_what_is_for_sharing_holds_no_id_and_no_absolute_path(every_kind, text):
    held = holding(every_kind.out, text)
    assert held
    shared = re.compile(r"models/|report_|tables/cohort\.tsv|figures/[^/]*$")
    assert not [name for name in held if shared.match(name)]


@pytest.mark.slow
def test_the_report_holds_ids_and_no_absolute_path(every_kind):
    report = (every_kind.out / "report.html").read_text()
    assert "sub-03" in report and "<li>participants.tsv: " in report
    assert "alice" not in report and "my study" not in report
    assert "participant_id is one of 32 listed values" in (every_kind.out / "report_methods.txt").read_text()


@pytest.mark.slow
def test_the_report_of_a_validation_holds_no_absolute_path(every_kind, cli, tmp_path):
    people = every_kind.table.assign(diagnosis=["other", *every_kind.table["diagnosis"][1:]])
    (folder := tmp_path / "bob's study").mkdir()
    people.to_csv(folder / "new.csv", index=False)
    cli("predict", every_kind.out / "models/main.zarr", folder / "new.csv", "-o", tmp_path / "s.tsv")
    report = (tmp_path / "s_report.html").read_text()
    assert "new.csv: scored, but in neither group" in report and "bob" not in report.partition("<img")[0]


@pytest.mark.slow
def test_the_manual_lists_every_part_of_a_model(every_kind, demo, tmp_path, client, no_report):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    settings = yaml.safe_load((tmp_path / "study.yaml").read_text())
    settings |= {"covariates": [], "analyses": {"main": QUICK | {"components": 2}}}
    settings["space"]["skeleton"] = True
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(settings))
    run(tmp_path / "study.yaml", client)
    parts = set()
    for model in [tmp_path / "out/models/main.zarr", *every_kind.out.glob("models/*")]:
        for group in xr.open_groups(model, engine="zarr").values():
            parts |= {*group.variables, *group.attrs}
            assert not {"subject", "scan"} & set(group.dims)
    listed = set(re.findall(r"`(\w+)`", MANUAL.partition("| Part | Stored as |")[2].partition("\n\n")[0]))
    assert parts <= listed
    assert listed - parts <= {"persons_left_out", "brain"}
