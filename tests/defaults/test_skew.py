"""Skewed features in a group that also varies more are no difference in the mean."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from benchmarks.cohorts import computed
from neurocohort import pipeline
from neurocohort.pipeline.analyses.parts.accuracy_test import of_classifier
from neurocohort.pipeline.analyses.parts.mean_shapes import p_values as shape_p_values
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.effect_sizes import effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import observe, p_values
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.localize.column_tests import column_tasks
from neurocohort.pipeline.morphometry.differences import ShapeTest
from neurocohort.storage.stores.output import open_results
from studies import people, save_features


def model_of(patients, controls):
    rows = np.arange(patients + controls)
    return LinearModel(Subjects(rows < patients, rows, 0 * rows, Confounds.encode({}, len(rows))))


def skewed(seed, patients, controls, features=40):
    """Give lognormal values with a mean of 0 and an SD of 1, or in the patients of 2."""
    values = stats.lognorm(1).rvs((patients + controls, features), np.random.default_rng(seed))
    values = (values - stats.lognorm(1).mean()) / stats.lognorm(1).std()
    values[:patients] *= 2
    return values


def least_p(model, values):
    tasks = column_tasks([Features(da.from_array(values, name=False))], model, permutations=39)
    return p_values(model, *computed(tasks))["p_fwe"].min()


def as_dataset(values, patients):
    group = np.where(np.arange(len(values)) < patients, "patient", "control")
    return xr.Dataset({"volume": (("subject", "feature"), values), "group": ("subject", group)})


@pytest.mark.parametrize(("patients", "controls"), [(20, 100), (30, 30)])
@pytest.mark.parametrize("signs", [1, np.resize([1, -1], 40)], ids=["one way", "both ways"])
def test_few_cohorts_have_a_finding(patients, controls, signs):
    """Without the correction, over a third do."""
    model = model_of(patients, controls)
    findings = sum(least_p(model, signs * skewed(seed, patients, controls)) <= 0.05 for seed in range(40))
    assert findings <= stats.binom.ppf(0.995, 40, 0.05)


def test_few_cohorts_have_a_finding_where_the_large_group_is_the_more_skewed():
    """Lesions are rarer and larger in patients, with the same mean volume. Without its correction, a third have one."""
    model = model_of(200, 50)
    frequency = np.where(np.arange(250) < 200, 0.2, 0.6)[:, None]
    findings = 0
    for rng in map(np.random.default_rng, range(40)):
        volumes = (rng.random((250, 400)) < frequency) * rng.exponential(1 / frequency, (250, 400))
        findings += least_p(model, volumes) <= 0.05
    assert findings <= stats.binom.ppf(0.995, 40, 0.05)


def test_the_function_finds_a_true_difference_and_none_in_the_heavy_tail():
    values = skewed(0, 20, 100)
    values[:20, 0] += 2.5
    result = pipeline.regions(as_dataset(values, 20), permutations=199)
    assert result["t"].min() < -3.5
    assert np.flatnonzero(result["p_fwe"] < 0.05).tolist() == [0]


def test_the_command_finds_none_in_the_heavy_tail(tmp_path, cli, no_report):
    study = people(tmp_path, 120, {"volume": {"kind": "table", "path": "profile.csv"}})
    study.table["diagnosis"] = np.where(np.arange(120) < 20, "SCHZ", "CONTROL")
    save_features(study, skewed(0, 20, 100) + 2)
    study.settings["analyses"] = {"main": {"kind": "regions", "permutations": 199}}
    cli("run", study.file)
    result = open_results(study.out)["main"]
    assert result["t"].min() < -3.5 and result["p_fwe"].min() > 0.05


def test_intervals_hold_the_true_difference():
    model = model_of(20, 100)
    effects = effects_of(model, observe(model, skewed(0, 20, 100, features=2000)))
    assert 0.94 < np.mean((effects.difference_low < 0) & (effects.difference_high > 0)) < 0.995


def test_symmetric_features_keep_their_t():
    values = np.random.default_rng(0).normal(size=(120, 2000))
    values[:20] += 1
    observed = observe(model_of(20, 100), values)
    assert np.mean(observed.statistic == observed.fit.t) > 0.98


def test_skewed_coordinates_move_no_landmark():
    model, found = model_of(20, 100), []
    for seed in range(40):
        test = ShapeTest(skewed(seed, 20, 100, 60).reshape(120, 1, 20, 3), model)
        found.append(shape_p_values(test.observed(), [test.null(range(39))])[1].min() <= 0.05)
    assert sum(found) <= 4


def test_one_outlying_scan_corrects_no_other_feature():
    values = np.random.default_rng(0).normal(size=(60, 400))
    values[:30] += 1
    values[0, 200:] *= 8
    observed = observe(model_of(30, 30), values)
    assert np.mean((observed.statistic == observed.fit.t)[:200]) > 0.95


def test_a_classifier_that_only_tells_spreads_apart_is_not_significant():
    result = pipeline.classify(as_dataset(skewed(2, 20, 100), 20), splits={"repeats": 1}, permutations=99)
    assert (result["null_balanced_accuracy"] >= result["test_balanced_accuracy"]).mean() < 0.04
    assert result["spread_p_value"] < 0.2 and result["p_value"] == result["mean_p_value"] > 0.05


def test_a_classifier_of_groups_that_vary_alike_keeps_the_p_of_its_accuracy():
    differences = np.random.default_rng(0).normal(size=(100, 2))
    differences[0] = 0
    assert of_classifier(np.r_[0.9, np.full(99, 0.5)], differences)["p_value"] == 0.01


def duration_cohort(seed, slope=0.0):
    """Scans are noisier the longer a skewed illness has lasted. Their means follow it by ``slope`` alone."""
    rng = np.random.default_rng(seed)
    duration = rng.lognormal(0, 0.7, 40)
    values = 20 + rng.normal(size=(40, 30)) * np.sqrt(duration)[:, None] + slope * duration[:, None]
    return xr.Dataset({"fa": (("subject", "feature"), values), "duration": ("subject", duration)})


@pytest.mark.filterwarnings("ignore:`duration` is unlike the rest")
def test_noisier_scans_at_one_end_of_a_skewed_target_do_not_agree_with_it():
    options = {"target": "duration", "splits": {"repeats": 1}, "permutations": 19}
    agreement = [pipeline.regress(duration_cohort(seed), **options).test_correlation for seed in range(60)]
    assert abs(np.mean(agreement)) < 0.05


@pytest.mark.parametrize("splits", [{"folds": 40, "repeats": 1}, {"train": 0.98, "count": 30}])
def test_a_target_is_found_when_each_split_holds_out_one_person(splits):
    result = pipeline.regress(duration_cohort(0, slope=1), target="duration", splits=splits, permutations=99)
    assert result.p_value <= 0.05
