from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import reference
from neurocohort.pipeline.inference import balance
from neurocohort.pipeline.inference.column_fits import fit_block
from neurocohort.pipeline.inference.confounds import Confounds, basis_of
from neurocohort.pipeline.inference.design_matrix import choose_terms
from neurocohort.pipeline.inference.draws import Draws, Layout
from neurocohort.pipeline.inference.exchangeability import Exchangeability
from neurocohort.pipeline.inference.linear_model import FLIPPED, PERMUTED, LinearModel
from neurocohort.pipeline.inference.p_values import familywise_p, wider_null
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.inference.subjects import Subjects, means_by
from neurocohort.pipeline.inference.terms import holds_codes
from reference_inference import robust_fit


def subjects_of(patient, *, person=None, site=None, family=None, forms=None, **columns):
    patient = np.array(patient, dtype=bool)
    person, site = np.arange(len(patient)) if person is None else person, 0 * patient if site is None else site
    columns = ({"site": site.astype(str)} if site.any() else {}) | columns
    terms = choose_terms(columns, forms or {}, patient, person, site)
    return Subjects(patient, person, site, Confounds.encode(columns, len(site), terms).by_person(person), family)


@pytest.mark.parametrize("freedom", [2, 3, 6])
def test_a_spline_spans_scipys_on_knots_from_the_training_set(freedom):
    age, train = np.random.default_rng(0).lognormal(size=50), np.arange(5, 45)
    confounds = Confounds.encode({"age": age}, 50, {"age": freedom})
    ours = basis_of(confounds.design(confounds.moments(train)))
    theirs = basis_of(np.column_stack([np.ones(50), reference.spline(age, train, freedom)]))
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-8)


@pytest.mark.parametrize("values", [np.zeros(30), np.r_[np.zeros(26), 1, 2, 3, 9], np.r_[np.zeros(29), 1e9]])
def test_a_spline_of_mostly_equal_values_stays_finite(values):
    assert np.isfinite(Confounds.encode({"dose": values}, 30, {"dose": 3}).regression(np.arange(29)).basis).all()


@pytest.mark.parametrize(
    ("values", "is_code"),
    [
        (np.arange(24) % 3 + 1, True),
        (np.tile([1.5, 3, 7], 8), True),
        (np.arange(80) % 8 * 4111, True),
        (np.arange(400) % 20, True),
        (np.arange(400) % 2, False),
        (np.arange(400) % 8 + 18, False),
        (np.arange(60) % 10 + 8, False),
    ],
)
def test_codes_are_told_from_amounts(values, is_code):
    assert holds_codes(values.astype(float)) == is_code


def test_a_number_gets_a_spline_if_the_groups_differ_in_its_mean_or_spread_or_if_asked():
    patient, even = np.arange(60) < 30, np.tile(np.linspace(-1, 1, 30), 2)
    columns = {
        "even": even,
        "mean": even + patient,
        "spread": even * np.where(patient, 0.2, 1),
        "sex": patient.astype(str),
    }
    people = patient, np.arange(60), 0 * patient
    assert choose_terms(columns, {}, *people) == {"even": None, "mean": 2, "spread": 2, "sex": ["False", "True"]}
    stated = choose_terms(columns, {"even": "spline", "mean": "linear"}, *people)
    assert stated == {"even": 2, "mean": None, "spread": 2, "sex": ["False", "True"]}


def test_groups_that_do_not_overlap_are_named():
    patient, even = np.arange(40) < 20, np.tile(np.linspace(0, 1, 20), 2)
    narrow = np.where(patient, 0.4 + even / 10, even)[np.arange(40) * 7 % 20 + 20 * ~patient]
    assert balance.without_overlap(subjects_of(patient, age=even + 1.1 * patient, iq=narrow)) == ["age"]
    assert balance.without_overlap(subjects_of(patient, age=even + 0.5 * patient, iq=narrow)) == []


