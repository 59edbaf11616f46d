import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests

from neurocohort import pipeline
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.draws import Draws, Layout
from neurocohort.pipeline.inference.linear_model import FLIPPED, PERMUTED, LinearModel
from neurocohort.pipeline.inference.p_values import holm_p
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.localize.enhancement import Enhancer
from reference_inference import robust_fit

SHAPE = 3, 2, 2
FORMULAS = {
    "score": ("score", ["score"]),
    "sex": ("sex", ["sex[T.M]"]),
    "stage": ("stage", ["stage[T.b]", "stage[T.c]"]),
    "group:age": ("group + group:age", ["group[T.patient]:age"]),
    "group:stage": ("group * stage", ["group[T.patient]:stage[T.b]", "group[T.patient]:stage[T.c]"]),
}


def cohort_of(count=72):
    """Half of the features are noisier at the extremes, so that the robust and the ordinary errors each count."""
    rng, row = np.random.default_rng(1), np.arange(count)
    people = pd.DataFrame({"score": 1e-5 * rng.gamma(3, size=count), "age": rng.uniform(20, 60, count)})
    people["group"], people["site"] = np.where(row % 2, "patient", "control"), np.where(row // 2 % 2, "A", "B")
    people["stage"], people["sex"] = rng.choice(list("abc"), count, p=[0.2, 0.3, 0.5]), rng.choice(["F", "M"], count)
    values = rng.normal(size=(count, 12))
    values[:, 6:] *= (0.3 + 2 * (people.stage == "a") + 3e4 * people.score).to_numpy()[:, None]
    variables = {name: ("subject", each.tolist()) for name, each in people.items()}
    variables |= {"table": (("subject", "node"), values), "map": (("subject", *"xyz"), values.reshape(count, *SHAPE))}
    attrs = {"affine": np.eye(4), "covariates": {"age": "linear"}}
    return xr.Dataset(variables, {"subject": list(map(str, row))}, attrs), people, values


def fits(people, values, terms):
    models = [smf.ols(f"y ~ site + age + group + {terms}", people.assign(y=y)) for y in values.T]
    return [(each.fit(), each.fit(cov_type="HC2")) for each in models]


def both_kinds(cohort, **options):
    voxels = pipeline.voxelwise(cohort, measures="map", **options).squeeze("measure").stack(feature=list("xyz"))
    return pipeline.regions(cohort, measures="table", **options), voxels


@pytest.mark.parametrize("effect", FORMULAS)
def test_t_and_f_equal_statsmodels(effect):
    (cohort, people, values), (terms, tested) = cohort_of(), FORMULAS[effect]
    found, pairs = both_kinds(cohort, effect=effect, permutations=0), fits(people, values, terms)
    ordinary = np.array(
        [float(plain.f_test(np.eye(len(plain.params))[plain.params.index.isin(tested)]).fvalue) for plain, _ in pairs]
    )
    # The robust variance over the ordinary one, averaged over orthogonal contrasts.
    covariances = [[each.cov_params().loc[tested, tested] for each in pair] for pair in pairs]
    ratio = np.array([np.trace(np.linalg.solve(*each)) / len(tested) for each in covariances])
    expected, explained = ordinary / np.maximum(ratio, 1), ordinary / (ordinary + pairs[0][0].df_resid / len(tested))
    assert ratio.min() < 1 < ratio.max()
    for result in found:
        if tested[1:]:
            np.testing.assert_allclose([result.f, result.eta_squared], [expected, explained], rtol=1e-4)
        else:
            t = [min((each.tvalues[tested[0]] for each in pair), key=abs) for pair in pairs]
            slopes = [plain.params[tested[0]] for plain, _ in pairs]
            np.testing.assert_allclose([result.t, result.slope, result.partial_r**2], [t, slopes, explained], rtol=1e-4)
    regions = found[0]
    np.testing.assert_allclose(regions.p, stats.f.sf(expected, len(tested), regions.degrees_of_freedom), rtol=1e-4)
    if not tested[1:]:
        margin = stats.t.ppf(0.975, regions.degrees_of_freedom) * regions.slope / regions.t
        np.testing.assert_allclose(
            regions.slope_interval.T, [regions.slope - margin, regions.slope + margin], rtol=1e-4
        )


def test_pairs_are_contrasts_of_the_one_model_and_are_corrected_together():
    cohort, people, values = cohort_of()
    values[people.stage == "c", 0] += 2.5
    pairs, found = fits(people, values, "stage"), both_kinds(cohort, effect="stage", permutations=99)
    for result in found:
        assert result.pair.values.tolist() == ["b minus a", "c minus a", "c minus b"]
        for number, contrast in enumerate(["stage[T.b]", "stage[T.c]", "stage[T.c] - stage[T.b]"]):
            t = [min((each.t_test(contrast).tvalue.item() for each in pair), key=abs) for pair in pairs]
            differences = [plain.t_test(contrast).effect.item() for plain, _ in pairs]
            np.testing.assert_allclose(
                [result.pair_t[number], result.pair_difference[number]], [t, differences], rtol=1e-4
            )
        assert np.flatnonzero(result.p_fwe < 0.05).tolist() == [0]
        assert np.argwhere(result.pair_p_fwe.values < 0.05).tolist() == [[1, 0], [2, 0]]
        adjusted = multipletests(result.pair_p.values.ravel(), method="fdr_bh")[1]
        np.testing.assert_allclose(result.pair_p_fdr.values.ravel(), adjusted)
    # One null distribution serves all pairs.
    order = np.argsort(np.abs(found[1].pair_t.values).ravel())
    assert (np.diff(found[1].pair_p_fwe.values.ravel()[order]) <= 0).all()
    np.testing.assert_allclose(found[0].level_mean.sel(level="a"), values[people.stage == "a"].mean(axis=0))


@pytest.mark.parametrize("scheme", [PERMUTED, FLIPPED])
def test_each_draw_of_f_among_relatives_is_a_refit(scheme):
    _, people, values = cohort_of()
    rows, site = np.arange(72), (people.site == "A").to_numpy() * 1
    tested = (people.stage.to_numpy(str)[:, None] == ["b", "c"]) * 1.0
    confounds = Confounds.encode({"site": site.astype(str), "age": people.age.to_numpy()}, 72)
    model = LinearModel(Subjects(rows < 0, rows, site, confounds, rows // 2, tested))
    residuals, directions = model.unexplained(values), np.hstack([model.tested, model.basis])
    fast = Draws(Layout(model, scheme), range(3)).estimates(residuals).t
    for root, order, factor in zip(fast, *model.draws(range(3), scheme), strict=True):
        moved = np.empty(values.shape)
        moved[order] = residuals * factor[:, None]
        each = [robust_fit(moved, np.roll(directions, -n, axis=1), rows // 2) for n in range(2)]
        variance = np.maximum(np.mean([fit.robust for fit in each], axis=0), each[0].sd ** 2)
        np.testing.assert_allclose(root**2, np.mean([fit.effect**2 for fit in each], axis=0) / variance, rtol=1e-3)


def test_f_is_enhanced_as_the_z_of_its_p():
    f = np.array([0.2, 1, 4, 30, 200])
    z = Enhancer(np.ones((5, 1, 1), dtype=bool), 40, contrasts=3).z(np.sqrt(f))
    np.testing.assert_allclose(z, stats.norm.isf(stats.f.sf(f, 3, 40) / 2), rtol=1e-3)


def test_holm_equals_statsmodels():
    p = np.array([0.04, 0.001, 0.6, 0.04, 0.012, 0.9])
    np.testing.assert_allclose(holm_p(p), multipletests(p, method="holm")[1])


def test_an_analysis_may_have_its_own_groups_and_codes_are_categories():
    cohort, people, _ = cohort_of()
    options, own = {"measures": "table", "permutations": 0}, {"column": "stage", "patient": "c", "control": "b"}
    by_hand = cohort.assign(group=xr.where(cohort.stage == "c", "patient", "control")).isel(subject=cohort.stage != "a")
    xr.testing.assert_allclose(pipeline.regions(cohort, group=own, **options), pipeline.regions(by_hand, **options))
    coded = cohort.assign(stage=("subject", people.stage.map({"a": 1, "b": 2, "c": 3}).to_numpy(int)))
    with pytest.warns(UserWarning, match="taken as categories"):
        f = pipeline.regions(coded, effect="stage", **options).f
    np.testing.assert_allclose(f, pipeline.regions(cohort, effect="stage", **options).f)
    assert "slope" in pipeline.regions(coded, effect="stage", effect_form="linear", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": "sex", "where": {"sex": "F"}}, "`effect` `sex` is constant"),
        ({"effect": "months"}, "`months` cannot be told from `age`"),
        ({"effect": "place"}, "`place` cannot be told from `site`"),
        ({"effect": "rare"}, r"some have fewer: x \(2\)"),
        ({"effect": "group:dose"}, "`dose` is the same for all of the controls"),
        ({"effect": "sex", "effect_form": "linear"}, "should hold numbers"),
    ],
)
def test_an_effect_that_cannot_be_estimated_is_named(options, message):
    cohort, people, _ = cohort_of()
    cohort["rare"] = "subject", ["x", "x", *people.sex[2:]]
    cohort = cohort.assign(months=12 * cohort.age, place=2.5 * (cohort.site == "A"))
    with pytest.raises(pipeline.DataError, match=message):
        pipeline.regions(cohort.assign(dose=cohort.score * (cohort.group == "patient")), measures="table", **options)
