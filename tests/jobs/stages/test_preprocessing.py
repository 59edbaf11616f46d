import gzip
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort.jobs import predict, run
from neurocohort.jobs.report.methods import study_methods
from neurocohort.jobs.stages.subject.montage import rows_of
from neurocohort.pipeline.simulate import diffusion as simulation
from neurocohort.pipeline.simulate.anatomy import distorted, mni_head, scan_of, thick_slices
from neurocohort.pipeline.simulate.ventricles import head, smooth_field
from neurocohort.pipeline.spatial.mni import mni_fa
from neurocohort.pipeline.spatial.rigid import rigid_matrix
from neurocohort.pipeline.spatial.ventricles import template_labels
from neurocohort.pipeline.spatial.volume import Volume, sample, sample_on, smooth, world_points
from neurocohort.storage import InputError, open_cohort
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import write_gradients
from processes import call
from studies import dwi_study, people, phase_encoded, save, stamps

STEPS = np.arange(22) * 0.1


def quality_of(study):
    return pd.read_csv(study.out / "tables/quality.tsv", sep="\t", index_col=0)


def test_eddys_and_qsipreps_outputs_bring_their_motion_and_gradients(tmp_path, client):
    study = dwi_study(tmp_path, 2)
    eddy, qsiprep = tmp_path / "sub-00", tmp_path / "sub-01"
    np.savetxt(eddy / "dwi.eddy_parameters", np.outer(STEPS, [1, 0, 0, 0, 0, 0.02, *[9] * 10]))
    np.savetxt(eddy / "dwi.eddy_rotated_bvecs", -np.loadtxt(eddy / "dwi.bvec"))
    for file in qsiprep.iterdir():
        file.rename(qsiprep / file.name.replace("dwi", "sub-01_space-ACPC_desc-preproc_dwi"))
    (qsiprep / "sub-01_desc-confounds_timeseries.tsv").write_text(
        "framewise_displacement\ttrans_x\nn/a\t0\n1\t0\n2\t0\n"
    )
    study.table["path"] = ["sub-00/dwi.nii.gz", "sub-01/sub-01_space-ACPC_desc-preproc_dwi.nii.gz"]
    study.settings["inputs"]["dwi"]["path"] = "{path}"
    run(study.file, client, until="native")
    assert quality_of(study)["motion"].to_dict() == pytest.approx({"sub-00": 0.2, "sub-01": 1.5})
    ours, theirs = (xr.open_zarr(study.out / f"subjects/sub-0{n}.zarr", chunks=None)["bvec"] for n in range(2))
    np.testing.assert_allclose(ours, -theirs, atol=1e-6)


def test_motion_as_a_covariate_needs_a_measure_or_a_column(tmp_path, cli, client):
    study = dwi_study(tmp_path, 2)
    study.settings["covariates"] = ["motion"]
    cli("check", study.file)
    with pytest.raises(InputError, match="not measured for sub-00, sub-01"):
        run(study.file, client, until="native")
    study.table["motion"] = [1, 2]
    assert "too small" in cli("run", study.file, "--until", "native")


def test_check_names_each_reverse_that_cannot_be_one(tmp_path, cli):
    study = dwi_study(tmp_path, 6)
    study.settings["inputs"]["dwi"]["reverse"] = "{id}/PA.nii.gz"
    for number, direction in enumerate(["j-", "j", "i", "j-", "j-"]):
        save(tmp_path / f"sub-0{number}/PA.nii.gz", np.ones((6, 6, 4)))
        for name, text in (("dwi", "j"), ("PA", direction)):
            (tmp_path / f"sub-0{number}/{name}.json").write_text(json.dumps({"PhaseEncodingDirection": text}))
    (tmp_path / "sub-03/PA.bval").write_text("1000")
    (tmp_path / "sub-03/PA.bvec").write_text("1\n0\n0\n")
    np.savetxt(tmp_path / "sub-04/dwi.eddy_parameters", np.zeros((22, 6)))
    said = " ".join(cli("check", study.file, status=2).split())
    assert "sub-00:" not in said
    for number, why in enumerate(
        ["same PhaseEncodingDirection", "different axes", "no b0", "FSL's eddy", "not exist"], 1
    ):
        assert why in said.split(f"sub-0{number}:")[1].split("sub-0" + str(number + 1) + ":")[0]


def test_a_blank_b0_fails_and_one_with_a_dark_slice_is_left_out(tmp_path, client):
    study = dwi_study(tmp_path, 2)
    for subject, where in (("sub-00", np.s_[..., 1]), ("sub-01", np.s_[..., 2, 1])):
        signal = nib.load(file := tmp_path / subject / "dwi.nii.gz").get_fdata()
        signal[where] = 0
        save(file, signal)
    with pytest.raises(InputError, match=r"sub-00: .* is blank in volume 1"):
        run(study.file, client, until="native")
    stored = xr.open_zarr(study.out / "subjects/sub-01.zarr")
    assert "left out (volume 1 in slice 2," in stored.attrs["notes"][0] and stored.sizes["gradient"] == 21


