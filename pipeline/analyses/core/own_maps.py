"""Looking over the maps of a Dataset that was built by hand, as a study's quality control does for its own."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.pipeline.analyses.design.screening import CHECKED
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.likeness import FEWEST_MAPS, SAMPLED_MAPS, UsualMap, have_gaps
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.holes import without_gaps
from neurocohort.pipeline.spatial.map_values import in_other_units, levels_of


def check_units(maps: xr.DataArray, sample: np.ndarray, ids: Sequence[str]) -> None:
    """Reject the subjects whose ``maps`` are in other units, by a ``sample`` (subject, voxel) of them."""
    if not maps.attrs.get(CHECKED) and (problem := in_other_units(str(maps.name), levels_of(sample), ids)):
        raise CohortError(
            f"{problem} Rescale those maps, or drop the subjects. "
            f'If the units are the same, set `cohort["{maps.name}"].attrs["{CHECKED}"] = True`.'
        )


def with_holes_as_nan(name: str, slabs: da.Array, voxel_sizes: np.ndarray) -> da.Array:
    """Make NaN of the holes in (subject, x, y, z), and of their rims, in the subjects who have far more than others.

    Gives ``slabs`` itself if nobody has.
    """
    if len(slabs) < FEWEST_MAPS:
        return slabs
    sample = slabs[np.sort(np.random.default_rng(0).permutation(len(slabs))[:SAMPLED_MAPS])].compute()
    usual = UsualMap.of([image.view for image in sample], voxel_sizes, is_fa=is_fa(name))
    if usual.is_sparse:
        return slabs
    images = slabs.rechunk((1, -1, -1, -1), method="tasks")
    shared = delayed(usual, traverse=False)
    lacking = images.map_blocks(_lacking, shared, drop_axis=(1, 2, 3), meta=np.empty(0))
    has_gaps = have_gaps(lacking.compute())
    if has_gaps is None or not has_gaps.any():
        return slabs
    flags = da.from_array(has_gaps[:, None, None, None], chunks=1)
    return da.map_blocks(_without_gaps, images, flags, shared, meta=images._meta).rechunk(slabs.chunks, method="tasks")


def _lacking(image: np.ndarray, usual: UsualMap) -> np.ndarray:
    return np.array([usual.lacking(image[0])])


def _without_gaps(image: np.ndarray, has_gaps: np.ndarray, usual: UsualMap) -> np.ndarray:
    if not has_gaps.item():
        return image
    return without_gaps(image[0], usual.voxels, usual.voxel_sizes, usual.rim_mm(image[0]))[0][None]
