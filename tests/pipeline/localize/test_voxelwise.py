import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import reference_regions as plain
from benchmarks.mrtrix import mrclusterstats
from neurocohort.pipeline.inference import linear_model
from neurocohort.pipeline.inference.draws import Layout
from neurocohort.pipeline.inference.linear_model import FLIPPED, LinearModel
from neurocohort.pipeline.inference.p_values import familywise_p
from neurocohort.pipeline.inference.permutation import largest_of, observe, p_values
from neurocohort.pipeline.localize import column_tests
from neurocohort.pipeline.localize.enhancement import Enhancer
from neurocohort.pipeline.localize.voxelwise import null_tfce, tfce_p, voxel_tasks
from neurocohort.pipeline.spatial.masks import unmasked
from reference import compute, design_of
from reference_inference import robust_fit
from reference_regions import MASK, PLANTED, images

LOPSIDED = {"site": np.arange(36) // 12, "patient": np.arange(36) % 12 < np.repeat([10, 2, 6], 12)}


def analyse(data, permutations=0, width=150):
    model = LinearModel(data.subjects)
    lazy, batches = voxel_tasks(plain.features(data, width), MASK, model, permutations=permutations)
    (observed, tfce), *draws = compute([lazy, *batches])
    return model, observed, tfce, draws


def largest(draws):
    return np.column_stack([largest_of(draws), null_tfce(draws)])


def design(data):
    return np.column_stack([data.patient, np.ones(len(data.age)), design_of(data, np.arange(len(data.age)))])


def z_of(t, freedom):
    return np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), freedom))


@pytest.mark.parametrize("freedom", [1, 4, 97, 5000])
def test_z_is_that_of_scipy(freedom):
    t = np.linspace(-30, 30, 1001, dtype=np.float32)
    np.testing.assert_allclose(Enhancer(MASK, freedom).z(t), z_of(t, freedom), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-315, 1e-100, 1e100])
def test_t_is_the_same_in_any_unit(unit):
    model, values = LinearModel(images().subjects), np.random.default_rng(0).random((len(images().age), 5))
    np.testing.assert_allclose(*(observe(model, each).fit.t for each in (values * unit, values)), atol=1e-4)


def test_t_and_d_are_those_of_a_plain_regression():
    data = images(**LOPSIDED)
    _, observed, *_ = analyse(data)
    theirs = robust_fit(data.measures[0], design(data))
    np.testing.assert_allclose(observed.fit.t, theirs.t, atol=1e-5)
    np.testing.assert_allclose(observed.fit.cohens_d, theirs.effect / theirs.sd, atol=1e-5)
    np.testing.assert_allclose(observed.difference, theirs.effect, atol=1e-10)


def test_without_confounds_it_is_students_test():
    data = images(adjusted=False)
    model, observed, *_ = analyse(data)
    theirs = stats.ttest_ind(data.measures[0][data.patient], data.measures[0][~data.patient])
    np.testing.assert_allclose(model.p(observed.fit.t), theirs.pvalue, rtol=1e-4)


