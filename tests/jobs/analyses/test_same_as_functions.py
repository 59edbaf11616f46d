"""Each kind gives the same from a Dataset built by hand as from files through the command."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import KINDS
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.simulate.examples import example_labels
from neurocohort.storage import InputError, open_cohort, open_results
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.writers.images import write_gradients
from processes import assert_same_results
from studies import AFFINE, QUICK, map_study, people, save, save_features, table_study, tensor_signal

pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("ignore:one group has only", "ignore:There is no `atlas`", "ignore:Values are missing"),
]

IMAGES = "subject", "x", "y", "z"
SPLITS = {"splits": {"folds": 3, "repeats": 1}}
REGIONS = {"min_size": 3, "components": 3, **SPLITS}
OF_MAPS = {
    "classify": QUICK | {"permutations": 19},
    "regress": {"kind": "regress", "target": "age", "permutations": 19, **SPLITS},
    "pca": {"kind": "pca", "components": 3, "where": {"sex": "F"}},
    "shave": {"kind": "shave", **REGIONS, "permutations": 2},
    "prune": {"kind": "prune", **REGIONS, "permutations": 2},
    "voxelwise": {"kind": "voxelwise", "min_size": 3, "permutations": 19, "adjust": ["site", "age"]},
    "regions": {"kind": "regions", "permutations": 19},
    "biomarkers": {"kind": "biomarkers", "classifiers": "knn", "splits": {"train": 0.8, "count": 9}, "permutations": 2},
}
FITTING = {"vertices": 300, "template_rounds": 1, "permutations": 19}
OF_LABELS = {"shape": {"kind": "shape", **FITTING, **SPLITS}, "asymmetry": {"kind": "asymmetry", **FITTING}}


def assert_same(cli, study, analyses, variables, affine=AFFINE):
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"], "seed": 3, "analyses": analyses}
    cli("run", study.file)
    table = study.table
    labels = {"group": np.where(study.patient, "patient", "control"), "site": table["scanner"].tolist()}
    labels |= {"age": table["age"].astype(int).tolist(), "sex": table["sex"].tolist()}
    cohort = xr.Dataset(variables | {name: ("subject", values) for name, values in labels.items()})
    cohort = cohort.assign_coords(subject=table["participant_id"].tolist()).assign_attrs(affine=affine)
    of_a_store = {"format_version", "key", "versions", "cohort_key", "uses", "warnings", "absolute_paths"}
    for name, tree in open_results(study.out).items():
        options = {key: value for key, value in analyses[name].items() if key != "kind"}
        stored, ours = tree.to_dataset(), getattr(pipeline, analyses[name]["kind"])(cohort, seed=3, **options)
        xr.testing.assert_allclose(ours, stored, rtol=1e-6, atol=1e-9)
        assert {key: each.attrs for key, each in ours.items()} == {key: each.attrs for key, each in stored.items()}
        assert ours.attrs == {key: stored.attrs[key] for key in ours.attrs}
        assert stored.attrs.keys() - ours.attrs.keys() <= of_a_store
    assert set(open_results(study.out)) == set(analyses)


def assert_predicts_its_own_subjects(study, client, rows=slice(None)):
    study.table[rows].to_csv(study.root / "new.tsv", sep="\t", index=False)
    scores, expected = predict(study.out / "models/shape.zarr", study.root / "new.tsv", client), open_results(study.out)
    np.testing.assert_allclose(scores["score"], expected["shape"]["apparent_score"][rows], rtol=1e-3)
    assert scores["in_training"].all() and not scores["far_out"].any()


def test_every_kind_is_compared():
    assert {each["kind"] for each in (OF_MAPS | OF_LABELS).values()} == set(KINDS) < set(pipeline.__all__)


@pytest.mark.slow
def test_maps(tmp_path, cli):
    study = map_study(tmp_path, 24)
    assert_same(cli, study, OF_MAPS, {"gm": (IMAGES, study.values)})

    cohort = open_cohort(study.out)
    women = pipeline.pca(cohort.where(cohort.sex == "F", drop=True), components=3)
    xr.testing.assert_allclose(women, open_results(study.out)["pca"].to_dataset())


def test_tables_and_landmarks(tmp_path, cli, client):
    study = table_study(tmp_path)
    study.values[3, 4] = np.nan
    save_features(study, study.values)
    points = np.random.default_rng(0).normal([[0, 0], [9, 0], [9, 9], [0, 9]], 0.5, (24, 4, 2))
    rows = pd.MultiIndex.from_product(
        [study.table["participant_id"], list("abcd")], names=["participant_id", "landmark"]
    )
    pd.DataFrame(points.reshape(-1, 2), rows, ["x", "y"]).to_csv(tmp_path / "corners.csv")
    study.settings["inputs"]["corners"] = {"kind": "landmarks", "path": "corners.csv"}
    variables = {
        "profile": xr.DataArray(study.values.T, {"node": [f"node{n}" for n in range(12)]}, ("node", "subject")),
        "corners": xr.DataArray(points, {"landmark": list("abcd")}, ("subject", "landmark", "axis")),
    }
    ridge = {"kind": "classify", "classifier": "ridge", "permutations": 9, **SPLITS}
    shape = {"kind": "shape", "permutations": 19, **SPLITS}
    assert_same(cli, study, {"ridge": ridge, "shape": shape, "regions": OF_MAPS["regions"]}, variables)
    pd.read_csv(tmp_path / "corners.csv")[::-1].to_csv(tmp_path / "corners.csv", index=False)
    assert_predicts_its_own_subjects(study, client)


@pytest.mark.slow
def test_label_maps(tmp_path, cli, client):
    study = people(tmp_path, 12, {"lv": {"kind": "labels", "path": "{id}.nii.gz", "left": 4, "right": 43}})
    heads = example_labels()
    # Stored with the first two axes swapped, and one of them reversed.
    values, affine = heads["ventricles"].values.swapaxes(1, 2)[:, ::-1], heads.attrs["affine"][:, [1, 0, 2, 3]]
    affine[1] *= -1
    for subject, labels in zip(study.table["participant_id"], values, strict=True):
        save(tmp_path / f"{subject}.nii.gz", labels, affine)
    assert_same(cli, study, OF_LABELS, {"lv": (IMAGES, values, {"left": 4, "right": 43})}, affine)
    assert_predicts_its_own_subjects(study, client, rows=slice(2))


@pytest.mark.slow
def test_diffusion_scans(tmp_path, cli):
    study = people(tmp_path, 12, {"dwi": {"kind": "dwi", "path": "{id}.nii.gz", "mask": "mask.nii.gz"}})
    rng, (bval, bvec) = np.random.default_rng(0), gradient_table()
    scans = np.array([tensor_signal(rng.normal(size=3))[0] for _ in range(12)])
    scans = (scans + rng.normal(0, 10, scans.shape)).astype(np.float32)
    save(tmp_path / "mask.nii.gz", mask := np.ones(scans.shape[1:4]))
    for subject, signal in zip(study.table["participant_id"], scans, strict=True):
        save(tmp_path / f"{subject}.nii.gz", signal)
        write_gradients(tmp_path / subject, bval, bvec, AFFINE)
    # The files hold fewer digits.
    bvec = read_gradients(open_image(tmp_path / "sub-00.nii.gz")).bvec
    variables = {"dwi": ((*IMAGES, "gradient"), scans), "mask": (IMAGES[1:], mask), "bval": ("gradient", bval)}
    analyses = {"main": OF_MAPS["biomarkers"] | {"measures": ["md", "gfa", "fa1"], "neighbors": 3}}
    assert_same(cli, study, analyses, variables | {"bvec": (("gradient", "axis"), bvec)})


def test_a_study_can_be_a_dict(tmp_path, client, monkeypatch):
    study = table_study(tmp_path)
    run(study.file, client)
    monkeypatch.chdir(study.out)
    cohort = open_cohort(".")
    monkeypatch.chdir(tmp_path)
    np.testing.assert_allclose(cohort["profile"], study.values)
    settings = study.settings | {"output": tmp_path / "other", "seed": np.int64(0), "exclude": ()}
    run(settings, client)
    assert_same_results(tmp_path / "other", study.out)
    with pytest.raises(InputError, match="`sight`: unknown key"):
        run(settings | {"sight": "scanner"}, client)
    with pytest.raises(InputError, match="`participants`: should be a valid string"):
        run(settings | {"participants": study.table}, client)


@pytest.mark.slow
def test_the_manuals_notebook_runs(tmp_path, client, monkeypatch):
    study = map_study(tmp_path, 40)
    study.settings |= {
        "inputs": {"fa": study.settings["inputs"]["gm"]},
        "site": "scanner",
        "covariates": ["age", "sex"],
    }
    run(study.file, client, until="cohort")
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[3] / "docs/python.md").read_text(encoding="utf-8"), {}
    # The last one runs a study of raw scans.
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:-1]:
        exec(code, names)
    assert names["result"].sizes["subject"] == (study.table["sex"] == "F").sum() and names["result"]["p_value"] < 0.05
    assert names["chance"]["p_value"] > 0.05 and (tmp_path / "analysis.png").exists()
