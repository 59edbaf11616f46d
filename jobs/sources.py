"""One subject's files for one image input, and what their headers say."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from neurocohort.jobs.inputs import AnyImage, DwiInput
from neurocohort.pipeline.diffusion.design import shells, tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.gradients import Gradients, read_gradients
from neurocohort.storage.image import Image
from neurocohort.storage.images import open_image, open_map


class Headers(NamedTuple):
    image: Image
    gradients: Gradients | None
    mask: Image | None
    files: list[Path]
    notes: list[Note]
    harmonics: Harmonics | None = None


@dataclass(frozen=True)
class Source:
    settings: AnyImage
    paths: dict[str, Path]  # by key: path, and perhaps bval, bvec and mask

    def open(self) -> Headers:
        """Check all that can be checked without reading voxels."""
        settings = self.settings
        if not isinstance(settings, DwiInput):
            image = open_map(self.paths["path"], orientation=settings.orientation)
            image.check_length()
            mask = self._open_mask(image)
            return Headers(image, None, mask, [*image.files, *(mask.files if mask else ())], list(image.notes))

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
        try:
            used = tensor_volumes(gradients.bval, gradients.bvec, max_b=settings.max_b)
            fit = settings.harmonics
            harmonics = Harmonics.of(gradients.bval, gradients.bvec, shell=fit.shell, order=fit.order) if fit else None
        except DataError as error:
            raise InputError(f"{image.path} {error}") from None
        if len(shells(gradients.bval)) > 1:
            fitted, every = listed(shells(gradients.bval[used])), listed(shells(gradients.bval))
            notes.append(Note(str(image.path), f"of the shells b = {every}, the tensor is fitted to {fitted}."))
        mask = self._open_mask(image)
        return Headers(image, gradients, mask, [*files, *(mask.files if mask else ())], notes, harmonics)

    def _open_mask(self, image: Image) -> Image | None:
        if "mask" not in self.paths:
            return None
        mask = open_map(self.paths["mask"], orientation=self.settings.orientation)
        mask.check_length()
        if not mask.grid.holds_same_voxels(image.grid):
            raise InputError(
                f"{mask.path} has {mask.grid.describe()}, but {image.path.name} has {image.grid.describe()}."
            )
        return mask
