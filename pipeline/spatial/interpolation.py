"""Compiled interpolation, several times as fast as SciPy's. Coordinates are in voxels.

A spline through the samples is sharp on the grid and blurs between its points, so a scan that has to be moved comes out
smoother than one that does not. ``uniform`` gives up the frequencies next to Nyquist's, which no shift can keep, and in
return has the same sharpness and noise everywhere.
"""

from functools import cache

import numpy as np
from numba import njit
from scipy import fft

from neurocohort.pipeline.spatial.separable import along_each_axis

# The low-pass filter: where it has fallen to a half, in cycles a voxel, and how steeply.
_CUTOFF, _STEEPNESS = 0.43, 20
BANDWIDTH = 2 * _CUTOFF
_REACH, _BETA, _POSITIONS = 3, 10.0, 1024


def linear(image: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give what SciPy's ``affine_transform(order=1, mode="nearest")`` does."""
    values = np.empty(shape, dtype=np.float32)
    _linear(np.ascontiguousarray(image, np.float32), np.ascontiguousarray(matrix, float), values)
    return values


def linear_at(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Give what SciPy's ``map_coordinates(order=1, mode="nearest")`` does, at (point, 3)."""
    values, image = np.empty(len(voxels), np.float32), np.ascontiguousarray(image, np.result_type(image, np.float32))
    _linear_at(image, np.ascontiguousarray(voxels, float), values)
    return values


def uniform(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Interpolate a magnitude image at (point, 3), as a low-pass Fourier series would. Beyond its edge it is extended.

    As in gridding (Beatty et al. 2005), the image is divided by a short kernel's spectrum, and then convolved with it.
    """
    image = np.ascontiguousarray(image, np.float32)
    coefficients = along_each_axis(image, *map(_prefilter, image.shape))
    values = np.empty(len(voxels), dtype=np.float32)
    _convolve(image, coefficients, _kernel()[1], np.ascontiguousarray(voxels, np.float32), values, True)
    return values


def evenly_linear(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Interpolate a map at (point, 3), blurring everywhere as much as linear interpolation does on average.

    That is a variance of 1/6, in voxels: a cubic B-spline has 1/3, and a second difference takes off the rest.
    """
    image, values = np.ascontiguousarray(image, np.float32), np.empty(len(voxels), dtype=np.float32)

    def spline(distance: np.ndarray) -> np.ndarray:
        return ((2 - np.abs(distance)).clip(0) ** 3 - 4 * (1 - np.abs(distance)).clip(0) ** 3) / 6

    distances, padded = _kernel()[0], np.pad(image, _REACH, mode="edge")
    weights = (14 * spline(distances) - spline(distances - 1) - spline(distances + 1)) / 12
    _convolve(image, padded, weights.astype(np.float32), np.ascontiguousarray(voxels, np.float32), values, False)
    return values.clip(image.min(), image.max())


@cache
def _kernel() -> tuple[np.ndarray, np.ndarray]:
    """Give distances and Kaiser-Bessel weights, as (position within a voxel, neighbour)."""
    distances = np.linspace(0, 1, _POSITIONS + 1)[:, None] - np.arange(1 - _REACH, 1 + _REACH)
    weights = np.i0(_BETA * np.sqrt(1 - (distances / _REACH) ** 2)) - 1
    return distances, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@cache
def _prefilter(count: int) -> np.ndarray:
    """Give the matrix from a line of samples to its filtered coefficients, mirrored at both ends."""
    frequency = np.arange(count) / (2 * count)
    distances, weights = (each[:-1:16].ravel() for each in _kernel())
    spectrum = np.cos(2 * np.pi * np.outer(frequency, distances)) @ weights
    gain = spectrum[0] / spectrum / (1 + (frequency / _CUTOFF) ** _STEEPNESS)
    matrix = fft.idct(gain[:, None] * fft.dct(np.eye(count), axis=0), axis=0)
    # Subnormal numbers would slow the products down.
    matrix[np.abs(matrix) < 1e-9] = 0
    return np.pad(matrix, [(_REACH, _REACH), (0, 0)], mode="symmetric").astype(np.float32)


@njit(nogil=True, error_model="numpy", inline="always")
def _linear_value(image: np.ndarray, x: float, y: float, z: float) -> float:
    last_i, last_j, last_k = image.shape[0] - 1, image.shape[1] - 1, image.shape[2] - 1
    # Written so that NaN too ends up inside the image.
    x, y, z = min(x, last_i) if x > 0 else 0.0, min(y, last_j) if y > 0 else 0.0, min(z, last_k) if z > 0 else 0.0
    i, j, k = int(x), int(y), int(z)
    i1, j1, k1, x, y, z = min(i + 1, last_i), min(j + 1, last_j), min(k + 1, last_k), x - i, y - j, z - k
    near = (1 - y) * ((1 - z) * image[i, j, k] + z * image[i, j, k1])
    near += y * ((1 - z) * image[i, j1, k] + z * image[i, j1, k1])
    far = (1 - y) * ((1 - z) * image[i1, j, k] + z * image[i1, j, k1])
    far += y * ((1 - z) * image[i1, j1, k] + z * image[i1, j1, k1])
    return (1 - x) * near + x * far


@njit(nogil=True, error_model="numpy")
def _linear(image: np.ndarray, m: np.ndarray, values: np.ndarray) -> None:
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            for c in range(values.shape[2]):
                x = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3]
                y = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3]
                z = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3]
                values[a, b, c] = _linear_value(image, x, y, z)


@njit(nogil=True, error_model="numpy")
def _linear_at(image: np.ndarray, voxels: np.ndarray, values: np.ndarray) -> None:
    for point in range(len(voxels)):
        values[point] = _linear_value(image, voxels[point, 0], voxels[point, 1], voxels[point, 2])


@njit(nogil=True, fastmath=True, error_model="numpy")
def _convolve(
    image: np.ndarray, padded: np.ndarray, kernel: np.ndarray, voxels: np.ndarray, values: np.ndarray, positive: bool
) -> None:
    index = np.uint64  # which spares the test for a negative one
    for point in range(len(voxels)):
        x = min(max(voxels[point, 0], 0.0), image.shape[0] - 1)
        y = min(max(voxels[point, 1], 0.0), image.shape[1] - 1)
        z = min(max(voxels[point, 2], 0.0), image.shape[2] - 1)
        i, j, k = int(x), int(y), int(z)
        u, v, w = (
            index((x - i) * _POSITIONS + 0.5),
            index((y - j) * _POSITIONS + 0.5),
            index((z - k) * _POSITIONS + 0.5),
        )
        total = np.float32(0)
        for a in range(2 * _REACH):
            for b in range(2 * _REACH):
                line = np.float32(0)
                for c in range(2 * _REACH):
                    line += kernel[w, c] * padded[index(i + a + 1), index(j + b + 1), index(k + c + 1)]
                total += kernel[u, a] * kernel[v, b] * line
        values[point] = total
        if not positive:
            continue
        # Ringing beside a bright edge must not reach zero, whose logarithm would spoil the tensor.
        least = image[i, j, k]
        for a in (i, min(i + 1, image.shape[0] - 1)):
            for b in (j, min(j + 1, image.shape[1] - 1)):
                least = min(least, image[a, b, k], image[a, b, min(k + 1, image.shape[2] - 1)])
        values[point] = max(total, 0.5 * least, 0.0)
