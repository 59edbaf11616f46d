"""Public data sets, from the folder that NEUROCOHORT_TEST_DATA names."""

import shutil
from itertools import combinations

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import reference
from benchmarks.heads import read_dwi
from benchmarks.label_maps import heads, write_study
from neurocohort.jobs import predict, run
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.motion import estimate_motion
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.spatial.rigid import points_in
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample, world_points
from neurocohort.storage.readers.atlases import read_atlas
from neurocohort.storage.stores.output import open_cohort
from reference_fibres import distances_to_line, vtk_points

GROUP = {"column": "group", "patient": "patient", "control": "control"}
TOSHIBA = {"straight": "7006_DTI_ortho", "oblique": "10006_DTI_ALL_20d", "sagittal": "6006_DTI_SAG_30d"}


def write(folder, **settings):
    (folder / "study.yaml").write_text(yaml.safe_dump(settings))
    return folder / "study.yaml"


@pytest.fixture(scope="module")
def four_sites(data, client, tmp_path_factory):
    source, folder = data / "schizophrenia-4site", tmp_path_factory.mktemp("four_sites")
    study = write(
        folder,
        participants=f"{source}/participants.csv",
        group=GROUP,
        site="site",
        covariates=["age", "sex"],
        inputs={"gm": {"kind": "map", "path": f"{source}/{{path}}", "aligned": True}},
        mask={"path": f"{source}/mask_6mm.nii.gz"},
        atlas={"path": f"{data}/templates/JHU-ICBM-labels-1mm.nii.gz", "names": f"{data}/templates/JHU-labels.xml"},
        analyses={
            "shaved": {"kind": "shave", "splits": {"repeats": 1}, "permutations": 20},
            "pruned": {"kind": "prune", "splits": {"repeats": 1}},
            "voxels": {"kind": "voxelwise", "permutations": 199},
            "plain": {
                "kind": "classify",
                "components": 13,
                "adjust": [],
                "decision_threshold": "midpoint",
                "splits": {"repeats": 2},
                "permutations": 0,
            },
            "folds": {"kind": "classify"},
            "ridge": {"kind": "classify", "classifier": "ridge"},
            "sites": {"kind": "classify", "splits": "leave-site-out"},
            "three": {
                "kind": "classify",
                "splits": {"repeats": 1},
                "permutations": 0,
                "where": {"site": ["site1", "site2", "site3"]},
            },
        },
    )
    return source, folder, run(study, client)


def test_four_sites_differ_in_places_that_all_three_methods_agree_on(four_sites):
    _, _, results = four_sites
    significant = results["voxels"]["p_tfce"].values < 0.05
    for name, selection in (("shaved", "stable"), ("pruned", "after")):
        assert results[name]["error_interval"].sel(bound="high") < 0.45
        result = results[name].to_dataset()
        own = result.isel(cluster=result["cluster_selection"].values == selection)
        numbers = result["cluster_map"].sel(selection=selection).values
        assert significant[numbers == int(own["cluster_difference"].idxmin())].mean() > 0.8


def test_the_jhu_atlas_has_its_tracts_where_they_belong(data):
    atlas = read_atlas(data / "templates/JHU-ICBM-labels-1mm.nii.gz", data / "templates/JHU-labels.xml")
    found = sample(Volume(atlas.labels, atlas.affine), np.array([[0.0, 26, 6], [-38, -30, 30]]), order=0)
    assert [atlas.names[label] for label in found] == ["Genu of corpus callosum", "Superior longitudinal fasciculus L"]


def test_four_sites_unadjusted_equal_scikit_learn_split_by_split(four_sites):
    source, _, results = four_sites
    result, rows = results["plain"], [line.split(",") for line in (source / "participants.csv").read_text().split()[1:]]
    mask = nib.load(source / "mask_6mm.nii.gz").get_fdata() > 0
    x, y = (
        np.array([nib.load(source / row[1]).get_fdata()[mask] for row in rows]),
        np.array([row[-1] == "patient" for row in rows]),
    )
    for held_out, score in zip(result["held_out"].values, result["score"].values, strict=True):
        expected = reference.classify(x, y, ~held_out, Leading(13))[0][held_out]
        np.testing.assert_array_equal(score[held_out] > 0, expected > 0)
        np.testing.assert_allclose(score[held_out], expected, atol=1e-5)
    assert result["auc"].mean() == pytest.approx(0.73, abs=0.02)


@pytest.mark.parametrize("name", ["folds", "ridge", "sites"])
def test_four_sites_differ_with_default_settings(four_sites, name):
    result = four_sites[2][name]
    assert result["auc"].mean() >= 0.70
    assert result["p_value"] < 0.01


