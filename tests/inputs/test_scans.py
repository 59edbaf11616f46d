"""Reverse scans, earlier corrections and protocols are judged by what the files hold."""

import json

import numpy as np
import pytest
import xarray as xr

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.report.methods import study_methods
from neurocohort.jobs.stages.subject.diffusion import read_scan
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline.diffusion.preprocessing import estimate_distortion
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.spatial.volume import Volume, world_points
from neurocohort.storage.errors import InputError
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, dwi_study, one_scan, people, phase_encoded, save, tensor_signal

BVAL, BVEC = gradient_table(directions=12)
FIELD_OF_VIEW_MM = 120


def write_head(stem, distortion, *, size=4, true_bval=BVAL, true_bvec=BVEC, **sidecar):
    """Write a textured ball of one tensor with FA 0.80. Its table is BVAL and BVEC, whatever it was acquired with."""
    affine = np.diag([-size, size, size, 1.0])
    affine[:3, 3] = np.array([1, -1, -1]) * (FIELD_OF_VIEW_MM - size) / 2
    points = world_points((FIELD_OF_VIEW_MM // size,) * 3, affine)
    inside = 1 / (1 + np.exp((np.linalg.norm(points / [40, 46, 38], axis=-1) - 1) * 25))
    b0 = inside * (1 + 0.4 * np.sin(points / [9, 7, 11]).sum(axis=-1) / 3)
    signal = b0[..., None] * tensor_signal((1, 2, 3), (), true_bval, true_bvec)[0]
    save(stem.with_suffix(".nii"), phase_encoded(Volume(signal, affine), distortion)[0].data, affine)
    write_gradients(stem, BVAL, BVEC, affine)
    stem.with_suffix(".json").write_text(json.dumps({"EchoTime": 0.08, "TotalReadoutTime": 0.05} | sidecar))


def with_reverse(root, distortion=-0.5, **reverse):
    study = people(root, 1, {"dwi": {"kind": "dwi", "path": "AP.nii", "reverse": "PA.nii", "correct_motion": False}})
    del study.settings["group"]
    write_head(root / "AP", 0.5)
    write_head(root / "PA", distortion, **reverse)
    return study


def headers_of(study, subject="sub-00"):
    source = validate_study(load_study(study.file)).sources[subject]["dwi"]
    return source.settings, source.open()


def as_acquired(study):
    notes = []
    return read_scan(*headers_of(study), notes), " ".join(notes)


@pytest.mark.slow
def test_b0s_that_a_reverse_calls_weighted_leave_the_tensor_right(tmp_path):
    scan, notes = one_scan(with_reverse(tmp_path, true_bval=0 * BVAL))
    assert np.median(scan["fa"].values[scan["mask"]]) == pytest.approx(0.80, abs=0.005)
    assert np.median(scan["md"].values[scan["mask"]]) == pytest.approx(0.00077, rel=0.01)
    assert "PA.nii, are left out" in notes


@pytest.mark.parametrize(
    ("reverse", "cause"),
    [
        ({"true_bval": 0 * BVAL}, "labelled b = 1000 have the signal of about b = 0 "),
        ({"true_bval": 0.7 * BVAL}, "labelled b = 1000 have the signal of about b = 700 "),
        ({"true_bval": 2 * BVAL}, "labelled b = 1000 have the signal of about b = 2000 "),
        ({"EchoTime": 0.11}, "echo time is 0.11 s, and the scan's 0.08 s"),
        ({"size": 6}, "voxels are 6 x 6 x 6 mm, and the scan's 4 x 4 x 4 mm"),
    ],
)
def test_of_a_reverse_that_is_unlike_its_scan_only_the_b0s_are_used(tmp_path, reverse, cause):
    scan, notes = as_acquired(with_reverse(tmp_path, **reverse))
    assert scan.reverse.bval.tolist() == [0, 0] and scan.reverse.dwi.data.shape[3] == 2
    assert cause in notes


@pytest.mark.parametrize("factor", [1, 2])
def test_a_reverse_with_a_true_table_keeps_its_weighted_volumes(tmp_path, factor):
    study = with_reverse(tmp_path, true_bval=factor * BVAL)
    np.savetxt(tmp_path / "PA.bval", factor * BVAL)
    np.testing.assert_array_equal(as_acquired(study)[0].reverse.bval, factor * BVAL)


@pytest.mark.slow
def test_a_sound_reverse_is_fitted_with_its_scan(tmp_path):
    scan, _ = one_scan(with_reverse(tmp_path))
    assert scan.sizes["gradient"] == 2 * len(BVAL)
    assert np.median(scan["fa"].values[scan["mask"]]) == pytest.approx(0.80, abs=0.005)


@pytest.mark.slow
def test_a_reverse_with_flipped_directions_is_rejected(tmp_path):
    with pytest.raises(InputError, match=r"AP.nii and its `reverse` disagree on the direction"):
        one_scan(with_reverse(tmp_path, true_bvec=BVEC * [1, -1, 1]))


@pytest.mark.parametrize(("size", "readout_time", "ratio"), [(4, 0.025, 0.5), (6, 0.05, 1.5), (6, 0.05 * 4 / 6, 1)])
def test_a_readout_time_gives_a_shift_in_voxels(tmp_path, size, readout_time, ratio):
    scan, _ = as_acquired(with_reverse(tmp_path, size=size, TotalReadoutTime=readout_time))
    assert scan.shift_ratio == pytest.approx(ratio)


@pytest.mark.slow
def test_a_reverse_of_larger_voxels_gives_the_same_shift(tmp_path):
    shifts = []
    for size in (4, 6):
        study = with_reverse(tmp_path / str(size), -0.5 * size / 4, size=size)
        scan, _ = as_acquired(study)
        shift = estimate_distortion(scan, headers_of(study)[0]).susceptibility.shift
        shifts.append(np.ptp(np.percentile(shift.data, [5, 95])))
    assert shifts[1] == pytest.approx(shifts[0], rel=0.1)


@pytest.mark.parametrize("output", ["dwi", "dwi.nii", "dwi.nii.gz"])
def test_eddys_directions_are_found_whatever_ending_its_output_had(tmp_path, output):
    study = dwi_study(tmp_path)
    unrotated = headers_of(study)[1].gradients.bvec
    np.savetxt(tmp_path / f"sub-00/{output}.eddy_rotated_bvecs", -np.loadtxt(tmp_path / "sub-00/dwi.bvec"))
    headers = headers_of(study)[1]
    assert headers.corrected.program == "FSL's eddy"
    np.testing.assert_allclose(headers.gradients.bvec, -unrotated)


def test_eddys_motion_is_found_under_the_images_whole_name(tmp_path):
    study = dwi_study(tmp_path)
    np.savetxt(tmp_path / "sub-00/dwi.nii.gz.eddy_parameters", np.tile([1, 2, 3, np.pi / 180, 0, 0], (22, 1)))
    np.testing.assert_allclose(headers_of(study)[1].corrected.parameters[0], [1, 2, 3, 1, 0, 0])


def test_eddys_files_for_another_image_of_that_stem_are_not_taken(tmp_path):
    study = dwi_study(tmp_path)
    save(tmp_path / "sub-00/dwi.nii", np.ones((2, 2, 2)))
    np.savetxt(tmp_path / "sub-00/dwi.nii.eddy_parameters", np.zeros((22, 6)))
    assert headers_of(study)[1].corrected is None


@pytest.mark.parametrize(
    ("space", "program", "corrected_by"),
    [("", None, None), ("_space-T1w", "denoiser", None), ("", "qsiprep", "QSIPrep"), ("_space-ACPC", None, "QSIPrep")],
)
def test_only_qsipreps_desc_preproc_counts_as_corrected(tmp_path, space, program, corrected_by):
    study = dwi_study(tmp_path)
    for file in list(tmp_path.glob("sub-*/*")):
        file.rename(file.with_name(f"{file.parent.name}{space}_desc-preproc_{file.name}"))
    if program:
        (tmp_path / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": program}]}))
    study.settings["inputs"]["dwi"]["path"] = f"{{id}}/{{id}}{space}_desc-preproc_dwi.nii.gz"
    headers = headers_of(study)[1]
    assert (headers.corrected and headers.corrected.program) == corrected_by
    assert [note.code for note in headers.notes] == ["already-corrected" if corrected_by else "unknown-preprocessing"]


def methods(prepared=(), quality=None):
    entry = {"kind": "dwi", "mask": None, "voxel_size": None, "smooth": 0, "fit": "wls"}
    versions = {"neurocohort": "1", "numpy": "2"}
    attrs = {"settings": {"inputs": {"dwi": entry}}, "prepared": dict.fromkeys(prepared, 1), "versions": versions}
    cohort = xr.Dataset(coords={"subject": [0]}, attrs=attrs)
    return " ".join(paragraph.text for paragraph in study_methods(cohort, quality, [], [], versions))


def test_the_methods_do_not_take_eddy_to_have_corrected_susceptibility():
    assert "Susceptibility distortion was not corrected in neurocohort" in methods(["precorrected"])


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ([5, 6], "any metric, within site."),
        ([4, 6], "within site (against the whole cohort for 1 site of fewer than 5 scans)."),
        ([4, 4], "any metric, against the whole cohort, as no site had 5 scans."),
    ],
)
def test_the_methods_say_which_sites_are_judged_against_the_cohort(sizes, words):
    variables = {"site": ("subject", np.repeat(["A", "B"], sizes)), "flagged": ("subject", np.zeros(sum(sizes), bool))}
    assert words in methods(quality=xr.Dataset(variables, {"measure": ["snr"]}))


def study_of(root, tables):
    study = dwi_study(root, len(tables))
    for subject, table in zip(study.table["participant_id"], tables, strict=True):
        bval, bvec = gradient_table(**table)
        save(root / subject / "dwi.nii.gz", tensor_signal((1, 0, 0), bval=bval, bvec=bvec)[0])
        write_gradients(root / subject / "dwi", bval, bvec, AFFINE)
    return study


def notes_on(study, code):
    return [note for note in validate_study(load_study(study.file)).notes if note.code == code]


@pytest.mark.parametrize(
    ("directions", "short"),
    [
        ([20, 20, 20, 20, 20, 30], []),
        ([20, 21, 22, 23, 24, 30], []),
        ([20, 20, 20, 30, 30, 30], []),
        ([12, 20, 20, 20, 20, 30], ["sub-00"]),
        ([12, 20, 20, 30, 30, 30], ["sub-00"]),
    ],
)
def test_only_a_minority_of_scans_is_called_cut_short(tmp_path, directions, short):
    study = study_of(tmp_path, [{"directions": count} for count in directions])
    assert [note.source for note in notes_on(study, "short-scan")] == short


@pytest.mark.parametrize(("first", "second"), [(250, 1000), (160, 240), (125, 1250)])
def test_b_values_are_given_as_they_are(tmp_path, first, second):
    (note,) = notes_on(study_of(tmp_path, [{"b": b} for b in (first, first, second, second)]), "protocols")
    assert f"b = {first} in sub-00, sub-01; b = {second} in sub-02, sub-03" in note.text


def test_b_values_that_a_scanner_varies_are_one_protocol(tmp_path):
    assert not notes_on(study_of(tmp_path, [{"b": b} for b in (745, 750, 755, 760)]), "protocols")


def test_a_site_that_is_set_is_not_advised(tmp_path):
    study = study_of(tmp_path, [{"b": 700}, {"b": 1000}] * 6)
    study.settings |= {"site": "scanner", "analyses": {"main": {"kind": "voxelwise"}}}
    with pytest.raises(InputError, match="name it under `covariates`;"):
        validate_study(load_study(study.file)).raise_failures()
