"""Scans whose volumes are not what their b-values say, and scans in several files."""

import json

import numpy as np
import pytest

from benchmarks.heads import read_dwi
from neurocohort.jobs.execution.per_subject import attempt
from neurocohort.pipeline.diffusion.volumes import review_volumes
from neurocohort.storage.errors import InputError
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, one_scan, people, save, tensor_signal

DIRECTION = np.array([1, 1, 0]) / 2**0.5


def series(count, seed, b=1000, gain=1):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    bvec = np.vstack([[0, 0, 0], vectors / np.linalg.norm(vectors, axis=1, keepdims=True)])
    signal, bval, _ = tensor_signal(DIRECTION, (20, 20, 4), np.r_[0, [b] * count], bvec)
    return gain * signal, bval, bvec


def joined(*parts):
    return tuple(np.concatenate(each, axis) for each, axis in zip(zip(*parts, strict=True), (-1, 0, 0), strict=True))


def as_b0(image):
    return image[..., None], np.zeros(1), np.zeros((1, 3))


def backwards(part):
    return part[0][..., ::-1], part[1][::-1], part[2][::-1]


def study_of(folder, *files, **keys):
    names = [f"part{number}" for number in range(len(files))]
    for name, (signal, bval, bvec, *affine) in zip(names, files, strict=True):
        save(folder / f"{name}.nii", signal, *affine)
        write_gradients(folder / name, bval, bvec, *affine or [AFFINE])
    study = people(folder, 1, {"dwi": {"kind": "dwi", "path": [f"{name}.nii" for name in names], **keys}})
    del study.settings["group"]
    return study


def assert_true_tensor(stored):
    np.testing.assert_allclose(stored["fa"], 0.79902, atol=1e-4)
    np.testing.assert_allclose(stored["md"], 2.3e-3 / 3, rtol=1e-4)
    np.testing.assert_allclose(np.abs(stored["v1"].values @ DIRECTION), 1, atol=1e-5)


ONE, TRACE = series(12, 0), as_b0(np.exp(np.log(series(12, 0)[0][..., 1:]).mean(axis=-1)))
SCANS = {
    "sound": (ONE, 13, ""),
    "low b-values first": (joined(series(6, 5, 60), ONE), 20, ""),
    "trace last": (joined(ONE, TRACE), 13, "volume 13, counting from 0, has b = 0"),
    "trace first": (joined(TRACE, ONE), 13, "volume 0, counting from 0, has b = 0"),
    "ADC in its own unit": (joined(ONE, as_b0(np.full((20, 20, 4), 7670.0))), 13, "volume 13,"),
    "b0 called weighted": (joined(ONE, (ONE[0][..., :1], np.array([1000]), np.eye(3)[:1])), 13, "as bright as a b0"),
    "two gains": (joined(ONE, series(10, 1, gain=1.6)), 24, "1.60 from volume 13"),
    "a lower gain": (joined(ONE, series(10, 1, gain=0.3)), 24, "0.30 from volume 13"),
    "a slight gain": (joined(ONE, series(10, 1, gain=1.08)), 24, "1.08 from volume 13"),
    "b0s last": (joined(backwards(ONE), backwards(series(10, 1, gain=2))), 24, "2.00 from volume 13"),
    "a shell each": (joined(series(8, 2, 700), series(8, 3, 1200, 0.5), series(8, 4, 1500, 3)), 27, "3.00 from"),
    "gain and trace": (joined(ONE, TRACE, series(10, 1, gain=1.6)), 24, "1.60 from volume 14"),
    "one odd b0": (
        joined(
            ONE, as_b0(0.75 * ONE[0][..., 0]), [each[..., 1:] if each.ndim > 2 else each[1:] for each in series(10, 1)]
        ),
        23,
        "volume 13,",
    ),
}


def test_which_of_two_unlike_b0s_is_left_out_does_not_depend_on_rounding():
    signal, bval, bvec = SCANS["one odd b0"][0]
    for scale in np.linspace(1, 3, 20):
        assert np.flatnonzero(~review_volumes(scale * signal, bval, bvec).kept).tolist() == [13]


@pytest.mark.parametrize("name", SCANS)
def test_the_tensor_is_that_of_the_true_volumes(tmp_path, name):
    scan, volumes, note = SCANS[name]
    stored, said = one_scan(study_of(tmp_path, scan))
    assert_true_tensor(stored)
    assert stored.sizes["gradient"] == volumes and (
        note in said if note else "volume" not in said.replace(str(tmp_path), "")
    )


def test_gradients_out_of_order_are_rejected_and_the_check_can_be_turned_off(tmp_path):
    with pytest.raises(InputError, match="12, counting from 0, is weighted, but brighter"):
        one_scan(study_of(tmp_path, (ONE[0][..., ::-1], *ONE[1:])))
    assert one_scan(study_of(tmp_path, joined(ONE, TRACE), check_volumes=False))[0].sizes["gradient"] == 14


