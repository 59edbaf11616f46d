import dask.array as da
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial import template as building
from neurocohort.pipeline.spatial.field_of_view import field_of_view
from neurocohort.pipeline.spatial.intensity import brain_of, scaled_to_peak
from neurocohort.pipeline.spatial.itk import to_itk
from neurocohort.pipeline.spatial.masks import covered_part, masked, mean_above, survey, unmasked, varying
from neurocohort.pipeline.spatial.mni import mni_fa, mni_map
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.registration import coverage, register, template_correlation
from neurocohort.pipeline.spatial.transform import Transform, invert, jacobian_determinant, pull
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, resample_isotropic, sample, smooth, world_points

DEFAULT, OBLIQUE = Registration(), np.eye(4)
OBLIQUE[:3] = np.c_[Rotation.from_rotvec([0.3, -0.1, 0.2]).as_matrix() * [-2, 3, 4], [5, -6, 7]]


def bend(points):
    return points + 4 * np.sin(points[..., [1, 2, 0]] / 25)


@pytest.fixture(scope="module")
def template():
    return mni_fa(4.0)


def subject_of(template, to_template):
    """A brain on a grid of the other handedness, far from the origin."""
    affine = np.diag([-3.5, 3.5, 4.5, 1.0])
    affine[:3, 3] = [160, -100, -140]
    return Volume(sample(template, to_template(world_points((58, 66, 46), affine))), affine)


def posed(points):
    return bend(1.05 * (points - [60, 30, -50]) @ Rotation.from_rotvec([0.2, 0, 0.1]).as_matrix())


@pytest.mark.parametrize(("method", "millimetres"), [("conservative", 2.0), ("greedy", 1.5), ("demons", 2.2)])
def test_registration_recovers_a_known_warp_without_folds(template, method, millimetres):
    moving = subject_of(template, posed)
    transform = register(template, moving, Registration(registration=method))
    grid, white = world_points(template.shape, template.affine), template.data > 0.25

    def error(points):
        return np.linalg.norm(posed(points) - grid, axis=-1)[white].mean()

    assert error(transform.subject_points(template.shape, template.affine)) < millimetres
    assert error(apply_affine(transform.matrix, grid)) > millimetres
    assert template_correlation(template, transform.warp(moving)) > 0.95
    assert jacobian_determinant(transform.displacement).min() > 0


def test_registration_ignores_units_and_nan_background_and_repeats_itself(template):
    moving = subject_of(template, posed)
    first = register(template, moving, DEFAULT)
    other = Volume(np.where(moving.data == 0, np.nan, moving.data * 4), moving.affine)
    again = register(Volume(template.data * 8192, template.affine), other, DEFAULT)
    np.testing.assert_array_equal(again.displacement.data, first.displacement.data)


def test_a_brain_registered_to_itself_stays_put(template):
    points = register(template, template, DEFAULT).subject_points(template.shape, template.affine)
    assert (
        np.linalg.norm(points - world_points(template.shape, template.affine), axis=-1)[template.data > 0.25].mean()
        < 0.5
    )


def test_an_empty_map_cannot_be_registered(template):
    with pytest.raises(DataError, match="no positive voxel"):
        register(template, Volume(np.zeros((20, 20, 20)), np.eye(4)), DEFAULT)


def test_a_template_moves_to_the_cohorts_mean_shape(template):
    bent = Volume(sample(template, bend(world_points(template.shape, template.affine))), template.affine)
    mean = building.average(building.contribution(template, bent, np.eye(4), DEFAULT, warp=True), template)
    assert template_correlation(bent, mean.data) > max(0.93, template_correlation(template, mean.data))


def test_the_default_keeps_a_deficit_that_the_released_warp_squeezes():
    template = mni_fa(3.0)
    points = world_points(template.shape, template.affine)
    ball = np.linalg.norm(np.abs(points) - [24, 18, 28], axis=-1) < 10
    lower = template._replace(data=template.data * (1 - 0.2 * ball))

    def kept(how):
        warped = register(template, lower, how, matrix=np.eye(4), draft=True).warp(lower)
        return (template.data - warped)[ball].sum() / (template.data - lower.data)[ball].sum()

    assert kept(DEFAULT) > 0.9 and kept(Registration(registration="greedy")) < 0.8


def without_the_bottom(volume, how):
    """Cut at the height of the thalamus: by cropping, by zeros, or on a slant as resampling leaves it."""
    if how == "cropped":
        return Volume(volume.data[:, :, 20:], volume.affine @ (np.eye(4) + np.diag([0, 0, 20], 1)))
    _, y, z = np.indices(volume.shape)
    return volume._replace(data=volume.data * (z >= 20 + (0.2 * (y - 30) if how == "slanted" else 0)))


@pytest.mark.parametrize("how", ["cropped", "zeros", "slanted"])
def test_a_cut_is_told_from_the_brains_own_outline(how):
    brain = mni_map("t1", 3.0)
    brain = brain._replace(data=np.pad(brain.data * (brain.data > 0.2), 2))
    assert not field_of_view(brain).is_partial
    cut, points = without_the_bottom(brain, how), world_points(brain.shape, brain.affine)[brain.data > 0]
    scanned, has_value = field_of_view(cut).holds(points), sample(cut, points, order=0) > 0
    assert has_value[scanned].all() and scanned[has_value].mean() > 0.88 and not has_value.all()


