"""Small seeded versions of the calibration benchmarks, on the designs that each kind is most likely to get wrong."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import coverage, designs, intervals, kinds, outcomes, thresholds


def named(start):
    (design,) = (each for name, each in designs.DESIGNS.items() if name.startswith(start))
    return design


def rates(kind, start, count, effect=0, sources=(designs.SIMULATED,)):
    cohorts = (designs.draw(named(start), seed, sources[seed % len(sources)]) for seed in range(count))
    return np.mean(
        [np.less_equal((vars(outcomes) | vars(kinds))[kind](each, each.values(effect)), 0.05) for each in cohorts],
        axis=0,
    )


def highest(count):
    return stats.binom.ppf(0.995, count, 0.05) / count


@pytest.mark.parametrize(
    ("kind", "start", "count"),
    [
        ("classify", "Patients 60", 30),
        ("classify", "Scanners coded", 30),
        ("classify", "Twins", 30),
        ("ridge", "Skewed motion", 30),
        ("voxelwise", "8 and 88", 20),
        ("voxelwise", "Patients 60", 20),
        ("voxelwise", "Twins", 20),
        ("voxelwise", "Older patients", 15),
        ("regions", "Older patients", 15),
        ("classify", "Older patients", 15),
        ("regions", "8 and 88", 20),
        ("regions", "Only patients return", 20),
        ("shape", "8 and 88", 20),
        ("shape", "Only patients return", 20),
        ("regress", "Skewed motion", 15),
        ("deviation", "Patients 60", 15),
        ("slope", "8 and 88", 10),
        ("interaction", "Patients 60", 10),
        ("categories", "Twins", 10),
        ("asymmetry", "12 and 12, one", 15),
        pytest.param("biomarkers", "33 and 36", 4, marks=pytest.mark.slow),
        pytest.param("shave", "12 and 12, one", 4, marks=pytest.mark.slow),
    ],
)
def test_no_effect_is_seldom_found_and_a_planted_one_is(kind, start, count):
    assert rates(kind, start, count).max() <= highest(count)
    assert rates(kind, start, 1, effect=4).max() == 1


@pytest.mark.parametrize("start", ["8 and 88", "Real ages"])
@pytest.mark.parametrize("kind", ["classify", "voxelwise"])
def test_no_effect_is_seldom_found_among_real_people(data, kind, start):
    assert rates(kind, start, 60, sources=(designs.MAPS, designs.TABLES)).max() <= highest(60)


@pytest.mark.parametrize("start", ["8 and 88", "Sites of 80%", "Twins"])
def test_the_interval_of_d_holds_the_truth(start):
    (name,) = (each for each in designs.DESIGNS if each.startswith(start))
    held = np.mean([coverage.on_a_design(name, 2 * number)[:2] for number in range(6)], axis=0)
    assert held.min() > 0.92 and held.max() < 0.995


def test_only_the_random_effects_interval_holds_where_the_sites_truly_differ():
    site, random, pooled = np.mean([coverage.over_sites(list(coverage.SITES)[1], 0.3, n) for n in range(4)], axis=0)
    assert min(site, random) > 0.92 > pooled


def test_the_intervals_of_effects_hold_the_truth():
    held = np.mean([intervals.effects("Twins and siblings", 2 * number)[:4] for number in range(4)], axis=0)
    assert held.min() > 0.92 and held.max() < 0.995


def mean_rates(kind, design, effect, threshold, count):
    name = list(thresholds.UNEQUAL)[design]
    # Even numbers are simulated.
    return np.mean([thresholds.rates(kind, name, effect, threshold, 2 * number) for number in range(count)], axis=0)


@pytest.mark.parametrize(
    ("kind", "effect", "count"),
    [
        ("pca_lda", 0.6, 8),
        ("ridge", 0.6, 8),
        ("shave", 0.6, 3),
        ("prune", 0.5, 2),
        ("biomarkers", 1.5, 3),
    ],
)
@pytest.mark.slow
def test_a_small_group_is_treated_like_a_large_one(kind, effect, count):
    apart = {threshold: mean_rates(kind, 0, effect, threshold, count)[3] for threshold in ("auto", "midpoint")}
    assert apart["auto"] < 0.2 < apart["midpoint"]


@pytest.mark.slow
def test_an_effect_of_age_that_differs_by_site_is_no_accuracy():
    assert mean_rates("ridge", 4, 0, "auto", 40)[0] == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("kind", ["pca_lda", "ridge"])
@pytest.mark.slow
def test_lopsided_sites_cost_less_accuracy_and_still_give_chance_on_noise(kind):
    (now, *_, first, last), (before, *_) = (mean_rates(kind, 1, 1, each, 10) for each in ("auto", "midpoint"))
    assert now > before + 0.08 and abs(first - last) < 0.1
    assert mean_rates(kind, 1, 0, "auto", 50)[0] == pytest.approx(0.5, abs=0.03)
