import numpy as np
import pytest
from scipy import ndimage

from neurocohort.pipeline.simulate.anatomy import thick_slices
from neurocohort.pipeline.spatial import fusion
from neurocohort.pipeline.spatial.bias import without_bias
from neurocohort.pipeline.spatial.fusion import fuse
from neurocohort.pipeline.spatial.rigid import rigid_matrix
from neurocohort.pipeline.spatial.stacks import Slices, Stack, resliced
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample, sample_on, world_points

CENTRE = np.full(3, 24.0)
POSES = [
    np.eye(4),
    *(rigid_matrix(np.array(row), CENTRE) for row in ([1, -2, 1, 0.08, 0, -0.05], [-2, 1, 0, 0, 0.08, 0.06])),
]


@pytest.fixture(scope="module")
def ball():
    """Blobs of two tissues."""
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48, 48)), 2.5) > 0
    inside = np.linalg.norm(world_points(blobs.shape, np.eye(4)) - CENTRE, axis=-1) < 20
    return Volume(ndimage.gaussian_filter(((1 + blobs) * inside).astype(np.float32), 0.6), np.eye(4))


def likeness(image, ball):
    inside = ball.data > 0.9
    return np.corrcoef(sample_on(image, ball)[inside], ball.data[inside])[0, 1]


def test_solve_beats_average_beats_spline_though_the_head_moved(ball):
    stacks = [Stack(thick_slices(ball, axis, 4, pose=pose)) for axis, pose in enumerate(POSES)]
    stacks[1] = Stack(stacks[1].image._replace(data=3 * stacks[1].image.data))
    solved, averaged = fuse(stacks, bias=False), fuse(stacks, method="average", bias=False)
    spline = ball._replace(data=resliced(stacks[0].image, ball)[0])
    assert likeness(solved.image, ball) > max(0.97, likeness(averaged.image, ball))
    assert likeness(averaged.image, ball) > likeness(spline, ball)
    assert (
        np.abs(
            [
                apply_affine(a, CENTRE + 10) - apply_affine(b, CENTRE + 10)
                for a, b in zip(solved.poses, POSES, strict=True)
            ]
        ).max()
        < 0.2
    )
    assert sample_on(solved.image, ball).sum() == pytest.approx(ball.data.sum(), rel=0.02) and not solved.by_slice


def test_an_oblique_stack_with_gaps(ball):
    stacks = [thick_slices(ball, axis, 4, gap=2, pose=pose) for axis, pose in enumerate(POSES)]
    oblique = [
        each._replace(affine=np.linalg.inv(pose) @ each.affine) for each, pose in zip(stacks, POSES, strict=True)
    ]
    told, untold = (fuse([Stack(each, thickness) for each in oblique], bias=False).image for thickness in (2, None))
    assert likeness(told, ball) > max(0.97, likeness(untold, ball))


def test_slices_that_moved_are_aligned_one_by_one(ball, monkeypatch):
    stacks, rng = [thick_slices(ball, axis, 3) for axis in range(3)], np.random.default_rng(0)
    for plane in np.moveaxis(stacks[1].data, 1, 0):
        plane[:] = ndimage.shift(plane, rng.uniform(-3, 3, 2), order=1)
    monkeypatch.setattr(fusion, "_RESTLESS", 0)
    whole = fuse(list(map(Stack, stacks)), bias=False)
    monkeypatch.setattr(fusion, "_RESTLESS", 1)
    assert likeness(fuse(list(map(Stack, stacks)), bias=False).image, ball) > likeness(whole.image, ball) + 0.02


def test_the_slice_model_is_plain_interpolation_and_going_back_is_its_transpose(ball):
    rng, image = np.random.default_rng(0), thick_slices(ball, 2, 4)
    image = Volume(
        image.data[15:30, 15:30, 4:8], POSES[1] @ rigid_matrix(np.array([15, 15, 16, 0, 0, 0]), CENTRE) @ image.affine
    )
    model = Slices(Stack(image, 3), ball)
    points = world_points(image.shape, image.affine)
    plain = np.mean([sample(ball, points + step * image.affine[:3, 2] / 4) for step in (-1, 0, 1)], axis=0)
    np.testing.assert_allclose(model.forward(ball.data), plain, atol=1e-5)
    model.back(other := rng.normal(size=image.shape).astype(np.float32), spread := np.zeros_like(ball.data))
    assert np.vdot(spread, ball.data) == pytest.approx(4 * np.vdot(other, plain), rel=1e-3)


def test_scans_of_other_places_or_heads_are_refused(ball):
    first, second = thick_slices(ball, 0, 4), thick_slices(ball, 1, 4)
    with pytest.raises(fusion.StackError, match="does not overlap"):
        fuse([Stack(first), Stack(second._replace(affine=second.affine + 100 * np.eye(4, k=3)))], bias=False)
    with pytest.raises(fusion.StackError, match="could not be aligned"):
        fuse([Stack(first), Stack(second._replace(data=np.random.default_rng(0).random(second.shape)))], bias=False)


def test_a_bias_field_is_taken_out(ball):
    shaded = ball._replace(data=(ball.data * np.exp(np.linspace(-0.4, 0.4, 48))).astype(np.float32))
    assert (
        1 - likeness(without_bias(shaded, ball._replace(data=ball.data > 0.9)), ball) < (1 - likeness(shaded, ball)) / 3
    )
