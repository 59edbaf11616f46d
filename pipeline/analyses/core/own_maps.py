"""Looking over the maps of a Dataset that was built by hand, as a study's quality control does for its own."""

from collections.abc import Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.design.screening import CHECKED
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.likeness import have_gaps, holes_in
from neurocohort.pipeline.spatial.map_values import USUAL, in_other_units, levels_of


def check_units(maps: xr.DataArray, sample: np.ndarray, ids: Sequence[str]) -> None:
    """Reject the subjects whose ``maps`` are in other units, by a ``sample`` (subject, voxel) of them."""
    if not maps.attrs.get(CHECKED) and (problem := in_other_units(str(maps.name), levels_of(sample), ids)):
        raise CohortError(
            f"{problem} Rescale those maps, or drop the subjects. "
            f'If the units are the same, set `cohort["{maps.name}"].attrs["{CHECKED}"] = True`.'
        )


def with_holes_as_nan(slabs: da.Array, voxel_sizes: np.ndarray) -> da.Array | None:
    """Make NaN of the holes of zeros in (subject, x, y, z), in the subjects who have far more than the others.

    Gives None if nobody has.
    """
    usual = (da.isfinite(slabs) & (slabs != 0)).mean(axis=0) >= USUAL
    images = slabs.rechunk((1, -1, -1, -1), method="tasks")
    holes = da.map_blocks(_holes, images, usual.rechunk(-1)[None], voxel_sizes=voxel_sizes, dtype=bool)
    sizes, usual_size = dask.compute(holes.sum(axis=(1, 2, 3)), usual.sum())
    has_gaps = have_gaps(sizes / max(usual_size, 1))
    if has_gaps is None or not has_gaps.any():
        return None
    return da.where(has_gaps[:, None, None, None] & usual & (slabs == 0), np.nan, slabs)


def _holes(image: np.ndarray, usual: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    return np.asarray(holes_in(image[0], usual[0], voxel_sizes) & (image == 0))
