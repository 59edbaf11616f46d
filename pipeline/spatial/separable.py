"""Filters that work on one axis at a time, as matrix products."""

import numpy as np


def along_each_axis(image: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Apply a separable filter, given as a matrix for each axis."""
    lines = (x @ image.reshape(len(image), -1)).reshape(-1, image.shape[2]) @ z.T
    return y @ lines.reshape(len(x), image.shape[1], len(z))
