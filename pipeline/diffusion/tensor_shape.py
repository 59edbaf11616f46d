"""Eigenvalues, principal direction and scalar measures of many 3 x 3 tensors, in closed form.

A tensor is (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz) along the first axis, with voxels along the second.
"""

import numpy as np

SCALARS = ("fa", "md", "ad", "rd", "mode", "norm")

_TINY = 1e-300


def eigenvalues(tensor: np.ndarray) -> np.ndarray:
    """Give eigenvalues as (3, voxel), largest first, by the trigonometric solution of the cubic."""
    xx, yy, zz, xy, xz, yz = tensor
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = np.cos(np.arccos(np.clip(determinant / (2 * spread * spread * spread + _TINY), -1, 1)) / 3)
    along, across = spread * cosine, spread * np.sqrt(3 * (1 - cosine * cosine))
    return np.stack([mean + 2 * along, mean - along + across, mean - along - across])


def principal_direction(tensor: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Give the unit eigenvector (3, voxel) of eigenvalue ``largest``: a column of the adjugate of D - λI."""
    xx, yy, zz = tensor[:3] - largest
    xy, xz, yz = tensor[3:]
    first, second, third = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    one_two, one_three, two_three = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    # The adjugate is a multiple of v vᵀ, so its longest column has the largest diagonal entry.
    column = np.where(first >= second, (first, one_two, one_three), (one_two, second, two_three))
    column = np.where(third > np.maximum(first, second), (one_three, two_three, third), column)
    length = np.sqrt((column * column).sum(axis=0))
    column /= length + _TINY
    # Where the two largest eigenvalues coincide, the adjugate vanishes.
    tied = length <= 1e-6 * (xx + yy + zz) ** 2
    if tied.any():
        matrices = tensor[:, tied][[0, 3, 4, 3, 1, 5, 4, 5, 2]].T.reshape(-1, 3, 3)
        column[:, tied] = np.linalg.eigh(matrices)[1][:, :, 2].T
    return column


def scalar_measures(values: np.ndarray) -> np.ndarray:
    """Give the measures of ``SCALARS``, (6, voxel), from eigenvalues. Mode follows Ennis and Kindlmann (2006)."""
    md = values.mean(axis=0)
    norm = np.sqrt((values * values).sum(axis=0))
    deviations = values - md
    deviation = np.sqrt((deviations * deviations).sum(axis=0))
    fa = np.sqrt(1.5) * deviation / (norm + _TINY)
    mode = 3 * np.sqrt(6) * deviations.prod(axis=0) / (deviation * deviation * deviation + _TINY)
    # An isotropic tensor has no mode; the ratio there is rounding error.
    mode = np.where(fa > 1e-6, np.clip(mode, -1, 1), 0)
    return np.stack([fa, md, values[0], (values[1] + values[2]) / 2, mode, norm])
