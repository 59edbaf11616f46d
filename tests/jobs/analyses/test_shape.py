import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from browser import opened
from neurocohort.jobs import run
from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.pipeline.morphometry.surfaces import iso_surface
from neurocohort.pipeline.simulate.ventricles import BULGE_AT, LEFT, RIGHT, head
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage import open_results
from studies import Folder, people, save, stamps

SMALL = {"vertices": 300, "template_rounds": 0, "permutations": 199}
SPLITS = {"splits": {"folds": 3, "repeats": 2}}
HORN = {"kind": "labels", "path": "maps/{id}.nii.gz", "left": LEFT, "right": RIGHT}


def label_study(root, count, bulge=0.0):
    study, rng = people(root, count, {"horn": dict(HORN)}, sites=1), np.random.default_rng(0)
    for subject, patient in zip(study.table["participant_id"], study.patient, strict=True):
        save(study.map(subject), *head(rng, left_bulge=bulge * patient, variation=0.4))
    return study


@pytest.fixture(scope="module")
def bulged(tmp_path_factory, client):
    """Patients have a bulge of 2 mm on the left."""
    study = label_study(tmp_path_factory.mktemp("shape"), 14, 2.0)
    study.settings["analyses"] = {
        "shape": {"kind": "shape", **SMALL, **SPLITS},
        "sides": {"kind": "asymmetry", **SMALL},
    }
    run(study.file, client)
    return study


def copy_of(study, root):
    shutil.copytree(study.root, root / "copy")
    return Folder(root / "copy", study.table.copy(), {**study.settings, "analyses": dict(study.settings["analyses"])})


@pytest.mark.slow
def test_a_planted_bulge_is_found_on_its_side_and_in_its_place(bulged):
    shape = open_results(bulged.out)["shape"]
    assert shape["p_value"] < 0.02 and shape["accuracy_p_value"] < 0.1 and shape["error"] < 0.3
    left = shape.sel(side="left")
    far = np.linalg.norm(left["points"].values.mean(axis=0) - BULGE_AT * [-1, 1, 1], axis=1)
    assert far[left["t"].values.argmax()] < 5
    found = (left["p_fwe"].values < 0.05) & (left["t"].values > 0)
    assert found[far < 4].mean() > 0.8 and far[found].max() < 12 and (shape["p_fwe"].sel(side="right") > 0.05).all()
    assert shape["local_p_value"] < 0.05 and far[left["local_t"].values.argmax()] < 5
    assert (shape["local_p_fwe"].sel(side="right") > 0.05).all()
    distances, along = shape["discriminant_distance"].values, shape["discriminant"].values
    means = [
        np.vdot(shape["aligned_points"].values[each].mean(axis=0), along) for each in (bulged.patient, ~bulged.patient)
    ]
    assert np.linalg.norm(distances) == pytest.approx(np.subtract(*means) / np.linalg.norm(along), rel=1e-3)
    assert distances.argmax() < 300 and far[distances.argmax()] < 8
    ends = {
        kind: shape["crest_segment"].values[shape["crest_kind"] == kind] for kind in ("template", "structure", "match")
    }
    for kind, end in (("template", 0), ("structure", 1)):
        assert {*map(tuple, ends["match"][:, end])} <= {*map(tuple, np.concatenate(ends[kind]))} and len(
            ends["match"]
        ) > 20
    assert not shape["bad_fit"].any() and shape["surface_distance"].max() < 0.3
    assert (np.diff(shape["generalization"]) < 0).all()
    # The true surface is a staircase of voxels, which even a subject's own fit is some way from.
    to_points, to_surface = shape["generalization"].values
    assert (
        to_surface[0] < to_points[0]
        and (to_surface < np.hypot(to_points, float(shape["surface_distance"].mean()))).all()
    )


@pytest.mark.slow
def test_a_one_sided_asymmetry_is_found(bulged):
    results = open_results(bulged.out)
    sides = results["sides"]
    assert sides["p_value"] < 0.05 and sides["extent_difference"] > 0 and sides["goodall_p_value"] < 0.02
    assert sides["cohort_p_value"].sel(cohort="patient") < 0.05 < sides["cohort_p_value"].sel(cohort="control")
    assert sides["asymmetry"][bulged.patient].min() > sides["asymmetry"][~bulged.patient].mean()
    scores = sides["apparent_side_score"]
    np.testing.assert_allclose(
        scores.sel(side="left") - scores.sel(side="right"), sides["apparent_asymmetry"], atol=1e-4
    )
    lengths = np.sqrt((sides["discriminant_distance"] ** 2).mean("vertex"))
    np.testing.assert_allclose(lengths, sides["apparent_extent"], rtol=1e-4)
    peak = results["shape"]["points"].sel(side="right").values.mean(axis=0)[sides["t"].values.argmax()]
    assert np.linalg.norm(peak - BULGE_AT) < 5


