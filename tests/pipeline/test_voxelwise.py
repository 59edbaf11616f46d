import shutil
from dataclasses import replace

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

import reference_regions as plain
from benchmarks.mrtrix import mrclusterstats
from neurocohort.pipeline.learn.splits import permuted_persons
from neurocohort.pipeline.localize import voxelwise as tests
from neurocohort.pipeline.localize.enhancement import Enhancer
from neurocohort.pipeline.localize.linear_model import LinearModel
from neurocohort.pipeline.spatial.masks import unmasked
from reference import compute
from reference_regions import MASK, PLANTED, images

LOPSIDED = {"site": np.arange(36) // 12, "patient": np.arange(36) % 12 < np.repeat([10, 2, 6], 12)}


def analyse(data, permutations=0, width=150):
    model = LinearModel(data.subjects)
    lazy, batches = tests.voxelwise(plain.features(data, width), MASK, model, permutations=permutations)
    observed, *null = compute([lazy, *batches])
    return model, observed, np.vstack([np.empty((0, 2)), *null])


def confounds(data):
    return np.column_stack([np.ones(len(data.age)), data.site[:, None] == [1, 2], data.age])


def ols(x, data):
    """Give the group's coefficient, its t, and the residual SD."""
    design = np.column_stack([data.patient, confounds(data)])
    beta, squares, rank, _ = np.linalg.lstsq(design, x)
    sd = np.sqrt(squares / (len(x) - rank))
    return beta[0], beta[0] / sd / np.sqrt(np.linalg.inv(design.T @ design)[0, 0]), sd


def z_of(t, freedom):
    return np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), freedom))


@pytest.mark.parametrize("freedom", [1, 4, 97, 5000])
def test_z_is_that_of_scipy(freedom):
    t = np.linspace(-30, 30, 1001, dtype=np.float32)
    np.testing.assert_allclose(Enhancer(MASK, freedom).z(t), z_of(t, freedom), rtol=1e-5)


def test_t_is_that_of_nilearn_and_d_that_of_least_squares():
    data = images(**LOPSIDED)
    model, observed, _ = analyse(data)
    theirs = permuted_ols(data.patient * 1.0, data.measures[0], confounds(data)[:, 1:], n_perm=0, verbose=0)
    np.testing.assert_allclose(observed.t, theirs["t"], atol=1e-5)
    beta, _, sd = ols(data.measures[0], data)
    np.testing.assert_allclose(model.cohens_d(observed.t[0]), beta / sd, atol=1e-5)
    np.testing.assert_allclose(model.difference(data.measures[0]), beta, atol=1e-10)


def test_without_confounds_it_is_students_test():
    data = images(adjusted=False)
    model, observed, _ = analyse(data)
    theirs = stats.ttest_ind(data.measures[0][data.patient], data.measures[0][~data.patient])
    np.testing.assert_allclose(model.p(observed.t[0]), theirs.pvalue, rtol=1e-4)


def test_a_person_counts_once_by_the_mean_of_their_scans():
    person = np.arange(48) % 24
    data = images(subjects=48, person=person)
    means = {key: getattr(data, key).reshape(2, 24).mean(axis=0) for key in ("patient", "site", "age")}
    expected = ols(data.measures[0].reshape(2, 24, -1).mean(axis=0), replace(data, **means))[1]
    np.testing.assert_allclose(analyse(data)[1].t[0], expected, atol=1e-5)


def test_the_null_is_that_of_a_plain_freedman_lane_loop_over_all_measures(monkeypatch):
    data = images(**LOPSIDED)
    data.measures.append(images(1, **LOPSIDED).measures[0] * 1e-20)
    expected, design = [], confounds(data)
    for order in permuted_persons(data.person, data.site, range(4), seed=0):
        np.testing.assert_array_equal(data.site[order], data.site)
        fits = [design @ np.linalg.lstsq(design, x)[0] for x in data.measures]
        t = [ols(fit + (x - fit)[np.argsort(order)], data)[1] for x, fit in zip(data.measures, fits, strict=True)]
        expected.append([np.abs(t).max(), np.abs([plain.tfce(unmasked(z_of(each, 31), MASK)) for each in t]).max()])
    np.testing.assert_allclose(analyse(data, 4)[2], expected, rtol=1e-4)
    monkeypatch.setattr(tests, "_MOST_PERMUTATIONS", 1)
    np.testing.assert_allclose(analyse(data, 4, width=41)[2], expected, rtol=1e-4)


