"""The cohort's mask, by the study's rule."""

from functools import partial
from pathlib import Path
from typing import Literal

import dask.array as da
import numpy as np

from neurocohort.jobs.stages.cohort.skeleton import read_skeleton
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.spatial.masks import mark_gaps, mean_above, varying
from neurocohort.pipeline.spatial.volume import Volume, sample, world_points
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.places import Place
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.cohort_rows import open_slabs

VERSION = 2

# Subjects read at a time, so that memory does not grow with the cohort.
_BATCH_SUBJECTS = 128


def cohort_mask(
    validated: ValidatedStudy, store: Place, grid: Grid, notes: list[Note], *, has_holes: bool
) -> np.ndarray:
    """Give ``IN_ALL`` in the mask, and ``IN_SOME`` where the rule picks a voxel that some subjects lack."""
    study, rule = validated.study, validated.study.mask_rule
    measures = {name: open_slabs(store, name, batch=_BATCH_SUBJECTS) for name in study.image_measures}
    hint = " A hole of zeros in an aligned map counts as unscanned, unless `space: {unscanned: zero}`."
    has_gaps = (
        has_holes or bool(study.skeleton_from) or (bool(study.registered_by) and study.space.unscanned == "missing")
    )

    def note(text: str, level: Literal["note", "warning"] = "note", more: str = "") -> None:
        notes.append(Note("mask", text + more, "mask", level))

    told = partial(note, more=hint if has_holes else "")
    warn = partial(told, level="warning") if has_gaps else None
    chunks = next(iter(measures.values())).chunks[1:]
    skeleton = read_skeleton(study.out.skeleton).mask(grid.shape) if study.skeleton_from else None
    try:
        if rule is None and skeleton is not None:
            wanted, empty = da.from_array(skeleton, chunks=chunks), ""
        elif rule is None:
            wanted, empty = varying(list(measures.values())), "no voxel varies between the subjects"
        elif rule.path:
            voxels = _read_mask(study.locate(rule.path), grid, notes)
            wanted = da.from_array(voxels, chunks=chunks)
            empty = f"{study.locate(rule.path)} has no positive voxel on the cohort's grid ({grid.describe()})"
        else:
            wanted = mean_above(measures[rule.measure], rule.measure, rule.above, note, of_known=has_gaps)
            empty = f"the mean of `{rule.measure}` is nowhere above {rule.above:g}"
        if rule and skeleton is not None:
            wanted, empty = wanted & da.from_array(skeleton, chunks=chunks), f"on the skeleton, {empty}"
        ids, is_exact = validated.participants.ids, bool(rule and rule.path)
        return mark_gaps(wanted, list(measures.values()), ids, told, empty=empty, is_exact=is_exact, warn=warn)
    except CohortError as error:
        raise InputError(*error.args) from None


def _read_mask(path: Path, grid: Grid, notes: list[Note]) -> np.ndarray:
    image = open_map(path)
    inside = image.read()[..., 0] > 0
    if image.grid.holds_same_voxels(grid):
        return reorder(inside, image.grid, grid)
    notes.append(Note(str(path), "not on the cohort's grid, so resampled to it by nearest voxel.", "mask"))
    return sample(Volume(inside.astype(np.float32), image.grid.affine), world_points(*grid), order=0) > 0
