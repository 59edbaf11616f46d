"""Procrustes analysis of corresponding points, in two or three dimensions."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

_MOST_ROUNDS = 50
_SETTLED = 1e-9
# Weights need every pair of points in every shape, and this many shapes settle them.
_WEIGHED_SHAPES = 100
_SHAPES_AT_ONCE = 256


class Move(NamedTuple):
    """Maps points x to x @ matrix + shift. Leading axes are one move for each shape."""

    matrix: np.ndarray
    shift: np.ndarray  # (..., 1, axis)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix + self.shift

    def keeping_type(self, points: np.ndarray) -> np.ndarray:
        moved = points @ self.matrix.astype(points.dtype)
        moved += self.shift
        return moved

    def then(self, other: "Move") -> "Move":
        return Move(self.matrix @ other.matrix, other(self.shift))

    def inverse(self) -> "Move":
        matrix = np.linalg.inv(self.matrix)
        return Move(matrix, -self.shift @ matrix)


def superimpose(source: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None, *, scale: bool) -> Move:
    """Give the rotation, shift and perhaps scaling that bring (..., point, axis) nearest the target. No mirroring."""
    weights = np.ones(source.shape[-2]) if weights is None else weights
    weights = (weights / weights.sum())[None]
    here, there = weights @ source, weights @ target
    centred = source - here
    weighted = centred.swapaxes(-1, -2) * weights
    left, values, right = np.linalg.svd(weighted @ (target - there))
    sign = np.sign(np.linalg.det(left @ right))
    left[..., -1] *= sign[..., None]
    values[..., -1] *= sign
    matrix = left @ right
    if scale:
        matrix *= (values.sum(axis=-1) / np.einsum("...ap,...pa->...", weighted, centred))[..., None, None]
    return Move(matrix, there - here @ matrix)


def centroid_size(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - points.mean(axis=-2, keepdims=True), axis=(-2, -1))


def stability_weights(shapes: np.ndarray) -> np.ndarray:
    """Weigh each point by one over the summed variance of its distances from the others (Cootes et al. 1995)."""
    shapes = shapes[:: -(-len(shapes) // _WEIGHED_SHAPES)]
    total, squares = np.zeros((2, shapes.shape[1], shapes.shape[1]))
    for shape in shapes:
        distances = cdist(shape, shape)
        total += distances
        squares += distances**2
    variance = (squares / len(shapes) - (total / len(shapes)) ** 2).sum(axis=1)
    weights = 1 / np.maximum(variance, _SETTLED * squares.mean())
    return weights / weights.mean()


def align(shapes: np.ndarray, weights: np.ndarray | None = None, *, scale: bool = True) -> Move:
    """Give the moves of a generalised Procrustes analysis of (shape, point, axis)."""
    return onto(shapes, procrustes_mean(shapes, weights, scale=scale), weights, scale=scale)


def _in_parts(shapes: np.ndarray) -> list[np.ndarray]:
    return [shapes[start : start + _SHAPES_AT_ONCE] for start in range(0, len(shapes), _SHAPES_AT_ONCE)]


def onto(shapes: np.ndarray, mean: np.ndarray, weights: np.ndarray | None = None, *, scale: bool) -> Move:
    moves = [superimpose(part, mean, weights, scale=scale) for part in _in_parts(shapes)]
    return Move(*map(np.concatenate, zip(*moves, strict=True)))


def procrustes_mean(shapes: np.ndarray, weights: np.ndarray | None = None, *, scale: bool) -> np.ndarray:
    """It keeps the shapes' average size and pose, so that millimetres and anatomical directions keep their meaning."""
    parts = _in_parts(shapes)
    size = np.concatenate([centroid_size(part) for part in parts]).mean(dtype=float)
    mean = shapes[0] * size / centroid_size(shapes[0])
    for _ in range(_MOST_ROUNDS):
        before = mean
        mean = np.sum([superimpose(part, mean, weights, scale=scale)(part).sum(axis=0) for part in parts], axis=0)
        mean *= size / centroid_size(mean) if scale else 1 / len(shapes)
        mean -= mean.mean(axis=0)
        if np.linalg.norm(mean - before) < _SETTLED * size:
            break
    return superimpose(mean, shapes.mean(axis=0, dtype=float), scale=False)(mean)


def procrustes_distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Give the full Procrustes distance: what is left between shapes of size 1 after the best fit, from 0 to 1."""
    return centroid_size(superimpose(one, other, scale=True)(one) - other) / centroid_size(other)