LARGE_DESIGNS = {
    "balanced": {},
    "lopsided": LOPSIDED,
    "unadjusted": LOPSIDED | {"adjusted": False},
    "visits": LOPSIDED | {"person": np.r_[0, 0, 35:1:-1]},
    "families": LOPSIDED | {"family": np.arange(36) // 3},
    "families across sites": LOPSIDED | {"family": np.arange(36) % 18},
}


@pytest.mark.parametrize("name", LARGE_DESIGNS)
def test_a_large_cohorts_way_gives_the_same_null(name, monkeypatch):
    changes = dict(LARGE_DESIGNS[name])
    family, data = changes.pop("family", None), replace(images(), **changes)
    data.measures.append(images(1).measures[0] * 1e-20)
    data.measures[0][:, :2] = np.column_stack([np.full(36, 0.3), 0.7 * data.site])
    model = LinearModel(replace(data.subjects, family=family))

    def results(model):
        lazy, batches = voxel_tasks(plain.features(data, 150), MASK, model, permutations=6)
        draws = compute([lazy, *batches])[1:]
        return largest(draws), np.sum([batch.counts for batch in draws], axis=0)

    usual, usual_counts = results(model)
    monkeypatch.setattr(linear_model, "_MOST_IN_DOUBLE", 5)
    monkeypatch.setattr("neurocohort.pipeline.inference.draws._FEWEST_SITES_APART", 3)
    model = LinearModel(model.subjects)
    assert len(Layout(model, FLIPPED).sites) == (0 if name in ("unadjusted", "families across sites") else 3)
    large, counts = results(model)
    assert model.precision == np.float32
    np.testing.assert_allclose(large, usual, rtol=1e-4)
    assert np.abs(counts - usual_counts).sum() <= 0.002 * counts.sum()


def test_the_null_is_that_of_a_plain_loop_over_all_measures(monkeypatch):
    data = images(**LOPSIDED)
    data.measures.append(images(1, **LOPSIDED).measures[0] * 1e-20)
    model, *_, draws = analyse(data, 3)
    expected, confounds = np.empty((3, 2, 2)), design(data)[:, 1:]
    residuals = [x - confounds @ np.linalg.lstsq(confounds, x)[0] for x in data.measures]
    for scheme, by_draw in zip(model.schemes, expected.swapaxes(0, 1), strict=True):
        for order, factor, row in zip(*model.draws(range(3), scheme), by_draw, strict=True):
            np.testing.assert_array_equal(data.site[order], data.site)
            t = [robust_fit((factor[:, None] * x)[np.argsort(order)], design(data)).t for x in residuals]
            row[:] = np.abs(t).max(), np.abs([plain.tfce(unmasked(z_of(each, 31), MASK)) for each in t]).max()
    np.testing.assert_allclose(largest(draws), np.sort(expected, axis=0).max(axis=1), rtol=1e-4)
    monkeypatch.setattr(column_tests, "_MOST_DRAWS", 1)
    in_pieces = analyse(data, 3, width=41)[-1]
    np.testing.assert_allclose(largest(in_pieces), largest(draws), rtol=1e-4)
    np.testing.assert_allclose(*(sum(batch.counts for batch in batches) for batches in (in_pieces, draws)), atol=1)


@pytest.mark.parametrize(("shape", "reach", "extent"), [((6, 5, 4), 1, 0.5), ((6, 5, 4), 3, 1), ((9, 1, 9), 1, 0.5)])
def test_tfce_is_the_integral(shape, reach, extent):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 0.8
    volume = (rng.normal(size=shape) * mask).astype(np.float32)
    found = Enhancer(mask, 20, (6, 18, 26)[reach - 1], extent)(volume[mask])
    np.testing.assert_allclose(found, plain.tfce(z_of(volume, 20), extent=extent, connectivity=reach)[mask], rtol=1e-4)


@pytest.mark.programs
@pytest.mark.skipif(not shutil.which("mrclusterstats"), reason="MRtrix is not installed")
def test_tfce_is_that_of_mrtrix(tmp_path):
    # Without confounds and with equal groups, the robust t is the ordinary one.
    data = images(effect=-2, adjusted=False, site=np.zeros(36, int))
    theirs = mrclusterstats(tmp_path, data.measures[0], MASK, design(data))(permutations=0, step=0.002)
    _, observed, tfce, _ = analyse(data)
    np.testing.assert_allclose(observed.fit.t, theirs.t, atol=1e-4)
    np.testing.assert_allclose(tfce.clip(0), theirs.tfce, rtol=0.01, atol=0.01)


def test_the_variance_ratio_tells_of_unequal_noise_that_t_allows_for():
    # The noisy site carries the whole comparison, and the quiet one lowers the pooled variance.
    data = images(effect=0, site=np.arange(36) // 18, patient=np.arange(36) < 9)
    fit = analyse(data)[1].fit
    assert np.mean(fit.robust / fit.pooled) == pytest.approx(1, abs=0.06)
    data.measures[0][:18] *= 2
    fit = analyse(data)[1].fit
    assert np.mean(fit.robust / fit.pooled) > 1.4
    assert (fit.t**2).mean() < 1.25


def test_a_planted_region_survives_and_little_else():
    model, observed, tfce, draws = analyse(images(effect=2.5), 99)
    p = p_values(model, observed, draws)
    for values in (p["p_fwe"], tfce_p(tfce, draws), p["p_fdr"]):
        assert (values[PLANTED[MASK]] < 0.05).mean() > 0.9
        assert (values[~PLANTED[MASK]] < 0.05).mean() < 0.03
    assert tfce_p(tfce, draws).min() == 0.01


def test_a_permutation_that_changes_nothing_is_a_hit():
    data = images(subjects=6, effect=50, site=np.zeros(6, int), adjusted=False)
    _, observed, tfce, draws = analyse(data, 400)
    for statistic, top in zip((observed.statistic, tfce), largest(draws).T, strict=True):
        assert familywise_p(statistic, top).min() == pytest.approx(2 / 20, abs=0.04)


def test_constant_voxels_are_set_aside_and_a_perfect_one_stays_finite():
    data = images()
    data.measures[0][:, :4] = np.column_stack([np.zeros(36), np.full(36, 0.1), 0.3 * data.site, data.patient])
    model, observed, tfce, draws = analyse(data, 9)
    assert observed.fit.t[:3].tolist() == [0, 0, 0]
    assert observed.fit.varies.sum() == MASK.sum() - 3
    assert observed.statistic[3] > 1e4
    assert np.isfinite([*largest(draws).ravel(), *tfce, *p_values(model, observed, draws)["p_fdr"]]).all()