def test_a_model_of_three_real_sites_gives_the_fourth_its_left_out_scores(four_sites, client):
    source, folder, results = four_sites
    header, *rows = (source / "participants.csv").read_text().split()
    (folder / "new.csv").write_text("\n".join([header, *(row for row in rows if ",site4," in row)]))
    scores = predict(folder / "out/models/three.zarr", folder / "new.csv", client, center_new_sites=True)
    np.testing.assert_allclose(scores["score"], results["sites"]["score"][3].dropna("subject"), atol=1e-6)
    found = scores.attrs["validation"]["metrics"]
    np.testing.assert_allclose(
        found["estimate"], results["sites"]["site_metric"].sel(site="site4", metric=found["metric"])
    )
    assert not scores["in_training"].any()


def test_age_is_predicted_from_tract_profiles_as_well_as_published(data, client, tmp_path):
    source = data / "lifespan-tract-profiles"
    long = {"kind": "table", "path": f"{source}/nodes.csv.gz", "feature": ["tractID", "nodeID"]}
    age = {"kind": "regress", "target": "Age", "transform": "log", "permutations": 99}
    study = write(
        tmp_path,
        participants=f"{source}/subjects.csv",
        id="subjectID",
        inputs={name: long | {"value": name} for name in ("fa", "md")},
        analyses={"age": age | {"measures": ["fa", "md"]}, "fa": age},
    )
    results = run(study, client)
    assert results["age"]["metric_mean"].sel(metric="median_error") <= 3.2 and results["age"]["p_value"] == 0.01
    result = results["fa"]
    fa = pd.read_csv(source / "nodes.csv.gz").pivot(index="subjectID", columns=["tractID", "nodeID"], values="fa")
    x, y = fa.loc[result["subject"].values.tolist()].to_numpy(), np.log(result["target"].values)
    for row, found, (penalty,) in zip(
        *(result[key].values for key in ("held_out", "prediction", "penalty")), strict=True
    ):
        model = make_pipeline(SimpleImputer(), StandardScaler(), Ridge(penalty)).fit(x[~row], y[~row])
        np.testing.assert_allclose(found[row], np.exp(model.predict(x[row])), rtol=1e-4)


def test_tract_profiles_split_by_person(data, client, tmp_path):
    source = data / "ms-tract-profiles"
    study = write(
        tmp_path,
        participants=f"{source}/participants.csv",
        person="person",
        group=GROUP | {"patient": "MS"},
        inputs={"cca": {"kind": "table", "path": f"{source}/cca.csv"}},
        analyses={"main": {"kind": "classify"}},
    )
    assert run(study, client)["main"]["auc"].mean() >= 0.80


def test_ridge_on_als_tract_profiles_equals_scikit_learn_and_reaches_the_published_auc(data, client, tmp_path):
    source = data / "als-tract-profiles"
    people = pd.read_csv(source / "subjects.csv", index_col="subjectID")
    fa = pd.read_csv(source / "nodes.csv.gz").pivot(index="subjectID", columns=["tractID", "nodeID"], values="fa")
    fa.set_axis([f"{tract} {node}" for tract, node in fa.columns], axis=1).to_csv(tmp_path / "fa.csv")
    people[["class"]].to_csv(tmp_path / "people.csv")
    study = write(
        tmp_path,
        participants="people.csv",
        id="subjectID",
        group={"column": "class", "patient": "ALS", "control": "CTRL"},
        inputs={"fa": {"kind": "table", "path": "fa.csv"}},
        analyses={"main": {"kind": "classify", "classifier": "ridge"}},
    )
    result, x, y = run(study, client)["main"], fa.loc[people.index].to_numpy(), (people["class"] == "ALS").to_numpy()
    for row, score, (penalty,) in zip(*(result[key].values for key in ("held_out", "score", "penalty")), strict=True):
        fitted = make_pipeline(SimpleImputer(), StandardScaler(), Ridge(penalty)).fit(x[~row], y[~row] * 1.0).predict(x)
        midpoint = (fitted[~row & y].mean() + fitted[~row & ~y].mean()) / 2
        np.testing.assert_allclose(score[row], fitted[row] - midpoint, atol=1e-5)
    assert result["auc"].mean() >= 0.84 and result["p_value"] < 0.01