def test_files_are_one_acquisition_whatever_their_gain_and_order_of_axes(tmp_path):
    flipped = AFFINE @ [[-1, 0, 0, 19], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    files = series(3, 0, 700), (*series(8, 1, 1200, gain=1.03), flipped), as_b0(np.full((20, 20, 4), 400.0))
    stored, _ = one_scan(study_of(tmp_path, *files))
    assert_true_tensor(stored)
    assert stored["bval"].values.tolist() == [0, *[700] * 3, 0, *[1200] * 8, 0]


def test_a_trace_is_no_files_b0():
    weighted = ONE[0][..., 1:], ONE[1][1:], ONE[2][1:]
    # As in a whole brain, the level hardly depends on the direction.
    even = np.where(ONE[1], 450.0, 1000) * np.ones_like(ONE[0]), *ONE[1:]
    both = joined(even, (even[0][..., 1:], *weighted[1:]), as_b0(even[0][..., 1]))
    kept, gain, _ = review_volumes(*both, (13, 13))
    assert kept.tolist() == [True] * 25 + [False] and (gain == 1).all()


def test_files_that_are_no_one_acquisition_are_rejected(tmp_path, cli):
    study = study_of(tmp_path, ONE, (*ONE, AFFINE + 30 * np.eye(4, k=3)))
    assert "listed as one acquisition, but have 20 x 20 x 4" in cli("check", study.file, status=2)
    study = study_of(tmp_path, ONE, ONE)
    for number, polarity in enumerate(("j", "j-")):
        (tmp_path / f"part{number}.json").write_text(json.dumps({"PhaseEncodingDirection": polarity}))
    assert "belongs under `reverse`" in cli("check", study.file, status=2)
    study.settings["inputs"]["dwi"]["path"] = ["part0.nii"] * 2
    assert "listed twice" in cli("check", study.file, status=2)


def test_real_scans_raise_no_alarm_and_their_planted_faults_are_found(data):
    for file in sorted(data.glob("dwi/*/*.bval")):
        (signal, _), bval, bvec = read_dwi(f"dwi/{file.parent.name}/{file.stem}")
        kept, gain, notes = review_volumes(signal, bval, bvec)
        assert kept.all() and (gain == 1).all() and not notes, file
        b0, trace = signal[..., bval == 0].mean(axis=-1), np.exp(np.log(signal[..., bval > 0].clip(1)).mean(axis=-1))
        adc = np.log(b0.clip(1) / trace).clip(0)
        head = trace > 1.5 * trace.mean()
        # Even at the level of a b0.
        for image in (trace, *(each * np.median(b0[head]) / np.median(each[head]) for each in (trace, adc))):
            for parts in ((), (len(bval), 1)):
                kept = review_volumes(*joined((signal, bval, bvec), as_b0(image)), parts).kept
                assert kept[:-1].all() and not kept[-1], file
        # A b0 that is a little dim, as after a movement, starts no series.
        first, rest = ((signal[..., part], bval[part], bvec[part]) for part in (np.s_[:7], np.s_[7:]))
        assert (review_volumes(*joined(first, as_b0(0.93 * b0), rest)).gain == 1).all(), file
        gain = review_volumes(*joined((signal, bval, bvec), (1.2 * signal, bval, bvec))).gain
        np.testing.assert_allclose(gain, np.repeat([1, 1.2], len(bval)), rtol=1e-3)


@pytest.mark.parametrize("kind", ["water", "flat"])
def test_a_phantom_fails_by_name_and_the_others_are_kept(tmp_path, cli, kind):
    study, rng = people(tmp_path, 3, {"fa": {"kind": "map", "path": "{id}.nii"}}), np.random.default_rng(0)
    odd = rng.uniform(0.01, 0.06, (9, 9, 9)) if kind == "water" else np.full((9, 9, 9), 0.5)
    for number, values in enumerate([rng.uniform(0.1, 0.8, (9, 9, 9)), odd, rng.uniform(0.1, 0.8, (9, 9, 9))]):
        save(tmp_path / f"sub-0{number}.nii", values)
    said = cli("run", study.file, status=2)
    assert said.count("cannot be registered") == 1 and "sub-01: its `fa` is uniform" in said
    assert (study.out / "subjects/sub-02.zarr").exists()


def test_a_librarys_failure_on_one_subject_is_that_subjects_but_a_lack_of_memory_is_not():
    assert "LinAlgError" in str(attempt(np.linalg.inv, np.zeros((2, 2))))
    with pytest.raises(MemoryError):
        attempt(np.zeros, 2**55)
