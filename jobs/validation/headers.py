"""What the headers of one subject's files say, for one image input."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.errors import DataError
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import reorder
from neurocohort.storage.readers.gradients import Gradients, fsl_frame
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.sidecars import Corrected, Sidecar

AS_THEY_ARE = "`check_volumes: false` takes the volumes as they are."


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
    parts: tuple[int, ...] = ()  # of a DWI in several files: the volumes of each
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


def phase_axis(settings: DwiInput, headers: Headers) -> int:
    """Unless the study or the sidecar says, take the voxel axis that runs anterior-posterior."""
    if settings.phase_encoding:
        return "ijk".index(settings.phase_encoding)
    axis = headers.sidecar.phase_axis
    return int(np.abs(fsl_frame(headers.image.grid.affine)[1]).argmax()) if axis is None else axis


@contextmanager
def naming(what: object, advice: str = "") -> Iterator[None]:
    """Say which file a problem in the data is about."""
    try:
        yield
    except DataError as error:
        raise InputError(f"{what} {error} {advice}".rstrip()) from None
