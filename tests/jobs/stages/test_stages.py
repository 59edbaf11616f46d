import shutil

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from neurocohort.jobs import run
from neurocohort.jobs.execution.per_subject import attempt
from neurocohort.storage import InputError, open_cohort
from studies import AFFINE, SHAPE, dwi_study, map_study, save, stamps, tensor_signal, write_gradients


@pytest.fixture
def study(tmp_path):
    study = map_study(tmp_path, 6)
    del study.settings["analyses"]
    return study


def cohort_of(study, client):
    run(study.file, client, until="cohort")
    return xr.open_zarr(study.out / "cohort.zarr", chunks=None)


@pytest.mark.filterwarnings("error")
def test_the_cohort_opens_with_plain_xarray(study, client):
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"]}
    cohort = cohort_of(study, client)
    assert cohort["gm"].dims == ("subject", "x", "y", "z")
    np.testing.assert_array_equal(cohort["gm"], study.values)
    np.testing.assert_array_equal(cohort["mask"], study.values[0] != 0)
    np.testing.assert_array_equal(cohort.attrs["affine"], AFFINE)
    one = cohort.sel(subject="sub-03")
    assert [one[name].item() for name in ("group", "site", "age")] == ["patient", "B", float(study.table["age"][3])]
    assert cohort.attrs.keys() >= {"format_version", "settings", "seed", "versions"}
    assert open_cohort(study.out)["gm"].chunks


def test_a_rerun_does_only_what_changed(study, client):
    study.settings["exclude"] = ["sub-02"]
    cohort_of(study, client)
    before, whole = stamps(study.out / "subjects"), stamps(study.out)
    cohort_of(study, client)
    assert stamps(study.out) == whole

    del study.settings["exclude"]
    study.values[4] *= 2
    save(study.map("sub-04"), study.values[4])
    np.testing.assert_array_equal(cohort_of(study, client)["gm"], study.values)
    assert {name for name, stamp in stamps(study.out / "subjects").items() if before.get(name) != stamp} == {
        "sub-02",
        "sub-04",
    }


@pytest.mark.parametrize("damage", [lambda raw: raw[:700], lambda raw: raw[:700] + b"garbage" + raw[707:]])
def test_a_damaged_image_fails_by_name_and_the_others_are_kept(cli, study, damage):
    study.map("sub-01").write_bytes(damage(study.map("sub-01").read_bytes()))
    assert f"sub-01: {study.map('sub-01')} is truncated" in cli("run", study.file, status=2)
    kept = stamps(study.out / "subjects")
    assert len(kept) == 5
    assert not (study.out / "cohort.zarr").exists()
    study.settings["exclude"] = "sub-01"
    cli("run", study.file)
    assert stamps(study.out / "subjects") == kept


@pytest.mark.parametrize("damage", [lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(b"x" * 50)])
def test_a_damaged_cohort_is_never_analysed(cli, study, damage, no_report):
    cli("run", study.file)
    damage(study.out / "cohort.zarr/gm/c.2.0.0.0")
    study.settings["analyses"] = {"main": {"kind": "pca"}}
    assert "is damaged" in cli("run", study.file, status=2)
    shutil.rmtree(study.out / "cohort.zarr")
    assert "Reading" not in cli("run", study.file)


def test_another_axis_order_is_put_right(study, client):
    nib.save(nib.load(study.map("sub-00")).as_reoriented([[1, -1], [2, 1], [0, -1]]), study.map("sub-00"))
    np.testing.assert_array_equal(cohort_of(study, client)["gm"], study.values)


def test_smoothing_is_in_millimetres(study, client):
    study.settings["space"] = {"smooth": 6}
    expected = ndimage.gaussian_filter(study.values, [0, *(6 / 2.35482 / np.array([3, 3, 4]))], mode="nearest")
    np.testing.assert_allclose(cohort_of(study, client)["gm"], expected, rtol=1e-4)


def test_nan_is_background_outside_the_mask_and_reported_inside(study, client):
    inside = study.values[0] != 0
    study.values[3, 3, 3, :2] = np.nan
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(study.map(subject), np.where(inside, values, np.nan))
    for mask in (None, {"path": str(save(study.root / "mask.nii", inside))}):
        study.settings["mask"] = mask
        np.testing.assert_array_equal(cohort_of(study, client)["mask"], inside)
        assert "NaN in some subjects: sub-03 (2)" in (study.out / "notes.txt").read_text()


