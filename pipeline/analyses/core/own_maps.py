"""Looking over the maps of a Dataset that was built by hand, as a study's quality control does for its own."""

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


def check_units(cohort: xr.Dataset, name: str) -> None:
    """Reject the subjects whose image ``name`` is in other units than the rest."""
    if cohort[name].attrs.get(CHECKED):
        return
    levels = levels_of(thinned(slabs_of(cohort, name)).compute())
    if problem := in_other_units(name, levels, ids_of(cohort)):
        raise CohortError(
            f"{problem} Rescale those maps, or drop the subjects. "
            f'If the units are the same, set `cohort["{name}"].attrs["{CHECKED}"] = True`.'
        )


def with_holes_as_nan(cohort: xr.Dataset, name: str, mask: np.ndarray | None) -> xr.Dataset:
    """Give the cohort with NaN in the holes of its image ``name``, and their rims, for the subjects who ``have_gaps``.

    Holes are only looked for if some subject lacks a voxel of the ``mask``, or if there is none yet.
    """
    slabs = slabs_of(cohort, name)
    if len(slabs) < FEWEST_MAPS:
        return cohort
    if mask is not None and slabs.map_blocks(has_value, dtype=bool).all(axis=0).compute()[mask].all():
        return cohort
    sample = slabs[sampled_rows(ids_of(cohort))].compute()
    voxel_sizes = np.linalg.norm(affine_of(cohort)[:3, :3], axis=0)
    usual = UsualMap.of([image.view for image in sample], voxel_sizes, is_fa=is_fa(name))
    if usual.is_sparse:
        return cohort

    images = slabs.rechunk((1, -1, -1, -1), method="tasks")
    shared = delayed(usual, traverse=False)
    lacking = images.map_blocks(_lacking, shared, drop_axis=(1, 2, 3), meta=np.empty(0))
    has_gaps = have_gaps(lacking.compute())
    if not has_gaps.any():
        return cohort
    flags = da.from_array(has_gaps[:, None, None, None], chunks=1)
    marked = da.map_blocks(_without_gaps, images, flags, shared, meta=images._meta)
    return cohort.assign({name: (("subject", *SPACE), marked.rechunk(slabs.chunks, method="tasks"))})


def _lacking(image: np.ndarray, usual: UsualMap) -> np.ndarray:
    return np.array([usual.lacking(image[0])])


def _without_gaps(image: np.ndarray, has_gaps: np.ndarray, usual: UsualMap) -> np.ndarray:
    if not has_gaps.item():
        return image
    return without_gaps(image[0], usual.voxels, usual.voxel_sizes, usual.rim_mm(image[0]))[0][None]
