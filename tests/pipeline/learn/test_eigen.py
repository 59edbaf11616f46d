import numpy as np
import pytest

from neurocohort.pipeline.learn import eigen, ways
from neurocohort.pipeline.learn.eigen import leading_eigenpairs

FACTORS = np.random.default_rng(0).normal(size=(40, 60))
MATRICES = {
    "full rank": FACTORS @ FACTORS.T,
    "tiny": 1e-30 * FACTORS @ FACTORS.T,
    "rank 3": FACTORS[:, :3] @ FACTORS[:, :3].T,
    "equal eigenvalues": np.eye(40) - 1 / 40,
    "repeated blocks": np.kron(np.eye(4), FACTORS[:10] @ FACTORS[:10].T),
    "diagonal": np.diag(np.arange(40.0) % 7),
    "zero": np.zeros((40, 40)),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("count", [1, 9, 30])
def test_leading_pairs_are_those_of_a_whole_decomposition(name, count):
    matrix = MATRICES[name]
    values, vectors = leading_eigenpairs(matrix, count)
    tolerance = 1e-12 * np.abs(matrix).sum()
    np.testing.assert_allclose(values[:count], np.linalg.eigvalsh(matrix)[::-1][:count], atol=tolerance)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=tolerance)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-10)


@pytest.mark.parametrize("rank", [3, 300, 2000])
def test_a_large_matrix_is_solved_by_iteration_alone(rank, monkeypatch):
    factors = np.random.default_rng(1).normal(size=(ways.LARGE_COHORT + 1, rank))
    matrix = factors @ factors.T
    expected = np.linalg.eigvalsh(matrix)[::-1][:20]
    monkeypatch.delattr(eigen, "lapack")
    values, vectors = leading_eigenpairs(matrix, 20)
    np.testing.assert_allclose(values, expected, atol=1e-11 * expected[0])
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-11 * expected[0])
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(20), atol=1e-10)
