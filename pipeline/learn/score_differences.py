"""How far the groups' held-out scores differ in mean and in spread, as statistics for a permutation test.

Each is a sum of products with the labels over the root of their sum of squares. So its null distribution hardly depends
on which group varies more, or is skewed.
"""

import numpy as np


def product_sums(score: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give (..., power, mean or spread): the sums of the products, and of their squares, which add up over splits.

    ``score`` and what the confounds leave of the ``labels`` are (..., held-out subject).
    """
    centred = score - score.mean(axis=-1, keepdims=True)
    size = np.abs(centred)
    products = np.stack([centred, size - size.mean(axis=-1, keepdims=True)], axis=-2) * labels[..., None, :]
    return np.stack([products.sum(axis=-1), np.square(products).sum(axis=-1)], axis=-2)


def studentized(sums: np.ndarray) -> np.ndarray:
    """Turn ``product_sums`` into (..., mean or spread)."""
    return np.asarray(sums[..., 0, :] / np.sqrt(np.maximum(sums[..., 1, :], 1e-300)))
