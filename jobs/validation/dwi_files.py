"""Opening a diffusion scan: its files as one acquisition, their gradients, and its reverse scan."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from neurocohort.jobs.config.inputs import DwiInput, numbered
from neurocohort.jobs.validation.headers import AS_THEY_ARE, Headers, naming, phase_axis
from neurocohort.pipeline.diffusion.design import shells, tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.readers.gradients import Gradients, fsl_frame, read_b0s, read_gradients
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.sidecars import find_correction, read_sidecar

_FEWEST_VOXELS = 4
_PARALLEL = 0.97  # the cosine of 14 degrees
_REPLANNED_MM = 15
_SAME_ECHO = 0.002  # s


def open_dwi(settings: DwiInput, paths: Mapping[str, Path]) -> Headers:
    headers = _open_acquisition(settings, paths, "path", "bval", "bvec")
    assert headers.gradients
    image, (bval, bvec, *_), notes = headers.image, headers.gradients, headers.notes
    with naming(image.path):
        used, fit = tensor_volumes(bval, bvec, max_b=settings.max_b), settings.harmonics
        harmonics = Harmonics.of(bval, bvec, shell=fit.shell, order=fit.order) if fit else None
    if len(shells(bval)) > 1:
        text = f"of the shells b = {listed(shells(bval))}, the tensor is fitted to {listed(shells(bval[used]))}."
        notes.append(Note(str(image.path), text, "shells"))
    if headers.corrected and settings.correct_motion is None:
        text = f"taken to be corrected by {headers.corrected.program}, and not corrected again."
        notes.append(Note(str(image.path), text, "already-corrected"))
    if not headers.corrected and "_desc-preproc_" in image.path.name and settings.correct_motion is None:
        text = (
            "its name says that it is preprocessed, but nothing beside it says how, so it is corrected for motion and "
            "dropout. If that has been done, set `correct_motion: false` and `replace_dropout: false`."
        )
        notes.append(Note(str(image.path), text, "unknown-preprocessing"))
    headers = headers._replace(harmonics=harmonics)
    if "reverse" not in paths:
        return headers
    reverse = _open_acquisition(settings, paths, "reverse", "reverse_bval", "reverse_bvec")
    assert reverse.gradients
    if min(reverse.image.grid.shape) < _FEWEST_VOXELS:
        size = reverse.image.grid.describe()
        raise InputError(f"{reverse.image.path} has {size}, too few to estimate the distortion from.")
    if reverse.gradients.bval.all():
        raise InputError(f"{reverse.image.path} has no b0 volume, from which the distortion would be estimated.")
    notes += [*reverse.notes, *_compare_directions(settings, headers, reverse)]
    return headers._replace(files=[*headers.files, *reverse.files], reverse=reverse)


def _open_acquisition(settings: DwiInput, paths: Mapping[str, Path], scan: str, bval: str, bvec: str) -> Headers:
    """The last three are keys of ``paths``."""
    numbers, parts = [number for number in range(len(settings.patterns)) if numbered(scan, number) in paths], []
    for number in numbers:
        image = open_image(paths[numbered(scan, number)], orientation=settings.orientation)
        image.check_length()
        values, vectors, threshold = (
            paths.get(numbered(bval, number)),
            paths.get(numbered(bvec, number)),
            settings.b0_threshold,
        )
        b0s = None
        if scan == "reverse" or len(numbers) > 1:
            b0s = read_b0s(
                image, bval=values or (vectors if vectors and vectors.suffix == ".b" else None), b0_threshold=threshold
            )
        # Only a reverse scan is taken for b0s without a table that says so.
        gradients = (b0s if b0s and (b0s.files or scan == "reverse") else None) or read_gradients(
            image, bval=values, bvec=vectors, b0_threshold=threshold, lengths=settings.bvec_lengths
        )
        if gradients.rival:
            raise InputError(
                f"{image.path} has two gradient tables that disagree, {gradients.files[-1].name} and "
                f"{gradients.rival.name}. Name the right one under `{bvec}`."
            )
        sidecar = read_sidecar(image, notes := [*image.notes, *gradients.notes])
        corrected = find_correction(image, notes) if scan == "path" else None
        files = [*image.files, *gradients.files, *sidecar.files, *(corrected.files if corrected else ())]
        parts.append(Headers(image, gradients, None, files, notes, sidecar=sidecar, corrected=corrected))
    return parts[0] if len(parts) == 1 else _joined(settings, parts)


def _joined(settings: DwiInput, parts: Sequence[Headers]) -> Headers:
    """Put the files' volumes one after the other on the first one's grid, without resampling."""
    first, notes, tables = parts[0], [note for part in parts for note in part.notes], []
    grid, ends = first.image.grid, np.cumsum([part.image.volumes for part in parts])
    if len({part.image.path.resolve() for part in parts}) < len(parts):
        raise InputError(f"{listed(part.image.path for part in parts)}: one scan is listed twice.")
    for part in parts:
        assert part.gradients
        notes += _compare_parts(settings, first, part)
        # Directions turn with the voxels.
        own, (bval, bvec, *_) = part.image.grid.in_order_of(grid), part.gradients
        tables.append((bval, bvec @ fsl_frame(own.affine) @ fsl_frame(grid.affine).T))

    def load() -> np.ndarray:
        data = np.empty((*grid.shape, ends[-1]), dtype=np.float32, order="F")
        for (image, *_), end in zip(parts, ends, strict=True):
            data[..., end - image.volumes : end] = reorder(image.read(), image.grid, grid)
        return data

    bval, bvec = map(np.concatenate, zip(*tables, strict=True))
    return first._replace(
        image=replace(first.image, volumes=int(ends[-1]), load=load, stream=None),
        gradients=Gradients(bval, bvec, [], []),
        files=[file for part in parts for file in part.files],
        notes=notes,
        # Each file's motion is from its own first volume.
        corrected=first.corrected and first.corrected._replace(parameters=None),
        parts=tuple(part.image.volumes for part in parts),
    )


def _compare_parts(settings: DwiInput, first: Headers, other: Headers) -> Iterator[Note]:
    grid, own, path = first.image.grid, other.image.grid, other.image.path
    both = f"{first.image.path} and {path.name} are listed as one acquisition"
    if not own.holds_same_voxels(grid):
        is_aligned_later = settings.correct_motion if settings.correct_motion is not None else not first.corrected
        if not (is_aligned_later and is_replanned(own, grid)):
            raise InputError(f"{both}, but have {grid.describe()}, and {own.describe()}.")
        yield Note(str(path), "one of its files was planned a little apart; motion correction aligns it.", "replanned")
    if (cosine := _phase_cosine(settings, first, other)) is not None and (
        abs(cosine) < _PARALLEL or cosine * (first.sidecar.phase_sign or 0) * (other.sidecar.phase_sign or 0) < 0
    ):
        raise InputError(f"{both}, but differ in phase encoding. A scan of the opposite one belongs under `reverse`.")
    if bool(first.corrected) != bool(other.corrected):
        raise InputError(f"{both}, but only one has been corrected by another program.")
    if settings.check_volumes and differ_in_echo(first.sidecar.echo_time, other.sidecar.echo_time):
        raise InputError(
            f"{both}, but differ in echo time ({first.sidecar.echo_time:g} and {other.sidecar.echo_time:g} s), which "
            f"would bias the diffusivities. List only files of one echo time under `path`. {AS_THEY_ARE}"
        )


def differ_in_echo(first: object, second: object) -> bool:
    return isinstance(first, float) and isinstance(second, float) and abs(first - second) > _SAME_ECHO


def is_replanned(grid: Grid, other: Grid) -> bool:
    """Whether two grids are alike, and lie no further apart than a head moves."""
    grid = grid.in_order_of(other)
    sizes = [np.linalg.norm(each.affine[:3, :3], axis=0) for each in (grid, other)]
    corners = np.array([(*corner, 1) for corner in product(*((0, size) for size in grid.shape))])
    apart = np.linalg.norm(corners @ (grid.affine - other.affine).T, axis=1).max()
    return grid.shape == other.shape and np.allclose(sizes[0], sizes[1], rtol=1e-3) and apart < _REPLANNED_MM


def _phase_cosine(settings: DwiInput, first: Headers, other: Headers) -> float | None:
    if other.sidecar.phase_axis is None:
        return None
    ours = first.image.grid.affine[:3, phase_axis(settings, first)]
    theirs = other.image.grid.affine[:3, other.sidecar.phase_axis]
    return float(ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs))


def _compare_directions(settings: DwiInput, forward: Headers, reverse: Headers) -> Iterator[Note]:
    """Reject a `reverse` that is known not to be the opposite of its scan."""
    first, second = forward.image.path, reverse.image.path
    if first.samefile(second):
        raise InputError(f"{first} is its own `reverse`, which has to be a scan of the opposite phase encoding.")
    if forward.corrected:
        raise InputError(
            f"{first} has been corrected by {forward.corrected.program}, so it no longer mirrors the distortion of "
            f"{second.name}. Give the raw scan, or take `reverse` off."
        )
    if forward.sidecar.phase_axis is None and not settings.phase_encoding:
        text = (
            "no sidecar gives its phase-encoding axis, which is taken to be anterior-posterior. See `phase_encoding`."
        )
        yield Note(str(first), text, "phase-encoding")
    if (cosine := _phase_cosine(settings, forward, reverse)) is None:
        return
    if abs(cosine) < _PARALLEL:
        raise InputError(f"{first} and its `reverse`, {second.name}, are phase-encoded along different axes.")
    if cosine * (forward.sidecar.phase_sign or 0) * (reverse.sidecar.phase_sign or 0) > 0:
        raise InputError(
            f"{first} and its `reverse`, {second.name}, have the same PhaseEncodingDirection in their sidecars. "
            "They have to be opposite."
        )
