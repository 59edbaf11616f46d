import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from scipy import fft, ndimage

from benchmarks.corrections import shifted
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.denoising import denoise
from neurocohort.pipeline.diffusion.dropout import find_dropout, replace_dropout
from neurocohort.pipeline.diffusion.options import Preprocessing
from neurocohort.pipeline.diffusion.preprocessing import STEPS, Scan, preprocess
from neurocohort.pipeline.diffusion.resampling import Series, resample
from neurocohort.pipeline.diffusion.susceptibility import estimate_susceptibility
from neurocohort.pipeline.diffusion.unringing import unring
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.simulate import diffusion as simulation
from neurocohort.pipeline.simulate.motion import with_dropout
from neurocohort.pipeline.spatial.rigid import Pose, rigid_matrix
from neurocohort.pipeline.spatial.volume import Volume, sample_on, smooth
from studies import phase_encoded, save, tensor_signal, tensors_of


@pytest.fixture(scope="module")
def scan():
    person = simulation.draw_people(1, seed=0)[0]
    dwi, bval, bvec = simulation.simulate_scan(simulation.anatomy(), person, effect=0, voxel_size=4, seed=0)
    return Scan(dwi, brain_mask(dwi, bval), bval, bvec)


def fa_of(scan, **options):
    return preprocess(scan, Preprocessing(**options))[1]["fa"].values


@pytest.fixture(scope="module")
def fa(scan):
    return fa_of(scan)


@pytest.fixture(scope="module")
def white(scan, fa):
    return smooth(scan.dwi._replace(data=fa), 6).data > 0.25


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_denoising_is_as_good_as_dipys_and_finds_the_noise():
    rng = np.random.default_rng(0)
    weights = ndimage.gaussian_filter(rng.random((10, 9, 8, 3)), (1, 1, 1, 0))
    truth = weights**2 @ np.array([tensor_signal(axis, ())[0] for axis in np.eye(3)])
    noisy = truth + rng.normal(0, 10, truth.shape)
    ours, sd = denoise(noisy, np.ones(truth.shape[:3], bool))
    assert rms(ours - truth) < min(5, 1.02 * rms(mppca(noisy) - truth)) and sd == pytest.approx(10, rel=0.05)
    np.testing.assert_allclose(denoise(truth, np.ones(truth.shape[:3], bool))[0], truth, rtol=1e-3)


def test_denoising_keeps_a_small_lesion_and_leaves_what_is_far_from_the_region():
    truth, region = tensor_signal((1, 0, 0), (24, 9, 9))[0], np.zeros((24, 9, 9), bool)
    truth[3:5, 3:5, 3:5], region[:8] = tensor_signal((0, 1, 0), ())[0], True
    noisy = (truth + np.random.default_rng(0).normal(0, 20, truth.shape)).astype(np.float32)
    ours = denoise(noisy, region)[0]
    assert rms((ours - truth)[3:5, 3:5, 3:5]) < 12
    np.testing.assert_array_equal(ours[14:], noisy[14:])


@pytest.fixture(scope="module")
def ringing():
    """A disc that was cut to an eighth of its k-space."""
    disc = 1 + 4 * (np.hypot(*(np.indices((320, 288)) - 150.3)) < 90)
    kept = np.ix_(*(fft.fftfreq(count, 1 / count).round().astype(int) for count in (40, 36)))
    return fft.ifft2(fft.fft2(disc)[kept]).real.astype(np.float32) / 64, disc[::8, ::8]


@pytest.mark.parametrize("axis", range(3))
def test_unringing_flattens_the_ripples_within_slices(ringing, axis):
    image, truth = ringing
    dwi = Volume(np.expand_dims(image, (axis, 3)), np.eye(4))
    flat, ours = ndimage.binary_erosion(truth == 5, iterations=2), unring(dwi, np.ones(dwi.shape, bool), axis).squeeze()
    assert rms((ours - truth)[flat]) < 0.4 * rms((image - truth)[flat])


@pytest.mark.programs
@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix is not installed")
def test_unringing_is_mrtrixs(ringing, tmp_path):
    dwi = Volume(np.tile(ringing[0][..., None, None], (2, 1)), np.eye(4))
    subprocess.run(["mrdegibbs", "-quiet", save(tmp_path / "in.nii", *dwi), tmp_path / "out.nii"], check=True)
    theirs = nib.load(tmp_path / "out.nii").get_fdata().reshape(dwi.data.shape)
    assert rms(unring(dwi, np.ones(dwi.shape, bool), 2) - theirs) < 0.25 * rms(dwi.data - theirs)