@pytest.mark.parametrize(("shape", "reach", "extent"), [((6, 5, 4), 1, 0.5), ((6, 5, 4), 3, 1), ((9, 1, 9), 1, 0.5)])
def test_tfce_is_the_integral(shape, reach, extent):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 0.8
    volume = (rng.normal(size=shape) * mask).astype(np.float32)
    found = Enhancer(mask, 20, (6, 18, 26)[reach - 1], extent)(volume[mask])
    np.testing.assert_allclose(found, plain.tfce(z_of(volume, 20), extent=extent, connectivity=reach)[mask], rtol=1e-4)


@pytest.mark.skipif(not shutil.which("mrclusterstats"), reason="MRtrix is not installed")
def test_tfce_is_that_of_mrtrix(tmp_path):
    data = images(effect=-2)
    design = np.column_stack([data.patient, confounds(data)])
    theirs = mrclusterstats(tmp_path, data.measures[0], MASK, design)(permutations=0, step=0.002)
    _, observed, _ = analyse(data)
    np.testing.assert_allclose(observed.t[0], theirs.t, atol=1e-4)
    np.testing.assert_allclose(observed.tfce[0].clip(0), theirs.tfce, rtol=0.01, atol=0.01)


def test_the_variance_ratio_tells_how_far_unequal_noise_inflates_t():
    # The noisy site carries the whole comparison, and the quiet one lowers the pooled variance.
    data = images(effect=0, site=np.arange(36) // 18, patient=np.arange(36) < 9)
    assert analyse(data)[1].variance_ratio == pytest.approx(1, abs=0.06)
    data.measures[0][:18] *= 2
    _, observed, _ = analyse(data)
    assert observed.variance_ratio > 1.4
    assert (observed.t**2).mean() > 1.4


def test_a_planted_region_survives_and_little_else():
    model, observed, null = analyse(images(effect=2.5), 99)
    p = [tests.familywise_p(each, top) for each, top in zip(observed[:2], null.T, strict=True)]
    for values in (*p, tests.fdr_p(model.p(observed.t), observed.varies)):
        assert (values[0, PLANTED[MASK]] < 0.05).mean() > 0.9
        assert (values[0, ~PLANTED[MASK]] < 0.05).mean() < 0.03
    assert p[1].min() == 0.01


def test_family_wise_errors_hold_their_level_at_lopsided_sites():
    age, rejected = np.linspace(20, 40, 36) + 15 * LOPSIDED["patient"], []
    for seed in range(200):
        _, observed, null = analyse(images(seed, effect=0, age=age, **LOPSIDED), 19, width=1000)
        rejected.append(
            [tests.familywise_p(each, top).min() <= 0.05 for each, top in zip(observed[:2], null.T, strict=True)]
        )
    low, high = stats.binom.interval(0.99, 200, 0.05)
    assert all(low <= count <= high for count in np.sum(rejected, axis=0))


def test_a_permutation_that_changes_nothing_is_a_hit():
    data = images(subjects=6, effect=50, site=np.zeros(6, int), adjusted=False)
    _, observed, null = analyse(data, 400)
    for each, top in zip(observed[:2], null.T, strict=True):
        assert tests.familywise_p(each, top).min() == pytest.approx(2 / 20, abs=0.04)


def test_constant_voxels_are_set_aside_and_a_perfect_one_stays_finite():
    data = images()
    data.measures[0][:, :4] = np.column_stack([np.zeros(36), np.full(36, 0.1), 0.3 * data.site, data.patient])
    model, observed, null = analyse(data, 9)
    assert observed.t[0, :3].tolist() == [0, 0, 0]
    assert observed.varies.sum() == MASK.sum() - 3
    assert observed.t[0, 3] > 1e4
    assert np.isfinite([*null.ravel(), *observed.tfce[0], *tests.fdr_p(model.p(observed.t), observed.varies)[0]]).all()