@pytest.mark.slow
def test_every_correction_runs_in_a_study_and_is_named_and_a_bad_reverse_fails_alone(tmp_path, client):
    entry = {"kind": "dwi", "path": "{id}/dwi.nii", "reverse": "{id}/PA.nii", "unring": True, "denoise": True}
    study, person = people(tmp_path, 2, {"dwi": entry}), simulation.draw_people(1, seed=0)[0]
    dwi, bval, bvec = simulation.simulate_scan(simulation.anatomy(), person, effect=0, voxel_size=6, seed=0)
    forward, reverse = (phase_encoded(dwi, size)[0].data for size in (1, -1))
    forward[:, :, 15, 7] *= 0.4
    for subject, volumes in (("sub-00", 0), ("sub-01", np.s_[:])):
        save(tmp_path / subject / "dwi.nii", forward, dwi.affine)
        write_gradients(tmp_path / subject / "dwi", bval, bvec, dwi.affine)
        save(tmp_path / subject / "PA.nii", reverse[..., volumes], dwi.affine)
    with pytest.raises(InputError, match=r"sub-01: .*PA.nii is taken for b0s"):
        run(study.file, client, until="native")
    stored = xr.open_zarr(study.out / "subjects/sub-00.zarr", chunks=None)
    assert np.flatnonzero(stored["dropout_slices"]).tolist() == [7] and stored.attrs["quality"]["dropout_slices"] == 1
    ran = ["unringed", "corrected", "dropout", "susceptibility", "uniform", "denoised", "tissue"]
    assert stored.attrs["prepared"] == ran

    study.settings |= {"exclude": ["sub-01"], "analyses": {}, "group": None}
    run(study.file, client, until="native")
    quality = xr.open_zarr(study.out / "quality.zarr", chunks=None).isel(subject=0)
    np.testing.assert_array_equal(quality["volume_dropout"], stored["dropout_slices"])
    assert float(quality["volume_displacement"].mean()) == pytest.approx(float(quality["motion"]))
    _, (before, distorted), (_, corrected) = rows_of(Output(study.out), "sub-00", None)
    assert "before distortion correction" in before and np.abs(distorted - corrected).max() > 0.3
    errors = [np.abs(each - dwi.data[..., 0]).mean() for each in (stored["uncorrected_b0"], stored["dwi"][..., 0])]
    assert np.abs(stored["uncorrected_b0"] - forward[..., :2].mean(axis=-1)).mean() < min(errors)

    settings = {"inputs": {"dwi": stored.attrs["settings"]["dwi"]}}
    attrs = {"settings": settings, "prepared": dict.fromkeys(ran[::-1], 1), "versions": stored.attrs["versions"]}
    text = study_methods(xr.Dataset(coords={"subject": [0]}, attrs=attrs), None, [], [], attrs["versions"])[1].text
    words = "Gibbs", "Head motion", "dropout", "Susceptibility", "single resampling", "denoised", "masks", "tensors"
    assert sorted(words, key=text.index) == list(words)


@pytest.mark.slow
def test_what_was_not_scanned_is_missing_in_the_cohort_the_mask_and_a_prediction(tmp_path, client, no_report):
    study, brain = people(tmp_path, 6, {"fa": {"kind": "map", "path": "maps/{id}.nii.gz"}}), mni_fa(6.0)
    save(tmp_path / "template.nii.gz", *brain)
    for number, subject in enumerate([*study.table["participant_id"], "new"]):
        values = brain.data * np.random.default_rng(number).normal(1, 0.02, brain.shape)
        first = {"sub-00": 15, "new": 15}.get(subject, 0)
        save(study.map(subject), values[..., first:], brain.affine @ (np.eye(4) + np.diag([0, 0, first], 1)))
    study.settings["space"] = {"template": "template.nii.gz", "voxel_size": 6, "smooth": 8}
    run(study.analyse(components=1, splits={"folds": 3, "repeats": 1}).file, client)
    cohort, notes = open_cohort(study.out), json.loads((study.out / "notes.json").read_text())
    fa, mask = cohort["fa"].values, cohort["mask"].values
    assert np.isnan(fa[0, 8:22, 8:28, :14]).all() and np.isfinite(fa[1:, mask]).all() and mask[..., :14].any()
    beside_the_cut = (mask & np.isfinite(fa[0]))[..., :18]
    assert fa[0, ..., :18][beside_the_cut].mean() == pytest.approx(fa[1, ..., :18][beside_the_cut].mean(), rel=0.07)
    assert quality_of(study)["coverage"]["sub-00"] < 0.7 < 0.95 < quality_of(study)["coverage"]["sub-01"]
    assert any("unscanned or NaN in some subjects: sub-00" in note["text"] for note in notes)
    (tmp_path / "new.tsv").write_text("participant_id\nsub-01\nnew\n")
    scores = predict(study.out / "models/main.zarr", tmp_path / "new.tsv", client)
    assert np.isfinite(scores["score"]).all() and scores["far_out"].values.tolist() == [False, True]
    assert "was not scanned" in scores.attrs["warnings"][0] and "sub-01" not in scores.attrs["warnings"][0]