@st.composite
def cohorts(draw):
    """Persons with one to three visits, in families of one to three, in any order of rows."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    family = rng.permutation(np.repeat(np.arange(16), rng.integers(1, draw(st.sampled_from([2, 4])), 16)))
    person = rng.permutation(np.repeat(np.arange(len(family)), rng.integers(1, 4, len(family))))
    site, patient = rng.integers(2, size=16)[family], np.arange(len(family)) % 2
    return subjects_of(patient[person], person=person, site=site[person], family=family[person])


@given(cohorts())
def test_permutations_move_whole_persons_and_families_within_their_site(subjects):
    exchangeable = Exchangeability(subjects)
    site, family = map(subjects.of_persons, (subjects.site, subjects.family))
    orders = exchangeable.orders(range(20), 0)
    np.testing.assert_array_equal(orders[7:], exchangeable.orders(range(7, 20), 0))
    for order in orders:
        np.testing.assert_array_equal(np.sort(order), np.arange(len(order)))
        np.testing.assert_array_equal(site[order], site)
        np.testing.assert_array_equal(family[order, None] == family[order], family[:, None] == family)
    labels = exchangeable.labellings(20, 0)
    np.testing.assert_array_equal(labels, subjects.of_persons(labels.T).T[:, subjects.person])
    assert len(np.unique(labels, axis=0)) > 1


def test_every_labelling_that_is_counted_is_drawn_equally_often():
    family = np.array([0, 0, 1, 1, 2, 2, 3, 4, 5, 5, 5])
    exchangeable = Exchangeability(subjects_of([1, 0, 1, 1, 0, 0, 1, 0, 1, 0, 0], family=family))
    drawn = Counter(map(bytes, exchangeable.labellings(7200, 0)))
    assert len(drawn) == exchangeable.count_labellings() == 6 * 2 * 2 * 3
    assert stats.chisquare(list(drawn.values())).pvalue > 0.01


def test_swapping_equal_groups_is_no_new_test():
    site = np.arange(8) // 4
    equal, unequal = (Exchangeability(subjects_of(np.arange(8) % 4 < count, site=site)) for count in (2, 1))
    assert (equal.count_labellings(), equal.count_distinct(), unequal.count_distinct()) == (36, 18, 16)


@pytest.mark.filterwarnings("error")
def test_the_number_of_visits_does_not_round_its_way_into_blocks_or_overlap():
    person = np.repeat(np.arange(40), np.repeat([6, 1], 20))
    columns = {"sex": (np.arange(40) % 20 < np.repeat([16, 7], 20)).astype(str), "tesla": np.full(40, 7.0)}
    once = subjects_of(np.arange(40) < 20, **columns)
    often = subjects_of(person < 20, person=person, **{name: each[person] for name, each in columns.items()})
    counts = [Exchangeability.matched(each, on_all=True).count_labellings() for each in (once, often)]
    assert counts[0] == counts[1] > 10**6 and not balance.without_overlap(often)


def test_blocks_keep_the_imbalance_that_the_true_groups_have():
    rng, patient = np.random.default_rng(0), np.arange(60) < 30
    age, others = rng.normal(2 * patient), {name: np.tile(rng.normal(size=30), 2) for name in "abc"}
    exchangeable = Exchangeability.matched(subjects_of(patient, age=age, **others))
    true, *permuted = exchangeable.labellings(50, 0) @ (age - age.mean())
    assert list(exchangeable.matched_on) == ["age"] and np.mean(permuted) == pytest.approx(true, rel=0.1)


@given(cohorts())
def test_the_model_is_a_robust_regression_of_persons_means_in_every_draw(subjects):
    values, model = np.random.default_rng(0).normal(size=(len(subjects.site), 5)), LinearModel(subjects)
    design = np.column_stack([subjects.patient, np.ones(len(values)), subjects.site])
    means, design = (
        np.array([x[subjects.person == p].mean(0) for p in np.unique(subjects.person)]) for x in (values, design)
    )
    family, fitted = subjects.of_persons(subjects.family), fit_block(model, values)
    np.testing.assert_allclose(fitted.fit.t, robust_fit(means, design, family).t, atol=1e-5)
    left = means - design[:, 1:] @ np.linalg.lstsq(design[:, 1:], means)[0]
    for scheme in (PERMUTED, FLIPPED):
        drawn = Draws(Layout(model, scheme), range(2)).estimates(fitted.residuals.of(model, values))
        for order, factor, t in zip(*model.draws(range(2), scheme), drawn.t, strict=True):
            moved = (factor[:, None] * left)[np.argsort(order)]
            np.testing.assert_allclose(t, robust_fit(moved, design, family).t, atol=1e-5)


@pytest.mark.parametrize("has_visits", [False, True])
@pytest.mark.parametrize("has_relatives", [False, True])
def test_each_incomplete_column_is_a_robust_regression_of_the_scans_that_have_it(has_visits, has_relatives):
    rng = np.random.default_rng(0)
    person = np.r_[np.arange(40)[::-1], rng.integers(40, size=20 * has_visits)]
    patient, age, site = person < 14, rng.normal(size=len(person)), rng.integers(3, size=len(person))
    family = person // 3 if has_relatives else person
    confounds = Confounds.encode({"site": site.astype(str), "age": age}, len(person))
    model = LinearModel(Subjects(patient, person, site, confounds, family))
    values = rng.normal(size=(len(person), 12))
    values[:, 2:][rng.random((len(person), 10)) < 0.1] = np.nan
    values[site == 2, 2:4] = values[:5, :2] = np.nan

    observed = observe(model, values)
    for column, present in enumerate(~np.isnan(values).T):
        scans = np.column_stack([values[:, column], family, patient, confounds.whole_design()])[present]
        persons = means_by(person[present], scans)
        expected = robust_fit(persons[:, :1], persons[:, 2:], persons[:, 1])
        found = observed.difference[column], observed.fit.t[column], observed.fit.cohens_d[column]
        np.testing.assert_allclose(found, np.r_[expected.effect, expected.t, expected.effect / expected.sd], rtol=1e-6)


def test_the_draws_of_an_incomplete_column_take_each_residual_or_borrow_one():
    patient = np.arange(30) < 12
    values = np.random.default_rng(0).normal(5, 1, (30, 1))
    values[:4] = np.nan
    model = LinearModel(subjects_of(patient))
    residuals = fit_block(model, values).residuals
    drawn = residuals.of(model, values)[:, 0] / residuals.scale
    assert drawn.sum() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(drawn[4:] - drawn[4], values[4:, 0] - values[4, 0], atol=1e-9)
    assert np.isclose(drawn[:4, None], drawn[4:]).sum(axis=1).tolist() == [1] * 4


def test_where_the_small_group_varies_more_t_is_welchs():
    patient = np.arange(96) < 8
    values = np.random.default_rng(0).normal(size=(96, 20)) * np.where(patient, 5, 1)[:, None]
    model, theirs = LinearModel(subjects_of(patient)), stats.ttest_ind(values[:8], values[8:], equal_var=False)
    np.testing.assert_allclose(fit_block(model, values).fit.t, theirs.statistic, rtol=1e-5)
    # Satterthwaite's degrees of freedom, for equal variances.
    freedom = (1 / 8 + 1 / 88) ** 2 / (1 / 8**2 / 7 + 1 / 88**2 / 87)
    assert model.p(np.array(3.0)) == pytest.approx(2 * stats.t.sf(3, freedom))
    assert model.schemes == [PERMUTED, FLIPPED]


def test_families_whose_size_gives_the_group_away_are_only_flipped():
    family = np.r_[np.arange(20) // 2, 10 + np.arange(20)]
    assert LinearModel(subjects_of(family < 10, family=family)).schemes == [FLIPPED]


def test_a_slope_for_each_site_is_added_where_it_could_pass_for_the_group():
    rng, patient, site = np.random.default_rng(0), np.arange(120) % 2 == 0, np.arange(120) // 60
    age = rng.normal(2.0 * patient * site)
    values = rng.normal(size=(120, 200)) + (age * site)[:, None]
    subjects = subjects_of(patient, site=site, age=age)
    linear = replace(subjects, confounds=replace(subjects.confounds, splines={}, by_site=()))
    biases = [fit_block(model, values).fit.t.mean() for model in map(LinearModel, (subjects, linear))]
    assert subjects.confounds.by_site and abs(biases[0]) < 0.3 and biases[1] > 1.5
    # Where the other factor is a covariate, the linear model adds the interaction itself.
    model = LinearModel(subjects_of(patient, sex=site.astype(str), age=age))
    assert "age by sex" in model.added_terms and abs(fit_block(model, values).fit.t.mean()) < 0.3


def test_the_wider_null_gives_the_larger_p():
    null, observed = np.random.default_rng(0).gamma([1, 4], [3, 0.7], (99, 2)), np.linspace(0, 9, 30)
    each = [familywise_p(observed, scheme) for scheme in null.T]
    assert (each[0] > each[1]).any() and (each[0] < each[1]).any()
    np.testing.assert_array_equal(familywise_p(observed, wider_null(null)), np.maximum(*each))


def test_a_value_that_one_visit_lacks_comes_from_the_others():
    values = np.array([[1, np.nan], [7, np.nan], [3, 4], [np.nan, np.nan]])
    np.testing.assert_array_equal(means_by(np.array([2, 5, 2, 2]), values), [[2, 4], [7, np.nan]])