@pytest.mark.parametrize("axis", [0, 2])
def test_dropout_is_found_and_replaced_and_a_clean_scan_has_none(scan, white, axis):
    spoiled, dropped = with_dropout(scan.dwi, scan.mask, scan.bval, 0.05, np.random.default_rng(0))

    def arguments(dwi):
        turned = dwi._replace(data=dwi.data.swapaxes(2, axis))
        return turned, scan.mask.swapaxes(2, axis), scan.bval, scan.bvec, [Pose()] * len(scan.bval), axis

    assert not find_dropout(*arguments(scan.dwi)).any()
    found, large = find_dropout(*arguments(spoiled)), scan.mask.sum(axis=(0, 1)) > 250
    np.testing.assert_array_equal(found[:, large], dropped[:, large])
    replaced = replace_dropout(*arguments(spoiled), found).data.swapaxes(2, axis)
    np.testing.assert_array_equal(replaced[:, :, ~found.T], spoiled.data[:, :, ~found.T])
    clean, before, after = (
        tensors_of(scan.dwi._replace(data=each), white, scan.bval, scan.bvec)["md"].values[white].mean()
        for each in (scan.dwi.data, spoiled.data, replaced)
    )
    assert before > 1.02 * clean and after == pytest.approx(clean, rel=0.003)


@pytest.mark.parametrize("denoised", [False, True])
def test_motion_does_not_change_fa_and_is_not_taken_for_dropout(scan, white, denoised):
    moved = replace(scan, dwi=shifted(scan.dwi, 1.5, np.random.default_rng(0)))
    moved, fitted = preprocess(moved, Preprocessing(denoise=denoised))
    assert fitted["fa"].values[white].mean() == pytest.approx(fa_of(scan, denoise=denoised)[white].mean(), rel=0.003)
    assert moved.quality["dropout_slices"] == 0


def test_slices_that_left_the_field_of_view_are_dropped_and_not_smeared():
    dwi, mask = Volume(np.ones((6, 6, 8, 4), np.float32), np.eye(4)), np.ones((6, 6, 8), bool)
    risen = Pose(rigid_matrix(np.array([0, 0, 1.7, 0, 0, 0]), np.zeros(3)))
    in_view = resample([Series(dwi, [Pose(), risen, risen, risen])], mask)[1]
    assert in_view[..., :6].all() and not in_view[..., 6:].any()
    long, short = (
        Series(dwi._replace(data=np.tile(dwi.data, 5)), [Pose()] * 20),
        Series(dwi._replace(data=dwi.data[:, :, :5]), [Pose()] * 4),
    )
    in_view = resample([long, short], mask, shift=np.zeros(mask.shape))[1]
    assert in_view[..., :5].all() and not in_view[..., 5:].any()


def test_a_hole_in_the_signal_is_left_out_where_the_motion_takes_it():
    dwi, holes = Volume(np.ones((12, 5, 5, 1), np.float32), np.eye(4)), np.zeros((12, 5, 5), bool)
    holes[8, 2, 2], moved = True, Pose(rigid_matrix(np.array([3.0, 0, 0, 0, 0, 0]), np.zeros(3)))
    in_view = resample([Series(dwi, [moved], holes=holes)], np.ones_like(holes))[1]
    assert np.flatnonzero(~in_view[:9, 2, 2]).tolist() == [4, 5, 6]


def test_zeros_in_the_weighted_volumes_give_no_absurd_diffusivity(scan):
    data, block = scan.dwi.data.copy(), np.s_[19:25, 24:30, 22:28]
    data[block][..., np.flatnonzero(scan.bval)[::2]] = 0
    fitted = preprocess(replace(scan, dwi=scan.dwi._replace(data=data), mask_is_given=True), Preprocessing())[1]
    assert 2e-3 < fitted["md"].values[block].max() < 0.01


def test_six_directions_are_not_denoised():
    signal, bval, bvec = tensor_signal((1, 2, 3), (6, 6, 6), *simulation.gradient_table(directions=6))
    scan = Scan(Volume(signal, np.eye(4)), np.ones((6, 6, 6), bool), bval, bvec)
    done = preprocess(scan, Preprocessing(denoise=True))[0]
    assert "denoised" not in done.done and "too short to denoise" in done.notes[-1]