@pytest.mark.slow
def test_points_and_exports_lie_in_the_subjects_world(bulged):
    shape, image = open_results(bulged.out)["shape"], nib.load(bulged.map("sub-03"))
    table = pd.read_csv(bulged.out / "tables/shape_subjects.tsv", sep="\t").set_index(["subject", "side"])
    for side, label in (("left", LEFT), ("right", RIGHT)):
        mask, own = image.get_fdata() == label, shape.sel(subject="sub-03", side=side)
        fitted = Mesh(own["points"].values, shape["faces"].values)
        assert fitted.distance_to(iso_surface(Volume(mask, image.affine))) < 0.3
        assert own["volume"] == table.loc["sub-03", side]["volume"] == mask.sum()
        assert table.loc["sub-03", side]["mode_2"] == pytest.approx(own["mode_score"].sel(mode=2))
        mean = Mesh(*nib.load(bulged.out / f"maps/shape_{side}_mean.surf.gii").agg_data())
        assert mean.volume() == pytest.approx(mask.sum(), rel=0.25)
        np.testing.assert_allclose(
            nib.load(bulged.out / f"maps/shape_{side}.func.gii").agg_data()[1], own["t"], rtol=1e-6
        )


@pytest.mark.programs
@pytest.mark.slow
def test_the_viewer_turns_and_slides(bulged):
    with opened(bulged.out / "report.html") as page:
        page.click("nav a[href='#analysis-shape']")
        viewer = page.locator(".viewer").first
        canvas, seen = viewer.locator("canvas"), set()
        viewer.locator("output:not(:empty)").wait_for()
        for act in (
            canvas.focus,
            lambda: canvas.press("ArrowLeft"),
            lambda: canvas.drag_to(canvas, target_position={"x": 20, "y": 20}),
            lambda: viewer.locator("input").fill("3"),
            lambda: viewer.locator(".move").select_option(index=2),
            lambda: viewer.locator(".colour").select_option(index=1),
        ):
            act()
            seen.add(canvas.evaluate("canvas => canvas.toDataURL()"))
        assert len(seen) == 6 and viewer.locator("output").inner_text() == "+3.0 SD"


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_a_subgroup_reuses_the_fits_and_another_axis_order_changes_nothing(bulged, tmp_path, client):
    study = copy_of(bulged, tmp_path)
    labels = nib.load(study.map("sub-02")).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nib.save(labels, study.map("sub-02"))
    study.table["half"] = ["a"] * 8 + ["b"] * 6
    study.settings["analyses"]["some"] = {"kind": "shape", "where": {"half": "a"}, **SMALL, **SPLITS}
    for name in ("shape", "sides"):
        shared = {"where": {"half": "b"}, "shared_model": True, "permutations": 0}
        study.settings["analyses"][f"{name}_within"] = study.settings["analyses"][name] | shared

    def kept():
        return {file: file.stat().st_mtime_ns for file in (study.out / ".work/shapes").rglob("*.npz")}

    files, before = kept(), stamps(study.out / "results")
    results = run(study.file, client)
    assert kept() == files and stamps(study.out / "results").items() > before.items()
    np.testing.assert_array_equal(results["some"]["points"], results["shape"]["points"][:8])
    for key in ("aligned_points", "mode_score", "volume"):
        np.testing.assert_allclose(results["shape_within"][key], results["shape"][key][8:], atol=1e-4)
    assert not np.allclose(results["some"]["aligned_points"], results["shape"]["aligned_points"][:8], atol=0.01)
    assert results["sides_within"]["final_components"] == results["sides"]["final_components"] > 6


