"""The cohort's mask, by the study's rule."""

from pathlib import Path

import numpy as np

from neurocohort.jobs.stages.cohort.skeleton import read_skeleton
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.datasets import IN_ALL, IN_SOME
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.spatial.masks import covered_part, mean_above, survey, varying
from neurocohort.pipeline.spatial.volume import Volume, sample, world_points
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.places import Place
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.cohort_rows import open_slabs

VERSION = 3

# Subjects read at a time, so that memory does not grow with the cohort.
_BATCH_SUBJECTS = 128


def cohort_mask(
    validated: ValidatedStudy, store: Place, grid: Grid, notes: list[Note]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mask, and its coverage: ``IN_ALL`` or ``IN_SOME`` at each voxel that the study's rule picks."""
    study, ids = validated.study, validated.participants.ids
    rule = study.mask_rule
    measures = {name: open_slabs(store, name, batch=_BATCH_SUBJECTS) for name in study.image_measures}
    skeleton = read_skeleton(study.out.skeleton).mask(grid.shape) if study.skeleton_from else None

    def note(text: str) -> None:
        notes.append(Note("mask", text, "mask"))

    try:
        surveys = survey(measures)
        if rule is None and skeleton is not None:
            wanted, empty = skeleton, ""
        elif rule is None:
            wanted, empty = varying(list(surveys.values())), "no voxel varies between the subjects"
        elif rule.path:
            wanted = _read_mask(study.locate(rule.path), grid, notes)
            empty = f"{study.locate(rule.path)} has no positive voxel on the cohort's grid ({grid.describe()})"
        else:
            wanted = mean_above(surveys[rule.measure], rule.measure, rule.above, note)
            empty = f"the mean of `{rule.measure}` is nowhere above {rule.above:g}"
        if rule and skeleton is not None:
            wanted, empty = wanted & skeleton, f"on the skeleton, {empty}"
        mask, complete = covered_part(wanted, surveys, measures, ids, note, empty=empty)
    except CohortError as error:
        raise InputError(*error.args) from None
    return mask, np.where(complete, IN_ALL, IN_SOME * wanted).astype(np.int8)


def _read_mask(path: Path, grid: Grid, notes: list[Note]) -> np.ndarray:
    image = open_map(path)
    inside = image.read()[..., 0] > 0
    if image.grid.holds_same_voxels(grid):
        return reorder(inside, image.grid, grid)
    notes.append(Note(str(path), "not on the cohort's grid, so resampled to it by nearest voxel.", "mask"))
    return sample(Volume(inside.astype(np.float32), image.grid.affine), world_points(*grid), order=0) > 0