def test_a_threshold_mask_follows_the_mean(study, client):
    study.settings["mask"] = {"measure": "gm", "above": 10}
    np.testing.assert_array_equal(cohort_of(study, client)["mask"], study.values.mean(axis=0) > 10)
    study.settings["mask"]["above"] = 99
    with pytest.raises(InputError, match="nowhere above 99"):
        run(study.file, client)


def test_a_copied_scan_and_an_empty_one_are_rejected(cli, study):
    shutil.copy(study.map("sub-00"), study.map("sub-05"))
    study.settings["analyses"] = {"main": {"kind": "voxelwise", "permutations": 0}}
    assert "identical images (sub-00 = sub-05)" in cli("run", study.file, "--until", "native", status=2)
    save(study.map("sub-05"), np.zeros(SHAPE))
    assert "all of the mask is unscanned or NaN for sub-05" in cli("run", study.file, status=2)
    save(study.map("sub-05"), np.full(SHAPE, np.nan))
    assert f"sub-05: {study.map('sub-05')} holds nothing but zeros" in cli("run", study.file, status=2)


def test_a_map_in_other_units_is_rejected(cli, study):
    save(study.map("sub-02"), study.values[2] * 10_000)
    assert "in other units for sub-02 (" in cli("run", study.file, "--until", "native", status=2)


def test_a_dwi_gives_world_directions_on_any_grid(tmp_path, client):
    study = dwi_study(tmp_path)
    del study.settings["group"]
    signal, bval, bvec = tensor_signal((1, 2, 0))
    turned = nib.Nifti1Image(signal, AFFINE).as_reoriented([[2, -1], [0, 1], [1, 1]])
    assert np.linalg.det(turned.affine) > 0
    nib.save(turned, tmp_path / "sub-01/dwi.nii.gz")
    write_gradients(tmp_path / "sub-01/dwi", bval, bvec, turned.affine)
    run(study.file, client, until="native")
    for subject in ("sub-00", "sub-01"):
        store = xr.open_zarr(study.out / f"subjects/{subject}.zarr", chunks=None)
        assert store["dwi"].dims == ("x", "y", "z", "gradient")
        np.testing.assert_allclose(store["fa"], 0.7990, atol=1e-4)
        np.testing.assert_allclose(np.abs(store["v1"].values @ [1, 2, 0]), np.sqrt(5), atol=1e-4)


def test_a_dwi_can_be_masked_resampled_and_smoothed_first(tmp_path, client):
    study = dwi_study(tmp_path, 1)
    del study.settings["group"]
    signal = tensor_signal((1, 0, 0), (12, 6, 4))[0]
    signal[6:] = tensor_signal((0, 1, 0))[0]
    save(tmp_path / "sub-00/dwi.nii.gz", signal)
    save(tmp_path / "mask.nii", np.indices((12, 6, 4))[1] < 3)
    study.settings["inputs"]["dwi"] |= {"mask": "mask.nii", "voxel_size": 1.5, "smooth": 6, "fit": "ols"}
    run(study.file, client, until="native")
    store = xr.open_zarr(study.out / "subjects/sub-00.zarr", chunks=None)
    np.testing.assert_allclose(np.linalg.norm(store.attrs["affine"], axis=0)[:3], 1.5)
    assert store["fa"][0, 0, 0] == pytest.approx(0.799, abs=1e-3)
    assert store["fa"][10, 0, 0] < 0.6
    assert not store["fa"][:, 7:].any()


def test_a_subjects_problem_leaves_the_worker_without_what_caused_it(client):
    class Unpicklable(Exception):
        def __init__(self, number, text):
            super().__init__(text)

    def fail():
        raise InputError("another")

    def work():
        try:
            raise Unpicklable(1, "cause")
        except Unpicklable:
            raise InputError("bad scan") from None

    # Once a task has raised an error of some type, its worker sends every such error with its causes.
    worker = next(iter(client.nthreads()))
    client.submit(fail, workers=worker).exception()
    assert client.submit(attempt, work, workers=worker).result().problems == ("bad scan",)
