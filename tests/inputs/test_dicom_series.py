"""A DICOM series is used only if it is whole, and is chosen by what its headers say of the sequence."""

import os
import shutil
import tarfile

import numpy as np
import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, generate_uid

from dicoms import write_series
from neurocohort.jobs.config.inputs import AnatomyInput, DwiInput
from neurocohort.jobs.validation.dicom_series import find_fault, read_files
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.storage.errors import InputError
from studies import AFFINE

BVAL, BVEC = gradient_table(directions=6)
SLICES = 4
SCAN = np.random.default_rng(0).integers(1, 1000, (6, 6, SLICES, len(BVAL)))
HEAD = np.random.default_rng(1).integers(100, 1000, (10, 10, 12))
TURBO_SPIN_ECHO = {"Manufacturer": "SIEMENS", "SequenceName": "*tse2d1_16", "ScanningSequence": "SE", "EchoTime": 90}
MPRAGE = {"ScanningSequence": ["GR", "IR"], "InversionTime": 1100, "RepetitionTime": 2530, "EchoTime": 3}


def write_scan(folder, number=5, **fields):
    return write_series(folder, number, "DTI", SCAN, AFFINE, BVAL, BVEC, **fields)


def read(folder, kind="dwi", series=None):
    """Give the values of the series that is taken, in sorted order within each volume, and the notes."""
    settings = (DwiInput if kind == "dwi" else AnatomyInput)(kind=kind, path="{id}")
    notes = []
    with Source(settings, {"path": folder}, series={"path": series} if series else {}).converted(notes) as source:
        return in_order(source.open().image.read()), " ".join(notes)


def in_order(values):
    return np.sort(values.reshape(np.prod(values.shape[:3]), -1), axis=0)


def remove(files):
    for file in files:
        file.unlink()


def accepted_removals(files, lengths):
    """Give (start, length) of each run of ``files`` without which the rest shows no fault."""
    runs = [(start, length) for length in lengths for start in range(len(files) - length + 1)]
    rests = {(start, length): files[:start] + files[start + length :] for start, length in runs}
    return [run for run, rest in rests.items() if not find_fault(rest, rest)]


def test_of_all_runs_of_files_only_the_last_volumes_may_be_missing(tmp_path):
    count = len(write_scan(tmp_path))
    last_volumes = [(count - length, length) for length in range(SLICES, 20, SLICES)]
    assert accepted_removals(read_files(tmp_path), range(1, 20)) == last_volumes


def test_a_scan_without_its_last_volume_gives_the_others_unchanged(tmp_path):
    bval, bvec = gradient_table()
    scan = np.random.default_rng(0).integers(1, 1000, (6, 6, SLICES, len(bval)))
    remove(write_series(tmp_path, 5, "DTI", scan, AFFINE, bval, bvec)[-SLICES:])
    np.testing.assert_array_equal(read(tmp_path)[0], in_order(scan[..., :-1]))


def test_a_run_that_straddles_two_volumes_is_named(tmp_path):
    remove(write_scan(tmp_path)[2 : 2 + SLICES])
    with pytest.raises(InputError, match="series 5 lacks files: no instance number 3 to 6"):
        read(tmp_path)


def test_renumbering_does_not_hide_a_volume_that_lacks_slices(tmp_path):
    write_scan(tmp_path)
    files = read_files(tmp_path)
    rest = [file._replace(instance=number) for number, file in enumerate(files[:14] + files[14 + SLICES :], start=1)]
    assert "a volume has no slice 0, 1 of 4" in find_fault(rest, rest)


@pytest.mark.parametrize("lost", [0, SLICES - 1])
def test_an_outer_slice_that_every_volume_lacks_is_rejected(tmp_path, lost):
    remove(write_scan(tmp_path)[lost::SLICES])
    with pytest.raises(InputError, match="series 5 lacks files"):
        read(tmp_path)


@pytest.mark.parametrize("stated", [SLICES, SLICES * len(BVAL)])
def test_a_series_numbered_by_slice_is_held_against_its_stated_size(tmp_path, stated):
    write_scan(tmp_path, by_slice=True, ImagesInAcquisition=stated)
    files = read_files(tmp_path)
    assert not find_fault(files, files)
    assert not accepted_removals(files, range(1, 2 * len(BVAL)))


