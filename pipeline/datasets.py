"""Taking variables out of a user's Dataset, with an error that says what was expected."""

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from neurocohort.pipeline.errors import CohortError, listed, nearest_hint

if TYPE_CHECKING:
    import xarray as xr


def variable(dataset: "xr.Dataset", name: str, *dims: Hashable) -> "xr.Variable":
    """Give a variable of numbers, with its dimensions in this order."""
    expected = f"numbers along ({', '.join(map(str, dims))})"
    if name not in dataset.variables:
        hint = nearest_hint(name, list(map(str, dataset.data_vars)))
        raise CohortError(f"the Dataset has no variable `{name}`; expected {expected}. {hint}")
    found = dataset.variables[name]
    if set(found.dims) != set(dims) or found.dtype.kind not in "biuf":
        raise CohortError(f"`{name}` is {found.dtype} along ({listed(found.dims)}); expected {expected}.")
    return found.transpose(*dims)


def affine_of(dataset: "xr.Dataset") -> np.ndarray:
    with suppress(KeyError, TypeError, ValueError):
        affine = np.array(dataset.attrs["affine"], dtype=float)
        if affine.shape == (4, 4) and np.isfinite(affine).all() and np.linalg.det(affine[:3, :3]):
            return affine
    raise CohortError('images need `attrs["affine"]`; expected an invertible 4 x 4 matrix from voxel indices to mm.')


def gradients_of(dataset: "xr.Dataset", b0_threshold: float = 50) -> tuple[np.ndarray, np.ndarray]:
    """Give one scan's b-values and directions, both exactly 0 on a b0."""
    bval, bvec = variable(dataset, "bval", "gradient").values, variable(dataset, "bvec", "gradient", "axis").values
    if not (np.isfinite(bval).all() and bval.min() >= 0 and bval.max() > b0_threshold):
        raise CohortError(f"`bval` runs from {bval.min():g} to {bval.max():g}; expected s/mm², such as 0 and 1000.")
    weighted = bval > b0_threshold
    if bvec.shape[1] != 3 or not np.allclose(np.linalg.norm(bvec[weighted], axis=1), 1, atol=0.02):
        raise CohortError(
            "`bvec` is no table of directions; expected 3 numbers of unit length for each weighted volume."
        )
    return np.where(weighted, bval, 0.0), np.where(weighted[:, None], bvec, 0.0)