@pytest.mark.slow
def test_a_single_structure_without_groups_or_brain_and_a_bad_fit(tmp_path, cli):
    study = label_study(tmp_path, 4)
    for number, subject in enumerate(study.table["participant_id"]):
        image = nib.load(study.map(subject))
        mask = image.get_fdata() == RIGHT
        if number == 3:
            mask[5:58:4, 5:58, 20:38] = mask[5:58, 30, 20:38] = True
        save(study.map(subject), 7 * mask, image.affine)
    del study.settings["group"]
    study.settings["inputs"]["horn"] = {"kind": "labels", "path": HORN["path"], "labels": [7, 8]}
    study.settings["analyses"] = {
        "main": {"kind": "shape", "vertices": 200, "template": "sub-01", "template_rounds": 0}
    }
    assert "could not be fitted to sub-03 (single," in " ".join(cli("run", study.file, status=2).split())
    study.settings["analyses"]["main"]["check_fits"] = False
    said = " ".join(cli("run", study.file).split())
    assert "no voxel of label 8" in said and "hold no brain" in said and "No groups were compared" in said
    assert "Badly fitted, and still included: sub-03." in said
    assert open_results(study.out)["main"].attrs["template_start"] == "sub-01"


def test_bad_labels_name_their_subjects(tmp_path, cli):
    study = label_study(tmp_path, 6)
    changes = [
        lambda x: np.where(x == LEFT, 2, x),
        lambda x: np.select([x == LEFT, x == RIGHT], [RIGHT, LEFT], x),
        lambda x: x * 0.9,
    ]
    for number, change in enumerate(changes):
        image = nib.load(study.map(f"sub-0{number}"))
        save(study.map(f"sub-0{number}"), change(image.get_fdata()), image.affine)
    problems = cli("run", study.file, status=2).split("sub-0")
    for number, text in enumerate(["left side (label 4) is empty", "look swapped", "is no label map"]):
        assert any(each.startswith(f"{number}.nii.gz") and text in each for each in problems)
    assert len(stamps(study.out / "subjects")) == 3


@pytest.mark.parametrize(
    ("horn", "analysis", "message"),
    [
        ({"right": None}, {"kind": "asymmetry"}, "with `left` and `right`"),
        ({"right": LEFT}, {"kind": "shape"}, "label 4 is in both"),
        ({"labels": 3}, {"kind": "shape"}, "or `labels` for a single"),
        ({}, {"kind": "classify"}, "only `shape` and `asymmetry` take"),
        ({}, {"kind": "biomarkers"}, "only `shape` and `asymmetry` take"),
        ({}, {"kind": "shape", "measures": "horns"}, "Did you mean `horn`"),
        ({}, {"kind": "shape", "template": "sub-1"}, "`template` is no subject's id"),
        ({}, {"kind": "shape", "splits": {"folds": 20}}, "fewer than the 20 folds"),
    ],
)
def test_check_refuses(tmp_path, cli, horn, analysis, message):
    study = people(tmp_path, 12, {"horn": HORN | horn})
    study.settings["analyses"] = {"main": analysis}
    assert message in cli("check", study.file, status=2)


def test_landmarks_in_any_pose_with_a_covariate_and_repeat_scans(tmp_path, client):
    study, rng = people(tmp_path, 40, {"marks": {"kind": "landmarks", "path": "marks.csv"}}), np.random.default_rng(0)
    study.table["person"] = [f"p{number % 32}" for number in range(40)]
    study.settings |= {"person": "person", "site": "scanner", "covariates": {"age": "linear"}}
    study.table["age"] = age = rng.normal(40, 5, 40) + 8 * study.patient
    points = rng.normal(0, 10, (9, 3)) + rng.normal(0, 0.2, (40, 9, 3))
    points[:, 0, 0] += 0.2 * age
    points[study.patient, 5, 1] += 1
    points = points @ Rotation.random(40, random_state=0).as_matrix()
    names = [f"<b>{number}" for number in range(9)]
    index = pd.MultiIndex.from_product([study.table["participant_id"], names], names=["participant_id", "landmark"])
    pd.DataFrame(points.reshape(-1, 3), index, list("xyz")).to_csv(tmp_path / "marks.csv")
    study.settings["analyses"] = {"main": {"kind": "shape", **SPLITS}, "raw": {"kind": "shape", "adjust": [], **SPLITS}}
    results = run(study.file, client)
    main, raw = results["main"], results["raw"]
    assert main["p_value"] < 0.01 and main["t"].values.argmax() == 5 and main.attrs["persons"] == 32
    assert raw["p_fwe"][0, 0] < 0.05 < main["p_fwe"][0, 0]
    assert "<b>" not in (study.out / "report.html").read_text()
