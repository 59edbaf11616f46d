"""A large cohort's Gram matrix, as a worker has it: whole, or in tiles that it reads as it needs them."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from neurocohort.pipeline.inference.subjects import averaging

# Takes (vector, some subjects) in the matrix's precision; gives their products with the first so many of some others.
Multiplier = Callable[[np.ndarray, int], np.ndarray]

_SAMPLED, _MOST_RANGE = 400, 100


class Triangle(NamedTuple):
    """A symmetric matrix in one half of a square, whose other half may hold another."""

    square: np.ndarray
    is_lower: bool

    def times(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(blas.dsymm(1.0, self.square.T, columns, lower=not self.is_lower))

    def among(self, rows: np.ndarray) -> "Triangle":
        from neurocohort.pipeline.learn.kernels import take_triangle

        take_triangle(self.square, rows, self.is_lower, block := np.empty((len(rows), len(rows))))
        return Triangle(block, self.is_lower)

    def factorize(self) -> float:
        """Put the Cholesky factor in its place, and give the log determinant."""
        if lapack.dpotrf(self.square.T, lower=not self.is_lower, clean=False, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("A Gram matrix plus a penalty is not positive definite.")
        return float(2 * np.log(self.square.diagonal()).sum())

    def half_solved(self, columns: np.ndarray, *, second: bool = False) -> np.ndarray:
        """Apply L⁻¹, or for the ``second`` half L⁻ᵀ, once this is the factor of L Lᵀ."""
        return np.asarray(
            blas.dtrsm(1.0, self.square.T, columns, lower=not self.is_lower, trans_a=self.is_lower != second)
        )


class Whole:
    """What is derived from the matrix stays with it, so a worker makes that once for all of its tasks."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.diagonal = np.ascontiguousarray(matrix), matrix.diagonal().copy()
        self._inverses: dict[float, tuple[Triangle, float]] = {}
        self._halves: list[Triangle] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Whole, (self.matrix,)

    def __sizeof__(self) -> int:
        return self.matrix.nbytes

    @cached_property
    def dtype(self) -> Any:
        return precision_for(self)

    def among(self, rows: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(rows, rows)]

    def multiplier(self, some: np.ndarray, others: np.ndarray) -> Multiplier:
        from neurocohort.pipeline.learn.kernels import take_block

        # On the scale of 1, as single precision would lose a measure in very small or large units.
        block = np.empty((len(some), len(others)), self.dtype)
        take_block(self.matrix, some, others, 1 / scale_of(self), block)
        return lambda vectors, count: vectors @ block[:, :count]

    def inverse(self, penalty: float) -> tuple[Triangle, float]:
        """Give the inverse of K + penalty I, and the log determinant of that sum."""
        with self._lock:
            if penalty not in self._inverses:
                size = len(self.matrix)
                if not self._halves:
                    # A row apart, the upper triangle of one square and the lower one of the other do not overlap.
                    room = np.empty((size + 1, size))
                    self._halves = [Triangle(room[:-1], is_lower=False), Triangle(room[1:], is_lower=True)]
                half = self._halves.pop()
                for row in range(size):
                    part = slice(row + 1) if half.is_lower else slice(row, None)
                    half.square[row, part] = self.matrix[row, part]
                np.fill_diagonal(half.square, self.diagonal + penalty)
                determinant = half.factorize()
                lapack.dpotri(half.square.T, lower=not half.is_lower, overwrite_c=True)
                self._inverses[penalty] = half, determinant
            return self._inverses[penalty]


@dataclass
class Tiles:
    """The square tiles of the lower triangle, of which a worker keeps those that fit in ``room`` bytes."""

    read: Callable[[int, int], np.ndarray]  # by the numbers of its row and column of tiles
    subjects: int
    side: int
    room: float = 0
    dtype: Any = np.float32
    person: np.ndarray | None = None  # if the matrix is that of each person's mean
    _kept: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tiles, (self.read, self.subjects, self.side, self.room, self.dtype, self.person)

    def averaged(self, person: np.ndarray) -> "Tiles":
        means = replace(self, person=person)
        means._kept = self._kept
        return means

    @cached_property
    def _means(self) -> sparse.csc_array:
        return averaging(np.arange(self.subjects) if self.person is None else self.person).astype(self.dtype).tocsc()

    def _each(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        for row, column in tile_numbers(self.subjects, self.side):
            if (tile := self._kept.get((row, column))) is None:
                tile = self.read(row, column)
                if tile.itemsize * self.side**2 * (len(self._kept) + 1) <= self.room:
                    self._kept[row, column] = tile
            yield tile_span(row, self.side), tile_span(column, self.side), tile

    @cached_property
    def diagonal(self) -> np.ndarray:
        total = np.zeros(self._means.shape[0])
        for rows, columns, tile in self._each():
            left, right = self._means[:, rows], self._means[:, columns]
            pairs = (left.T @ right).tocoo()
            products = pairs.data * tile[pairs.row, pairs.col] * (1 if rows == columns else 2)
            np.add.at(total, left.indices[pairs.row], products)
        return total

    def among(self, rows: np.ndarray) -> np.ndarray:
        means, total = self._means.tocsr()[rows].tocsc(), np.zeros((len(rows), len(rows)))
        for down, across, tile in self._each():
            left, right = means[:, down].tocsr(), means[:, across].tocsr()
            i, j = (np.flatnonzero(np.diff(each.indptr)) for each in (left, right))
            total[np.ix_(i, j)] += (right[j] @ (left[i] @ tile).T).T / (2 if down == across else 1)
        return total + total.T

    def multiplier(self, some: np.ndarray, others: np.ndarray) -> Multiplier:
        means, scale = self._means.tocsr(), scale_of(self)

        def times(vectors: np.ndarray, count: int) -> np.ndarray:
            spread = np.ascontiguousarray((means[some].T @ vectors.T).T) / scale
            products = np.zeros(spread.shape, self.dtype)
            for rows, columns, tile in self._each():
                products[:, columns] += spread[:, rows] @ tile
                if rows != columns:
                    products[:, rows] += spread[:, columns] @ tile.T
            return np.ascontiguousarray((means[others[:count]] @ products.T).T)

        return times


LargeGram = Whole | Tiles


def precision_for(gram: LargeGram) -> Any:
    """Give single precision, unless a few sites, features or subjects dwarf the rest, which it would round away."""
    rows = np.unique(np.linspace(0, len(gram.diagonal) - 1, _SAMPLED).astype(int))
    rest = np.linalg.eigvalsh(gram.among(rows))[: -(len(rows) // 8) or None].mean()
    return np.float32 if gram.diagonal.mean() < _MOST_RANGE * rest else np.float64


def resolution_of(gram: LargeGram, train: np.ndarray, dtype: Any = None) -> float:
    """Give the size below which a training set's eigenvalue is rounding error."""
    return float(gram.diagonal[train].mean() * (1e-4 if (dtype or gram.dtype) == np.float32 else 1e-11))


def scale_of(gram: LargeGram) -> float:
    """Give what a ``multiplier`` divides by: a power of two, so that no subject's size changes how others round."""
    return float(2.0 ** np.frexp(gram.diagonal.mean())[1])


def tile_numbers(subjects: int, side: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(-(-subjects // side)) for column in range(row + 1)]


def tile_span(number: int, side: int) -> slice:
    return slice(number * side, (number + 1) * side)
