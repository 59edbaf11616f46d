"""One subject's files for one image input, and what their headers say."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.config.inputs import AnatomyInput, AnyImage, DwiInput, VentriclesInput, numbered
from neurocohort.pipeline.diffusion.design import shells, tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.grids import reorder
from neurocohort.storage.places import Place
from neurocohort.storage.readers.gradients import Gradients, fsl_frame, read_b0s, read_gradients
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.images import open_image, open_map
from neurocohort.storage.readers.sidecars import Corrected, Sidecar, find_correction, read_sidecar

_FEWEST_VOXELS = 4
_PARALLEL = 0.97  # the cosine of 14 degrees


class Headers(NamedTuple):
    image: Image
    gradients: Gradients | None
    mask: Image | None
    files: list[Path]
    notes: list[Note]
    harmonics: Harmonics | None = None
    sidecar: Sidecar = Sidecar()
    corrected: Corrected | None = None
    stacks: tuple["Headers", ...] = ()  # of a T1 or T2: each of its scans
    reverse: "Headers | None" = None  # of a DWI: the scan with the opposite phase encoding

    @property
    def volumes(self) -> int:
        """Those of the scan and its reverse together."""
        return self.image.volumes + (self.reverse.volumes if self.reverse else 0)

    def read_mask(self) -> np.ndarray | None:
        """Give the user's mask, if there is one, in the image's order of axes."""
        if not self.mask:
            return None
        mask = reorder(self.mask.read()[..., 0], self.mask.grid, self.image.grid) > 0
        if not mask.any():
            raise InputError(f"The mask {self.mask.path} is empty: none of its voxels is positive.")
        return mask


@dataclass(frozen=True)
class Source:
    settings: AnyImage
    paths: dict[str, Path]  # by the keys of ``settings.patterns``
    exports: dict[str, Place] = field(default_factory=dict)  # where a segmentation's `labels` and `scan` are written
    volume: int | None = None  # of a file that holds many subjects

    def lacks_exports(self) -> bool:
        return "corrected" not in self.paths and not all(file.exists() for file in self.exports.values())

    def open(self) -> Headers:
        """Check all that can be checked without reading voxels."""
        settings = self.settings
        if isinstance(settings, DwiInput):
            return self._open_scan(settings)
        if isinstance(settings, VentriclesInput):
            images = [self.open_map(key) for key in self.paths]
            return Headers(images[0], None, None, [file for each in images for file in each.files], [])
        if not isinstance(settings, AnatomyInput):
            return self._open_one(0)
        stacks = [self._open_one(number) for number in range(len(settings.path))]
        if len(stacks) > 1:
            stacks = [each._replace(sidecar=read_sidecar(each.image, each.notes)) for each in stacks]
        files = [file for each in stacks for file in (*each.files, *each.sidecar.files)]
        return stacks[0]._replace(files=files, notes=[n for each in stacks for n in each.notes], stacks=tuple(stacks))

    def open_map(self, key: str) -> Image:
        image = (open_map if self.volume is None else open_image)(
            self.paths[key], orientation=self.settings.orientation
        )
        image.check_length()
        if self.volume is not None and self.volume >= image.volumes:
            raise InputError(
                f"{image.path} has {image.volumes} volumes, so none is number {self.volume}, counting from 0."
            )
        return image if self.volume is None else image.volume(self.volume)

    def _open_one(self, number: int) -> Headers:
        image = self.open_map(numbered("path", number))
        mask = self._open_mask(image, numbered("mask", number))
        return Headers(image, None, mask, [*image.files, *(mask.files if mask else ())], list(image.notes))

    def _open_scan(self, settings: DwiInput) -> Headers:
        image = open_image(self.paths["path"], orientation=settings.orientation)
        image.check_length()
        gradients = read_gradients(
            image,
            bval=self.paths.get("bval"),
            bvec=self.paths.get("bvec"),
            b0_threshold=settings.b0_threshold,
            lengths=settings.bvec_lengths,
        )
        files, notes = [*image.files, *gradients.files], [*image.notes, *gradients.notes]
        with naming(image.path):
            used = tensor_volumes(gradients.bval, gradients.bvec, max_b=settings.max_b)
            fit = settings.harmonics
            harmonics = Harmonics.of(gradients.bval, gradients.bvec, shell=fit.shell, order=fit.order) if fit else None
        if len(shells(gradients.bval)) > 1:
            fitted, every = listed(shells(gradients.bval[used])), listed(shells(gradients.bval))
            notes.append(
                Note(str(image.path), f"of the shells b = {every}, the tensor is fitted to {fitted}.", "shells")
            )
        mask, sidecar, corrected = (
            self._open_mask(image, "mask"),
            read_sidecar(image, notes),
            find_correction(image, notes),
        )
        if corrected and settings.correct_motion is None:
            notes.append(
                Note(
                    str(image.path),
                    f"taken to be corrected by {corrected.program}, and not corrected again.",
                    "already-corrected",
                )
            )
        files += [file for each in (mask, sidecar, corrected) if each for file in each.files]
        headers = Headers(image, gradients, mask, files, notes, harmonics, sidecar, corrected)
        if "reverse" not in self.paths:
            return headers
        reverse = self._open_reverse(settings)
        notes += [*reverse.notes, *_compare_directions(settings, headers, reverse)]
        return headers._replace(files=[*files, *reverse.files], reverse=reverse)

    def _open_reverse(self, settings: DwiInput) -> Headers:
        image = open_image(self.paths["reverse"], orientation=settings.orientation)
        image.check_length()
        if min(image.grid.shape) < _FEWEST_VOXELS:
            raise InputError(f"{image.path} has {image.grid.describe()}, too few to estimate the distortion from.")
        bval, bvec, threshold = self.paths.get("reverse_bval"), self.paths.get("reverse_bvec"), settings.b0_threshold
        gradients = read_b0s(image, bval=bval, b0_threshold=threshold) or read_gradients(
            image, bval=bval, bvec=bvec, b0_threshold=threshold, lengths=settings.bvec_lengths
        )
        if gradients.bval.all():
            raise InputError(f"{image.path} has no b0 volume, from which the distortion would be estimated.")
        sidecar = read_sidecar(image, notes := [*image.notes, *gradients.notes])
        return Headers(image, gradients, None, [*image.files, *gradients.files, *sidecar.files], notes, sidecar=sidecar)

    def _open_mask(self, image: Image, key: str) -> Image | None:
        if key not in self.paths:
            return None
        mask = self.open_map(key)
        if not mask.grid.holds_same_voxels(image.grid):
            raise InputError(
                f"{mask.path} has {mask.grid.describe()}, but {image.path.name} has {image.grid.describe()}."
            )
        return mask


def phase_axis(settings: DwiInput, headers: Headers) -> int:
    """Unless the study or the sidecar says, take the voxel axis that runs anterior-posterior."""
    if settings.phase_encoding:
        return "ijk".index(settings.phase_encoding)
    axis = headers.sidecar.phase_axis
    return int(np.abs(fsl_frame(headers.image.grid.affine)[1]).argmax()) if axis is None else axis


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
    if reverse.sidecar.phase_axis is None:
        return
    ours = forward.image.grid.affine[:3, phase_axis(settings, forward)]
    theirs = reverse.image.grid.affine[:3, reverse.sidecar.phase_axis]
    cosine = ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
    if abs(cosine) < _PARALLEL:
        raise InputError(f"{first} and its `reverse`, {second.name}, are phase-encoded along different axes.")
    if cosine * (forward.sidecar.phase_sign or 0) * (reverse.sidecar.phase_sign or 0) > 0:
        raise InputError(
            f"{first} and its `reverse`, {second.name}, have the same PhaseEncodingDirection in their sidecars. "
            "They have to be opposite."
        )


@contextmanager
def naming(what: object, advice: str = "") -> Iterator[None]:
    """Say which file a problem in the data is about."""
    try:
        yield
    except DataError as error:
        raise InputError(f"{what} {error} {advice}".rstrip()) from None
