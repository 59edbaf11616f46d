"""Ridge's held-out scores and likelihood without a refit, from the inverse A of K + λI over the whole cohort.

With T everyone who is not trained on, A - A_·T A_TT⁻¹ A_T· is the inverse for the training set alone, bordered by
zeros. So whatever belongs to T cancels, and a training set costs a Cholesky factor of A_TT.
"""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.confounds import Confounds, basis_of
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.large_grams import Triangle, Whole, resolution_of
from neurocohort.pipeline.learn.ridge import Solution, powers_of_ten

# A direction of a training set's design that lies this near the cohort's lies in it.
_INSIDE = 1e-8


class Inverses:
    """Serves a batch of splits. What they share is the products with the labels, and with the cohort's design."""

    def __init__(self, gram: Whole, confounds: Confounds, labels: np.ndarray) -> None:
        # The intercept absorbs the labels' mean, which would only add rounding error.
        self.gram, self.design, self.labels = gram, basis_of(confounds.whole_design()), labels.T - labels.mean(axis=1)
        self._products: dict[float | None, tuple[np.ndarray, np.ndarray]] = {}

    def matrix(self, penalty: float | None) -> Triangle:
        """Give the inverse, or without a penalty K itself."""
        return Triangle(self.gram.matrix, is_lower=True) if penalty is None else self.gram.inverse(penalty)[0]

    def products(self, penalty: float | None) -> tuple[np.ndarray, np.ndarray]:
        if penalty not in self._products:
            both = self.design if penalty is None else np.hstack([self.design, self.labels])
            design, labels = np.split(self.matrix(penalty).times(both), [self.design.shape[1]], axis=1)
            self._products[penalty] = np.ascontiguousarray(design), np.ascontiguousarray(labels)
        return self._products[penalty]


class _Design(NamedTuple):
    """A training set's basis B, as the cohort's design times ``inside``, plus ``more`` times ``outside``."""

    basis: np.ndarray
    inside: np.ndarray
    more: np.ndarray  # what its own knots of a spline add
    outside: np.ndarray
    others: np.ndarray  # the rows of T

    @classmethod
    def of(cls, basis: np.ndarray, shared: np.ndarray, train: np.ndarray) -> "_Design":
        inside = shared.T @ basis
        rest = basis - shared @ inside
        squares, turn = np.linalg.eigh(rest.T @ rest)
        turn = turn[:, squares > max(_INSIDE**2, 1e-14 * squares[-1])]
        return cls(basis, inside, rest @ turn, turn.T, np.delete(np.arange(len(basis)), train))


class ClosedForm:
    """A ``RidgePath`` for regressions without weights."""

    def __init__(self, inverses: Inverses, trial: Trial, penalty: float | None) -> None:
        self._inverses, self._trial = inverses, trial
        self._designs = [
            _Design.of(regression.basis, inverses.design, fold.train)
            for fold, regression in zip(trial.folds, trial.regressions, strict=True)
        ]
        self._more: dict[tuple[int, float | None], np.ndarray] = {}
        self.penalties = np.array([penalty])
        if penalty is None:
            self.penalties = powers_of_ten(
                self._squared_length(), resolution_of(inverses.gram, trial.folds[0].train, np.float64)
            )
        self._solved: dict[tuple[int, int], Solution] = {}

    def _product(self, number: int, penalty: float | None) -> np.ndarray:
        """Give ``matrix(penalty)`` times a fold's basis. The inner folds share a pass over it."""
        design, together = self._designs[number], range(1, len(self._designs)) if number else [0]
        product = self._inverses.products(penalty)[0] @ design.inside
        if not len(design.outside):
            return np.asarray(product)
        if (number, penalty) not in self._more:
            more = [self._designs[each].more for each in together]
            found = self._inverses.matrix(penalty).times(np.hstack(more))
            parts = np.split(found, np.cumsum([each.shape[1] for each in more])[:-1], axis=1)
            self._more |= {(each, penalty): part for each, part in zip(together, parts, strict=True)}
        return np.asarray(product + self._more[number, penalty] @ design.outside)

    def _squared_length(self) -> float:
        """Give the adjusted training subjects' mean."""
        design, train = self._designs[0], self._trial.folds[0].train
        product, out = self._product(0, None), design.basis[design.others]
        explained = np.vdot(design.basis, product) - 2 * np.vdot(out, product[design.others])
        if len(out):
            explained += np.vdot(out, self._inverses.matrix(None).among(design.others).times(out))
        total = self._inverses.gram.diagonal[train].sum()
        return float(total - explained) / len(train)

    def refine(self, choice: np.ndarray) -> bool:
        return False

    def solution(self, number: int, index: int) -> Solution:
        if (number, index) not in self._solved:
            self._solved[number, index] = self._solve(number, float(self.penalties[index]))
        return self._solved[number, index]

    def _solve(self, number: int, penalty: float) -> Solution:
        """With M the training set's inverse, the confounds' coefficients are (Bᵀ M B)⁻¹ Bᵀ M y."""
        inverses, design, test = self._inverses, self._designs[number], self._trial.folds[number].test
        (inverse, determinant), basis, others = inverses.gram.inverse(penalty), design.basis, design.others
        y, a_y, a_basis = inverses.labels, inverses.products(penalty)[1], self._product(number, penalty)
        half = np.hstack([a_basis[others], a_y[others]])
        if len(others):
            determinant += (factor := inverse.among(others)).factorize()
            half = factor.half_solved(half)
        half_basis, half_y = half[:, : basis.shape[1]], half[:, basis.shape[1] :]
        normal, along = basis.T @ a_basis - half_basis.T @ half_basis, basis.T @ a_y - half_basis.T @ half_y
        coefficients = np.linalg.solve(normal, along)
        form = _dot(y, a_y) - _dot(half_y, half_y) - _dot(along, coefficients)
        determinant += np.linalg.slogdet(normal)[1]
        if not len(others):
            return Solution(np.empty((len(form), 0)), form, determinant, (a_y - a_basis @ coefficients).T)
        missed = factor.half_solved(half_y - half_basis @ coefficients, second=True)[np.searchsorted(others, test)]
        explained = self._trial.regressions[number].fitted.T @ y
        return Solution((y[test] - basis[test] @ explained - missed).T, form, determinant)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("sl,sl->l", one, other))
