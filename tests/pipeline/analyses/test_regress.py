from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import mean_absolute_error, median_absolute_error, r2_score
from sklearn.preprocessing import StandardScaler

import reference
from neurocohort import pipeline
from neurocohort.pipeline.learn import discriminant, ways
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.learn.splits import inner_folds, repeated_folds
from reference import impute

QUICK = {"target": "age", "splits": {"folds": 4, "repeats": 1}, "permutations": 0}


def cohort_of(count=48, *, effect=1.0, seed=0, width=30, older=0.0, ageing=0.0):
    """Age differs by site, and a third of the features follow it."""
    rng, row = np.random.default_rng(seed), np.arange(count)
    patient, site = row % 2 == 1, row // 2 % 2
    age = rng.uniform(20, 50, count) + 8 * site + older * patient
    tables = rng.normal(size=(2, count, width)) + rng.normal(size=(2, 2, width))[:, site]
    tables[..., : width // 3] += effect * (age + ageing * patient)[:, None] / 10
    labels = {"age": age, "site": np.array(["A", "B"])[site], "iq": rng.normal(size=count)}
    labels["group"] = np.where(patient, "patient", "control")
    variables = {name: ("subject", values) for name, values in labels.items()}
    variables |= {name: (("subject", f"{name}_feature"), x) for name, x in zip(("fa", "md"), tables, strict=True)}
    return xr.Dataset(
        variables, {"subject": [f"s{n:03}" for n in row]}, {"covariates": {"age": "linear", "iq": "linear"}}
    )


def confounds_of(cohort):
    return np.column_stack([cohort.site == "B", cohort.iq])


def from_confounds(cohort, y, train):
    confounds = confounds_of(cohort)
    return LinearRegression().fit(confounds[train], y[train]).predict(confounds)


def joint(cohort, y, train, *, penalty=None, components=None):
    """Fit the confounds, and on top of them the scans."""
    alone = from_confounds(cohort, y, train)
    return alone + refit(cohort, "fa", y - alone, train, penalty=penalty, components=components)


def refit(cohort, measure, y, train, *, penalty=None, components=None):
    x, confounds = cohort[measure].values, confounds_of(cohort)
    x = impute(x, confounds, train)
    x = x - LinearRegression().fit(confounds[train], x[train]).predict(confounds)
    x = StandardScaler().fit(x[train]).transform(x)
    if components:
        x = PCA(components, svd_solver="full").fit(x[train]).transform(x)
        return LinearRegression().fit(x[train], y[train]).predict(x)
    return Ridge(penalty).fit(x[train], y[train]).predict(x)


@pytest.mark.parametrize(
    "options", [{}, {"transform": "log", "train_on": {"group": "control"}}, {"components": 4}, {"regressor": "pca"}]
)
def test_each_split_and_the_final_model_equal_scikit_learn(options):
    cohort = cohort_of()
    cohort["fa"][3, 2] = np.nan
    result, age = pipeline.regress(cohort, **QUICK, **options), cohort.age.values
    forth, back = (np.log, np.exp) if "transform" in options else (np.asarray, np.asarray)
    known, alone = result.reference.values, np.zeros(48)
    assert result.attrs["predictors"] == ["site", "iq"] and known.sum() == (24 if "train_on" in options else 48)
    for _, split in result.groupby("split"):
        split = split.squeeze(["split", "measure"])
        train, test = ~split.held_out.values & known, split.held_out.values
        rule = {"penalty": split.penalty.item()} if "penalty" in split else {"components": split.components.item()}
        expected = back(joint(cohort, forth(age), train, **rule))
        np.testing.assert_allclose(split.prediction, np.where(test, expected, np.nan), rtol=1e-6)
        pair = age[test & known], expected[test & known]
        wanted = mean_absolute_error(*pair), median_absolute_error(*pair), r2_score(*pair), np.corrcoef(*pair)[0, 1]
        np.testing.assert_allclose([split.mae, split.median_error, split.r2, split.correlation], wanted, rtol=1e-4)
        alone[test] = back(from_confounds(cohort, forth(age), train))[test]
    baseline = result.control_metric.sel(control="confounds", metric=["mae", "r2"])
    np.testing.assert_allclose(baseline, [f(age[known], alone[known]) for f in (mean_absolute_error, r2_score)])
    assert result.metric_mean.sel(metric="mae") < baseline[0]
    if "penalty" not in result:
        expected = joint(cohort, age, known, components=result.final_components.item())
        np.testing.assert_allclose(result.apparent_prediction, expected, rtol=1e-6)


def test_measures_are_stacked_by_their_out_of_fold_predictions():
    cohort = cohort_of()
    split = pipeline.regress(cohort, **QUICK, measures=["fa", "md"], components=3).isel(split=0)
    age, test = cohort.age.values, split.held_out.values
    margins, left = np.zeros((48, 2)), np.zeros(48)
    folds = inner_folds(np.flatnonzero(~test), np.arange(48), (cohort.site == "B").values * 1, seed=0)
    for train, own in [*folds, (~test, test)]:
        left[own] = age[own] - age[train].mean()
        for column, name in enumerate(("fa", "md")):
            margins[own, column] = refit(cohort, name, age, train, components=3)[own] - age[train].mean()
    expected = from_confounds(cohort, age, ~test)[test] + margins[test] @ nnls(margins[~test], left[~test])[0]
    np.testing.assert_allclose(split.prediction[test], expected, rtol=1e-6)


@pytest.mark.parametrize(("visits", "tolerance"), [(False, 1e-7), (True, 1e-3)])
def test_a_large_cohorts_solvers_give_the_same_for_a_target_far_from_zero(monkeypatch, visits, tolerance):
    sample = reference.sample(subjects=90, features=120, visits=visits)
    year = 1e6 + sample.measures[0][:, :12].mean(axis=1, keepdims=True)
    subjects = replace(sample.subjects, tested=year, reference=sample.person % 5 > 0)
    held_out = repeated_folds(sample.person, sample.site, None, folds=3, repeats=1, seed=0).held_out

    def predictions():
        tasks = cross_validate(sample.features(), subjects, Procedure(discriminant.Ridge(30.0)), held_out)
        return validation(reference.compute(tasks)).score - 1e6

    decomposed = predictions()
    monkeypatch.setattr(ways, "LARGE_COHORT", 50)
    np.testing.assert_allclose(predictions(), decomposed, atol=tolerance)
    assert np.nanstd(decomposed) > 0.1


def test_a_held_out_subject_shapes_nothing():
    cohort, options = cohort_of(), QUICK | {"measures": ["fa", "md"], "harmonize": "combat"}
    before = pipeline.regress(cohort, **options).isel(split=0)
    changed, *others = np.flatnonzero(before.held_out)
    cohort["age"][changed] += 20
    cohort["fa"][changed] += 5
    after = pipeline.regress(cohort, **options).isel(split=0)
    np.testing.assert_allclose(after.prediction[others], before.prediction[others], rtol=1e-6)


def test_only_the_reference_shapes_the_prediction_of_a_left_out_site():
    options, controls = QUICK | {"splits": "leave-site-out"}, {"group": "control"}
    everyone, alone = (
        pipeline.regress(cohort_of(ageing=25), **options, **{key: controls}) for key in ("train_on", "where")
    )
    np.testing.assert_allclose(everyone.prediction[:, ::2], alone.prediction, rtol=1e-6)


def test_a_target_that_only_follows_the_site_is_not_predicted_and_a_true_one_is():
    options = QUICK | {"permutations": 39, "adjust": ["site", "iq"]}
    noise, planted = (pipeline.regress(cohort_of(effect=each), **options) for each in (0, 1))
    assert noise.p_value > 0.05 and noise.combined_difference.sel(compared="r2") < 0.05
    assert planted.p_value == 0.025 and planted.interval.sel(metric="r2", bound="low") > 0
    assert planted.pattern[:10].mean() > 5 * abs(planted.pattern[10:]).mean()
    assert planted.combined_difference_interval.sel(compared="r2", bound="low") > 0


@pytest.mark.parametrize("ageing", [0, 10])
def test_older_patients_deviate_only_if_their_brains_are_older_still(ageing):
    cohort = cohort_of(120, effect=0.5, older=12, ageing=ageing)
    result = pipeline.regress(cohort, **QUICK | {"permutations": 99}, train_on={"group": "control"})
    control, low = result.reference.values, result.deviation_difference_interval.sel(bound="low")
    gap = (result.prediction.mean("split") - result.target).values
    assert abs(np.corrcoef(result.deviation[control], result.target[control])[0, 1]) < 1e-6
    assert (result.deviation_p_value < 0.05) == (low > 0) == bool(ageing)
    assert ageing or gap[~control].mean() - gap[control].mean() < -3


def test_analyses_on_the_same_splits_are_compared_by_the_corrected_t():
    from scipy.stats import t

    cohort, options = cohort_of(96), QUICK | {"splits": {"folds": 4, "repeats": 3}}
    cohort["md"] = cohort_of(96, effect=0)["md"]
    first = pipeline.regress(cohort, **options, measures="fa", control_measures="md")
    second = pipeline.regress(cohort, **options, measures="md")
    found, each = pipeline.compare(first, second), (first.mae - second.mae).values
    margin = t.ppf(0.975, 11) * each.std(ddof=1) * np.sqrt(1 / 12 + 2 / 3)
    np.testing.assert_allclose(found.interval.sel(metric="mae"), each.mean() + np.array([-margin, margin]))
    np.testing.assert_allclose(found.interval, first.control_difference_interval.sel(control="md"))
    assert found.interval.sel(metric="mae", bound="high") < 0
    for other, reason in ((second.isel(split=slice(None, None, -1)), "splits differ"), (cohort, "held-out scores")):
        with pytest.raises(pipeline.DataError, match=reason):
            pipeline.compare(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "aeg"}, "no variable `aeg`.*Did you mean `age`"),
        ({"target": "site"}, "`target` `site` should hold numbers"),
        ({"target": "ones"}, "`target` `ones` is constant"),
        ({"target": "gaps"}, "`gaps` is missing for s000"),
        ({"target": "iq", "transform": "log"}, "positive numbers"),
        ({"target": "months"}, "cannot be told from `age`"),
        ({"target": "age", "train_on": {"subject": ["s001", "s002"]}}, "2 persons to train on"),
        ({"target": "age", "regressor": "ridge", "components": 3}, "Take `components` out"),
        ({}, "`target` is missing"),
    ],
)
def test_a_bad_target_is_named(options, message):
    cohort = cohort_of()
    cohort = cohort.assign(ones=cohort.age * 0 + 1, gaps=cohort.age.shift(subject=1), months=12 * cohort.age)
    with pytest.raises(pipeline.DataError, match=message):
        pipeline.regress(cohort, **options)
