"""Ridge by conjugate gradients, which need only products with the Gram matrix. One sequence serves every penalty.

The likelihood's log determinant is a mean over random vectors, by Lanczos quadrature (Ubaru, Chen and Saad 2017).
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.adjusted import Products, Trial
from neurocohort.pipeline.learn.large_grams import LargeGram, resolution_of
from neurocohort.pipeline.learn.ridge import Solution, powers_of_ten, unexplained

# The residual at the chosen penalty, relative to the labels.
TOLERANCE = 1e-5

_PROBES, _STEPS_AT_ONCE, _MOST_STEPS = 16, 4, 2000


class _Sequence:
    """Lanczos's recurrence for each row of ``start``, and the LDLᵀ solution of its tridiagonal system at each shift."""

    def __init__(self, start: np.ndarray, shifts: np.ndarray, solved: int, outputs: int, dtype: Any) -> None:
        """Only the first rows are ``solved``; the rest are probes."""
        self._length = np.linalg.norm(start, axis=1)
        self.vectors = (start / np.maximum(self._length, 1e-300)[:, None]).astype(dtype)
        self._previous, self._shifts, self._solved = np.zeros_like(self.vectors), shifts[:, None], solved
        self._diagonal, self._beside = list[np.ndarray](), [np.zeros(len(start))]
        self._right, self._ratio = np.tile(self._length[:solved], (len(shifts), 1)), np.zeros((len(shifts), solved))
        self._direction, self.outputs = np.zeros((2, len(shifts), solved, outputs), dtype)
        self.form = np.zeros(self._ratio.shape)

    def step(self, product: np.ndarray, output: np.ndarray) -> None:
        """Take the products of ``vectors``, and what is to be combined as the solution combines those."""
        beside, own = self._beside[-1], slice(self._solved)
        product -= beside[:, None].astype(product.dtype) * self._previous
        diagonal = np.einsum("vs,vs->v", product, self.vectors, dtype=float)
        product -= diagonal[:, None].astype(product.dtype) * self.vectors
        after = np.sqrt(np.einsum("vs,vs->v", product, product, dtype=float))
        pivot = diagonal[own] + self._shifts - self._ratio * beside[own]
        self._direction *= -self._ratio[..., None].astype(product.dtype)
        self._direction += output[own]
        self.outputs += (self._right / pivot)[..., None].astype(product.dtype) * self._direction
        self.form += self._right**2 / pivot
        self._ratio = after[own] / pivot
        self._right *= -self._ratio
        self._previous, self.vectors = self.vectors, product / np.maximum(after, 1e-30)[:, None].astype(product.dtype)
        self._diagonal.append(diagonal)
        self._beside.append(after)

    def has_converged(self, choice: np.ndarray) -> bool:
        residual = np.abs(self._right[choice, np.arange(self._solved)])
        return bool((residual <= TOLERANCE * self._length[: self._solved]).all())

    def mean_logarithm(self) -> np.ndarray:
        """Give (shift,): that of the shifted eigenvalues, as the probes see them."""
        total = np.zeros(len(self._shifts))
        diagonals, besides = np.array(self._diagonal).T, np.array(self._beside[1:]).T
        for diagonal, beside in zip(diagonals[self._solved :], besides[self._solved :], strict=True):
            nodes, vectors = eigh_tridiagonal(diagonal, beside[:-1])
            total += np.log(nodes.clip(0) + self._shifts) @ vectors[0] ** 2
        return total / max(1, len(diagonals) - self._solved)


class ConjugateGradients:
    """A ``RidgePath`` that iterates until the penalties that are chosen have converged."""

    def __init__(self, gram: LargeGram, trial: Trial, penalty: float | None) -> None:
        self._products, self._trial = Products(gram, trial.folds, trial.regressions), trial
        self.penalties = np.array([penalty])
        if penalty is None:
            self.penalties = powers_of_ten(self._squared_length(gram), resolution_of(gram, trial.folds[0].train))
        self._sequences, self._steps = [], 0
        for number, (train, test) in enumerate(trial.folds):
            start = trial.labels[:, train] * 1.0
            if not number and penalty is None:
                start = np.vstack([start, np.random.default_rng(0).choice([-1, 1], (_PROBES, len(train)))])
            start, shifts = unexplained(start, trial.regressions[number], train), self.penalties / self._products.scale
            self._sequences.append(_Sequence(start, shifts, len(trial.labels), len(test) or len(train), gram.dtype))
        self._advance()

    def _squared_length(self, gram: LargeGram) -> float:
        """Give the adjusted training subjects' mean, from the trace of (I - B Fᵀ) K (I - F Bᵀ)."""
        train = self._trial.folds[0].train
        basis, fitted = (each[train].T for each in self._trial.regressions[0])
        product = self._products.unadjusted(fitted).astype(float) * self._products.scale
        total = gram.diagonal[train].sum()
        return float(total - 2 * np.vdot(product, basis) + np.vdot(product, fitted)) / len(train)

    def _advance(self) -> None:
        for _ in range(_STEPS_AT_ONCE):
            products = self._products(dict(enumerate(each.vectors for each in self._sequences)))
            for each, (train, test) in zip(self._sequences, products.values(), strict=True):
                each.step(train, test if test.size else each.vectors)
        self._steps += _STEPS_AT_ONCE
        self._mean_logarithm = self._sequences[0].mean_logarithm() + np.log(self._products.scale)

    def refine(self, choice: np.ndarray) -> bool:
        if all(each.has_converged(choice) for each in self._sequences):
            return False
        if self._steps >= _MOST_STEPS:
            raise DataError(
                f"has features or subjects of such unlike sizes that ridge did not converge in {_MOST_STEPS:,} steps. "
                "Look for wild values in the quality table, or set `standardize: zscore`."
            )
        self._advance()
        return True

    def solution(self, number: int, index: int) -> Solution:
        sequence, (train, test), scale = self._sequences[number], self._trial.folds[number], self._products.scale
        outputs, form = sequence.outputs[index].astype(float), sequence.form[index] / scale
        determinant = (len(train) - self._trial.regressions[number].basis.shape[1]) * self._mean_logarithm[index]
        if len(test):
            return Solution(outputs, form, determinant)
        return Solution(outputs[:, :0], form, determinant, outputs / scale)
