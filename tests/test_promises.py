"""Programs written against the release keep working, and what it stored still opens."""

import ast
import copy
import inspect
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
import yaml

from neurocohort import pipeline
from neurocohort.jobs import predict
from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli import app
from neurocohort.jobs.config import cluster
from neurocohort.jobs.config.schema import schema_text
from neurocohort.pipeline.simulate.examples import example_labels
from neurocohort.storage import open_cohort, open_results
from outputs import holding
from studies import Folder, save, stamps, table_study

pytestmark = pytest.mark.slow

RELEASE, CHECKOUT = "a2cd265", Path(__file__).parents[1]
SPLITS = {"splits": {"folds": 3, "repeats": 1}}
FITTING = {"vertices": 300, "template_rounds": 0, "permutations": 9}
ANALYSES = {
    "scans": {"kind": "classify", "components": 2, "permutations": 9, **SPLITS},
    "table": {"kind": "classify", "measures": "tracts", "classifier": "shrinkage", "harmonize": "combat", **SPLITS},
    "native": {"kind": "biomarkers", "measures": ["fa", "gfa"], "splits": {"train": 0.7, "count": 9}},
    "pca": {"kind": "pca", "components": 2},
    "shave": {"kind": "shave", "components": 2, "min_size": 5, **SPLITS},
    "prune": {"kind": "prune", "components": 2, "min_size": 5, **SPLITS},
    "voxelwise": {"kind": "voxelwise", "permutations": 9},
    "shape": {"kind": "shape", **FITTING, **SPLITS},
    "asymmetry": {"kind": "asymmetry", **FITTING},
}
ANALYSES["table"]["permutations"], ANALYSES["native"]["permutations"] = 9, 2
COMMAND = "-m", "neurocohort.jobs"
MODELS = "scans", "table", "native"
FORMAT_2_RELEASE = "eb1c5a6"
FORMAT_2_MODELS = {
    "groups": {"kind": "classify", "classifier": "ridge", "permutations": 9, **SPLITS},
    "gap": {"kind": "regress", "target": "age", "train_on": {"diagnosis": "CONTROL"}, "permutations": 9, **SPLITS},
}

SURFACE = """
import inspect, json, pkgutil, typer
from neurocohort import jobs, pipeline, storage
from neurocohort.jobs.cli import app
from neurocohort.jobs.cluster import settings
names = [f"{each.__name__}:{name}" for each in (jobs, pipeline, storage) for name in each.__all__]
parameters = {name: inspect.signature(pkgutil.resolve_name(name)).parameters.values() for name in names}
print(json.dumps({
    "file": jobs.__file__,
    "commands": {name: [p.opts + p.secondary_opts for p in each.params]
                 for name, each in typer.main.get_command(app).commands.items()},
    "functions": {name: [[p.name, p.kind.name, repr(p.default)] for p in each] for name, each in parameters.items()},
    "cluster": {name: list(getattr(settings, name).model_fields)
                for name in ("Local", "Running", "Batch", "Jobs", "Certificates")},
}))
"""


def released_file(path):
    return subprocess.check_output(["git", "show", f"{RELEASE}:{path}"], cwd=CHECKOUT, text=True)


def installed(commit, target):
    """Give a function that runs Python with a release installed from git, on today's libraries."""
    install = ["uv", "pip", "install", "--quiet", "--no-deps", "--python", sys.executable, "--target", target]
    subprocess.run([*install, f"git+{CHECKOUT.as_uri()}@{commit}"], check=True)

    def python(*arguments, cwd=target):
        environment = os.environ | {"PYTHONPATH": str(target)}
        return subprocess.check_output([sys.executable, *arguments], cwd=cwd, env=environment, text=True)

    return python


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    target = tmp_path_factory.mktemp("release")
    python = installed(RELEASE, target)
    python.surface = json.loads(python("-c", SURFACE))
    assert Path(python.surface["file"]).is_relative_to(target)
    return python


