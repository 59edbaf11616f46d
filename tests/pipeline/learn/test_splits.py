import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neurocohort.pipeline.learn.splits import inner_folds, random_splits, repeated_folds


@st.composite
def cohorts(draw):
    """Person, site and group by scan, for persons with one to three visits."""
    patients, controls = draw(st.integers(5, 25)), draw(st.integers(5, 25))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    person = rng.permutation(np.repeat(np.arange(patients + controls), rng.integers(1, 4, patients + controls)))
    return person, rng.integers(0, 3, patients + controls)[person], person < patients


def by_person(rows, person):
    first = np.unique(person, return_index=True)[1]
    np.testing.assert_array_equal(rows, rows[..., first][..., person], err_msg="a person was divided")
    return rows[..., first]


@given(cohorts(), st.integers(2, 5))
def test_folds_hold_everyone_out_once_and_share_out_groups_and_sites(cohort, folds):
    person, site, patient = cohort
    splits = repeated_folds(*cohort, folds=folds, repeats=3, seed=0)
    held_out = by_person(splits.held_out, person)
    assert (held_out.reshape(3, folds, -1).sum(axis=1) == 1).all()
    for stratum in (patient, ~patient, patient & (site == 1)):
        assert np.ptp(held_out[:, by_person(stratum, person)].sum(axis=1)) <= 1


@given(cohorts(), st.sampled_from([0.4, 0.5, 0.8, 0.98]))
def test_random_splits_train_on_the_share_of_each_group(cohort, train):
    person, _, patient = cohort
    held_out = by_person(random_splits(*cohort, train=train, count=20, seed=0).held_out, person)
    for side in (by_person(patient, person), by_person(~patient, person)):
        assert (held_out[:, side].sum(axis=1) == max(1, round(side.sum() * (1 - train)))).all()


def test_random_splits_hold_everyone_out_equally_often():
    person = np.arange(23)
    held_out = random_splits(person, person // 11, person < 10, train=0.7, count=4000, seed=0).held_out
    np.testing.assert_allclose(held_out.mean(axis=0), np.where(person < 10, 3 / 10, 4 / 13), atol=0.03)


@given(cohorts())
def test_splits_depend_on_the_seed_and_not_on_row_order(cohort):
    def draw(arrays, seed):
        return repeated_folds(*arrays, folds=3, repeats=4, seed=seed).held_out

    np.testing.assert_array_equal(draw([array[::-1] for array in cohort], 0), draw(cohort, 0)[:, ::-1])
    assert not np.array_equal(draw(cohort, 1), draw(cohort, 0))


@given(st.integers(0, 99))
def test_relatives_stay_together_and_every_fold_has_both_groups(seed):
    family = np.repeat(np.arange(18), np.random.default_rng(seed).integers(1, 4, 18))
    patient = (family < 4) | ((family < 12) & (np.diff(family, prepend=-1) > 0))
    folds = repeated_folds(family, family % 2, patient, folds=5, repeats=2, seed=seed).held_out
    by_person(
        np.vstack([folds, random_splits(family, family % 2, patient, train=0.7, count=9, seed=0).held_out]), family
    )
    assert (folds @ patient).all() and (folds @ ~patient).all()


@given(cohorts())
def test_inner_folds_stay_inside_the_training_set_and_keep_persons_whole(cohort):
    person, site, _ = cohort
    train = np.flatnonzero(person % 4)
    folds = inner_folds(train, person, site, seed=0)
    assert sorted(np.concatenate([fold.test for fold in folds])) == train.tolist()
    for fold in folds:
        assert sorted([*fold.train, *fold.test]) == train.tolist()
        assert not set(person[fold.train]) & set(person[fold.test])
