from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import balanced_accuracy_score, zero_one_loss

import reference_regions as plain
from neurocohort.pipeline.learn.procedure import Procedure
from neurocohort.pipeline.learn.splits import inner_folds
from neurocohort.pipeline.localize.neighbours import Neighbours
from neurocohort.pipeline.localize.region_means import region_means
from neurocohort.pipeline.localize.regions import classify_by_regions, name_region
from neurocohort.pipeline.localize.shaving import Nested, Shaving, stability
from reference import compute, lda, prepare
from reference_regions import MASK, PLANTED, folds, images, voxels

VISITS = np.where(np.arange(36) < 12, np.arange(36) % 6, np.arange(36))


def nested(data, held_out, width=150, **options):
    shaving = Shaving(data.subjects, **{"components": 3, "min_size": 5} | options)
    return Nested.of(compute(shaving.nested(voxels(data, width), held_out)))


def path(data, **options):
    shaving = Shaving(data.subjects, **{"components": 3, "min_size": 5} | options)
    return compute([shaving.path(voxels(data), folds(data))])[0]


def error(data, score, rows):
    return 1 - balanced_accuracy_score(data.patient[rows], score[rows] > 0)


def cohens_d(data, score, rows):
    groups = [score[rows][data.patient[rows] == side] for side in (True, False)]
    return (groups[0].mean() - groups[1].mean()) / max(np.concatenate([g - g.mean() for g in groups]).std(), 1e-9)


@given(st.integers(0, 999), st.sampled_from([(7, 6, 5), (12, 11, 1), (1, 1, 9)]), st.integers(1, 3), st.integers(1, 9))
def test_objects_are_those_of_scipy(seed, shape, reach, min_size):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.8
    values = rng.normal(size=mask.sum()) * (rng.random(mask.sum()) < 0.7)
    some, neighbours = np.flatnonzero(values), Neighbours(mask, (6, 18, 26)[reach - 1])
    expected = plain.in_clusters(values, min_size, mask, reach)
    np.testing.assert_array_equal(neighbours.in_clusters(some, values[some], min_size), expected[some])
    numbers = neighbours.clusters(np.arange(len(values)), values, min_size)
    np.testing.assert_array_equal(numbers > 0, expected)
    assert (np.diff(np.bincount(numbers, np.abs(values))[1:]) <= 0).all()


@pytest.mark.parametrize("labels", [{}, {"adjusted": False}, {"person": VISITS}])
def test_the_cohorts_path_is_that_of_a_plain_loop(labels):
    data = images(**labels)
    found, expected = path(data), list(plain.shave(data, np.arange(36), 3, 5))
    assert len(found.voxels) == len(expected) > 5
    for kept, weight, (own, values, _) in zip(found.voxels, found.weights, expected, strict=True):
        np.testing.assert_array_equal(kept, own)
        np.testing.assert_allclose(weight, values[own], atol=1e-6)
    errors = []
    for row in folds(data):
        x = prepare(data.measures[0], data, Procedure(), np.flatnonzero(~row))[:, found.voxels[4]]
        errors.append(error(data, plain.fit(x, data.patient, ~row, 3)[1], row))
    assert found.apparent_error[4] == pytest.approx(np.mean(errors))


def test_each_training_set_is_shaved_and_stopped_as_by_a_plain_loop():
    data = images(effect=0.9)
    found = nested(data, folds(data)[:2])
    for number, row in enumerate(folds(data)[:2]):
        train = np.flatnonzero(~row)
        steps = list(plain.shave(data, train, 3, 5))
        inner = np.zeros((len(steps), 36))
        for fold in inner_folds(train, data.person, data.site, seed=0):
            for scores, (_, _, score) in zip(inner, plain.shave(data, fold.train, 3, 5), strict=False):
                scores[fold.test] = score[fold.test]
        curve = np.array(
            [
                cohens_d(data, s, train)
                for s, step in zip(inner, steps, strict=True)
                if plain.in_clusters(step[1], 5).any()
            ]
        )
        patients = data.patient[train].sum()
        variance = 1 / patients + 1 / (len(train) - patients) + curve.max() ** 2 / (2 * len(train))
        stop = np.flatnonzero(curve >= curve.max() - variance**0.5)[-1]
        assert found.stop[number] == stop
        np.testing.assert_allclose(
            found.error[number, : len(steps)], [error(data, s, row) for *_, s in steps], atol=1e-9
        )
        rates = [zero_one_loss(data.patient[row], s[row] > 0) for *_, s in steps]
        np.testing.assert_allclose(found.error_rate[number, : len(steps)], rates, atol=1e-9)
        assert (found.error[number, len(steps) :] == 0.5).all()
        np.testing.assert_allclose(found.score[number, row], steps[stop][2][row], atol=1e-8)


