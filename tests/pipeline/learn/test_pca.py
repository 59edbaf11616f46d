import dask
import numpy as np
import pytest
from sklearn.decomposition import PCA

from neurocohort.pipeline.learn.pca import cohort_pca
from reference import sample


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.mark.parametrize(
    ("subjects", "features", "width"),
    [(42, 500, 120), (42, 500, 20), (42, 43, 25), (42, 8, 3), (42, 1, 1), (1104, 400, 20), (1104, 8, 3)],
)
def test_components_match_scikit_learn(subjects, features, width):
    data = sample(subjects=subjects, features=features)
    ours = cohort_pca(data.features(width), 10)
    theirs = PCA(min(10, features), svd_solver="full").fit(data.measures[0])
    loadings = ours.loadings.compute()
    signs = np.sign((loadings * theirs.components_).sum(axis=1))
    np.testing.assert_allclose(ours.explained_variance_ratio, theirs.explained_variance_ratio_)
    np.testing.assert_allclose(loadings, theirs.components_ * signs[:, None], atol=1e-9)
    np.testing.assert_allclose(ours.scores, theirs.transform(data.measures[0]) * signs, atol=1e-8)


def test_noise_has_no_leading_component_and_a_planted_one_is_found():
    data, rng = sample(), np.random.default_rng(0)
    data.measures = [rng.normal(size=(42, 2000))]
    assert cohort_pca(data.features(500), 5).explained_variance_ratio[0] < 1.5 / 41
    data.measures[0][:, :200] += 2 * data.patient[:, None]
    assert abs(np.corrcoef(cohort_pca(data.features(500), 5).scores[:, 0], data.patient)[0, 1]) > 0.99


def test_units_do_not_decide_between_measures():
    data = sample(measures=2)
    before = cohort_pca(data.features(), 5).scores
    data.measures[1] *= 1e6
    np.testing.assert_allclose(cohort_pca(data.features(), 5).scores, before, atol=1e-9)
