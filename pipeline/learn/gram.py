"""Subjects-by-subjects Gram matrices, summed over blocks of features in float64.

Regression acts on a Gram matrix afterwards, so most procedures share one. Imputing, ComBat and standardisation
change the features themselves, and need one for each training set.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed
from scipy.linalg import get_blas_funcs

from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.cleaning import Scatter, combat_sums, prepared
from neurocohort.pipeline.learn.large_grams import Whole
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.ways import is_large

# From this many training sets on, forming the products of all pairs of subjects costs less than it saves.
FEWEST_FOR_PAIRS = 48
_PAIR_VALUES = 2**23
_CACHE_VALUES = 2**16
_PANEL_ROWS = 512
_CHAINED_BLOCKS = 8


class TrainingSets:
    """A batch of training sets, each as its rows and everyone's labels."""

    def __init__(self, sets: list[tuple[np.ndarray, np.ndarray]], subjects: Subjects, *, pooled: bool) -> None:
        self.sets, self.subjects, self.pooled = sets, subjects, pooled

    @cached_property
    def scatter(self) -> Scatter:
        return Scatter.of(self.subjects.confounds, self.sets, pooled=self.pooled)


def blocks_of(features: Features) -> list[Delayed]:
    return list(features.values.to_delayed(optimize_graph=False).ravel())


def shared_gram(features: Features) -> Delayed:
    """Give the Gram matrix of the centred features. Each split centres it again, on its training subjects."""
    return features.gram() if features.gram else gram_of_sums(partial_sums(features), len(features.values))


def partial_sums(features: Features) -> list[Delayed]:
    subjects, blocks = len(features.values), blocks_of(features)
    # Each partial sum of a large cohort is as large as several blocks, so few of them are made.
    length = _CHAINED_BLOCKS if is_large(subjects) else 1
    sums = []
    for start in range(0, len(blocks), length):
        total = delayed(_add_block, pure=True)(None, blocks[start])
        for block in blocks[start + 1 : start + length]:
            total = delayed(_add_block, pure=True)(total, block)
        sums.append(total)
    return sums


def gram_of_sums(sums: Sequence[Delayed], subjects: int) -> Delayed:
    return delayed(_from_panels, pure=True)(sum_in_order(sums), subjects)


def large_gram(features: Features) -> Delayed:
    """Give a ``LargeGram``, which is one for all the tasks of a worker."""
    return features.tiles() if features.tiles else delayed(Whole, pure=True)(shared_gram(features))


def sum_in_order(parts: Sequence[Delayed], add: Callable[[Any, Any], Any] = np.add) -> Delayed:
    """Add in a fixed tree, so that rounding does not depend on which worker finishes first."""
    middle = len(parts) // 2
    if not middle:
        return parts[0]
    return delayed(add, pure=True)(sum_in_order(parts[:middle], add), sum_in_order(parts[middle:], add))


def _panels(subjects: int) -> Iterator[tuple[int, int, slice]]:
    """Cover the lower triangle with strips of rows. Each has its place in a flat array of half the matrix's size."""
    start = 0
    for top in range(0, subjects, _PANEL_ROWS):
        bottom = min(top + _PANEL_ROWS, subjects)
        yield top, bottom, slice(start, start := start + (bottom - top) * bottom)


def _add_block(earlier: np.ndarray | None, block: np.ndarray) -> np.ndarray:
    centred, panels = _centred(block), list(_panels(len(block)))
    total = np.empty(panels[-1][2].stop)
    for top, bottom, place in panels:
        np.matmul(centred[top:bottom], centred[:bottom].T, out=total[place].reshape(-1, bottom))
    return total if earlier is None else np.add(total, earlier, out=total)


def _from_panels(total: np.ndarray, subjects: int) -> np.ndarray:
    gram = np.empty((subjects, subjects))
    for top, bottom, place in _panels(subjects):
        gram[top:bottom, :bottom] = panel = total[place].reshape(-1, bottom)
        gram[:top, top:bottom] = panel[:, :top].T
    return gram


def _centred(block: np.ndarray) -> np.ndarray:
    return block - block.mean(axis=0, dtype=float)


