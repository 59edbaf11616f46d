"""An image on disk whose header has been read, whatever its format."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import nrrd
import numpy as np

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.grids import Grid

_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, OverflowError, StopIteration, zlib.error),
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
    nib.spatialimages.HeaderTypeError,
    nib.wrapstruct.WrapStructError,
    nib.freesurfer.mghformat.MGHError,
    nrrd.NRRDError,
)


@dataclass(frozen=True)
class Image:
    path: Path
    grid: Grid
    volumes: int
    files: list[Path]
    load: Callable[[], np.ndarray]  # true values, in any shape that reshapes to (x, y, z, volume)
    is_whole: Callable[[], bool]
    fields: dict[str, Any] = field(default_factory=dict)  # an NRRD header
    notes: list[Note] = field(default_factory=list)
    # Gives some volumes, by their rising numbers, in one pass and without holding the others.
    stream: Callable[[Iterable[int]], Iterator[np.ndarray]] | None = None

    def volume(self, number: int) -> "Image":
        return replace(self, volumes=1, load=lambda: next(self.read_each([number])))

    def read_each(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Give volumes as float32 of shape (x, y, z). Their numbers have to rise."""
        with readable(self.path):
            for each in self.stream(numbers) if self.stream else np.moveaxis(self.read()[..., numbers], -1, 0):
                yield each.astype(np.float32, copy=False).reshape(self.grid.shape)

    def read(self) -> np.ndarray:
        """Give the voxels as float32 of shape (x, y, z, volume)."""
        with readable(self.path), np.errstate(invalid="ignore", over="ignore"):
            return self.load().astype(np.float32, copy=False).reshape(*self.grid.shape, self.volumes)

    def check_length(self) -> None:
        """Reject a file that is cut short, as a rule without reading its voxels."""
        with readable(self.path):
            if self.is_whole():
                return
            if self.stream:
                raise EOFError("it holds less than its header says")
            self.load()


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Word a library's complaint about a file as a problem in the input."""
    try:
        yield
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None
    except FileNotFoundError as error:
        raise InputError(f"{path} needs {error.filename or 'another file'}, which does not exist.") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is truncated, damaged or not an image ({cause}). Copy or export it again.") from None
