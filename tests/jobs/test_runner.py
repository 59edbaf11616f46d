"""A change redoes what depends on it and nothing else, and damage is mended or named."""

import json
import re
import shutil

import numpy as np
import pytest

from neurocohort.jobs import run
from neurocohort.storage import InputError, open_results
from processes import assert_same_results
from studies import QUICK, map_study, save, save_features, stamps


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("reruns"), 12)
    save_features(study, np.random.default_rng(0).normal(size=(12, 5)))
    study.settings["inputs"]["profile"] = {"kind": "table", "path": "profile.csv"}
    study.settings["covariates"] = ["age"]
    study.settings["analyses"] = {
        "main": QUICK | {"permutations": 20, "components": 2},
        "table": {"kind": "pca", "measures": "profile"},
        "voxels": {"kind": "voxelwise", "adjust": [], "permutations": 30},
    }
    run(study.file, client)
    return study


@pytest.fixture
def study(finished, tmp_path, no_report):
    shutil.copytree(finished.root, tmp_path, dirs_exist_ok=True)
    return type(finished)(tmp_path, finished.table.copy(), json.loads(json.dumps(finished.settings)), finished.values)


def redone(study, client):
    """Run again; name the results that were written, and the stages whose batches were."""

    def batches():
        return {path: path.stat().st_mtime_ns for path in study.out.glob(".work/batches/*/*/*/*.npz")}

    results, earlier = stamps(study.out / "results"), batches()
    run(study.file, client)
    stages = {"/".join(path.parts[-4:-2]) for path, stamp in batches().items() if earlier.get(path) != stamp}
    return {name for name, stamp in stamps(study.out / "results").items() if results.get(name) != stamp}, stages


def assert_like_a_first_run(study, client):
    out, study.settings["output"] = study.out, "anew"
    run(study.file, client)
    assert_same_results(out, study.out)


@pytest.mark.slow
def test_a_changed_input_redoes_the_analyses_that_use_it(study, client, capsys):
    save_features(study, np.random.default_rng(1).normal(size=(12, 5)))
    assert redone(study, client) == ({"table"}, set())
    study.table.loc[3, "age"] = "71"
    assert redone(study, client)[0] == {"main"}
    study.settings["covariates"] = ["age", "sex"]
    assert redone(study, client)[0] == {"main"}
    assert not re.search("Reading|Bringing|Mask", capsys.readouterr().err)
    save(study.map("sub-05"), study.values[5] * 1.1)
    assert redone(study, client)[0] == {"main", "voxels"}
    assert "Bringing 1 of 12" in capsys.readouterr().err
    study.table.loc[[0, 1], "diagnosis"] = ["SCHZ", "CONTROL"]
    assert redone(study, client)[0] == {"main", "table", "voxels"}
    assert_like_a_first_run(study, client)


@pytest.mark.slow
def test_a_changed_setting_redoes_the_batches_that_it_bears_on(study, client):
    study.settings["analyses"]["main"]["permutations"] = 25
    study.settings["analyses"]["voxels"] |= {"min_size": 2, "p_below": 0.05}
    assert redone(study, client) == ({"main", "voxels"}, {"main/permutations"})
    study.settings["analyses"]["main"]["splits"] = {"folds": 2, "repeats": 2}
    study.settings["analyses"]["voxels"]["connectivity"] = 26
    stages = {"main/splits", "main/permutations", "main/control confounds", "voxels/permutations"}
    assert redone(study, client) == ({"main", "voxels"}, stages)
    assert len(list(study.out.glob(".work/batches/main/splits/*"))) == 1
    assert_like_a_first_run(study, client)


def test_the_report_keeps_the_results_whose_data_is_unchanged(study, client, monkeypatch, cli):
    monkeypatch.undo()
    save_features(study, np.random.default_rng(1).normal(size=(12, 5)))
    run(study.file, client, until="cohort")
    cli("report", study.file)
    assert (study.out / "report.html").read_text().count("The cohort has changed") == 1


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_byte, lambda path: path.unlink()])
def test_corrupt_chunks_of_results_models_and_batches_are_computed_again(
    study, finished, client, damage, capsys, no_report
):
    for pattern in ("results/voxels.zarr/t/c.0.0.0.0", "models/main.zarr/measures/gm/weight/c.0", ".work/**/0.npz"):
        for path in list(study.out.glob(pattern)):
            damage(path)
    with pytest.raises(InputError, match=r"voxels\.zarr is damaged"):
        open_results(study.out)
    assert redone(study, client)[0] == {"main", "voxels"}
    assert "main.zarr is damaged" in capsys.readouterr().err
    assert_same_results(study.out, finished.out)


@pytest.mark.slow
def test_a_corrupt_chunk_is_not_carried_into_the_next_cohort(study, client):
    flip_a_byte(study.out / "cohort.zarr/gm/c.2.0.0.0")
    study.settings["exclude"] = "sub-00"
    run(study.file, client)
    assert_like_a_first_run(study, client)


def test_a_corrupt_chunk_of_a_subject_is_named(study, finished, client):
    flip_a_byte(study.out / "subjects/sub-04.zarr/gm/c.0.0.0")
    shutil.rmtree(study.out / "cohort.zarr")
    with pytest.raises(InputError, match=r"sub-04\.zarr is damaged"):
        run(study.file, client)
    shutil.rmtree(study.out / "subjects/sub-04.zarr")
    assert redone(study, client) == (set(), set())
    assert_same_results(study.out, finished.out)


@pytest.mark.slow
def test_an_output_without_keys_for_its_parts_is_reported_and_brought_up_to_date(study, finished, client, monkeypatch):
    monkeypatch.undo()
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.analyses.reporting import write_report
    from neurocohort.jobs.outputs.ownership import claim_output

    for file in [study.out / "cohort.zarr/zarr.json", *study.out.glob("results/*/zarr.json")]:
        metadata = json.loads(file.read_text())
        metadata["attributes"] = {
            k: v for k, v in metadata["attributes"].items() if k not in ("parts", "uses", "mask_key")
        }
        file.write_text(json.dumps(metadata))
    shutil.rmtree(study.out / ".neurocohort")
    claim_output(load_study(study.file))
    write_report(load_study(study.file))
    assert "The cohort has changed" not in (study.out / "report.html").read_text()
    run(study.file, client)
    assert_same_results(study.out, finished.out)
