import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from neurocohort.pipeline.diffusion.fibres.field import Field
from neurocohort.pipeline.diffusion.fibres.options import FilterOptions, filter_volumes
from neurocohort.pipeline.diffusion.fibres.tracking import find_starts, trace
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.simulate.crossing import VOXEL_MM, crossing_scan
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.spatial.volume import Volume, apply_affine
from reference_fibres import half_fibre

MODELS = pytest.mark.parametrize("options", [FilterOptions(), FilterOptions(full=True)], ids=["cylinder", "full"])
FLAT = (1.6e-3, 0.6e-3, 0.3e-3)


def fibres_of(scan, options, voxels=None, mask=None):
    mask = np.ones(scan.dwi.shape, bool) if mask is None else mask
    field = Field.of(scan.dwi, mask, scan.bval, scan.bvec, full=options.full)
    seeds = None if voxels is None else apply_affine(scan.dwi.affine, np.array(voxels, dtype=float))
    return trace(field, find_starts(field, options, seeds), options)


@MODELS
def test_a_fibre_into_a_crossing_matches_numpy_in_double_precision(options):
    scan, seed = crossing_scan(60, np.random.default_rng(0), eigenvalues=FLAT), np.array([7.0, 6, 1])
    fibres, plain = fibres_of(scan, options, [seed]), half_fibre(scan, seed, 1, options, 50)[1::3]
    beyond = np.flatnonzero(fibres.points[:, 0] > seed[0] * VOXEL_MM + 0.1)
    beyond = beyond[np.argsort(fibres.points[beyond, 0])][: len(plain)]
    np.testing.assert_allclose(fibres.points[beyond], plain[:, :3], atol=0.005)
    np.testing.assert_allclose(np.sort(fibres.eigenvalues[beyond]).reshape(-1, 6), plain[:, 3:], rtol=0.002)


@MODELS
@pytest.mark.parametrize("angle", [45, 60, 75, 90])
def test_crossings_are_followed_through_and_their_angle_is_found(angle, options):
    scan = crossing_scan(angle, np.random.default_rng(angle), shape=(36, 20, 5))
    fibres = fibres_of(scan, options, [(3, y, z) for y in range(6, 14) for z in (1, 2, 3)])
    x = fibres.points[:, 0] / VOXEL_MM
    ends = np.maximum.reduceat(x, np.cumsum(fibres.lengths) - fibres.lengths)
    assert (ends > 34).mean() > 0.9
    inside = fibres.directions[(x > 18) & (x < 22)]
    found = np.degrees(np.arccos(np.abs((inside[:, 0] * inside[:, 1]).sum(axis=1)).clip(0, 1)))
    assert np.abs(found - angle).mean() < 10


def test_full_tensors_give_the_true_measures_however_the_head_lies():
    scan, options = crossing_scan(0, np.random.default_rng(0), eigenvalues=FLAT, snr=200), FilterOptions(full=True)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [70, 40, 20], degrees=True).as_matrix()
    turned = scan._replace(dwi=Volume(scan.dwi.data, turn @ scan.dwi.affine), bvec=scan.bvec @ turn[:3, :3].T)
    one, other = (fibres_of(each, options, [(5, 6, 1)]).measures(full=True) for each in (scan, turned))
    for name, true in {"fa1": 0.679, "mode1": 0.782, "norm1": 1.735e-3}.items():
        assert np.median(one[name]) == pytest.approx(true, rel=0.1)
        assert np.median(other[name]) == pytest.approx(np.median(one[name]), rel=0.01)


@MODELS
def test_a_fibre_does_not_depend_on_its_company(options):
    scan, seeds = crossing_scan(60, np.random.default_rng(0)), [(x, y, 1) for x in range(0, 30, 3) for y in range(4)]
    together, alone = fibres_of(scan, options, seeds), fibres_of(scan, options, seeds[-1:])
    np.testing.assert_allclose(together.points[-together.lengths[-1] :], alone.points, atol=1e-5)


def test_fibres_stop_at_the_mask_at_low_fa_and_at_low_signal():
    def end_of(beyond, options, mask=None):
        values = np.tile([1.7e-3, 0.3e-3, 0.3e-3], (60, 5, 3, 1))
        values += np.linspace(0, 1, 60)[:, None, None, None] * (beyond - values)
        scan = crossing_scan(0, np.random.default_rng(0), shape=(60, 5, 3), eigenvalues=values, snr=1e6)
        return fibres_of(scan, options, [(5, 2, 1)], mask).points[:, 0].max() / VOXEL_MM

    assert end_of([1.7e-3, 0.3e-3, 0.3e-3], FilterOptions(), np.indices((60, 5, 3))[0] < 20) == pytest.approx(
        19.25, abs=0.3
    )
    for beyond, rule, without in (
        ([1.3e-3, 0.5e-3, 0.5e-3], FilterOptions(stop_fa=0.7), FilterOptions()),
        ([2.2e-3, 0.8e-3, 0.8e-3], FilterOptions(stop_signal=0.42), FilterOptions()),
    ):
        assert 20 < end_of(beyond, rule) < 45
        assert end_of(beyond, without) > 58


@MODELS
def test_a_filter_that_breaks_down_ends_its_fibre_and_is_counted(options):
    scan = crossing_scan(0, np.random.default_rng(0))
    scan.dwi.data[20, :6, :, :8], scan.dwi.data[20, :6, :, 8:] = 1, 3e38
    fibres = fibres_of(scan, options, [(5, 2, 1), (5, 9, 1)])
    assert fibres.broken == 1
    assert fibres.lengths[0] < fibres.lengths[1]
    assert all(np.isfinite(values).all() for values in (fibres.points, *fibres.measures(full=True).values()))


def test_a_limited_number_of_seeds_is_spread_over_a_box():
    scan = crossing_scan(0, np.random.default_rng(0), shape=(15, 12, 4))
    field = Field.of(scan.dwi, np.ones(scan.dwi.shape, bool), scan.bval, scan.bvec, full=False)
    by_slice = np.bincount(find_starts(field, FilterOptions(max_seeds=180)).position[:, 2].astype(int))
    np.testing.assert_allclose(by_slice, [45] * 4, atol=5)


def test_a_higher_shell_is_taken_in_only_if_the_lower_has_too_few_directions():
    for low, used in ((6, 36), (12, 12)):
        tables = gradient_table(directions=low, b=500), gradient_table(directions=30, b=2000)
        assert filter_volumes(*map(np.concatenate, zip(*tables, strict=True)), full=False).sum() == used


def test_what_cannot_be_tracked_says_why():
    rng = np.random.default_rng(0)
    scan = crossing_scan(0, rng, shape=(6, 6, 3))
    with pytest.raises(DataError, match="empty mask"):
        fibres_of(scan, FilterOptions(), mask=np.zeros((6, 6, 3), bool))
    with pytest.raises(DataError, match="none of the 1 lies inside the mask"):
        fibres_of(scan, FilterOptions(), [(9, 0, 0)])
    for options in (FilterOptions(), FilterOptions(full=True)):
        with pytest.raises(DataError, match=r"no valid seed.*FA above 0\.18"):
            fibres_of(crossing_scan(0, rng, shape=(6, 6, 3), eigenvalues=(1e-3,) * 3, snr=500), options)
    bval, bvec = gradient_table(directions=12)
    with pytest.raises(DataError, match=r"12 distinct gradient directions.*full tensors.*need 13"):
        fibres_of(scan._replace(bval=bval, bvec=bvec), FilterOptions(full=True))