def own_grams(features: Features, batch: Delayed, procedure: Procedure) -> Delayed:
    """Give (training set, pair of subjects) for a delayed ``TrainingSets``; ``unpack`` makes a row a matrix.

    Blocks are added in a chain, which keeps one sum per batch in memory and fixes the order of rounding.
    """
    blocks, sums, total = blocks_of(features), None, 0.0
    if procedure.combat:
        for block in blocks:
            sums = delayed(_add_combat_sums)(sums, block, batch)
    # Single precision doubles the speed, and its rounding averages out when features far outnumber subjects.
    dtype = "float32" if features.values.shape[1] > 20 * features.values.shape[0] else "float64"
    for block in blocks:
        total = delayed(_add_grams)(total, block, batch, sums, features.has_missing, procedure.standardizes, dtype)
    return total  # type: ignore[return-value]


def unpack(pairs: np.ndarray, subjects: int) -> np.ndarray:
    return pairs[_pair_numbers(subjects)]


@cache
def _pair_numbers(subjects: int) -> np.ndarray:
    row, column = np.indices((subjects, subjects), sparse=True)
    high = np.maximum(row, column)
    return high * (high + 1) // 2 + np.minimum(row, column)


def _add_combat_sums(sums: Sequence[np.ndarray] | None, block: np.ndarray, batch: TrainingSets) -> list[np.ndarray]:
    block = block.astype(float)
    new = [combat_sums(block, batch.subjects, train) for train, _ in batch.sets]
    return new if sums is None else [old + more for old, more in zip(sums, new, strict=True)]


def _add_grams(
    total: np.ndarray | float,
    block: np.ndarray,
    batch: TrainingSets,
    sums: Sequence[np.ndarray] | None,
    has_missing: bool,
    standardize: bool,
    dtype: str,
) -> np.ndarray:
    if standardize and not has_missing and sums is None and len(batch.sets) >= FEWEST_FOR_PAIRS:
        return np.add(total, _standardized_grams(block, batch.scatter, dtype), dtype=float)
    block, lower = block.astype(float), np.tril_indices(len(block))
    grams = np.empty((len(batch.sets), len(lower[0])))
    for number, (train, _) in enumerate(batch.sets):
        own = None if sums is None else sums[number], batch.scatter.of_set(number) if standardize else None
        values = prepared(block, batch.subjects, train, *own)
        grams[number] = (values @ values.T)[lower]
    return total + grams


def _standardized_grams(block: np.ndarray, scatter: Scatter, dtype: str) -> np.ndarray:
    """Do a whole batch as one matrix product: each set's feature weights, times the products of all subject pairs."""
    subjects, sets = len(block), len(scatter.trained)
    count = subjects * (subjects + 1) // 2
    grams = np.zeros((sets, count), dtype=dtype, order="F")
    add_product = get_blas_funcs("gemm", dtype=dtype)
    pieces = math.ceil(block.shape[1] / max(256, _PAIR_VALUES // max(count, sets)))
    room = np.empty(count * math.ceil(block.shape[1] / pieces), dtype=dtype)
    for piece in np.array_split(block, pieces, axis=1):
        centred = _within_single_precision(piece, scatter.shared)
        values, pairs = centred.astype(dtype), room[: count * piece.shape[1]].reshape(count, -1)
        for row in range(subjects):
            first = row * (row + 1) // 2
            np.multiply(values[: row + 1], values[row], out=pairs[first : first + row + 1])
        weights = _feature_weights(scatter, centred, values)
        grams = add_product(1, weights.T, pairs.T, beta=1, c=grams, trans_a=True, overwrite_c=True)
    return grams


def _within_single_precision(piece: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Spend no digits on what each training set will undo anyway: the confounds' effects, and each feature's scale."""
    centred = _centred(piece)
    before = np.abs(centred).max(axis=0)
    centred -= shared @ (shared.T @ centred)
    after = np.abs(centred).max(axis=0)
    centred *= np.divide(1, after, out=np.zeros_like(after), where=after > 1e-9 * before)
    return centred


def _feature_weights(scatter: Scatter, centred: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give ``scatter.precision(centred)`` from its rounded ``values``, except where the subtraction loses digits."""
    weights = np.empty((len(scatter.trained), values.shape[1]), dtype=values.dtype)
    squared, freedom = values**2, scatter.freedom.astype(values.dtype)
    least = np.full(values.shape[1], np.inf)
    step = max(8, _CACHE_VALUES // values.shape[1])
    for first in range(0, len(weights), step):
        sets = slice(first, first + step)
        _, within = scatter.sums(values, squared, sets)
        least = np.minimum(least, within.min(axis=0))
        with np.errstate(divide="ignore", over="ignore"):
            np.divide(freedom[sets], within, out=weights[sets])
    if (unsure := least <= 0.02 * squared.sum(axis=0)).any():
        weights[:, unsure] = scatter.precision(centred[:, unsure])
    return weights
