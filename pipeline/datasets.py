"""Taking variables out of a user's Dataset, with an error that says what was expected."""

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from neurocohort.pipeline.errors import CohortError, listed, nearest_hint

if TYPE_CHECKING:
    import xarray as xr

# What a cohort may have along (x, y, z) beside its mask: the labels of regions; which voxels everyone has, and
# which only some; and the mean FA, if its images are projected onto a skeleton.
ATLAS, COVERAGE, BACKGROUND = "atlas", "mask_coverage", "skeleton_background"
IN_SOME, IN_ALL = 1, 2
# Along (subject): the values behind `group`, where they tell more subjects apart than it does.
GROUP_VALUE = "group_value"


def check_is_dataset(given: object) -> None:
    if not hasattr(given, "data_vars"):
        raise CohortError(f"it was given a {type(given).__name__}; expected an xarray Dataset.")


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


def shared_image(dataset: "xr.Dataset", name: str) -> np.ndarray:
    """Give (x, y, z). Selecting subjects with ``where`` gives each a copy, of which this is the first."""
    more = ["subject"] if "subject" in dataset[name].dims else []
    return variable(dataset, name, "x", "y", "z", *more).isel(dict.fromkeys(more, 0)).values


def affine_of(dataset: "xr.Dataset") -> np.ndarray:
    """Give the affine, unless there is a sign that the images were cropped or flipped and it was not."""
    affine = np.zeros((4, 4))
    with suppress(KeyError, TypeError, ValueError):
        affine = np.array(dataset.attrs["affine"], dtype=float)
    if not (affine.shape == (4, 4) and np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])):
        raise CohortError(
            'images need `attrs["affine"]`; expected an invertible 4 x 4 matrix from voxel indices to mm.'
        )
    for axis, name in enumerate("xyz"):
        if name not in dataset.dims:
            raise CohortError(f"the Dataset has no dimension `{name}`; expected images along (x, y, z).")
        index, world = np.arange(dataset.sizes[name]), np.abs(affine[:3, axis]).argmax()
        along, mm = dataset[name].values, affine[world, axis] * index + affine[world, 3]
        fits = along.dtype.kind in "iuf" and any(np.allclose(along, each, atol=0.01) for each in (index, mm))
        if not fits or dataset.attrs.get("grid_shape", [len(index)] * 3)[axis] != len(index):
            raise CohortError(
                f'`{name}` does not fit `attrs["affine"]`; expected the whole axis in its order, counted in voxels '
                "from 0 or in mm. To choose voxels, set `mask`, and do not crop or flip the images."
            )
    return affine


def names_along(dataset: "xr.Dataset", dim: Hashable) -> list[Any]:
    """Give a dimension's labels. Those of a stacked one are joined."""
    return ["_".join(map(str, each)) if isinstance(each, tuple) else each for each in dataset[dim].values.tolist()]


def gradients_of(dataset: "xr.Dataset", b0_threshold: float = 50) -> tuple[np.ndarray, np.ndarray]:
    """Give one scan's b-values and directions, both exactly 0 on a b0."""
    bval, bvec = variable(dataset, "bval", "gradient").values, variable(dataset, "bvec", "gradient", "axis").values
    if not (np.isfinite(bval).all() and bval.min() >= 0 and b0_threshold < bval.max() <= 100_000):
        raise CohortError(f"`bval` runs from {bval.min():g} to {bval.max():g}; expected s/mm², such as 0 and 1000.")
    weighted = bval > b0_threshold
    if bvec.shape[1] != 3 or not np.allclose(np.linalg.norm(bvec[weighted], axis=1), 1, atol=0.02):
        raise CohortError(
            "`bvec` is no table of directions; expected 3 numbers of unit length for each weighted volume."
        )
    return np.where(weighted, bval, 0.0), np.where(weighted[:, None], bvec, 0.0)
