"""Looking over the maps of a Dataset that was built by hand, as a study's quality control does for its own."""

from collections.abc import Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.pipeline.analyses.core.backend import slabs_of
from neurocohort.pipeline.analyses.core.dataset import SPACE, ids_of
from neurocohort.pipeline.analyses.design.screening import CHECKED
from neurocohort.pipeline.datasets import affine_of
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.likeness import FEWEST_MAPS, UsualMap, have_gaps, sampled_rows
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.holes import has_value, without_gaps
from neurocohort.pipeline.spatial.map_values import in_other_units, levels_of, thinned


def looked_over(cohort: xr.Dataset, name: str, mask: np.ndarray | None, *, keeps_zeros: bool) -> xr.Dataset:
    """Reject the subjects whose image ``name`` is in other units, and give the cohort with NaN in its holes.

    Holes are only looked for if some subject lacks a voxel of the ``mask``, or if there is none yet.
    """
    slabs = slabs_of(cohort, name)
    ids = ids_of(cohort)
    may_have_holes = not keeps_zeros and len(ids) >= FEWEST_MAPS
    if may_have_holes and mask is not None:
        may_have_holes = (~slabs.map_blocks(has_value, dtype=bool).all(axis=0) & mask).any()
    sample, may_have_holes = dask.compute(thinned(slabs), may_have_holes)

    if not cohort[name].attrs.get(CHECKED) and (problem := in_other_units(name, levels_of(sample), ids)):
        raise CohortError(
            f"{problem} Rescale those maps, or drop the subjects. "
            f'If the units are the same, set `cohort["{name}"].attrs["{CHECKED}"] = True`.'
        )
    if not may_have_holes:
        return cohort
    voxel_sizes = np.linalg.norm(affine_of(cohort)[:3, :3], axis=0)
    marked = _with_holes_as_nan(name, slabs, ids, voxel_sizes)
    return cohort.assign({name: (("subject", *SPACE), marked, cohort[name].attrs)})


def _with_holes_as_nan(name: str, slabs: da.Array, ids: Sequence[str], voxel_sizes: np.ndarray) -> da.Array:
    """Make NaN of the holes in (subject, x, y, z), and of their rims, in the subjects who ``have_gaps``."""
    sample = slabs[sampled_rows(ids)].compute()
    usual = UsualMap.of([image.view for image in sample], voxel_sizes, is_fa=is_fa(name))
    if usual.is_sparse:
        return slabs
    images = slabs.rechunk((1, -1, -1, -1), method="tasks")
    shared = delayed(usual, traverse=False)
    lacking = images.map_blocks(_lacking, shared, drop_axis=(1, 2, 3), meta=np.empty(0))
    has_gaps = have_gaps(lacking.compute())
    if not has_gaps.any():
        return slabs
    flags = da.from_array(has_gaps[:, None, None, None], chunks=1)
    return da.map_blocks(_without_gaps, images, flags, shared, meta=images._meta).rechunk(slabs.chunks, method="tasks")


def _lacking(image: np.ndarray, usual: UsualMap) -> np.ndarray:
    return np.array([usual.lacking(image[0])])


def _without_gaps(image: np.ndarray, has_gaps: np.ndarray, usual: UsualMap) -> np.ndarray:
    if not has_gaps.item():
        return image
    return without_gaps(image[0], usual.voxels, usual.voxel_sizes, usual.rim_mm(image[0]))[0][None]
