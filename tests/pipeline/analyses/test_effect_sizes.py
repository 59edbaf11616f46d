"""`regions` on Datasets, against statsmodels and plain loops."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests

from benchmarks.effect_sizes import design_of, differences, fitted
from neurocohort import pipeline
from neurocohort.pipeline.inference.baseline import of_labels, of_numbers
from neurocohort.pipeline.inference.effect_sizes import noncentrality_interval
from neurocohort.pipeline.simulate.examples import example_cohort
from reference_inference import additive_means

SPACE = "x", "y", "z"

pytestmark = pytest.mark.filterwarnings("ignore:one group has only", "ignore:site . has only", "ignore:site is confo")


def table(*counts, features=4, effect=0.0, seed=0, sd=2):
    rng = np.random.default_rng(seed)
    patient = np.concatenate([np.arange(sum(each)) < each[0] for each in counts])
    site = np.repeat(list("ABCDE")[: len(counts)], np.sum(counts, axis=1))
    people = pd.DataFrame({"patient": 1.0 * patient, "site": site, "age": rng.uniform(20, 60, len(site))})
    values = (
        rng.normal(size=(len(site), features)) * np.where(patient, sd, 1)[:, None] + 0.03 * people[["age"]].to_numpy()
    )
    values[:, 0] += effect * patient * (1 + 2 * (site == "A"))
    variables = {"group": np.where(patient, "patient", "control"), "site": site, "age": people["age"].to_numpy()}
    cohort = xr.Dataset({name: ("subject", each) for name, each in variables.items()}, {"subject": people.index})
    return cohort.assign(v=(("subject", "f"), values)).assign_attrs(covariates={"age": "linear"}), people


@pytest.mark.parametrize("counts", [[(15, 15)] * 3, [(8, 30), (12, 12), (10, 25), (6, 9)]])
def test_every_figure_equals_statsmodels(counts):
    cohort, people = table(*counts, effect=1.5)
    result = pipeline.regions(cohort, permutations=0)
    assert result.attrs["robust_errors"] == (len(counts) == 4) == result["site_robust_errors"].any()
    assert max(differences(result, people).values()) < 1e-4
    assert result["tau_squared"][0] > 0 and result["p_fwe"].isnull().all()
    np.testing.assert_allclose(result["p_fdr"], multipletests(result["p"], method="fdr_bh")[1])
    own = cohort["v"].values[people["patient"] == 1]
    np.testing.assert_allclose([result["patient_mean"], result["patient_sd"]], [own.mean(0), own.std(0, ddof=1)])


def test_a_feature_is_tested_in_those_who_have_it_and_what_cannot_be_is_named():
    cohort, people = table((12, 12), (10, 14), (2, 6), features=5, effect=2)
    values = cohort["v"].values
    values[:4, 0], values[:, 2], values[np.flatnonzero(people["patient"])[2:], 3] = np.nan, 7, np.nan
    values[people["site"] == "B", 4] = 1
    with pytest.warns(UserWarning) as told:
        result = pipeline.regions(cohort, permutations=199)
    expected = fitted(values[:, 0], design_of(people), robust=True)
    np.testing.assert_allclose([result["cohens_d"][0], result["t"][0]], [expected["d"], expected["t"]], rtol=1e-5)
    assert result["patients"].values.tolist() == [20, 24, 24, 2, 24] and result["p_fwe"][0] < 0.05
    assert result["cohens_d"][2] == 0 and result["cohens_d"][3].isnull() and (result["p_fwe"][2:4] == 1).all()
    assert result["meta_sites"].values.tolist() == [2, 2, 0, 0, 1]
    np.testing.assert_allclose(result["left_out_cohens_d_interval"][0, 1], result["site_cohens_d_interval"][1, 1])
    text = " ".join(str(each.message) for each in told)
    for words in (
        "those who do: 3.",
        "once it is adjusted: 2.",
        "for site C:",
        "meta-analysis of 4.",
        "missing in 1 of",
    ):
        assert words in text
    assert set(result.attrs["notes"]) <= {str(each.message) for each in told}


def test_groups_that_do_not_vary_within_have_no_d_and_spoil_no_meta_analysis():
    cohort, people = table((10, 10), (12, 12), (3, 3), features=2)
    values, small = cohort["v"].values, people["site"] == "C"
    values[:, 0], values[small, 1], values[:2, 1] = people["patient"], people["patient"][small], np.nan
    # A plain copy of the diagnosis would be set aside.
    values[small, 0] += 2
    cohort["v"].attrs["checked"] = True
    with pytest.warns(UserWarning) as told:
        result = pipeline.regions(cohort, permutations=19)
    assert any("d is infinite: 0." in str(each.message) for each in told) and result["cohens_d"][0].isnull()
    assert result["meta_sites"][1] == 2 and abs(result["meta_cohens_d"][1]) < 1
    assert result["site_patients"].values.tolist() == [[10, 8], [12, 12], [3, 3]]
    with pytest.raises(pipeline.DataError, match=r"nothing can be tested.*infinite"):
        pipeline.regions(cohort.isel(f=[0]), permutations=0)


def test_the_family_wise_p_follows_the_correlation_of_the_features():
    cohort, _ = table((30, 30), features=20, effect=0.1, seed=1, sd=1)
    copies = cohort.assign(v=cohort["v"].copy(data=cohort["v"].values[:, [0] * 20]))
    apart, same = (pipeline.regions(each, permutations=4000).isel(feature=0) for each in (cohort, copies))
    assert 0.002 < (p := float(apart["p"])) < 0.05
    assert same["p_fwe"] == pytest.approx(p, abs=0.006)
    assert apart["p_fwe"] == pytest.approx(1 - (1 - p) ** 20, rel=0.15)


def test_a_large_cohort_gets_the_same_draws(monkeypatch):
    cohort, _ = table((8, 30), (12, 12), effect=0.5)
    small = pipeline.regions(cohort, permutations=99)
    monkeypatch.setattr("neurocohort.pipeline.inference.linear_model._MOST_IN_DOUBLE", 5)
    xr.testing.assert_allclose(pipeline.regions(cohort, permutations=99), small, rtol=1e-4)


def test_repeat_scans_add_no_certainty():
    cohort, _ = table((10, 10), (10, 10), effect=1)
    cohort["person"] = cohort["subject"]
    twice = xr.concat([cohort, cohort.assign_coords(subject=cohort["subject"] + 100)], "subject")
    once, again = (pipeline.regions(each, permutations=19).drop_dims("subject") for each in (cohort, twice))
    xr.testing.assert_allclose(once, again, atol=1e-6)


@pytest.mark.parametrize("freedom", [3, 50, 20_000])
def test_the_interval_of_an_enormous_t_comes_at_once_and_joins_the_exact_one(freedom):
    exact, rough, huge = noncentrality_interval(np.array([100, 100.001, -1e7]), freedom).T
    np.testing.assert_allclose(rough, exact, rtol=0.005)
    assert huge[0] < -1e7 < huge[1] < 0


@pytest.fixture
def labelled():
    labels = np.zeros((10, 10, 8), dtype=int)
    labels[2:6, 2:6, 2:6], labels[7:9], labels[9] = 40, 3, 9
    names = {40: "cube", 3: "slab", 9: "edge", 11: "absent"}
    cohort = example_cohort(24).assign(atlas=(SPACE, labels, {"names": names}))
    cohort["fa"][:, 9] = 0
    return cohort


def test_means_allow_for_the_voxels_that_a_subject_lacks(labelled):
    fa = labelled["fa"].values
    fa[0, 2:5], fa[1, 7], fa[2, 7:9] = 0, np.nan, 0
    labelled["md"] = 2 * labelled["fa"]
    with pytest.warns(UserWarning) as told:
        result = pipeline.regions(labelled, measures=["fa", "md"], permutations=99)
        lazy = labelled.chunk(subject=5, x=3).where(labelled["age"] > 0, drop=True)
        xr.testing.assert_allclose(pipeline.regions(lazy, measures=["fa", "md"], permutations=99), result)
        counted = pipeline.regions(labelled, zeros="value", permutations=0)
    assert result["region"].values.tolist() == [0, 3, 40]
    assert result["region_name"].values.tolist() == ["Whole mask", "slab", "cube"]
    labels = labelled["atlas"].values
    for label in (3, 40):
        inside = fa[:, labels == label]
        expected = additive_means(np.where(inside == 0, np.nan, inside))
        np.testing.assert_allclose(result["comparable_mean"].sel(region=label), np.outer(expected, [1, 2]), rtol=1e-5)
        with_zeros = counted["comparable_mean"].sel(region=label)[:, 0]
        np.testing.assert_allclose(with_zeros, additive_means(inside), atol=1e-6)
    for label in (0, 3, 40):
        inside = fa[:, labels == label if label else labels != 9]
        expected = np.ma.masked_invalid(np.where(inside == 0, np.nan, inside)).mean(axis=1).filled(np.nan)
        np.testing.assert_allclose(result["region_mean"].sel(region=label), np.outer(expected, [1, 2]), rtol=1e-5)
        np.testing.assert_allclose(counted["region_mean"].sel(region=label)[:, 0], np.nanmean(inside, 1), rtol=1e-5)
    np.testing.assert_allclose(result["comparable_mean"][3:, 0, 0], fa[3:, :9].mean(axis=(1, 2, 3)), rtol=1e-5)
    assert (result["p_fwe"] < 0.05).sel(region=[3, 40]).values.tolist() == [[False, True]] * 2
    text = " ".join(str(each.message) for each in told)
    assert "no voxel in the mask: edge, absent." in text and "others have: s0 (cube)" in text and "s2 (2)" in text


def test_voxels_that_a_group_lacks_count_for_nobody(labelled):
    labelled["fa"][1::2, 7] = 0
    with pytest.warns(UserWarning):
        result = pipeline.regions(labelled, permutations=0).sel(measure="fa", region=3)
    np.testing.assert_allclose(result["comparable_mean"], labelled["fa"][:, 8].mean(["y", "z"]), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda atlas: atlas.where(atlas == 9, 0), "has to be in the cohort's space"),
        (lambda atlas: atlas / 2, "a whole number for each region"),
        (lambda atlas: atlas.assign_attrs(names=["a", "b"]), "expected a mapping"),
    ],
)
def test_an_atlas_that_cannot_serve_is_rejected(labelled, change, words):
    with pytest.raises(pipeline.DataError, match=words):
        pipeline.regions(labelled.assign(atlas=change(labelled["atlas"])))


def test_the_tests_of_the_cohort_table_equal_scipys():
    rng, patient = np.random.default_rng(0), np.arange(90) < 30
    age = rng.normal(40 + 3 * patient, 5 + 5 * patient)
    found = of_numbers(age, patient)
    assert found.p == pytest.approx(stats.ttest_ind(age[:30], age[30:], equal_var=False).pvalue)
    spread = np.sqrt((age[:30].var(ddof=1) + age[30:].var(ddof=1)) / 2)
    assert found.standardized == pytest.approx((age[:30].mean() - age[30:].mean()) / spread)
    sex = np.repeat(list("FMFM"), [10, 20, 30, 30])
    chi_squared = stats.chi2_contingency([[10, 20], [30, 30]], correction=False).pvalue
    assert of_labels(sex, patient) == pytest.approx(
        ((1 / 6) / ((2 / 9 + 1 / 4) / 2) ** 0.5, chi_squared, "Chi-squared")
    )
    rare = np.repeat(list("abab"), [26, 4, 59, 1])
    assert of_labels(rare, patient).p == pytest.approx(stats.fisher_exact([[26, 4], [59, 1]]).pvalue)
    three = of_labels(np.repeat(list("abcabc"), [12, 12, 6, 30, 29, 1]), patient)
    assert three.test == "Chi-squared, permuted" and 0.001 < three.p < 0.02
    assert of_labels(np.where(patient, "a", "b"), patient).standardized == np.inf
    assert not of_numbers(np.ones(90), patient).test and not of_labels(np.full(90, "a"), patient).test
