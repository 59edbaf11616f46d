"""The public functions, on Datasets that are built by hand."""

import doctest
import inspect
import sys

import dask
import numpy as np
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.pipeline.simulate.examples import example_cohort, example_scan

QUICK = {"components": 3, "splits": {"folds": 3, "repeats": 1}, "permutations": 0}
FUNCTIONS = [name for name in pipeline.__all__ if name.islower()]

pytestmark = pytest.mark.filterwarnings("ignore:one group has only", "ignore:the groups can be permuted")


@pytest.fixture
def cohort():
    return example_cohort(24)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "asymmetry")) for n in FUNCTIONS])
def test_the_docstring_has_an_example_that_runs(name):
    function = getattr(pipeline, name)
    text = function.__doc__.partition("\n\n- `")[0]
    example = doctest.DocTestParser().get_doctest(text, dict(vars(sys.modules[function.__module__])), name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
    options = list(inspect.signature(function).parameters.values())[2 if name == "compare" else 1 :]
    assert all(option.kind == option.KEYWORD_ONLY for option in options)


@pytest.mark.parametrize(("name", "options"), [("classify", QUICK), ("pca", {}), ("voxelwise", {"permutations": 9})])
def test_chunks_the_order_of_dimensions_and_a_client_change_nothing(cohort, client, name, options):
    before, function = cohort.copy(deep=True), getattr(pipeline, name)
    in_memory = function(cohort, **options)
    assert not in_memory.chunks and cohort.identical(before)
    lazy = cohort.transpose("z", "subject", "x", "y").chunk(subject=5, x=3, y=4, z=7)
    xr.testing.assert_allclose(function(lazy, **options), in_memory)
    with dask.config.set(scheduler=client.get):
        xr.testing.assert_allclose(function(lazy, **options), in_memory)


def test_a_subset_by_where_is_the_same_as_one_by_the_option(cohort):
    cohort["mask"] = cohort["x"] + 0 * cohort["fa"][0].drop_vars("subject") < 7
    women = pipeline.classify(cohort.where(cohort.sex == "F", drop=True), adjust=["site", "age"], **QUICK)
    xr.testing.assert_allclose(women, pipeline.classify(cohort, where={"sex": "F"}, adjust=("site", "age"), **QUICK))
    assert women.sizes["subject"] == 12 and women["mask"].sum() == 7 * 80


def test_the_seed_decides_the_splits_and_no_effect_gives_chance():
    cohort = example_cohort(effect=0)
    one, same, other = (pipeline.classify(cohort, **QUICK | {"permutations": 39}, seed=seed) for seed in (1, 1, 2))
    assert one.identical(same) and not one["held_out"].equals(other["held_out"])
    assert one["p_value"] > 0.05 and 0.3 < one["auc"].mean() < 0.7


def test_covariates_are_age_and_sex_unless_they_are_stated(cohort):
    assert pipeline.classify(cohort, **QUICK).attrs["adjusted_for"] == ["site", "sex", "age"]
    stated = pipeline.classify(cohort.assign_attrs(covariates={"age": "spline"}), **QUICK)
    assert stated.attrs["adjusted_for"] == ["site", "age"] and stated.attrs["spline_degrees_of_freedom"] == {"age": 2}
    cohort["symptoms"] = cohort["age"].where(cohort["group"] == "patient")
    assert pipeline.classify(cohort, adjust="site", **QUICK).attrs["adjusted_for"] == ["site"]


def test_what_is_not_used_may_be_untidy(cohort):
    tidy = pipeline.classify(cohort, where={"sex": "F"}, adjust=["site", "age"], **QUICK)
    men = cohort["sex"] == "M"
    cohort = cohort.assign(age=cohort["age"].where(~men), group=cohort["group"].where(~men, "bipolar"))
    cohort["day"] = cohort["age"].fillna(0).astype("M8[s]")
    xr.testing.assert_allclose(pipeline.classify(cohort, where={"sex": "F"}, adjust=["site", "age"], **QUICK), tidy)
    assert "group" not in pipeline.pca(cohort)


def test_an_odd_value_is_warned_of_at_the_callers_line(cohort):
    cohort["age"][3] = -999
    cohort["age"].attrs["checked"] = True
    with pytest.warns(UserWarning) as told:
        pipeline.classify(cohort, **QUICK)
    assert "s3 (-999.0)" in str(told[0].message)
    assert told[0].filename == __file__


def test_stacked_dimensions_and_coordinates_in_mm(cohort):
    placed = pipeline.pca(cohort.assign_coords(x=2.0 * np.arange(10)), components=2)
    np.testing.assert_array_equal(placed["loading"].sel(x=6), placed["loading"].isel(x=3))
    values = np.random.default_rng(0).normal(size=(12, 2, 3, 4))
    visits = xr.Dataset(
        {"fa": (("person", "visit", "tract", "node"), values), "group": ("person", cohort["group"].data[:12])}
    )
    stacked = visits.stack(subject=["person", "visit"], fa_feature=["tract", "node"])
    result = pipeline.classify(stacked, adjust=[], **QUICK)
    assert (result.attrs["persons"], result["subject"][3], result["feature"][5]) == (12, "1_1", "1_1")


def test_one_subjects_landmarks_are_named(cohort):
    points = xr.DataArray(np.random.default_rng(0).normal(size=(24, 4, 2)), dims=("subject", "landmark", "axis"))
    with pytest.raises(pipeline.DataError, match="`corners` is NaN, or all at one place, for s3"):
        pipeline.shape(cohort.assign(corners=points.where(cohort["subject"] != "s3")))


def spoiled(values):
    return values.where(values["subject"] != "s3")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c["fa"], {}, "DataArray; expected an xarray Dataset"),
        (lambda c: c.rename(subject="id"), {}, "expected a dimension `subject`"),
        (lambda c: c.assign_coords(subject=["a"] * 24), {}, "`subject` has a more than once"),
        (lambda c: c.drop_vars("group"), {}, "no variable `group`; expected 'patient' or 'control'"),
        (lambda c: c.assign(group=c["group"] == "patient"), {}, "`group` holds 0, 1; expected 'patient'"),
        (lambda c: c.where(c["subject"] != "s3"), {"adjust": []}, "`group` is missing for s3"),
        (lambda c: c.assign(age=spoiled(c["age"])), {}, "`age` is missing for s3"),
        (lambda c: c.assign(person=c["site"]), {}, "`group` differs between the scans of one `person`"),
        (
            lambda c: c.assign(day=c["age"].astype("M8[s]")),
            {"adjust": "day"},
            "`day` is datetime64.*expected numbers or text",
        ),
        (lambda c: c.assign_attrs(covariates={"sex": "spline"}), {}, "makes `sex` 'spline'; expected categorical"),
        (lambda c: c.isel(z=0), {}, r"`fa` is along \(subject, x, y\); expected an image along \(subject, x, y, z\)"),
        (lambda c: c.assign(fa=c["fa"].astype(str)), {}, "`fa` is <U.*expected numbers"),
        (lambda c: c.drop_vars("fa"), {}, "nothing to analyse; expected an image"),
        (lambda c: c.drop_attrs(), {}, r'attrs\["affine"\]`; expected an invertible 4 x 4'),
        (lambda c: c.assign(mask=c["x"] > 1), {}, r"`mask` is bool along \(x\); expected numbers along \(x, y, z\)"),
        (lambda c: c.assign(mask=c["fa"].max("subject") > 9), {}, "`mask` is empty"),
        (lambda c: c.assign(mask=c["fa"].max("subject"), fa=spoiled(c["fa"])), {}, "mask is unscanned or NaN for s3"),
        (lambda c: c.assign(fa=spoiled(c["fa"][:, :, 0, 0])), {}, "`fa` is infinite, or NaN throughout, for s3"),
        (lambda c: c.assign(age=c["age"].astype(str)), {}, r"`age` holds \d+ different labels.*Should it be numbers"),
        (lambda c: c.assign_attrs(settings={"person": "who"}), {}, "`person` was dropped"),
        (lambda c: c.assign_coords(x=2.0 * np.arange(10)).sortby("x", ascending=False), {}, "`x` does not fit"),
        (lambda c: c.assign_attrs(grid_shape=[10, 10, 8]).isel(y=slice(2, None)), {}, "`y` does not fit"),
        (lambda c: c, {"measures": "FA"}, "no variable `FA`.*Did you mean `fa`"),
        (lambda c: c, {"adjust": "aeg"}, "no variable `aeg`.*Did you mean `age`"),
        (lambda c: c, {"where": {"sex": "W"}}, "no subject has W in `sex`. It holds F, M"),
        (lambda c: c, {"permutation": 9}, "`permutation`: unknown key. Did you mean `permutations`"),
        (lambda c: c, {"splits": {"folds": 13}}, "12 persons, fewer than the 13 folds"),
        (lambda c: c, {"seed": -1}, "`seed` should be a whole number"),
    ],
)
def test_a_malformed_dataset_or_option_is_named(cohort, change, options, message):
    with pytest.raises(pipeline.DataError, match=message):
        pipeline.classify(change(cohort), **QUICK | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.drop_vars("mask"), r"no variable `mask`; expected numbers along \(x, y, z\)"),
        (
            lambda s: s.rename(gradient="volume"),
            r"`bval` is float64 along \(volume\); expected numbers along \(gradient",
        ),
        (lambda s: s.assign(bval=s["bval"] / 1000), "`bval` runs from 0 to 1; expected s/mm²"),
        (lambda s: s["dwi"], "DataArray; expected an xarray Dataset"),
        (lambda s: s.assign(bvec=2 * s["bvec"]), "`bvec`.*unit length"),
    ],
)
def test_a_malformed_scan_is_named(change, message):
    with pytest.raises(pipeline.DataError, match=message):
        pipeline.tensor_measures(change(example_scan()))


def test_a_voxel_whose_signal_is_nan_is_nan_and_spoils_no_other():
    scan = example_scan()
    scan["dwi"][0, 0, 0, 3] = np.nan
    fa = pipeline.tensor_measures(scan)["fa"].values.ravel()
    assert np.isnan(fa[0]) and fa[1:] == pytest.approx(0.799, abs=1e-3)


def test_a_scanners_b0_counts_as_one():
    scan = example_scan()
    untidy = scan.assign(bval=np.maximum(scan["bval"], 5), bvec=scan["bvec"].where(scan["bval"] > 0).T)
    xr.testing.assert_equal(pipeline.tensor_measures(untidy), pipeline.tensor_measures(scan))