@pytest.mark.slow
def test_fuse_and_segment_from_the_command_line(tmp_path, cli):
    labels = head(np.random.default_rng(0))
    image, fused, found = (
        scan_of(labels, "t2", np.random.default_rng(0)),
        tmp_path / "fused.nii.gz",
        tmp_path / "v.nii.gz",
    )
    scans = [save(tmp_path / f"{axis}.nii.gz", *thick_slices(image, axis, 4, gap=1)) for axis in range(3)]
    for axis in range(3):
        (tmp_path / f"{axis}.json").write_text(json.dumps({"SliceThickness": 3}))
    assert "voxels of 1 x 1 x 1 mm" in cli("fuse", *scans, "-o", fused, "--no-correct-bias")
    options = "--contrast", "t2", "--no-template", "--left", "-9,0,8", "--right", "9,0,8", "--no-correct-bias"
    cli("segment", fused, "-o", found, *options)
    cli("segment", fused, "-o", found, *options)
    written = nib.load(found)
    ours = sample_on(Volume(written.get_fdata(), written.affine), labels, order=0)
    for label in (4, 43):
        assert (
            2
            * np.sum((ours == label) & (labels.data == label))
            / (np.sum(ours == label) + np.sum(labels.data == label))
            > 0.9
        )

    nib.save(nib.Nifti1Image(written.get_fdata(), written.affine), found)
    edited = found.read_bytes()
    assert (
        "may hold corrections" in cli("segment", fused, "-o", found, *options, status=2)
        and found.read_bytes() == edited
    )
    assert "is kept" in cli("fuse", *scans, "-o", found, "--no-correct-bias", "--method", "average", status=2)
    assert found.read_bytes() == edited
    assert "is one of the inputs" in cli("fuse", *scans, "-o", scans[1], status=2)
    assert "--voxel-size" in cli("fuse", *scans, "-o", fused, "--voxel-size", "0", status=2)
    assert "two scans or more" in cli("fuse", scans[0], "-o", fused, status=2)
    assert "X,Y,Z" in cli("segment", fused, "-o", tmp_path / "b.nii.gz", *options, "--left", "1,2", status=2)
    far = nib.load(scans[2])
    save(scans[2], far.get_fdata(), far.affine + 300 * np.eye(4, k=3))
    assert "2.nii.gz does not overlap" in cli("fuse", *scans, "-o", fused, "--no-correct-bias", status=2)


def person(labels, number):
    """Bend a label map in a way of its own."""
    points = world_points(labels.shape, labels.affine)
    return lambda volume: labels._replace(
        data=sample(volume, points + smooth_field(np.random.default_rng(number), 2, 120)(points), order=0)
    )


@pytest.mark.slow
def test_three_thick_scans_a_person_reach_the_shape_analysis_and_corrections_are_kept(tmp_path, client):
    stacks = {"kind": "t2", "path": [f"{{id}}/{axis}.nii.gz" for axis in range(3)], "correct_bias": False}
    study, labels, truths = people(tmp_path, 3, {"t2": stacks, "horn": {"kind": "ventricles"}}), mni_head(2.0), []
    for number, subject in enumerate(study.table["participant_id"]):
        bent = person(labels, number)
        image = scan_of(bent(labels), "t2", np.random.default_rng(number), bias=0)
        truths.append(np.sum(bent(template_labels()).data[bent(labels).data == 24] == 43) * 8)
        for axis in range(3):
            data, affine = thick_slices(image, axis, 3)
            save(tmp_path / subject / f"{axis}.nii.gz", data, affine + 400 * np.eye(4, k=3) * (number == 2 == axis))
    del study.settings["group"]
    study.settings["analyses"] = {"main": {"kind": "shape", "vertices": 400, "template_rounds": 0}}
    with pytest.raises(InputError, match=r"sub-02: .*2.nii.gz does not overlap"):
        run(study.file, client)
    before, study.settings["exclude"] = stamps(study.out / "subjects"), ["sub-02"]
    result = run(study.file, client)["main"]
    assert stamps(study.out / "subjects") == before and result.attrs["brain_scaled"]
    np.testing.assert_allclose(result["volume"].sel(side="right"), truths[:2], rtol=0.2)

    file = study.out / "segmentations/horn/sub-00.nii.gz"
    image = nib.load(file)
    values = np.asarray(image.dataobj).copy()
    values[:, :, : int(np.median(np.nonzero(values)[2]))] = 0
    file.write_bytes(edited := gzip.compress(nib.Nifti1Image(values, image.affine).to_bytes()))
    # The half ventricle becomes the template, which cannot be fitted to the whole one.
    study.settings["analyses"]["main"]["check_fits"] = False
    result = run(study.file, client)["main"]
    assert "supplied, or corrected" in (study.out / "report.html").read_text()
    assert result["volume"].sel(subject="sub-00", side="left") == pytest.approx(8 * np.sum(values == 4))
    assert file.read_bytes() == edited and stamps(study.out / "subjects")["sub-01"] == before["sub-01"]

    assert str(file) in call("forget", study.file, "sub-00", "sub-01", status=2)
    assert list(study.out.glob("segmentations/*/sub-0[01]*")) == [file]