@pytest.mark.parametrize("method", ["conservative", "demons"])
def test_a_partial_scan_that_lies_askew_is_not_stretched(template, method):
    def askew(points):
        return bend((points - [60, 10, -40]) @ Rotation.from_rotvec([0.1, 0, 0.75]).as_matrix())

    moving = without_the_bottom(subject_of(template, askew), "cropped")
    transform = register(template, moving, Registration(registration=method))
    warped, grid = transform.warp(moving, field_of_view(moving)), world_points(template.shape, template.affine)
    errors = np.linalg.norm(askew(transform.subject_points(template.shape, template.affine)) - grid, axis=-1)
    assert errors[(template.data > 0.25) & np.isfinite(warped)].mean() < 2.5
    assert np.isnan(warped[20:26, 20:30, :10]).all()
    lowest = askew(world_points((58, 66, 1), moving.affine))[..., 2].mean()
    true = np.mean(grid[brain_of(template), 2] > lowest)
    assert coverage(template, warped) == pytest.approx(true, abs=0.05) and true < 0.9


def test_a_template_is_the_mean_of_those_who_were_scanned_there(template):
    brighter = template._replace(data=np.sqrt(template.data.clip(0)))
    whole, cut = (
        building.contribution(template, each, np.eye(4), DEFAULT, warp=False)
        for each in (brighter, without_the_bottom(brighter, "cropped"))
    )
    np.testing.assert_allclose(building.average(building.add(whole, cut), template).data, whole.image, atol=0.02)
    np.testing.assert_array_equal(
        building.average(cut, template).data[..., :20], scaled_to_peak(template).data[..., :20]
    )


def test_sampling_matches_itk():
    volume = Volume(np.random.default_rng(0).random((9, 10, 11), dtype=np.float32), OBLIQUE)
    grid = Volume(np.zeros((15, 15, 15)), np.diag([1.0, 1.1, 1.2, 1]))
    expected = sitk.GetArrayFromImage(sitk.Resample(to_itk(volume), to_itk(grid))).T
    assert expected.any()
    np.testing.assert_allclose(sample(volume, world_points(grid.shape, grid.affine)), expected, atol=1e-5)


def test_isotropic_resampling_keeps_things_in_place():
    ramp = Volume(world_points((9, 10, 11), OBLIQUE).sum(axis=-1), OBLIQUE)
    fine = resample_isotropic(ramp, 1)
    np.testing.assert_allclose(fine.voxel_sizes, 1)
    inner = np.s_[:16, :27, :40]
    np.testing.assert_allclose(fine.data[inner], world_points(fine.shape, fine.affine).sum(axis=-1)[inner], atol=1e-4)


def test_smoothing_is_a_full_width_at_half_maximum_in_millimetres():
    point = np.zeros((21, 21, 21))
    point[10, 10, 10] = 1
    blurred = smooth(Volume(point, np.diag([1.0, 2, 2, 1])), 8).data
    np.testing.assert_allclose([blurred[14, 10, 10], blurred[10, 12, 10]], blurred.max() / 2, rtol=1e-3)


def test_jacobians_and_inverses_of_a_linear_field():
    slope = np.array([[0.1, 0.05, 0], [0, -0.08, 0.02], [0.03, 0, 0.05]])
    points = world_points((12, 12, 12), OBLIQUE)
    field = Volume((points - points.mean(axis=(0, 1, 2))) @ slope.T, OBLIQUE)
    np.testing.assert_allclose(jacobian_determinant(field), np.linalg.det(np.eye(3) + slope), rtol=1e-5)
    back = Transform(np.eye(4), invert(field)).subject_points(field.shape, OBLIQUE)
    np.testing.assert_allclose((back + sample(field, back))[3:-3, 3:-3, 3:-3], points[3:-3, 3:-3, 3:-3], atol=1e-3)


def test_nan_outside_the_brain_is_background_and_inside_it_stays():
    values = np.full((9, 9, 9), np.nan)
    values[1:-1, 1:-1, 1:-1], values[4, 4, 4] = 1, np.nan
    pulled = pull(Volume(values, np.eye(4)), world_points((9, 9, 9), np.eye(4)))
    assert np.argwhere(np.isnan(pulled)).tolist() == [[4, 4, 4]]
    assert pulled[0, 0, 0] == 0


def test_an_fa_of_an_unknown_scale_says_which_was_assumed():
    with pytest.raises(ValueError, match=r"times 10,000.*nowhere"):
        mean_above(survey({"fa": da.full((3, 4, 4, 4), 0.5 * 4095)})["fa"], "fa", 0.25, pytest.fail)


def test_masks_match_numpy():
    values = np.random.default_rng(0).random((5, 7, 3, 2)).astype(np.float32)
    values[:, :2], values[3, 4, 1, 1] = 0.1, np.nan
    lazy = da.from_array(values, chunks=(-1, 2, -1, -1))
    batches = {"gm": lazy.rechunk({0: 2})}
    surveys = survey(batches)
    np.testing.assert_array_equal(mean_above(surveys["gm"], "gm", 0.5, pytest.fail), np.nanmean(values, axis=0) > 0.5)
    mask, complete = covered_part(varying([surveys["gm"]]), surveys, batches, "abcde", print, empty="")
    np.testing.assert_array_equal(mask, np.nanmax(values, axis=0) > np.nanmin(values, axis=0))
    np.testing.assert_array_equal(complete, np.ptp(values, axis=0) > 0)
    np.testing.assert_array_equal(masked(lazy, mask), values[:, mask])
    np.testing.assert_array_equal(unmasked(values[:, mask], mask), np.where(mask, values, 0))
