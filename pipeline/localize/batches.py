"""Sharing out fits that each take a pass over the voxels."""

import math
from itertools import pairwise

import numpy as np

# About a second of work. Batch sizes follow from the study alone, never from the cluster.
_TASK_OPERATIONS = 2**34
_FEWEST_BATCHES = 8


def in_batches(items: np.ndarray, shape: tuple[int, ...], *, passes: int) -> list[np.ndarray]:
    """Divide items that each cost so many ``passes`` over (subject, voxel)."""
    subjects, voxels = shape
    operations = len(items) * passes * subjects**2 * (voxels + 100 * subjects)
    return np.array_split(items, min(len(items), max(_FEWEST_BATCHES, math.ceil(operations / _TASK_OPERATIONS))))


def even_batches(count: int, most: int) -> list[range]:
    """Give equal batches, in an even number: workers tend to come in even numbers too."""
    edges = np.unique(np.linspace(0, count, 1 + 2 * math.ceil(count / most / 2)).astype(int)).tolist()
    return [range(start, stop) for start, stop in pairwise(edges)]