@pytest.mark.slow
def test_the_anatomical_route_undoes_a_distortion_and_predict_takes_it_too(tmp_path, client):
    """Everyone has one brain; the patients' diffusion scans are distorted, and lie elsewhere."""
    inputs = {kind: {"kind": kind, "path": f"{{id}}/{kind}.nii.gz", "correct_bias": False} for kind in ("t1", "t2")}
    for entry in inputs.values():
        entry["extract_brain"] = False
    study = people(tmp_path, 6, {"dwi": {"kind": "dwi", "path": "{id}/dwi.nii.gz", "correct_motion": False}, **inputs})
    dwi, bval, bvec = simulation.simulate_scan(
        simulation.anatomy(), simulation.draw_people(1, seed=0)[0], effect=0, voxel_size=4, seed=0
    )
    b0, rng = dwi.data[..., 0] * (dwi.data[..., 2:].mean(axis=-1) > 90), np.random.default_rng(0)
    for subject, patient in zip(study.table["participant_id"], study.patient, strict=True):
        turns = [rigid_matrix(rng.normal(0, [4] * 3 + [0.03] * 3), np.zeros(3)) for _ in range(2)]
        save(
            tmp_path / subject / "t1.nii.gz",
            np.where(b0 > 0, 2000 - b0, 0).clip(0) * rng.normal(1, 0.01, b0.shape),
            dwi.affine,
        )
        save(tmp_path / subject / "t2.nii.gz", b0**1.3, turns[0] @ dwi.affine)
        volumes = [
            distorted(Volume(each, dwi.affine), np.eye(4), 1.5 * patient).data for each in np.moveaxis(dwi.data, -1, 0)
        ]
        noise = rng.normal(1, 0.01, dwi.data.shape)
        save(tmp_path / subject / "dwi.nii.gz", np.stack(volumes, axis=-1) * noise, turns[1] @ dwi.affine)
        write_gradients(tmp_path / subject / "dwi", bval, bvec, dwi.affine)
    save(tmp_path / "template.nii.gz", np.where(b0 > 0, 2000 - b0, 0).clip(0), dwi.affine)
    study.settings["space"] = {"template": "template.nii.gz", "voxel_size": 4}
    study.settings["person"] = "participant_id"
    study.analyse(components=1, control_measures=["t1"], splits={"folds": 3, "repeats": 1})

    def mismatch():
        fa = open_cohort(study.out)["fa"].values
        return np.abs(
            smooth(Volume(fa[1::2].mean(axis=0) - fa[::2].mean(axis=0), dwi.affine), 4).data[12:33, 36:, 14:28]
        ).mean()

    result = run(study.file, client)["main"]
    corrected, transforms = mismatch(), stamps(study.out / "transforms")
    assert (quality_of(study)["coverage"] > 0.9).all() and open_cohort(study.out)["t1"].values.max() < 2
    (_, undistorted), (before, after) = (
        [pixels for title, pixels in rows_of(Output(study.out), who, "t1") if "distortion correction" in title]
        for who in ("sub-00", "sub-01")
    )
    assert np.abs(after - undistorted).mean() < np.abs(before - undistorted).mean()
    study.table[:2].to_csv(tmp_path / "new.tsv", sep="\t")
    np.testing.assert_allclose(
        predict(study.out / "models/main.zarr", tmp_path / "new.tsv", client)["score"],
        result["apparent_score"][:2],
        rtol=1e-3,
    )
    study.settings["inputs"]["dwi"]["correct_distortion"] = False
    run(study.file, client, until="cohort")
    assert corrected < mismatch() / 2 and stamps(study.out / "transforms") == transforms