@pytest.mark.parametrize("out_of_fold", [False, True])
def test_a_held_out_subject_shapes_nothing(out_of_fold):
    data = images(effect=1)
    (row,), x = folds(data)[:1], data.measures[0].copy()
    # Constant in training, so that only a held-out subject could give it a sign.
    data.measures[0][:, 100:130] = x[:, 100:130] = 7
    changed, *others = np.flatnonzero(row)
    x[changed] = np.random.default_rng(0).normal(0, 30, x.shape[1])
    flipped = data.patient ^ (np.arange(36) == changed)
    one, other = (
        nested(each, row[None], components=None, out_of_fold=out_of_fold)
        for each in (data, replace(data, measures=[x], patient=flipped))
    )
    assert one.stop == other.stop
    np.testing.assert_allclose(one.score[:, others], other.score[:, others], rtol=1e-6)


def test_blocks_and_batches_change_nothing():
    data = images()
    whole, apart = nested(data, folds(data, 3), width=1000), nested(data, folds(data, 3)[5:6], width=33)
    np.testing.assert_allclose(whole.score[5:6], apart.score, rtol=1e-8)


def test_a_planted_region_is_what_is_left_and_it_is_stable():
    data = images(effect=2.5)
    found, shaving = path(data), Shaving(data.subjects, components=3, min_size=5, stop=PLANTED.sum() / MASK.sum())
    step = shaving.stopping_step([len(kept) for kept in found.voxels], np.empty(0), np.arange(36))
    assert PLANTED[MASK][found.voxels[step]].sum() == PLANTED.sum() > 0.75 * len(found.voxels[step])
    assert nested(data, folds(data)).stopped_error.mean() < 0.1
    decoy = np.arange(MASK.sum()) < 20
    objects = np.where(PLANTED[MASK], -1, 2 * decoy)
    by_voxel, by_cluster = stability(compute(shaving.jackknife(voxels(data), 3, step, objects)), 36)
    assert by_cluster.tolist() == [1, 0]
    assert by_voxel[PLANTED[MASK]].mean() > 0.85 > 0.05 > by_voxel[~PLANTED[MASK]].mean()


def test_the_jackknife_leaves_out_whole_persons():
    data = images(effect=1, person=VISITS)
    tasks = Shaving(data.subjects, components=3, min_size=5).jackknife(voxels(data), 3, 2, np.zeros(MASK.sum(), int))
    signs = []
    for person in np.unique(VISITS):
        steps = plain.shave(data, np.flatnonzero(person != VISITS), 3, 5)
        weight = [next(steps) for _ in range(3)][-1][1]
        signs.append(np.sign(weight) * plain.in_clusters(weight, 5))
    expected = np.maximum(np.mean(np.equal(signs, 1), axis=0), np.mean(np.equal(signs, -1), axis=0))
    np.testing.assert_allclose(stability(compute(tasks), len(signs))[0], expected)


def test_on_noise_only_the_apparent_error_falls():
    cohorts = [images(seed, effect=0) for seed in range(14)]
    found = [nested(data, folds(data)) for data in cohorts]
    for errors in ([each.error[:, 5] for each in found], [each.stopped_error for each in found]):
        assert abs(np.mean(errors) - 0.5) < 0.05
    assert abs(np.mean([each.region_error for each in found]) - 0.5) < 0.05
    assert np.mean([path(data).apparent_error.min() for data in cohorts]) < 0.35


def test_nothing_to_shave_is_no_error():
    data = images()
    found = path(data, min_size=1000)
    assert (len(found.voxels), found.with_clusters) == (1, 0)
    data.measures[0][:] = 3
    assert (nested(data, folds(data), components=None).error == 0.5).all()


def test_lda_on_the_means_of_regions_is_that_of_scikit_learn():
    data, numbers = images(), np.where(PLANTED[MASK], 2, np.arange(MASK.sum()) < 200)
    (means,) = compute([region_means(plain.features(data)[0], numbers, data.subjects).means[:, 1:]])
    np.testing.assert_allclose(means.T, [data.measures[0][:, numbers == n].mean(axis=1) for n in (1, 2)])
    x = prepare(means, data, Procedure(), np.arange(36))
    weight = lda(x / x.std(axis=0), data.patient).coef_[0]
    np.testing.assert_allclose(
        classify_by_regions(means, data.subjects, folds(data)).weight, weight / np.abs(weight).max()
    )


def test_a_region_is_named_by_what_covers_it():
    assert name_region(np.repeat([0, 4, 2, 9], [19, 20, 60, 1]), {2: "Genu"}) == "Genu (60%); label 4 (20%)"
    assert name_region(np.repeat([0, 2], [99, 1]), {2: "Genu"}) == "no region covers 5% of it"
    assert name_region(np.zeros(3, int), {}) == "outside every region"
