"""The paper's study on small simulated scans, and the `track` command."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from trx import trx_file_memmap

from neurocohort.jobs import predict, run
from neurocohort.pipeline.simulate.crossing import person_scan
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.storage import InputError, open_cohort
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, QUICK, dwi_study, map_study, people, save, stamps, table_study, tensor_signal

FEW = {"kind": "biomarkers", "splits": {"train": 0.8, "count": 20}, "permutations": 0}


def save_scan(folder, scan):
    save(folder / "dwi.nii.gz", *scan.dwi)
    write_gradients(folder / "dwi", scan.bval, scan.bvec, scan.dwi.affine)
    return folder / "dwi.nii.gz"


def scan_study(root, count, seed):
    study = people(root, count, {"dwi": {"kind": "dwi", "path": "{id}/dwi.nii.gz", "mask": "mask.nii.gz"}})
    for number, (subject, patient) in enumerate(zip(study.table["participant_id"], study.patient, strict=True)):
        save_scan(root / subject, scan := person_scan(number, diffusivity=1.15 if patient else 1, seed=seed))
    save(root / "mask.nii.gz", np.ones(scan.dwi.shape), scan.dwi.affine)
    return study


@pytest.fixture(scope="module")
def paper(tmp_path_factory, client):
    study = scan_study(tmp_path_factory.mktemp("paper"), 41, seed=0)
    study.settings |= {"site": "scanner", "covariates": "age"}
    study.settings["analyses"] = {"main": {"kind": "biomarkers", "splits": {"count": 100}, "permutations": 39}}
    study.result = run(study.file, client)["main"].to_dataset()
    return study


@pytest.mark.slow
def test_higher_diffusivity_at_equal_anisotropy_is_found_in_the_norms(paper):
    result, norms = paper.result, ["gn", "norm1", "norm2"]
    assert result["sensitivity"].sizes == {"classifier": 3, "train": 4}
    chosen = result["selected"].sel(train=[0.6, 0.8, 0.98]) / 100
    assert chosen.sel(measure=norms).min() > 0.95
    # gfa is the anisotropy of the signal, which does rise with diffusivity.
    assert chosen.sel(measure=["fa1", "fa2", "mode1", "mode2"]).max() < 0.2
    assert min(result["sensitivity"].min(), result["specificity"].min()) > 0.85
    assert result["p_value"] == 1 / 40
    np.testing.assert_allclose((result["density"] * result["bin_value"].diff("bin").mean("bin")).sum("bin"), 1)
    assert (result["fibers"] > 200).all()
    assert not result["broken_fibers"].any()
    assert not {"template.zarr", "transforms"} & {path.name for path in paper.out.iterdir()}
    assert "fa" not in open_cohort(paper.out)
    assert len((paper.out / "tables/main_metrics.tsv").read_text().splitlines()) == 13
    means = pd.read_table(paper.out / "tables/main_subjects.tsv").groupby("group")[["mean_norm1", "mean_fa1"]].mean()
    assert (means.loc["patient"] / means.loc["control"]).tolist() == pytest.approx([1.15, 1], abs=0.04)
    curves = pd.read_table(paper.out / "tables/main_densities.tsv").query("measure == 'gn'")
    np.testing.assert_allclose(
        curves["patient_density"], result["density"].sel(measure="gn")[1::2].mean("subject"), 1e-6, 1e-9
    )
    assert "gn (100%), norm1 (100%), norm2 (100%)." in (paper.out / "report.html").read_text()


@pytest.mark.slow
def test_new_people_get_probabilities(paper, tmp_path, client):
    new = scan_study(tmp_path, 5, seed=1)
    save_scan(tmp_path / "sub-04", person_scan(4, diffusivity=0.5))
    scores = predict(paper.out / "models/main.zarr", new.file.with_name("participants.tsv"), client)
    np.testing.assert_array_equal(scores["probability"][:4].round(), new.patient[:4])
    np.testing.assert_array_equal(scores["far_out"], [False] * 4 + [True])


@pytest.mark.slow
def test_only_a_changed_scan_is_traced_again(paper, tmp_path, client, capsys, no_report):
    shutil.copytree(paper.root, tmp_path, dirs_exist_ok=True)
    scan = person_scan(2)
    write_gradients(tmp_path / "sub-02/dwi", scan.bval, scan.bvec * [1, -1, 1], scan.dwi.affine)
    changed = run(tmp_path / "study.yaml", client)["main"]["density"] != paper.result["density"]
    assert "tracking 1 scans" in capsys.readouterr().err
    assert np.flatnonzero(changed.any(["measure", "bin"])).tolist() == [2]
    write_gradients(tmp_path / "sub-02/dwi", scan.bval, scan.bvec, scan.dwi.affine)
    xr.testing.assert_equal(run(tmp_path / "study.yaml", client)["main"].to_dataset(), paper.result)


@pytest.mark.slow
def test_forgetting_someone_removes_their_tractography_and_no_other(paper, tmp_path, cli, no_report):
    shutil.copytree(paper.root, tmp_path, dirs_exist_ok=True)
    cli("forget", tmp_path / "study.yaml", "sub-02")
    assert len(list(tmp_path.glob("out/.work/**/*.npz"))) == 40
    assert "tracking" not in cli("run", tmp_path / "study.yaml")


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_any_map_is_a_measure_beside_an_analysis_in_the_common_space(tmp_path, client):
    study = map_study(tmp_path, 20, effect=6)
    study.settings["analyses"]["shapes"] = FEW | {"measures": "gm", "classifiers": "svm"}
    result = run(study.file, client)["shapes"]
    assert result["balanced_accuracy"].item() > 0.9
    assert result["bin_value"].min() < 4 < 13 < result["bin_value"].max()
    study.table = study.table[:1]
    save(study.map("sub-00"), study.values[1].repeat(2, axis=0), np.eye(4))
    assert predict(study.out / "models/shapes.zarr", study.file.with_name("participants.tsv"), client)["score"] > 0


def test_harmonics_come_when_asked_for_and_yield_their_names(tmp_path, client, cli):
    study = dwi_study(tmp_path, 3)
    run(study.file, client, until="native")
    before = stamps(study.out / "subjects")
    study.settings["analyses"] = {"main": {"kind": "pca", "measures": "gfa"}}
    run(study.file, client, until="native")
    assert (xr.open_zarr(study.out / "subjects/sub-00.zarr")["gfa"] > 0.3).all()
    assert stamps(study.out / "subjects") != before

    signal, bval, bvec = tensor_signal((1, 0, 0), (6, 6, 4), *gradient_table(directions=40))
    save(tmp_path / "sub-01/dwi.nii.gz", signal)
    write_gradients(tmp_path / "sub-01/dwi", bval, bvec, AFFINE)
    assert "order 4 at b = 1000 in sub-00, sub-02; order 6 at b = 1000 in sub-01" in cli("check", study.file)
    write_gradients(tmp_path / "sub-01/dwi", 0.7 * bval, bvec, AFFINE)
    assert "b = 1000 in sub-00, sub-02; b = 700 in sub-01" in cli("check", study.file)
    for subject in study.table["participant_id"]:
        save(study.map(subject), np.ones((6, 6, 4)))
    study.settings["inputs"]["gfa"] = {"kind": "map", "path": "maps/{id}.nii.gz"}
    assert "mode, norm, gfa." in cli("check", study.file)


def test_what_cannot_work_is_named_before_any_work(tmp_path, cli):
    study = dwi_study(tmp_path / "scans", 12)
    signal, bval, bvec = tensor_signal((1, 0, 0), (6, 6, 4), *gradient_table(directions=12))
    save(study.root / "sub-03/dwi.nii.gz", signal)
    write_gradients(study.root / "sub-03/dwi", bval, bvec, AFFINE)
    for analysis, message in (
        (FEW, "sub-03/dwi.nii.gz has 12 distinct gradient directions"),
        (FEW | {"splits": {"train": 0.4}}, "too small for 6 `neighbors`"),
        (QUICK | {"measures": "fa1"}, "measured along streamlines"),
    ):
        study.settings["analyses"] = {"main": analysis}
        assert message in cli("check", study.file, status=2)
    study.settings["analyses"] = {"main": FEW | {"measures": ["fa1", "norm1"]}}
    assert "No problem" in cli("check", study.file)
    tables = table_study(tmp_path / "tables")
    tables.settings["analyses"] = {"main": FEW}
    assert "profile is a table" in cli("check", tables.file, status=2)


@pytest.mark.slow
def test_a_scan_without_a_seed_fails_by_name_and_the_others_are_kept(tmp_path, client):
    study = dwi_study(tmp_path, 10)
    save(tmp_path / "sub-03/dwi.nii.gz", np.broadcast_to(np.r_[1000, 1000, [400] * 20], (6, 6, 4, 22)))
    study.settings["analyses"] = {"main": FEW | {"measures": "fa1"}}
    with pytest.raises(InputError, match="sub-03: the scan has no valid seed"):
        run(study.file, client)
    assert len(list(study.out.glob(".work/fibres/*/*.npz"))) == 9


@pytest.mark.slow
def test_track_writes_the_same_fibres_in_each_format(tmp_path, cli):
    scan = person_scan(0, shape=(15, 12, 4))
    turn = np.array([[0, -1.0, 0, 5], [0, 0, 1, -7], [1, 0, 0, 9], [0, 0, 0, 1]])
    scan = scan._replace(dwi=scan.dwi._replace(affine=turn @ scan.dwi.affine), bvec=scan.bvec @ turn[:3, :3].T)
    file = save_scan(tmp_path, scan)
    for ending in ("trk", "tck", "trx"):
        assert "from 720 seeds" in cli("track", file, "-o", tmp_path / f"all.{ending}", "--model", "full")
    trk, tck = (nib.streamlines.load(tmp_path / f"all.{ending}") for ending in ("trk", "tck"))
    trx = trx_file_memmap.load(str(tmp_path / "all.trx"))
    for other in (tck, trx):
        assert list(map(len, other.streamlines)) == list(map(len, trk.streamlines))
        np.testing.assert_allclose(other.streamlines.get_data(), trk.streamlines.get_data(), atol=1e-4)
    assert set(trx.data_per_vertex) == {"fa1", "mode1", "norm1", "fa2", "mode2", "norm2"}
    for name, values in trk.tractogram.data_per_point.items():
        np.testing.assert_array_equal(trx.data_per_vertex[name].get_data(), values.get_data())
    trx.close()
    assert np.median([abs(fibre[-1, 2] - fibre[0, 2]) for fibre in tck.streamlines]) > 20
    assert not list(tmp_path.glob(".fibres*"))


@pytest.mark.slow
def test_track_names_mistakes_and_leaves_an_earlier_file(tmp_path, cli):
    file, target = save_scan(tmp_path, scan := person_scan(0)), tmp_path / "old.trk"
    target.write_text("earlier")
    empty = save(tmp_path / "empty.nii.gz", np.zeros(scan.dwi.shape), scan.dwi.affine)
    for options, message in (
        (["--mask", empty], "empty.nii.gz is empty"),
        (["--seeds", empty], "holds no seed"),
        (["--seeds", save(tmp_path / "far.nii.gz", np.ones((1, 1, 1)))], "none of the 1 lies inside the mask"),
        (["--stop-fa", 0.99], "gave no streamline"),
        (["--stop-fa", 2], "--stop-fa: should be less than 1"),
        (["-o", tmp_path / "fibres.vtk"], ".trk, .tck or .trx"),
    ):
        assert message in cli("track", file, "-o", target, *options, status=2)
    assert target.read_text() == "earlier"


@pytest.mark.slow
def test_track_replaces_its_own_result_and_no_other_file(tmp_path, cli):
    file, target = save_scan(tmp_path, person_scan(0)), tmp_path / "mine.trk"
    target.write_text("mine")
    assert "is kept. The new result is" in cli("track", file, "-o", target, "--max-seeds", 5, status=2)
    assert target.read_text() == "mine"
    cli("track", file, "-o", tmp_path / "mine_new.trk", "--max-seeds", 2)
    assert len(nib.streamlines.load(tmp_path / "mine_new.trk").streamlines) == 2