def test_a_t1_that_lacks_any_run_of_its_stated_slices_is_rejected(tmp_path):
    write_series(tmp_path, 2, "T1", HEAD, AFFINE, ImagesInAcquisition=12)
    assert not accepted_removals(read_files(tmp_path), range(1, 12))


def test_a_missing_mosaic_is_named(tmp_path):
    write_series(tmp_path, 5, "DTI", SCAN[:, :, :1], AFFINE, ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"])[3].unlink()
    files = read_files(tmp_path)
    assert find_fault(files, files) == "series 5 lacks files: no instance number 4"


def test_copies_of_files_change_nothing(tmp_path):
    for file in write_scan(tmp_path)[2 : 2 + SLICES]:
        shutil.copy(file, f"{file} copy")
    np.testing.assert_array_equal(read(tmp_path)[0], in_order(SCAN))


def test_a_copy_does_not_stand_in_for_a_missing_file(tmp_path):
    files = write_scan(tmp_path)
    shutil.copy(files[1], files[1 + SLICES])
    with pytest.raises(InputError, match=r"missing|lacks files"):
        read(tmp_path)


@pytest.mark.parametrize("numbering", [{"first": 0}, {"first": 1001}, {"first": 10, "step": 10}, {"by_slice": True}])
def test_a_whole_series_is_read_however_it_is_numbered(tmp_path, numbering):
    write_scan(tmp_path, **numbering)
    np.testing.assert_array_equal(read(tmp_path)[0], in_order(SCAN))


@pytest.mark.parametrize("has_own_uid", [False, True])
def test_a_magnitude_whose_numbers_follow_those_of_its_phase_is_read(tmp_path, has_own_uid):
    uid = {} if has_own_uid else {"SeriesInstanceUID": generate_uid()}
    write_series(tmp_path / "phase", 2, "T1", HEAD // 2, AFFINE, ImageType=["ORIGINAL", "PRIMARY", "P", "ND"], **uid)
    write_series(tmp_path / "magnitude", 2, "T1", HEAD, AFFINE, first=13, **uid)
    np.testing.assert_array_equal(read(tmp_path, "t1")[0], in_order(HEAD))


def test_a_trace_volume_in_the_series_is_no_fault(tmp_path):
    scan = np.concatenate([SCAN, SCAN[..., -1:] // 2], axis=-1)
    write_series(tmp_path, 5, "DTI", scan, AFFINE, np.r_[BVAL, 1000], np.r_[BVEC, [[0, 0, 0]]], by_slice=True)
    np.testing.assert_array_equal(read(tmp_path)[0], in_order(SCAN))


def test_another_series_of_the_same_number_is_no_fault(tmp_path):
    write_scan(tmp_path / "dwi")
    remove(write_series(tmp_path / "t1", 5, "T1", HEAD, AFFINE)[4:5])
    np.testing.assert_array_equal(read(tmp_path)[0], in_order(SCAN))


def test_another_series_of_the_same_number_does_not_fill_a_gap(tmp_path):
    remove(write_scan(tmp_path / "dwi")[2 : 2 + SLICES])
    write_series(tmp_path / "t1", 5, "T1", HEAD, AFFINE)
    with pytest.raises(InputError, match="no instance number 3 to 6"):
        read(tmp_path)


@pytest.mark.parametrize("damage", [os.remove, lambda file: os.truncate(file, file.stat().st_size - 20)])
def test_another_scan_is_not_taken_for_one_that_could_not_be_converted(tmp_path, damage):
    damage(write_scan(tmp_path)[9])
    write_scan(tmp_path, 8)
    with pytest.raises(InputError, match=r"series 5 (lacks files|was not converted)"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, series="8")[0], in_order(SCAN))


@pytest.mark.slow
def test_no_run_of_files_can_be_taken_out_of_a_real_series(data, tmp_path):
    with tarfile.open(data / "dwi/philips/partial_dicom.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    by_name = [file for file in read_files(tmp_path) if file.normal]
    assert len(by_name) == 32 * 17 and not find_fault(by_name, by_name)
    # Those that leave a whole number of slices or volumes, which dcm2niix would stack.
    lengths = 1, 17, 32, 34, 51
    assert not accepted_removals(by_name, lengths)
    assert not accepted_removals(sorted(by_name, key=lambda file: file.instance), lengths)


@pytest.mark.parametrize("has_localizer", [False, True])
def test_a_transfer_syntax_that_cannot_be_read_is_named(tmp_path, has_localizer):
    write_scan(tmp_path, syntax=DeflatedExplicitVRLittleEndian)
    if has_localizer:
        write_series(tmp_path, 1, "Localizer", HEAD[..., :3], AFFINE)
    with pytest.raises(InputError, match=r"Deflated Explicit VR Little Endian.*gdcmconv") as error:
        read(tmp_path)
    assert "damaged" not in str(error.value)


def write_echoes(folder, times, **fields):
    """Each echo is HEAD over its number."""
    for echo, time in enumerate(times, start=1):
        timing = fields | {"EchoNumbers": echo, "EchoTime": time}
        write_series(folder, 2, "scan", HEAD // echo, AFFINE, first=12 * echo - 11, **timing)


def test_the_first_echo_of_a_t1_is_taken(tmp_path):
    write_echoes(tmp_path, [1.7, 3.6, 5.4, 7.3], **MPRAGE)
    values, notes = read(tmp_path, "t1", "2")
    np.testing.assert_array_equal(values, in_order(HEAD))
    assert "of 4 echoes in series 2, that at 1.7 ms is taken" in notes


@pytest.mark.parametrize("times", [[12, 90], [50, 100, 150, 200]])
def test_the_t2_weighted_echo_of_a_t2_is_taken(tmp_path, times):
    write_echoes(tmp_path, times, ScanningSequence="SE")
    np.testing.assert_array_equal(read(tmp_path, "t2")[0], in_order(HEAD // 2))


def test_an_echo_can_be_chosen_by_name(tmp_path):
    write_echoes(tmp_path, [1.7, 3.6, 5.4], **MPRAGE)
    np.testing.assert_array_equal(read(tmp_path, "t1", "series-2_e3")[0], in_order(HEAD // 3))


def test_series_that_are_alike_in_all_else_are_told_apart_by_name(tmp_path):
    write_series(tmp_path / "first", 2, "T1", HEAD, AFFINE, **MPRAGE)
    write_series(tmp_path / "second", 2, "T1", HEAD // 2, AFFINE, **MPRAGE)
    with pytest.raises(InputError, match=r"series-2 \('T1'.*series-2a \('T1'"):
        read(tmp_path, "t1", "2")
    highest = {read(tmp_path, "t1", name)[0].max() for name in ("series-2", "series-2a")}
    assert highest == {HEAD.max(), HEAD.max() // 2}


FLAIRS = [
    ("axial", {"InversionTime": 2500}),
    ("axial", {"ScanningSequence": ["SE", "IR"]}),
    ("t2_tse_FLAIR", {}),
]


@pytest.mark.parametrize(("description", "fields"), FLAIRS)
@pytest.mark.parametrize("kind", ["t1", "t2"])
def test_a_flair_is_neither_a_t1_nor_a_t2(tmp_path, kind, description, fields):
    write_series(tmp_path, 3, description, HEAD, AFFINE, **TURBO_SPIN_ECHO | fields)
    with pytest.raises(InputError, match="no series that could be the T"):
        read(tmp_path, kind)


def test_the_t2_is_taken_beside_a_flair_of_the_same_description(tmp_path):
    write_series(tmp_path, 3, "axial", HEAD // 2, AFFINE, **TURBO_SPIN_ECHO, InversionTime=2500)
    write_series(tmp_path, 4, "axial", HEAD, AFFINE, **TURBO_SPIN_ECHO)
    np.testing.assert_array_equal(read(tmp_path, "t2")[0], in_order(HEAD))


def test_a_flair_that_is_asked_for_is_taken_with_a_note(tmp_path):
    write_series(tmp_path, 3, "axial", HEAD, AFFINE, **TURBO_SPIN_ECHO, InversionTime=2500)
    assert "do not suit a `t2`" in read(tmp_path, "t2", "3")[1]
