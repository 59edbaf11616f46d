import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.odf import gfa
from dipy.reconst.shm import sf_to_sh, sh_to_sf

from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.simulate.crossing import crossing_scan
from neurocohort.pipeline.simulate.diffusion import gradient_table


def test_coefficients_and_measures_match_dipy():
    dwi, bval, bvec = crossing_scan(60, np.random.default_rng(0), shape=(6, 4, 2))
    dwi.data[0, 0, 0], mask = 0, np.ones(dwi.shape, bool)
    mask[1] = False
    harmonics, inside = Harmonics.of(bval, bvec), mask & dwi.data.any(axis=-1)
    signal, sphere = dwi.data[inside][:, 8:] / dwi.data[inside][:, :8].mean(axis=1, keepdims=True), Sphere(xyz=bvec[8:])
    expected = sf_to_sh(signal, sphere, sh_order_max=8, legacy=False)
    np.testing.assert_allclose(harmonics.coefficients(signal), expected, atol=1e-9)
    found = harmonics.measures(dwi.data, mask, bval)
    np.testing.assert_allclose(found["gn"][inside], np.linalg.norm(expected, axis=1), rtol=1e-5)
    np.testing.assert_allclose(
        found["gfa"][inside], gfa(sh_to_sf(expected, sphere, sh_order_max=8, legacy=False)), rtol=1e-5
    )
    assert not any(values[~inside].any() for values in found.values())


@pytest.mark.parametrize(("directions", "order"), [(6, 2), (12, 2), (20, 4), (32, 6), (51, 8), (200, 8)])
def test_the_order_is_the_highest_that_the_directions_support(directions, order):
    bval, bvec = gradient_table(directions=directions)
    assert Harmonics.of(np.tile(bval, 2), np.vstack([bvec, -bvec])).order == order


def test_one_shell_is_fitted():
    bval, bvec = map(np.concatenate, zip(gradient_table(), gradient_table(directions=40, b=2500), strict=True))
    assert Harmonics.of(bval, bvec)[::2] == (2500, 6)
    assert Harmonics.of(bval, bvec, shell=990).volumes.sum() == 20
    with pytest.raises(DataError, match="no shell at b = 3000; it has 1000, 2500"):
        Harmonics.of(bval, bvec, shell=3000)
    with pytest.raises(DataError, match=r"40 distinct gradient directions at b = 2500.*order 8 need 45"):
        Harmonics.of(bval, bvec, order=8)
