"""From the files of a T1 or T2, or of its thick-slice scans, to a bare and evenly lit brain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.config.inputs import AnatomyInput
from neurocohort.jobs.validation.headers import Headers, naming
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial import fusion
from neurocohort.pipeline.spatial.head import fill, find_brain, preprocessed_brain
from neurocohort.pipeline.spatial.stacks import Stack
from neurocohort.pipeline.spatial.volume import Volume, sample_on
from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.image import Image

_FEWEST_VOXELS = 4
_LARGEST_BRAIN_ML = 2500
# Stacks whose slices are rotated less than this from each other add little: the sine of 30 degrees.
_ACROSS = 0.5


class Anatomy(NamedTuple):
    scan: Volume  # as it was read or fused
    brain: Volume


def read_anatomy(settings: AnatomyInput, headers: Headers, notes: list[str]) -> Anatomy:
    scan = fuse_stacks(settings, headers.stacks, notes) if len(headers.stacks) > 1 else _read(headers.image)
    with naming(headers.image.path, "A `mask` can give the brain."):
        if (given := headers.read_mask()) is not None:
            brain = sample_on(Volume(given.astype(np.float32), headers.image.grid.affine), scan) > 0.5
        else:
            brain = (
                find_brain(scan, settings.kind) if settings.extract_brain else fill(scan.data > 0.02 * scan.data.mean())
            )
        volume = brain.sum() * scan.voxel_sizes.prod() / 1000
        if given is None and volume > _LARGEST_BRAIN_ML:
            raise DataError(f"would have a brain of {volume:,.0f} ml, so scalp is left.")
        if not brain.any():
            raise DataError("shows no brain.")
        return Anatomy(scan, preprocessed_brain(scan, brain, bias=settings.correct_bias))


def fuse_stacks(settings: AnatomyInput, stacks: Sequence[Headers], notes: list[str]) -> Volume:
    read = [
        Stack(_read(each.image), settings.slice_thickness or each.sidecar.slice_thickness, each.read_mask())
        for each in stacks
    ]
    normals = np.array([each.image.affine[:3, each.axis] / each.image.voxel_sizes[each.axis] for each in read])
    if np.linalg.norm(np.cross(normals, normals[0]), axis=1).max() < _ACROSS:
        notes.append("the scans to be fused are all sliced in one direction, so combining them sharpens little.")
    with naming(stacks[0].image.path):
        try:
            fused = fusion.fuse(
                read, voxel_size=settings.voxel_size, method=settings.fusion, bias=settings.correct_bias
            )
        except fusion.StackError as error:
            raise InputError(f"{stacks[error.number].image.path} {error}") from None
    if fused.by_slice:
        notes.append(f"the scans to be fused agree on only {min(fused.fits):.0%}, so each slice was aligned by itself.")
    return fused.image


def _read(image: Image) -> Volume:
    if min(image.grid.shape) < _FEWEST_VOXELS:
        raise InputError(f"{image.path} has {image.grid.describe()}, too few for a scan of a head.")
    values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0).clip(0)
    if not np.ptp(values):
        raise InputError(f"{image.path} shows nothing: no voxel is brighter than another.")
    return Volume(values, image.grid.affine)
