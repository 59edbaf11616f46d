import numpy as np
import pytest
from scipy.special import expit, ndtr
from sklearn import metrics as expected

from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.differences import difference_margins
from neurocohort.pipeline.learn.metrics import (
    auc_interval,
    binomial_interval,
    binomial_intervals,
    cross_validation_intervals,
    external_intervals,
    pooled_metrics,
    split_metrics,
)
from neurocohort.pipeline.learn.prediction_error import error_intervals, overall_errors


def test_metrics_match_scikit_learn_with_ties():
    rng = np.random.default_rng(0)
    patient = np.arange(60) % 3 == 0
    score = np.where(rng.random((8, 60)) < 0.5, np.round(rng.normal(size=(8, 60)) + patient), np.nan)
    for row, found in zip(score, split_metrics(score, patient).T, strict=True):
        y, values = patient[~np.isnan(row)], row[~np.isnan(row)]
        rates = [expected.accuracy_score, expected.balanced_accuracy_score, expected.recall_score]
        rest = [expected.recall_score(~y, values <= 0), expected.roc_auc_score(y, values)]
        np.testing.assert_allclose(found, [rate(y, values > 0) for rate in rates] + rest)


def test_a_split_of_one_group_has_no_balanced_accuracy():
    found = split_metrics(np.array([[1.0, -1, np.nan]]), np.array([True, True, False]))
    np.testing.assert_array_equal(found[:, 0], [0.5, np.nan, 0.5, np.nan, np.nan])


@pytest.mark.parametrize(("hits", "percent"), [(47, (83, 99)), (49, (89, 100)), (48, (86, 100)), (20, (26, 55))])
def test_binomial_intervals_are_those_of_ardekani_2011(hits, percent):
    assert tuple(round(100 * bound) for bound in binomial_interval(hits / 50, 50)) == percent


@pytest.mark.parametrize("intervals", [binomial_intervals, cross_validation_intervals])
def test_repeat_visits_do_not_narrow_an_interval(intervals):
    person, rates = np.arange(40), np.full(5, 0.7)
    twice = np.tile(person, 2)
    np.testing.assert_allclose(intervals(rates, twice, twice < 15), intervals(rates, person, person < 15))


def test_calibration_recovers_true_probabilities_whatever_the_group_sizes():
    patient = np.arange(6000) < 1500
    score = 7 * (np.random.default_rng(0).normal(size=6000) + patient - 0.5)
    calibration = calibrate(score[None], patient, np.arange(6000))
    points = np.array([-1.0, 0, 1])
    np.testing.assert_allclose(calibration.probability(7 * points, 0.5), expit(points), atol=0.02)
    np.testing.assert_allclose(calibration.probability(7 * points, 0.1), expit(points - np.log(9)), atol=0.02)


def test_calibration_is_modest_when_scores_separate_and_flat_when_they_mislead():
    patient = np.arange(20) < 10
    score = np.where(patient, 1.0, -1)[None]
    assert calibrate(score, patient, np.arange(20)).probability(np.array(1.0), 0.5) == pytest.approx(11 / 12, abs=1e-3)
    assert calibrate(-score, patient, np.arange(20)).probability(np.array(5.0), 0.2) == pytest.approx(0.2)


def test_the_interval_of_auc_ends_where_the_estimate_is_just_ruled_out():
    for bound in auc_interval(0.8, 25, 25):
        first, second = bound / (2 - bound), 2 * bound**2 / (1 + bound)
        variance = (bound * (1 - bound) + 24 * (first - bound**2) + 24 * (second - bound**2)) / 625
        assert abs(bound - 0.8) / variance**0.5 == pytest.approx(1.96, abs=0.01)
    low, high = auc_interval(1, 10, 10)
    assert 0.7 < low < 0.9 and high == 1


def test_two_perfect_classifiers_are_not_shown_to_be_equal():
    patient = np.arange(30) % 2 == 1
    score = np.where(np.arange(30) // 6 == np.arange(5)[:, None], patient - 0.5, np.nan)
    np.testing.assert_allclose(difference_margins(score, 2 * score, patient, 30), 0.1)


def test_external_intervals_cover_where_a_small_group_varies_more_and_a_target_is_skewed():
    rng, patient, held = np.random.default_rng(0), np.arange(100) < 20, []
    for _ in range(300):
        score = rng.normal(size=100) * np.where(patient, 3, 1) + 2 * patient
        low, high = external_intervals(pooled_metrics(score[None], patient), score, np.arange(100), patient)[-1]
        target = (prediction := rng.normal(size=(1, 100)))[0] + rng.exponential(size=100)
        found = overall_errors(prediction, target), prediction, target, np.arange(100)
        bounds, truth = error_intervals(*found, is_cross_validated=False), [1, np.log(2), 0, 0.5**0.5]
        held.append([low < ndtr(2 / 10**0.5) < high, *((bounds[:, 0] < truth) & (truth < bounds[:, 1]))])
    assert np.mean(held, axis=0).min() > 0.92 and np.mean(held, axis=0).max() < 0.995
