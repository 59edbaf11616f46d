"""The cohort's mask, by the study's rule."""

from pathlib import Path

import dask
import dask.array as da
import numpy as np

from neurocohort.jobs.validation.study import FIX_OR_EXCLUDE, ValidatedStudy
from neurocohort.pipeline.spatial.masks import gaps, mean_above, varying
from neurocohort.pipeline.spatial.volume import Volume, sample, world_points
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.places import Place
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.cohort_rows import open_slabs

# The share of a derived mask that one subject's missing values may cost everyone.
_MOST_LOST = 0.1
# Subjects read at a time, so that memory does not grow with the cohort.
_BATCH_SUBJECTS = 64


def cohort_mask(validated: ValidatedStudy, store: Place, grid: Grid, notes: list[Note]) -> np.ndarray:
    study, rule = validated.study, validated.study.mask_rule
    measures = {name: open_slabs(store, name, batch=_BATCH_SUBJECTS) for name in study.image_measures}
    if rule is None:
        wanted, empty = varying(list(measures.values())), "no voxel varies between the subjects"
    elif rule.path:
        voxels = _read_mask(study.locate(rule.path), grid, notes)
        wanted = da.from_array(voxels, chunks=next(iter(measures.values())).chunks[1:])
        empty = f"{study.locate(rule.path)} has no positive voxel on the cohort's grid ({grid.describe()})"
    else:
        wanted = mean_above(measures[rule.measure], rule.above)
        empty = f"the mean of `{rule.measure}` is nowhere above {rule.above:g}"
    missing = gaps(list(measures.values()))
    voxels, spoiled = dask.compute(wanted, missing.any(axis=0))
    mask, size, lost = voxels & ~spoiled, voxels.sum(), np.zeros(len(missing), dtype=int)
    if mask.sum() < size:
        lost = (missing & da.from_array(voxels, chunks=missing.chunks[1:])).sum(axis=(1, 2, 3)).compute()

    ids, allowed = validated.participants.ids, 0 if rule and rule.path else _MOST_LOST * size
    if (lost > allowed).any():
        problems = [
            f"{ids[row]}: {lost[row]} voxels inside the mask are NaN." for row in np.flatnonzero(lost > allowed)
        ]
        raise InputError(*problems, FIX_OR_EXCLUDE + " Or narrow the `mask`.")
    if lost.any():
        whose = listed(f"{ids[row]} ({lost[row]})" for row in np.argsort(-lost, kind="stable") if lost[row])
        notes.append(
            Note("mask", f"{size - mask.sum()} of {size} voxels are left out, for being NaN in {whose}.", "mask")
        )
    if not mask.any():
        raise InputError(f"{study.file}: the mask is empty: {'every voxel is NaN in someone' if size else empty}.")
    return mask


def _read_mask(path: Path, grid: Grid, notes: list[Note]) -> np.ndarray:
    image = open_map(path)
    inside = image.read()[..., 0] > 0
    if image.grid.holds_same_voxels(grid):
        return reorder(inside, image.grid, grid)
    notes.append(Note(str(path), "not on the cohort's grid, so resampled to it by nearest voxel.", "mask"))
    return sample(Volume(inside.astype(np.float32), image.grid.affine), world_points(*grid), order=0) > 0