@pytest.fixture(scope="module")
def study(release, tmp_path_factory):
    """A study with each kind of analysis and of model, which the release has run and predicted from."""
    folder = tmp_path_factory.mktemp("study")
    release(*COMMAND, "demo", folder, "--subjects=12", "--voxel-size=6", "--no-run")
    people, heads = pd.read_csv(folder / "participants.tsv", sep="\t"), example_labels()
    for subject, labels in zip(people["participant_id"], heads["ventricles"], strict=True):
        save(folder / subject / "labels.nii.gz", labels, heads.attrs["affine"])
    pd.DataFrame(np.random.default_rng(0).normal(size=(12, 5)), people["participant_id"]).to_csv(folder / "tracts.csv")
    settings = yaml.safe_load((folder / "study.yaml").read_text()) | {"covariates": ["age"], "analyses": ANALYSES}
    settings["inputs"]["tracts"] = {"kind": "table", "path": "tracts.csv"}
    settings["inputs"]["lv"] = {"kind": "labels", "path": "{id}/labels.nii.gz", "left": 4, "right": 43}
    (folder / "study.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    release(*COMMAND, "run", "study.yaml", cwd=folder)
    people[:2].to_csv(folder / "new.tsv", sep="\t", index=False)
    for name in MODELS:
        release(
            *COMMAND, "predict", f"out/models/{name}.zarr", "new.tsv", "-o", f"{name}.csv", "--workers=1", cwd=folder
        )
    shutil.copytree(folder / "out", folder / "released")
    return folder


def test_each_command_option_function_and_argument_is_still_there(release):
    commands = typer.main.get_command(app).commands
    for name, options in release.surface["commands"].items():
        flags = {flag for each in commands[name].params for flag in each.opts + each.secondary_opts}
        assert {flag for each in options for flag in each} <= flags, name
    for name, parameters in release.surface["functions"].items():
        today = [
            [p.name, p.kind.name, repr(p.default)] for p in inspect.signature(resolve_name(name)).parameters.values()
        ]
        assert today[: len(parameters)] == parameters, name
    for name, keys in release.surface["cluster"].items():
        assert set(keys) <= getattr(cluster, name).model_fields.keys()


def keys_in(node, definitions, path=""):
    """Give each key by its whole path, with the kind that has it, and each fixed word that it takes."""
    node = definitions[node["$ref"].rpartition("/")[2]] if "$ref" in node else node
    found = {f"{path}={word}" for word in [*node.get("enum", ()), *([node["const"]] if "const" in node else [])]}
    properties = node.get("properties", {})
    kind = properties.get("kind", {})
    for name in kind.get("enum", [kind.get("const", "")]):
        for key, child in properties.items():
            found |= {f"{path}.{name}.{key}"} | keys_in(child, definitions, f"{path}.{name}.{key}")
    for child in [*node.get("anyOf", ()), node.get("items"), node.get("additionalProperties")]:
        found |= keys_in(child, definitions, path) if isinstance(child, dict) else set()
    return found


def test_each_key_of_a_study_file_is_still_there():
    schemas = json.loads(released_file("docs/study.schema.json")), json.loads(schema_text(WholeStudy))
    released, today = (keys_in(each, each["$defs"]) for each in schemas)
    assert {"..analyses.biomarkers.tracking..qm", "..inputs.dwi.fit=ols"} <= released <= today


def test_what_the_releases_example_imports_is_still_there():
    imports = [each for each in ast.walk(ast.parse(released_file("examples/simulate.py"))) if hasattr(each, "module")]
    assert any(each.module.startswith("neurocohort") for each in imports)
    exec("\n".join(map(ast.unparse, imports)), {})


def test_its_stores_open_whole_and_its_cohort_can_be_analysed(study):
    results, cohort = open_results(study / "released"), open_cohort(study / "released")
    assert set(results) == set(ANALYSES)
    for name, result in results.items():
        xr.testing.assert_identical(result.to_dataset(), xr.open_zarr(study / f"released/results/{name}.zarr").load())
    np.testing.assert_array_equal(cohort["fa"], xr.open_zarr(study / "released/cohort.zarr")["fa"])
    xr.testing.assert_allclose(pipeline.pca(cohort, components=2), results["pca"].to_dataset(), atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_its_models_predict_as_they_did(study, client, name):
    today = predict(study / f"released/models/{name}.zarr", study / "new.tsv", client).to_dataframe()
    released = pd.read_csv(study / f"{name}.csv", index_col=0)[today.columns]
    np.testing.assert_allclose(today.to_numpy(float), released.to_numpy(float), rtol=1e-5, atol=1e-8)


@pytest.fixture(scope="module")
def format_2_study(tmp_path_factory):
    """A study of a table, whose models the release of format 2 has trained and predicted from."""
    python = installed(FORMAT_2_RELEASE, tmp_path_factory.mktemp("release"))
    study = table_study(tmp_path_factory.mktemp("format_2"), 48)
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"], "analyses": FORMAT_2_MODELS}
    study.settings["exclude"] = study.table["participant_id"][40:].tolist()
    python(*COMMAND, "run", study.file, "--workers=1")
    study.table[40:].to_csv(study.root / "new.csv", index=False)
    for name in FORMAT_2_MODELS:
        model = study.out / f"models/{name}.zarr"
        python(*COMMAND, "predict", model, "new.csv", "-o", f"{name}.csv", "--workers=1", cwd=study.root)
    return study


@pytest.mark.parametrize(("name", "column"), [("groups", "probability"), ("gap", "prediction"), ("gap", "deviation")])
def test_models_of_format_2_predict_as_they_did(format_2_study, client, name, column):
    model = format_2_study.out / f"models/{name}.zarr"
    assert xr.open_zarr(model).attrs["format_version"] == 2
    today = predict(model, format_2_study.root / "new.csv", client)[column]
    released = pd.read_csv(format_2_study.root / f"{name}.csv")[column]
    np.testing.assert_allclose(today, released, rtol=1e-5, equal_nan=False)


@pytest.fixture
def released_study(format_2_study, tmp_path):
    shutil.copytree(format_2_study.root, tmp_path, dirs_exist_ok=True)
    return Folder(tmp_path, format_2_study.table, copy.deepcopy(format_2_study.settings))


def test_a_released_output_is_adopted_with_its_exports_and_without_the_users_files(released_study, cli):
    out = released_study.out
    assert (out / "tables/groups_sites.tsv").exists()
    mine = [out / "tables/groups_mine.tsv", out / "figures/groups_99.png", out / "tables/gap_sites.tsv"]
    for file in mine:
        file.write_text("mine")
        os.utime(file, (time.time() + 60,) * 2)
    del released_study.settings["site"]
    cli("run", released_study.file)
    assert not (out / "tables/groups_sites.tsv").exists()
    assert {file.read_text() for file in mine} == {"mine"}


def test_a_released_output_that_two_studies_shared_is_that_of_the_last_one(released_study, cli):
    other = released_study.settings | {"inputs": {"md": {"kind": "table", "path": "profile.csv"}}}
    (file := released_study.root / "md.yaml").write_text(yaml.safe_dump(other))
    assert "holds the results of" in cli("report", file, status=2)
    cli("report", released_study.root / "study.yaml")


def test_released_scores_are_replaced_unless_a_column_was_added(released_study, cli):
    root = released_study.root
    cli("predict", root / "out/models/gap.zarr", root / "new.csv", "-o", root / "gap.csv")
    pd.read_csv(root / "groups.csv").assign(remark="mine").to_csv(root / "groups.csv", index=False)
    cli("predict", root / "out/models/groups.zarr", root / "new.csv", "-o", root / "groups.csv", status=2)


def test_a_person_is_forgotten_in_the_output_of_the_first_release(study, cli, tmp_path):
    shutil.copytree(study, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    (tmp_path / "released").rename(tmp_path / "out")
    assert holding(tmp_path / "out", "sub-003")
    cli("forget", tmp_path / "study.yaml", "sub-003")
    assert not holding(tmp_path / "out", "sub-003")
    assert {path.name for path in (tmp_path / "out").iterdir()} <= {".neurocohort", ".work", "runs", "subjects"}


def stored_names(out):
    """Give its files, its stores' variables and attributes, and its tables' columns."""
    found = {
        file.relative_to(out).as_posix() for folder in ("", "maps", "tables") for file in (out / folder).glob("[!.]*")
    }
    for store in [*out.glob("*.zarr"), *out.glob("[!.]*/*.zarr")]:
        for path, group in xr.open_groups(store, engine="zarr").items():
            where = f"{store.relative_to(out)}{path}"
            found |= {f"{where} {name}{each.dims}" for name, each in group.variables.items()}
            found |= {f"{where} attrs {name}" for name in group.attrs}
    for file in out.glob("tables/*.tsv"):
        # How many clusters there are is a result.
        columns = [name for name in pd.read_csv(file, sep="\t") if not name.removeprefix("cluster_").isdigit()]
        found |= {f"{file.name} {name}" for name in columns}
    return found


def test_it_is_reported_and_with_its_settings_run_again_without_preprocessing_and_no_stored_name_goes(study, cli):
    out = study / "out"
    (out / "report.html").unlink()
    cli("report", study / "study.yaml")
    report = (out / "report.html").read_text()
    assert all(f"Analysis “{name}”" in report for name in ANALYSES) and "Run it again" not in report

    # The defaults have changed since. These are the keys that the changelog gives for keeping the old ones.
    page, settings = (CHECKOUT / "CHANGELOG.md").read_text(), yaml.safe_load((study / "study.yaml").read_text())
    keys = yaml.safe_load(page.split("## Keeping the results of release 0.1")[1].split("```")[1].removeprefix("yaml"))
    settings["inputs"]["dwi"] |= {key: value for key, value in keys["inputs"]["dwi"].items() if key != "path"}
    settings["space"] |= keys["space"]
    for each in settings["analyses"].values():
        if each["kind"] in ("shape", "asymmetry"):
            each |= keys["analyses"]["shape"] | {"kind": each["kind"]}
    (study / "study.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    before = [stamps(out / "subjects"), stamps(out / "transforms"), stamps(out)["template"]]
    for folder in ("maps", "tables"):
        shutil.rmtree(out / folder)
    cli("run", study / "study.yaml")
    assert [stamps(out / "subjects"), stamps(out / "transforms"), stamps(out)["template"]] == before
    # The whole of a model that would expose someone is now private.
    today = {name.replace("private/", "models/") for name in stored_names(out)}
    assert not stored_names(study / "released") - today
    np.testing.assert_allclose(
        *(open_results(each)["shape"]["points"] for each in (out, study / "released")), atol=1e-3
    )
