"""The tensor model's design matrix, and which volumes of a scan suit the model."""

import numpy as np

from neurocohort.pipeline.errors import DataError

# Beyond this b-value, in s/mm², diffusion in the brain is visibly not Gaussian.
DEFAULT_MAX_B = 1500
# b-values within this ratio of each other are one shell.
_SHELL_RATIO = 1.1
# Designs of real scans stay under 100, once b is scaled to 1.
_WORST_CONDITION = 1e3


def design_matrix(bval: np.ndarray, bvec: np.ndarray) -> np.ndarray:
    """Give X, (gradient, 7), with log signal = X @ (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz, log S0)."""
    x, y, z = bvec.T
    products = np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], axis=1)
    return np.column_stack([-bval[:, None] * products, np.ones(len(bval))])


def tensor_volumes(bval: np.ndarray, bvec: np.ndarray, *, max_b: float | None = None) -> np.ndarray:
    """Choose the volumes to fit: those up to ``max_b``.

    By default, the shells up to ``DEFAULT_MAX_B``, and higher ones only as far as a tensor needs them.
    """
    limits = [DEFAULT_MAX_B, *np.unique(bval[bval > DEFAULT_MAX_B])] if max_b is None else [max_b]
    for limit in limits:
        chosen = bval <= limit * _SHELL_RATIO
        if _determines_tensor(bval[chosen], bvec[chosen]):
            return chosen
    distinct = count_directions(bvec[chosen & (bval > 0)])
    within = "" if max_b is None else f" up to b = {max_b:g}"
    if distinct < 6:
        raise DataError(f"has {distinct} distinct gradient directions{within}, and a tensor needs at least six.")
    if not (bval == 0).any():
        raise DataError(f"has no b0 volume; its lowest b-value is {bval.min():g}. See `b0_threshold`.")
    raise DataError(f"has directions{within} that lie too near one plane or cone to determine a tensor.")


def count_directions(bvec: np.ndarray) -> int:
    """Count those that are not repeats or opposites of others."""
    return int((np.triu(np.abs(bvec @ bvec.T) > 0.9999, 1).sum(axis=0) == 0).sum())


def shell_volumes(bval: np.ndarray) -> dict[int, np.ndarray]:
    """Give the weighted volumes of each shell, which is named by its rounded mean b-value."""
    values = np.sort(bval[bval > 0])
    groups = np.split(values, np.flatnonzero(values[1:] > values[:-1] * _SHELL_RATIO) + 1)
    return {int(round(float(group.mean()), -1)): np.isin(bval, group) for group in groups if group.size}


def shells(bval: np.ndarray) -> list[int]:
    return list(shell_volumes(bval))


def _determines_tensor(bval: np.ndarray, bvec: np.ndarray) -> bool:
    if len(bval) < 7 or not (bval > 0).any() or not (bval == 0).any():
        return False
    return bool(np.linalg.cond(design_matrix(bval / bval.max(), bvec)) < _WORST_CONDITION)