@pytest.fixture(scope="module")
def real_scans(data, client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    scans = {name: data / f"dwi/toshiba/{stem}.nii.gz" for name, stem in TOSHIBA.items()}
    scans |= {"siemens": data / "dwi/siemens/4_DWI_SagAPmosaic.nii.gz", "tractor": data / "dwi/tractor/data.nii.gz"}
    # By FSL's rule, reversing the first voxel axis leaves the gradient files as they are.
    scans["mirrored"] = folder / "mirrored.nii.gz"
    nib.save(nib.load(scans["oblique"]).as_reoriented(np.array([[0, -1], [1, 1], [2, 1]])), scans["mirrored"])
    for ending in ("bval", "bvec"):
        shutil.copy(data / f"dwi/toshiba/{TOSHIBA['oblique']}.{ending}", folder / f"mirrored.{ending}")
    (folder / "people.csv").write_text(
        "participant_id,path\n" + "".join(f"{name},{path}\n" for name, path in scans.items())
    )
    inputs = {"dwi": {"kind": "dwi", "path": "{path}"}}
    run(write(folder, participants="people.csv", inputs=inputs, space={"voxel_size": 3}), client)
    return folder / "out", scans


def test_real_scans_reach_the_cohort_store_in_mni_space(real_scans, data):
    cohort = xr.open_zarr(real_scans[0] / "cohort.zarr", chunks=None)
    enigma = nib.load(data / "templates/ENIGMA_DTI_FA.nii.gz")
    target = sample(
        Volume(enigma.get_fdata(), enigma.affine), world_points(cohort["mask"].shape, np.array(cohort.attrs["affine"]))
    )
    assert cohort.sizes["subject"] == 6
    for fa in cohort["fa"].values:
        brain = (target > 500) & np.isfinite(fa)
        assert np.corrcoef(fa[brain], target[brain])[0, 1] > 0.5


def test_real_fa_is_dipys(real_scans, client, tmp_path):
    out, scans = real_scans
    # dipy is given the volumes as they were scanned, so ours must be left as they are too.
    inputs = {"dwi": {"kind": "dwi", "path": "{path}", "correct_motion": False, "replace_dropout": False}}
    run(
        write(tmp_path, participants=str(out.parent / "people.csv"), inputs=inputs, space={"voxel_size": 6}),
        client,
        until="native",
    )
    for name, path in scans.items():
        store = xr.open_zarr(tmp_path / f"out/subjects/{name}.zarr", chunks=None)
        stem = str(path).removesuffix(".nii.gz") + "."
        bval, bvec = (np.loadtxt(path.with_name(f"{e}s") if name == "tractor" else stem + e) for e in ("bval", "bvec"))
        mask = store["mask"].values
        expected = TensorModel(gradient_table(bval, bvecs=bvec)).fit(nib.load(path).get_fdata()[mask]).fa
        np.testing.assert_allclose(store["fa"].values[mask], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("pair", list(combinations([*TOSHIBA, "mirrored"], 2)), ids="-".join)
def test_one_head_has_the_same_directions_however_it_was_scanned(real_scans, pair):
    first, second = (xr.open_zarr(real_scans[0] / f"subjects/{name}.zarr", chunks=None) for name in pair)
    points = world_points(first["fa"].shape, np.array(first.attrs["affine"]))
    fa, v1 = (sample(Volume(second[n].values, np.array(second.attrs["affine"])), points, order=0) for n in ("fa", "v1"))
    white = (first["fa"].values > 0.4) & (fa > 0.4)
    angles = np.degrees(np.arccos(np.minimum(np.abs((first["v1"].values * v1).sum(axis=-1))[white], 1)))
    print(f"{white.sum()} voxels, median {np.median(angles):.1f} degrees")
    assert white.sum() > 1000
    assert np.median(angles) < 12


def test_opposite_phase_encodings_agree_once_each_is_corrected_by_the_others_b0(data, client, tmp_path):
    for name in ("AP", "PA"):
        nib.save(nib.load(data / f"dwi/xa30/dir-{name}.nii.gz").slicer[..., 0], tmp_path / f"{name}.nii")
    (tmp_path / "people.csv").write_text("participant_id,other\nAP,PA\nPA,AP\n")
    inputs = {"dwi": {"kind": "dwi", "path": f"{data}/dwi/xa30/dir-{{id}}.nii.gz", "reverse": "{other}.nii"}}
    run(write(tmp_path, participants="people.csv", inputs=inputs), client, until="native")
    ap, pa = (xr.open_zarr(tmp_path / f"out/subjects/{name}.zarr", chunks=None) for name in ("AP", "PA"))
    both = (ap["mask"] & pa["mask"]).values
    assert np.corrcoef(ap["fa"].values[both], pa["fa"].values[both])[0, 1] > 0.83


@pytest.mark.parametrize("name", ["uih/dir-AP", "uih/dir-PA", "tractor/rawdata", "canon/head-turned"])
def test_the_top_of_a_real_head_moved_as_the_whole_did(data, name):
    dwi, bval, bvec = read_dwi(f"dwi/{name}")
    first, found = dwi.shape[2] // 3, []
    top = Volume(dwi.data[:, :, first:], dwi.affine @ (np.eye(4) + first * np.diag([0, 0, 1], 1)))
    points = points_in(Volume(brain_mask(top, bval), top.affine), 1000)
    for scan in (dwi, top):
        poses = estimate_motion(scan, brain_mask(scan, bval, rough=True), bval, bvec, 1).poses
        found.append([apply_affine(pose.rigid, points) for pose in poses])
    assert np.linalg.norm(np.subtract(*found), axis=-1).mean() < 1.5


def test_one_real_head_has_one_brain_volume_however_it_lies(data):
    masks = [
        brain_mask(*read_dwi(f"dwi/canon/{name}")[:2]) for name in ("oblique", "head-turned", "head-turned-oblique")
    ]
    assert [27 * mask.sum() / 1000 for mask in masks] == pytest.approx([1510] * 3, rel=0.03)


def test_the_fibre_of_the_filters_authors_is_reproduced(data, tmp_path, cli):
    folder, noises = data / "ukf", ["--qm", 0.001, "--ql", 10, "--rs", 0.015, "--stop-fa", 0.1, "--stop-signal", 0.05]
    images = [folder / "two_tensor.nhdr", "--mask", folder / "mask.nhdr", "--seeds", folder / "seed.nhdr"]
    cli("track", *images, *noises, "-o", tmp_path / "fibre.trk")
    (ours,), theirs = nib.streamlines.load(tmp_path / "fibre.trk").streamlines, vtk_points(folder / "2T_fiber.vtk")
    assert max(distances_to_line(ours, theirs).max(), distances_to_line(theirs, ours).max()) < 0.1


def test_booksteins_landmarks_give_the_published_figures(data, tmp_path, client):
    study = {
        "participants": str(data / "landmarks/participants.csv"),
        "group": {"column": "group", "patient": "scz", "control": "con"},
        "inputs": {"midline": {"kind": "landmarks", "path": str(data / "landmarks/midline.csv")}},
        "analyses": {"main": {"kind": "shape", "permutations": 10_000}},
    }
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    result = run(tmp_path / "study.yaml", client)["main"]
    assert result["procrustes_distance"] == pytest.approx(0.038, abs=0.0005)
    assert result["goodall_f"] == pytest.approx(1.90, abs=0.02) and 0.03 < result["p_value"] < 0.05


def test_all_forty_ventricles_are_fitted(data, tmp_path, client):
    result = run(write_study(tmp_path, heads(), {"main": {"kind": "shape", "template_rounds": 1}}), client)["main"]
    assert result["surface_distance"].size == 40 and result.attrs["brain_scaled"]
    assert max(result["distance_to_surface"].max(), result["distance_from_surface"].max()) < 0.5
    assert result["flipped"].max() < 0.01 and result["template_move"] > 0


def test_init_and_check_on_a_real_bids_study_without_its_images(data, tmp_path, cli):
    cli("init", data / "bids-ds000030", "-o", tmp_path / "study.yaml")
    study = yaml.safe_load((tmp_path / "study.yaml").read_text())
    assert study["group"] == {"column": "diagnosis", "patient": "SCHZ", "control": "CONTROL"}
    assert study["site"] == "ScannerSerialNumber"
    said = cli("check", tmp_path / "study.yaml", status=2)
    assert said.count("cut short") == 4 and "site is confounded" in said and said.count("has no file for") == 1


@pytest.mark.parametrize(
    ("name", "subjects", "features"),
    [
        ("als-tract-profiles", (48, 24), {"fa": 2000}),
        ("abide-freesurfer", (1035, 505), {"volume": 45, "lh_thickness": 74}),
    ],
)
def test_real_tables_go_from_init_to_a_report(data, cli, tmp_path, name, subjects, features):
    for file in (data / name).iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    for command, target in (("init", tmp_path), ("check", tmp_path / "study.yaml")):
        assert "[warning]" not in cli(command, target)
    cli("run", tmp_path / "study.yaml", "--only", "main")
    cohort = open_cohort(tmp_path / "out")
    assert (cohort.sizes["subject"], (cohort["group"] == "patient").sum()) == subjects
    assert {each: cohort[each].shape[1] for each in features} == features
    assert xr.open_zarr(tmp_path / "out/results/main.zarr")["p_value"] < 0.01


def test_real_aligned_maps_raise_no_alarm(four_sites):
    said = (four_sites[1] / "out/notes.txt").read_text()
    assert not [line for line in said.splitlines() if line.startswith(("quality", "aligned maps", "mask"))]
