"""A series of another receiver gain that has no b0 is scaled to match, or its subject fails."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.heads import read_dwi
from neurocohort.pipeline.diffusion.volumes import review_volumes
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.storage.errors import InputError
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, one_scan, people, save, tensor_signal

TRUE_FA, TRUE_MD = 0.79902, 2.3e-3 / 3
SHAPE = (8, 8, 4)


def series(directions, *, b=1000, gain=1.0, b0s=0):
    """Give the signal, b-values and directions of a block of one tensor."""
    bval, bvec = gradient_table(b0s=b0s, directions=directions, b=b)
    return gain * tensor_signal((1, 2, 0), SHAPE, bval, bvec)[0], bval, bvec


def concatenated(*parts):
    signals, bvals, bvecs = zip(*parts, strict=True)
    return np.concatenate(signals, axis=-1), np.concatenate(bvals), np.concatenate(bvecs)


def study_of(folder, *files, **keys):
    for number, (signal, bval, bvec) in enumerate(files):
        save(folder / f"part{number}.nii", signal)
        write_gradients(folder / f"part{number}", bval, bvec, AFFINE)
    paths = [f"part{number}.nii" for number in range(len(files))]
    study = people(folder, 1, {"dwi": {"kind": "dwi", "path": paths, **keys}})
    del study.settings["group"]
    return study


def assert_true_tensor(stored):
    np.testing.assert_allclose(stored["fa"], TRUE_FA, atol=1e-3)
    np.testing.assert_allclose(stored["md"], TRUE_MD, rtol=1e-3)


FIRST = series(15, b0s=1)
MEASURABLE = {
    "a file as bright as a b0": [FIRST, series(12, gain=2.2)],
    "a lower gain": [concatenated(FIRST, series(12, gain=0.7))],
    "a slight gain": [concatenated(FIRST, series(12, gain=1.06))],
    "between series with b0s": [concatenated(FIRST, series(10, gain=1.2), series(12, b0s=1))],
    "two such series": [concatenated(FIRST, series(10, gain=1.2), series(12, gain=0.8))],
    "two shells in each": [concatenated(FIRST, series(9, b=500), series(12, gain=1.2), series(8, b=500, gain=1.2))],
    "a file of its own": [FIRST, series(12, gain=1.2)],
    "the first file": [series(12, gain=1.2), FIRST],
    "a file that shares one shell": [FIRST, concatenated(series(6, gain=1.2), series(12, b=1500, gain=1.2))],
    "a shell that is not fitted": [FIRST, series(12, b=3000, gain=1.2)],
    "sound shells": [concatenated(FIRST, series(12, b=1500))],
}
UNKNOWABLE = {
    "a series as bright as a b0": (
        [concatenated(FIRST, *[(FIRST[0][..., :1], [1000], [axis]) for axis in np.eye(3)])],
        "a file of its own",
    ),
    "a file on another shell": ([FIRST, series(12, b=1500, gain=1.2)], "its gain is unknown"),
    "a brighter shell": ([concatenated(FIRST, series(12, b=1500, gain=1.2))], "brighter at b = 1500"),
    "a darker shell": ([concatenated(FIRST, series(12, b=1500, gain=0.8))], "darker at b = 1500"),
    "a b0 between the two": ([concatenated(series(12, gain=1.2), FIRST)], "could belong to either"),
}


def test_the_command_scales_a_concatenated_series(tmp_path, cli):
    study = study_of(tmp_path, concatenated(FIRST, series(12, gain=1.2)))
    assert "1.20 from volume 16" in " ".join(cli("run", study.file, "--until", "native").split())
    assert_true_tensor(xr.open_zarr(study.out / "subjects/sub-00.zarr"))


def test_the_command_names_the_subject_whose_gain_is_unknown(tmp_path, cli):
    study = study_of(tmp_path, FIRST, series(12, b=1500, gain=1.2))
    said = cli("run", study.file, "--until", "native", status=2)
    assert "sub-00:" in said and "check_volumes" in said


@pytest.mark.parametrize("name", MEASURABLE)
def test_a_gain_that_can_be_measured_leaves_the_true_tensor(tmp_path, name):
    assert_true_tensor(one_scan(study_of(tmp_path, *MEASURABLE[name]))[0])


@pytest.mark.parametrize("name", UNKNOWABLE)
def test_a_gain_that_cannot_be_measured_fails(tmp_path, name):
    files, cause = UNKNOWABLE[name]
    with pytest.raises(InputError, match=cause):
        one_scan(study_of(tmp_path, *files))


def test_the_user_can_state_that_the_gain_is_the_same(tmp_path):
    assert_true_tensor(one_scan(study_of(tmp_path, FIRST, series(12, b=1500), check_volumes=False))[0])


def test_a_steady_drift_is_no_step():
    signal, bval, bvec = concatenated(FIRST, series(30))
    assert (review_volumes(signal * np.linspace(1, 0.85, len(bval)), bval, bvec).gain == 1).all()


def test_a_scan_whose_only_b0_has_a_dark_slice_fails(tmp_path):
    signal = FIRST[0].copy()
    signal[:, :, 2, 0] *= 0.1
    with pytest.raises(InputError, match=r"no b0 without signal dropout \(volume 0 in slice 2"):
        one_scan(study_of(tmp_path, (signal, *FIRST[1:])))


@pytest.mark.parametrize("is_own_file", [False, True])
def test_the_gain_of_the_second_half_of_each_real_scan_is_found(data, is_own_file):
    for file in sorted(data.glob("dwi/*/*.bval")):
        (signal, _), bval, bvec = read_dwi(f"dwi/{file.parent.name}/{file.stem}")
        volumes = np.r_[0, np.flatnonzero((bval > 0) & (bval < 1.1 * bval[bval > 0].min()))]
        lengths = (len(volumes) // 2 + 1, (len(volumes) - 1) // 2)
        gain = np.repeat(np.float32([1, 1.2]), lengths)
        parts = lengths if is_own_file else ()
        review = review_volumes(signal[..., volumes] * gain, bval[volumes], bvec[volumes], parts)
        np.testing.assert_allclose(review.gain, gain, rtol=0.03, err_msg=str(file))


def test_a_real_shell_of_another_gain_is_rejected(data):
    (signal, _), bval, bvec = read_dwi("dwi/multishell/b1k_b2k")
    with pytest.raises(DataError, match="brighter at b = 2000"):
        review_volumes(signal * np.where(bval > 1500, 1.2, 1), bval, bvec)
