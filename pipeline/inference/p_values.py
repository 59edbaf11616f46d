"""From a statistic and its null distribution to p."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

# A permutation that only swaps like with like gives the observed statistic again, but for single-precision rounding.
TIE = 1 - 1e-5

ALPHA = 0.05


def permutation_p(observed: float, null: np.ndarray) -> float:
    return float((1 + (null >= observed - 1e-12).sum()) / (1 + len(null)))


def wider_null(null: np.ndarray) -> np.ndarray:
    """Turn (draw, scheme, ...) into (draw, ...), against which any p is the largest of the schemes' p."""
    return null[:, 0] if null.shape[1] == 1 else np.sort(null, axis=0).max(axis=1)


def as_one_family(models: Sequence[Sequence[tuple[Any, ...]]]) -> list[list[Any]]:
    """Several models make the same draws, in batches that start with their largest statistics. Give each those of all.

    A model with one scheme of drawing counts under both.
    """
    largest = [reduce(np.maximum, (batch[0] for batch in alike)) for alike in zip(*models, strict=True)]
    return [[(top, *batch[1:]) for top, batch in zip(largest, batches, strict=True)] for batches in models]


def familywise_p(statistic: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Hold absolute values to the largest of each permutation. NaN without permutations."""
    if not len(null):
        return np.full(np.shape(statistic), np.nan)
    hits = len(null) - np.sort(null).searchsorted(np.abs(statistic) * TIE)
    return (1 + hits) / (1 + len(null))


def holm_p(p: np.ndarray) -> np.ndarray:
    """Adjust by Holm (1979), which holds the family-wise error however the tests depend on each other."""
    order, adjusted = np.argsort(p, kind="stable"), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return adjusted


def fdr_p(p: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Adjust by Benjamini and Hochberg (1995), over the voxels that vary."""
    from scipy.stats import false_discovery_control

    adjusted = np.ones(p.shape)
    adjusted[varies] = false_discovery_control(p[varies])
    return adjusted
