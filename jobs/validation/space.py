"""The images that belong to the common space: template, mask, skeleton and atlas."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.atlas_checks import reject_graded_map, reject_labels_from_zero, reject_misfit_names
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.atlases import ALIASES, Atlas
from neurocohort.storage.readers.images import open_map

# Of a skeleton's voxels, hardly any has a neighbour on every side.
_MOST_ENCLOSED = 0.2


def check_space(study: Study, grid: Grid | None, problems: Problems) -> list[Note]:
    """``grid`` is that of the aligned maps, if there are any."""
    notes: list[Note] = []
    for key, path in (("space.template", study.space.template), ("mask.path", study.mask and study.mask.path)):
        if path and path != "study":
            with problems.gather(f"{study.file}: `{key}`: "):
                image = open_map(study.locate(path))
                image.check_length()
                notes += image.notes
    if study.skeleton_path:
        with problems.gather(f"{study.file}: `space.skeleton`: "):
            notes += _check_skeleton(study.skeleton_path, grid)
    with problems.gather(f"{study.file}: `atlas`: "):
        notes += _check_atlas(study, grid)
    return notes


def _check_skeleton(path: Path, grid: Grid | None) -> list[Note]:
    from scipy.ndimage import minimum_filter

    image = open_map(path)
    if not (mask := image.read()[..., 0] > 0).any():
        raise InputError(f"{image.path} has no positive voxel.")
    if minimum_filter(mask, 3)[mask].mean() > _MOST_ENCLOSED:
        raise InputError(f"{image.path} is solid, not a skeleton. Give a thin mask, or `true` to compute one.")
    if grid and not image.grid.holds_same_voxels(grid):
        raise InputError(
            f"{image.path} has {image.grid.describe()}, but the aligned maps have {grid.describe()}. "
            "Give maps on the skeleton's grid, or `true` to compute a skeleton on theirs."
        )
    return image.notes


def _check_atlas(study: Study, grid: Grid | None) -> Iterator[Note]:
    if (atlas := study.read_atlas()) is None:
        return
    assert study.atlas
    try:
        reject_graded_map(atlas.labels)
    except DataError as error:
        raise InputError(f"{study.locate(study.atlas.path)} {error}") from None
    yield from atlas.notes
    if study.atlas.names:
        yield from _check_names(atlas, study.locate(study.atlas.names), study.locate(study.atlas.path))
    needed = any(
        isinstance(each, Regions) and each.measures[0] in study.image_measures for each in study.analyses.values()
    )
    if needed and grid:
        voxels = np.rint(apply_affine(np.linalg.solve(grid.affine, atlas.affine), np.argwhere(atlas.labels)))
        if not ((voxels >= 0) & (voxels < grid.shape)).all(axis=1).any():
            raise InputError(
                f"it is not in the cohort's space: no region lies on the maps' grid ({grid.describe()}). "
                f"The atlas has {Grid(atlas.labels.shape, atlas.affine).describe()}."
            )


def _check_names(atlas: Atlas, names_path: Path, image_path: Path) -> Iterator[Note]:
    labels = set(np.unique(atlas.labels[atlas.labels != 0]).astype(int).tolist())
    try:
        reject_misfit_names(labels, atlas.names)
        reject_labels_from_zero(labels, atlas.names)
    except DataError as error:
        raise InputError(f"{names_path} {error}") from None
    unnamed = sorted(labels - atlas.names.keys())
    if not unnamed:
        return
    text = f"has no name for label {listed(unnamed)} of {image_path.name}."
    if any(note.code == ALIASES for note in atlas.notes):
        raise InputError(f"{names_path} {text} It has several for another, so a number may be mistyped. Give each one.")
    yield Note(str(names_path), text, "atlas-names")