def test_a_blank_slice_of_the_b0_does_not_halve_the_mask(scan):
    data = scan.dwi.data.copy()
    data[:, :, 22, :2] = 0
    assert brain_mask(scan.dwi._replace(data=data), scan.bval)[scan.mask].mean() > 0.9


@pytest.mark.parametrize(("size", "ratio"), [(-1, 1.5), (0, 1)])
def test_the_susceptibility_shift_is_recovered_whatever_the_polarity_gain_and_pose(scan, size, ratio):
    first, second = (scan.dwi._replace(data=scan.dwi.data[..., [number]]) for number in range(2))
    (forward, truth), reverse = phase_encoded(first, size), phase_encoded(second, -size * ratio)[0]
    pose = rigid_matrix(np.array([2, 0, -1.5, 0.01, 0.02, 0]), np.zeros(3))
    forward, reverse = (
        forward._replace(data=forward.data[..., 0]),
        Volume(3 * reverse.data[..., 0], pose @ reverse.affine),
    )
    found = estimate_susceptibility(forward, reverse, scan.mask, 1, ratio)
    errors = (sample_on(found.shift, forward, extend=True) - truth)[scan.mask]
    assert rms(errors) < 0.3 * truth[scan.mask].std() + 0.15 and found.gain == pytest.approx(1 / 3, rel=0.02)


@pytest.mark.slow
def test_both_directions_of_a_whole_reverse_scan_come_out_undistorted(scan, white):
    forward, reverse = (replace(scan, dwi=phase_encoded(scan.dwi, size)[0]) for size in (1, -1))
    both, fitted = preprocess(replace(forward, reverse=reverse), Preprocessing(correct_motion=False, denoise=True))
    assert fitted.sizes["gradient"] == 44 == len(fitted["dropout_slices"]) and {"both", "denoised"} <= {*both.done}
    before, fa = fa_of(forward, correct_motion=False, denoise=True), fa_of(scan, denoise=True)
    assert rms((fitted["fa"].values - fa)[white]) < 0.5 * rms((before - fa)[white])


def test_a_note_on_the_reverse_scan_is_kept_once(scan):
    thin = replace(scan, mask=scan.mask & (np.arange(scan.dwi.shape[2]) // 4 == 6))
    result = replace(scan, reverse=thin)
    for step in STEPS[:3]:
        result = step(result, Preprocessing())
    assert [note[:41] for note in result.notes] == ["in its `reverse`, the scan is too small, "]


def test_the_b0_of_another_head_is_rejected(scan):
    b0 = scan.dwi._replace(data=scan.dwi.data[..., 0])
    with pytest.raises(DataError, match="could not be matched"):
        estimate_susceptibility(b0, b0._replace(data=b0.data[:, ::-1, ::-1] ** 2), scan.mask, 1)


def test_the_mask_leaves_out_fat_that_touches_the_brain(scan):
    fat = ndimage.binary_dilation(scan.mask, iterations=3) & ~scan.mask & (np.indices(scan.mask.shape)[2] > 25)
    dwi = scan.dwi._replace(data=np.where(fat[..., None], 300, scan.dwi.data))
    ours, released = (brain_mask(dwi, scan.bval, method) for method in ("tissue", "otsu"))
    assert ours[scan.mask].mean() > 0.97 and ours[fat].mean() < 0.1 and released[fat].mean() > 0.8


@pytest.mark.parametrize("drift", [0, 0.15])
@pytest.mark.parametrize("seed", range(3))
def test_directions_along_fibres_that_all_run_one_way_are_no_dropout(drift, seed):
    vectors = np.random.default_rng(seed).normal(size=(32, 3))
    bvec = np.vstack([[0, 0, 0], vectors / np.linalg.norm(vectors, axis=1, keepdims=True)])
    signal, bval, bvec = tensor_signal((1, 1, 0), (24, 24, 8), np.r_[0, [1000] * 32], bvec)
    signal *= np.linspace(1, 1 - drift, len(bval))
    dwi = Volume(np.random.default_rng(0).normal(signal, 3).astype(np.float32), np.diag([3.0, 3, 3, 1]))
    assert not find_dropout(dwi, np.ones(dwi.shape, dtype=bool), bval, bvec, [Pose()] * len(bval), 2).any()
