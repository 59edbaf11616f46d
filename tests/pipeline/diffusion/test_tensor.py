import dask
import numpy as np
import pytest
import xarray as xr
from dipy.core.gradients import gradient_table as dipy_table
from dipy.reconst import dti
from scipy.spatial.transform import Rotation

from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import tensor_volumes
from neurocohort.pipeline.diffusion.tensor import tensor_measures
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.spatial.volume import Volume
from studies import tensor_signal

BVAL, BVEC = gradient_table()


def scan(signal):
    variables = {"dwi": (("x", "gradient"), signal), "mask": ("x", np.ones(len(signal), dtype=bool))}
    return xr.Dataset(variables | {"bval": ("gradient", BVAL), "bvec": (("gradient", "axis"), BVEC)})


def noisy_signal(count=3000):
    rng = np.random.default_rng(0)
    axes = Rotation.random(count, rng=rng).as_matrix()
    diffusivity = ((BVEC @ axes) ** 2 * rng.uniform(0.05e-3, 2e-3, (count, 1, 3))).sum(axis=-1)
    noise = rng.normal(0, 50, (2, count, len(BVAL)))
    return np.hypot(1000 * np.exp(-BVAL * diffusivity) + noise[0], noise[1]).astype(np.float32)


@pytest.mark.parametrize("method", ["wls", "ols"])
def test_measures_match_dipy(method):
    signal = noisy_signal()
    ours = tensor_measures(scan(signal), fit=method)
    theirs = dti.TensorModel(dipy_table(BVAL, bvecs=BVEC), fit_method=method.upper()).fit(signal.astype(float))
    np.testing.assert_allclose(ours["fa"], theirs.fa, atol=1e-4)
    np.testing.assert_allclose(ours["mode"], theirs.mode, atol=1e-3)
    for name, expected in {
        "md": theirs.md,
        "ad": theirs.ad,
        "rd": theirs.rd,
        "norm": dti.norm(theirs.quadratic_form),
    }.items():
        np.testing.assert_allclose(ours[name], expected, atol=1e-7)
    assert np.abs((ours["v1"].values * theirs.evecs[..., 0]).sum(axis=1)).min() > 0.9999


def test_a_known_tensor_is_recovered_and_an_isotropic_one_has_no_anisotropy():
    found = tensor_measures(scan(np.array([tensor_signal((0, 3, 4), ())[0], 500 * np.exp(-BVAL * 1e-3)])))
    np.testing.assert_allclose(found["ad"], [1.7e-3, 1e-3], rtol=1e-4)
    np.testing.assert_allclose(found["fa"], [0.7990, 0], atol=1e-4)
    np.testing.assert_allclose(np.abs(found["v1"][0]), [0, 0.6, 0.8], atol=1e-4)


def test_degenerate_signals_give_finite_measures():
    signal = np.array([np.zeros(22), np.full(22, 7), np.full(22, -3), np.arange(22) % 2 * 1e6, BVAL], dtype=np.float32)
    found = tensor_measures(scan(signal))
    assert all(np.isfinite(values).all() for values in found.values())
    assert ((found["fa"] >= 0) & (found["fa"] <= 1)).all()
    assert (found["fa"][:3] == 0).all()


def test_chunks_stay_lazy_and_change_nothing():
    whole = scan(noisy_signal(500))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = tensor_measures(whole.assign(dwi=whole["dwi"].chunk(x=64), mask=whole["mask"].chunk(x=64)))
    assert lazy["fa"].data.numblocks == (8,)
    np.testing.assert_allclose(lazy["fa"].compute(scheduler="sync"), tensor_measures(whole)["fa"], atol=1e-6)


def test_high_shells_are_used_only_when_needed():
    assert tensor_volumes(np.r_[BVAL, 3 * BVAL[2:]], np.vstack([BVEC, BVEC[2:]])).tolist() == [True] * 22 + [False] * 20
    assert tensor_volumes(3 * BVAL, BVEC).all()


@pytest.mark.parametrize(("kept", "message"), [([0, 2, 3, 4, 5, 6, 6, 6], "5 distinct"), (range(2, 22), "no b0")])
def test_too_few_gradients_are_refused(kept, message):
    with pytest.raises(DataError, match=message):
        tensor_volumes(BVAL[kept], BVEC[kept])


def test_the_brain_mask_takes_the_ventricles_and_leaves_scalp_and_air():
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    signal = np.random.default_rng(0).rayleigh(10, (40, 40, 40, 22))
    signal[radius < 13] = 600 * np.exp(-BVAL * 0.8e-3)
    signal[radius < 4] = 1500 * np.exp(-BVAL * 3e-3)
    signal[(radius > 17) & (radius < 18)] = 400 * np.exp(-BVAL * 1e-3)
    air = np.linalg.norm(np.indices((40, 40, 40)) - np.reshape([19.5, 19.5, 11], (3, 1, 1, 1)), axis=0)
    signal[air < 3] = 10
    mask = brain_mask(Volume(signal.astype(np.float32), np.diag([3.0, 3, 3, 1])), BVAL)
    assert mask[(radius < 12) & (air > 3)].all()
    assert not mask[air < 2].any()
    assert not mask[radius > 15].any()
