"""Tensor measures of a diffusion-weighted scan, voxel by voxel."""

from typing import get_args

import numpy as np
import xarray as xr

from neurocohort.pipeline.datasets import check_is_dataset, gradients_of, variable
from neurocohort.pipeline.diffusion.design import design_matrix, tensor_volumes
from neurocohort.pipeline.diffusion.tensor_fit import Method, TensorModel
from neurocohort.pipeline.diffusion.tensor_shape import SCALARS, eigenvalues, principal_direction, scalar_measures
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.spatial.volume import Volume

# Enough voxels to hide NumPy's call overhead, and few enough to stay in the processor's cache.
_BLOCK_VOXELS = 2048


def tensor_measures(
    subject: xr.Dataset, *, fit: Method = "wls", max_b: float | None = None, b0_threshold: float = 50
) -> xr.Dataset:
    """Fit a tensor to each voxel of a preprocessed diffusion scan. Lazy if the scan is.

    Takes ``dwi(x, y, z, gradient)``, ``mask(x, y, z)``, ``bval(gradient)`` and ``bvec(gradient, axis)``; the options
    are the keys of a `dwi` input. Gives ``fa``, ``md``, ``ad``, ``rd``, ``mode``, ``norm`` and the principal direction
    ``v1``, all 0 outside the mask, and NaN where the signal is. Eigenvalues that noise made negative are raised to
    nearly zero, so FA stays within 0 and 1.

    >>> from neurocohort.pipeline.simulate.examples import example_scan
    >>> print(f"{tensor_measures(example_scan()).fa.mean():.2f}")
    0.80
    """
    check_is_dataset(subject)
    if fit not in get_args(Method):
        raise CohortError(f"`fit` should be 'wls' or 'ols', not {fit!r}.")
    bval, bvec = gradients_of(subject, b0_threshold)
    space = [dim for dim in subject["dwi"].dims if dim != "gradient"] if "dwi" in subject else ["x", "y", "z"]
    used = tensor_volumes(bval, bvec, max_b=max_b)
    design = design_matrix(bval[used], bvec[used])
    *scalars, direction = xr.apply_ufunc(
        _fit_chunk,
        variable(subject, "dwi", *space, "gradient"),
        variable(subject, "mask", *space) > 0,
        kwargs={"model": TensorModel(design, fit), "used": used, "floor": 1e-6 / -design.min()},
        input_core_dims=[["gradient"], []],
        output_core_dims=[[]] * len(SCALARS) + [["axis"]],
        dask="parallelized",
        output_dtypes=[np.float32] * (len(SCALARS) + 1),
        dask_gufunc_kwargs={"output_sizes": {"axis": 3}, "allow_rechunk": True},
    )
    coords = subject["mask"].coords
    return xr.Dataset({**dict(zip(SCALARS, scalars, strict=True)), "v1": direction}, coords, subject.attrs)


def _fit_chunk(
    dwi: np.ndarray, mask: np.ndarray, *, model: TensorModel, used: np.ndarray, floor: float
) -> tuple[np.ndarray, ...]:
    signal = dwi[mask] if used.all() else dwi[mask][:, used]
    fitted = np.empty((len(SCALARS) + 3, len(signal)), dtype=np.float32)
    for start in range(0, len(signal), _BLOCK_VOXELS):
        block = slice(start, start + _BLOCK_VOXELS)
        sound = np.isfinite(signal[block]).all(axis=1)
        tensor = model.fit(signal[block] if sound.all() else np.where(sound[:, None], signal[block], 1))
        values = eigenvalues(tensor)
        fitted[:-3, block] = scalar_measures(np.maximum(values, floor))
        fitted[-3:, block] = principal_direction(tensor, values[0])
        fitted[:, block][:, ~sound] = np.nan
    maps = np.zeros((len(fitted), *mask.shape), dtype=np.float32)
    for target, row in zip(maps, fitted, strict=True):
        target[mask] = row
    return (*maps[:-3], np.moveaxis(maps[-3:], 0, -1))


def as_dataset(dwi: Volume, mask: np.ndarray, bval: np.ndarray, bvec: np.ndarray) -> xr.Dataset:
    images = {"dwi": (("x", "y", "z", "gradient"), dwi.data), "mask": (("x", "y", "z"), mask)}
    gradients = {"bval": (("gradient",), bval), "bvec": (("gradient", "axis"), bvec)}
    return xr.Dataset(images | gradients, attrs={"affine": dwi.affine.tolist()})
