"""Cutting a structure out of a subject's label map."""

import numpy as np
import xarray as xr

from neurocohort.jobs.config.inputs import LabelsInput
from neurocohort.jobs.validation.sources import Headers
from neurocohort.pipeline.morphometry.brain import brain_of, moments
from neurocohort.pipeline.morphometry.repair import FEWEST_VOXELS
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.grids import Grid, canonical, reorder
from neurocohort.storage.readers.image import Image

# The cosine with the right of the way from the right side to the left one, from which they count as swapped.
_SWAPPED = 0.5


def read_labels(image: Image) -> Volume:
    """Give them on axes that run to the right, front and top."""
    grid = canonical(image.grid)
    values = np.nan_to_num(reorder(image.read()[..., 0], image.grid, grid), posinf=0, neginf=0)
    labels = values.round()
    if (between := np.abs(values - labels) > 1e-3).any():
        raise InputError(
            f"{image.path} is no label map: it holds values such as {values[between][0]:.4g}. "
            "Labels are whole numbers, and are resampled by nearest voxel."
        )
    return Volume(labels, grid.affine)


def read_structure(name: str, settings: LabelsInput, headers: Headers, notes: list[str]) -> xr.Dataset:
    labels = read_labels(headers.image)
    brain: np.ndarray | None
    if headers.mask:
        brain = reorder(headers.mask.read()[..., 0], headers.mask.grid, Grid(labels.shape, labels.affine)) > 0
    elif settings.brain:
        brain = np.isin(labels.data, settings.brain)
    else:
        own = np.isin(labels.data, [*settings.left, *settings.right, *settings.labels])
        brain = brain_of(labels.data, own) if own.any() else None
    if brain is not None and not brain.any():
        raise InputError(f"the brain is empty in {(headers.mask or headers.image).path}. See `mask` and `brain`.")
    return cut_out(
        name, settings, labels, headers.image.path, None if brain is None else labels._replace(data=brain), notes
    )


def cut_out(
    name: str, settings: LabelsInput, volume: Volume, file: object, brain: Volume | None, notes: list[str]
) -> xr.Dataset:
    """Give the box around the sides, which are numbered from 1."""
    labels, affine = volume
    sides = np.zeros(labels.shape, dtype=np.uint8)
    for code, (side, numbers) in enumerate(settings.sides.items(), start=1):
        own = np.isin(labels, numbers)
        what = f"{'structure' if side == 'single' else f'{side} side'} (label {listed(numbers)})"
        if (count := int(own.sum())) < FEWEST_VOXELS:
            found = listed((f"{number:.0f}" for number in np.unique(labels) if number), 12) or "none"
            size = f"has only {count} voxels, too few for a shape" if count else "is empty"
            raise InputError(f"in {file}, the {what} {size}. Its labels: {found}.")
        if absent := sorted(set(numbers) - set(np.unique(labels[own]).tolist())):
            notes.append(f"input `{name}` has no voxel of label {listed(absent)}; the {what} goes without.")
        if any(own.take([0, -1], axis).any() for axis in range(3)):
            notes.append(f"input `{name}`: the {what} touches the edge of the image, and may be cut off.")
        sides[own] = code
    if len(settings.sides) == 2 and settings.check_sides:
        left, right = (apply_affine(affine, np.argwhere(sides == code).mean(axis=0)) for code in (1, 2))
        if (left - right)[0] > _SWAPPED * np.linalg.norm(left - right):
            raise InputError(
                f"in {file}, left and right look swapped: the left side lies {(left - right)[0]:.0f} mm to the "
                "right of the right one. Mend `left` and `right`, or the header. If the head only lies the other way "
                "round, set `check_sides: false`."
            )
    box, _ = crop(Volume(sides, affine), sides > 0, margin=2)
    facts = {"sides": list(settings.sides), "brain": moments(brain).tolist() if brain else []}
    return xr.Dataset({name: (("x", "y", "z"), box.data, facts)}, attrs={"affine": box.affine.tolist()})
