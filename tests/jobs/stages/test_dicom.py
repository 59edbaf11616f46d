import shutil
import tarfile

import numpy as np
import pytest
import xarray as xr

from dicoms import IDENTIFYING, write_series
from neurocohort.jobs import run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from studies import AFFINE, one_scan, people, tensor_signal

DIRECTION = np.array([1, 2, 3]) / 14**0.5


def write_session(folder, *more, direction=DIRECTION):
    """A diffusion scan as series 5 and any ``more``, among a localizer and the maps that scanners derive."""
    signal, bval, bvec = tensor_signal(direction, (8, 8, 4))
    for number in (5, *more):
        write_series(folder / f"{number}_DTI", number, f"DTI {number}", signal * number, AFFINE, bval, bvec)
    write_series(folder / "other", 1, "Localizer", signal[:, :, :3, 0], AFFINE)
    write_series(folder / "other", 6, "DTI_ADC", signal[..., 0], AFFINE, derived=True)
    write_series(folder / "other", 7, "Reg - DTI", signal, AFFINE, bval, bvec, derived=True)
    (folder / "notes.txt").write_text("no DICOM")


def test_the_scan_is_picked_among_derived_series_and_nothing_that_identifies_is_kept(tmp_path, cli):
    study = people(tmp_path, 3, {})
    for number, subject in enumerate(study.table["participant_id"]):
        write_session(tmp_path / "raw" / subject, direction=np.roll(DIRECTION, number))
    study.table.to_csv(tmp_path / "people.csv", index=False)
    assert "`dwi` is taken to be of kind dwi, at raw/{id}." in cli("init", tmp_path)
    assert "series 5 is taken as the diffusion scan" in cli("run", tmp_path / "study.yaml", "--until", "native")
    for number, subject in enumerate(study.table["participant_id"]):
        stored = xr.open_zarr(tmp_path / f"out/subjects/{subject}.zarr")
        np.testing.assert_allclose(stored["fa"], 0.799, atol=2e-3)
        np.testing.assert_allclose(np.abs(stored["v1"].values @ np.roll(DIRECTION, number)), 1, atol=1e-4)
    kept = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert not [text for text in [*IDENTIFYING.values(), "Zzyzx"] if text.encode() in kept]


def test_several_scans_are_listed_and_series_chooses_or_joins_them(tmp_path, cli):
    write_session(tmp_path / "sub-00", 8)
    study = people(tmp_path, 1, {"dwi": (keys := {"kind": "dwi", "path": "{id}"})})
    del study.settings["group"]
    said = cli("check", study.file, status=2)
    assert "2 series that could be the diffusion scan" in said and "8 ('DTI 8', 8 x 8 x 4 x 22, 20 directions)" in said
    study.table["which"] = 8
    for series, volumes, b0 in ((8, 22, 8000), ("dti 5*", 22, 5000), ("{which}", 22, 8000), ([5, 8], 44, 5000)):
        keys["series"] = series
        stored, _ = one_scan(study)
        assert stored.sizes["gradient"] == volumes
        np.testing.assert_allclose(stored["dwi"].values[..., stored["bval"].values == 0], b0, rtol=1e-4)


def test_a_t1_is_found_and_missing_slices_or_files_are_named(tmp_path, cli):
    write_session(tmp_path / "sub-00")
    write_series(tmp_path / "sub-00/t1", 2, "MPRAGE", np.arange(12.0**3).reshape(12, 12, 12), AFFINE)
    study = people(tmp_path, 1, {"t1": {"kind": "t1", "path": "{id}"}})
    del study.settings["group"]
    source = validate_study(load_study(study.file)).sources["sub-00"]["t1"]
    with source.converted([]) as readable:
        np.testing.assert_array_equal(np.sort(readable.open().image.read(), axis=None), np.arange(12**3))
    assert not readable.paths["path"].exists()
    (tmp_path / "sub-00/t1/IM002_0005").unlink()
    assert "unevenly spaced" in cli("check", study.file, status=2)
    (tmp_path / "sub-00/5_DTI/IM005_0006").unlink()
    study.settings["inputs"] = {"dwi": {"kind": "dwi", "path": "{id}"}}
    assert "could not convert all of its DICOM" in cli("check", study.file, status=2)
    for name in ("t1", "other", "5_DTI"):
        shutil.rmtree(tmp_path / "sub-00" / name)
    assert "holds no DICOM" in cli("check", study.file, status=2)


@pytest.mark.parametrize("lost", [1, 2])
def test_a_slice_that_every_volume_lacks_is_not_closed_up(tmp_path, cli, lost):
    write_session(tmp_path / "sub-00")
    for file in sorted((tmp_path / "sub-00/5_DTI").iterdir())[lost::4]:
        file.unlink()
    study = people(tmp_path, 1, {"dwi": {"kind": "dwi", "path": "{id}"}})
    del study.settings["group"]
    assert "slices of series 5 are unevenly spaced" in cli("check", study.file, status=2)


@pytest.mark.parametrize("scan", ["philips/partial", "xa30/dir-PA"])
def test_real_archives_give_what_their_nifti_gives(data, client, tmp_path, scan):
    with tarfile.open(data / f"dwi/{scan}_dicom.tar.gz") as archive:
        archive.extractall(tmp_path / "dicom", filter="data")
    study = people(tmp_path, 2, {"dwi": {"kind": "dwi", "path": "{file}"}})
    study.table["file"] = ["dicom", str(data / f"dwi/{scan}.nii.gz")]
    run(study.file, client, until="native")
    ours, theirs = (xr.open_zarr(study.out / f"subjects/sub-0{number}.zarr") for number in (0, 1))
    assert ours["mask"].sum() > 10_000
    for name in ("fa", "v1", "bvec"):
        np.testing.assert_array_equal(ours[name], theirs[name])
