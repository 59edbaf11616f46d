import numpy as np
import pytest

from benchmarks import skeleton as benchmark
from benchmarks.heads import enigma, read_map
from neurocohort.pipeline.spatial.atlas import better_shift
from neurocohort.pipeline.spatial.skeleton import near, ridge_of, skeleton_on
from neurocohort.pipeline.spatial.volume import Volume, sample_on, world_points

SHAPE = 24, 24, 24


def sheets(normal, *centres, affine=None):
    """Flat tracts, each with its distance from the grid's middle and its peak FA."""
    affine = np.eye(4) if affine is None else affine
    points = world_points(SHAPE, affine)
    along = (points - points[12, 12, 12]) @ normal / np.linalg.norm(normal)
    return Volume(0.05 + sum(peak * np.exp(-((along - at) ** 2) / 6) for at, peak in centres), affine), along


@pytest.mark.parametrize("normal", [(1, 0, 0), (0, 1, -1), (1, 1, 1), (1, 0.4, 0)])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (-1, 1, 2)])
def test_a_sheet_at_any_angle_gets_its_centre_and_a_shifted_one_its_peak(normal, sizes):
    affine = np.diag([*sizes, 1.0])
    (mean, along), (moved, _) = (sheets(normal, (at, 0.6), affine=affine) for at in (0, 2))
    inner = np.pad(np.ones((14, 14, 14), dtype=bool), 5)
    ridge = ridge_of(mean, 0.2)
    assert np.abs(along[ridge & inner]).max() < 1.3 and near((np.abs(along) < 0.3) & inner, ridge) == 1
    skeleton = skeleton_on(ridge, mean)
    projected = skeleton.project(moved.data, skeleton.sources(moved))
    assert projected[ridge & inner].mean() > 0.56 > 0.45 > moved.data[ridge & inner].mean()
    assert not projected[~ridge].any()


def test_the_search_equals_a_plain_loop_and_stays_out_of_the_next_tract():
    mean, _ = sheets((1, 0, 0), (-4, 0.3), (4, 0.9))
    skeleton = skeleton_on(ridge := ridge_of(mean, 0.2), mean)
    assert np.flatnonzero(ridge.any(axis=(1, 2))).tolist() == [8, 16]
    fa = mean.data + np.random.default_rng(0).normal(0, 0.05, SHAPE)
    fa[8, 5, 5] = fa[9, 6, 6] = np.nan
    found = dict(zip(map(tuple, skeleton.voxels), skeleton.sources(mean._replace(data=fa)).tolist(), strict=True))
    for y, z in np.ndindex(18, 18):
        weighted = fa[:13, y + 3, z + 3] * np.exp(-((np.arange(13) - 8) ** 2) / 200)
        assert found[8, y + 3, z + 3] == [8 if (y, z) == (2, 2) else np.nanargmax(weighted), y + 3, z + 3]


def test_projecting_again_changes_nothing():
    mean, _ = sheets((1, 1, 0), (-4, 0.3), (4, 0.9))
    skeleton = skeleton_on(ridge := ridge_of(mean, 0.2), mean)
    done = mean._replace(data=mean.data * ridge)
    for each in (skeleton, skeleton_on(ridge, done)):
        np.testing.assert_array_equal(each.sources(done), each.voxels)


def test_enigmas_skeleton_is_found_in_their_template_and_a_shift_is_mostly_undone(data):
    template, theirs = benchmark.enigmas()
    assert near(theirs, ridge_of(template, benchmark.LIKE_ENIGMA)) > 0.99
    assert near(ridge_of(template, 0.2), theirs) > 0.9
    points, skeleton = world_points(template.shape, template.affine), skeleton_on(theirs, template)
    before, after = benchmark.shift_errors(template, points, template, skeleton)
    assert (after < before * [0.2, 0.5, 0.5, 0.9]).all()


def test_an_atlas_that_is_out_of_place_is_noticed(data):
    template, atlas = enigma(), read_map("templates/JHU-ICBM-labels-1mm")
    for offset in ([0, 0, 0], [0, 2, -2], [0, 18, -18], [12, 0, 0]):
        moved = atlas._replace(affine=atlas.affine + np.outer([*offset, 0], [0, 0, 0, 1]))
        shift = better_shift(sample_on(moved, template, order=0).astype(int), template)
        assert shift is None if max(offset) < 6 else (shift == -np.array(offset)).all()
