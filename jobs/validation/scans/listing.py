"""A folder's scans, whatever its layout, and those of TBSS."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.images import find_image, open_image

TBSS_STACK = "stats/all_FA_skeletonised.nii.gz"


class Session(NamedTuple):
    """The names of a scan's folders."""

    subject: str
    visit: str = ""

    @property
    def id(self) -> str:
        return "_".join(filter(None, self))


class Scans(NamedTuple):
    layout: str  # its name, for messages
    kind: str  # of the input that reads them
    files: dict[Session, dict[str, str]]  # from the folder, by an input's keys: path, path2, reverse, mask, volume
    unused: dict[str, dict[Session, str]]  # the files that are left out, by the reason

    @property
    def order(self) -> str:
        """Their number, and a checksum of their names in turn."""
        return f"{len(self.files)}-{zlib.crc32(' '.join(session.id for session in self.files).encode()):08x}"

    def remarks(self, may_name: Callable[[Session], bool] = lambda _: True) -> list[str]:
        named = {why: [files[key] for key in filter(may_name, files)] for why, files in self.unused.items()}
        return [f"{why}: {listed(names, 3)}." for why, names in named.items() if names]


def tbss_scans(folder: Path) -> Scans | None:
    """The volumes are in the order of the names in FA/, as FSL's imglob sorts them: as text, with capitals first."""
    if not (stack := find_image(folder / TBSS_STACK)):
        return None
    names = [stem.removesuffix("_FA") for stem in sorted(map(stem_of, folder.glob("FA/*_FA.nii*")))]
    if len(names) != (volumes := open_image(stack, by_volume=True).volumes):
        raise InputError(
            f"{stack} has {volumes} volumes, but {folder / 'FA'} has {len(names)} subjects to name them by."
        )
    files = {Session(name): {"volume": str(volume)} for volume, name in enumerate(names)}
    return Scans("the output of TBSS", "map", files, {})
