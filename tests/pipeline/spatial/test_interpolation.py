import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from neurocohort.pipeline.spatial.interpolation import evenly_linear, linear, uniform


def test_linear_is_scipys():
    image, matrix = np.random.default_rng(0).random((7, 1, 9), dtype=np.float32), np.eye(4)
    matrix[:3] = np.c_[Rotation.from_rotvec([0.3, -0.2, 0.1]).as_matrix(), [-1, 0.3, 2]]
    expected = ndimage.affine_transform(image, matrix, output_shape=(8, 5, 6), order=1, mode="nearest")
    np.testing.assert_allclose(linear(image, matrix, (8, 5, 6)), expected, atol=1e-6)


def test_uniform_gives_the_true_values_of_a_wave_that_it_passes():
    def wave(voxels):
        return 3 + np.cos(np.pi * (voxels + 0.5) * [8 / 16, 3 / 10, 7 / 12]).prod(axis=-1)

    points = np.random.default_rng(0).uniform(0, [15, 9, 11], (500, 3))
    image = wave(np.moveaxis(np.indices((16, 10, 12)), 0, -1))
    np.testing.assert_allclose(uniform(image, points), wave(points), atol=2e-3)


def test_uniform_leaves_the_same_noise_on_and_off_the_grid_and_a_spline_does_not():
    noise, voxels = np.random.default_rng(0).normal(100, 1, (40, 40, 40)), np.argwhere(np.ones((30, 30, 30))) + 5
    ours, spline = (
        [interpolate(voxels + shift).std() for shift in (0, 0.25, 0.5)]
        for interpolate in (lambda at: uniform(noise, at), lambda at: ndimage.map_coordinates(noise, at.T))
    )
    assert ours == pytest.approx([ours[0]] * 3, rel=0.01) and spline[2] < 0.75 * spline[0]


def test_ringing_beside_a_bright_edge_does_not_reach_zero():
    image = np.ones((20, 4, 4))
    image[10:] = 100
    assert uniform(image, np.linspace([0, 1, 1], [19, 1, 1], 200)).min() >= 0.5


def test_evenly_linear_is_a_sharpened_b_spline_and_adds_a_sixth_to_the_variance_anywhere():
    rng = np.random.default_rng(0)
    image, points = rng.normal(size=(12, 12, 12)), rng.uniform(3, 8, (200, 3))
    sharpened = image
    for axis in range(3):
        sharpened = ndimage.correlate1d(sharpened, np.array([-1, 14, -1]) / 12, axis)
    expected = ndimage.map_coordinates(sharpened, points.T, prefilter=False)
    np.testing.assert_allclose(evenly_linear(image, points), expected, atol=2e-3)
    np.testing.assert_allclose(
        evenly_linear(np.indices(image.shape)[0] ** 2, points), points[:, 0] ** 2 + 1 / 6, atol=0.01
    )
