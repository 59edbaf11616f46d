"""Folders of DICOM, converted by dcm2niix into a scratch folder. Of the headers only what the fit needs is read."""

import os
import re
import subprocess
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.bids import read_json
from neurocohort.storage.readers.gradients import read_rows
from neurocohort.storage.readers.images import open_image

_DEEPEST = 9
_TIMEOUT_SECONDS = 3600
# Ignore the user's defaults file, keep names out of the sidecars, do not compress, and name files by series number.
_OPTIONS = "-g", "i", "-b", "y", "-ba", "o", "-z", "n", "-d", str(_DEEPEST), "-f", "series-%s"


class Series(NamedTuple):
    path: Path  # of the converted image, whose stem tells apart those of one number
    number: str
    description: str
    shape: tuple[int, ...]  # (x, y, z, volume)
    directions: int | None  # None without gradients
    is_derived: bool  # such as an ADC map, a phase image or a reformat
    sidecar: dict[str, Any]  # holds dates and UIDs, so it is never shown or stored

    def __str__(self) -> str:
        kind = ", derived" if self.is_derived else f", {self.directions} directions" if self.directions else ""
        return f"{self.path.stem} ({self.description!r}, {' x '.join(map(str, self.shape))}{kind})"


class Conversion(NamedTuple):
    folder: Path
    series: list[Series]
    complaint: str  # a sentence, or empty if every file was converted
    unsupported: set[str]  # the UIDs of the transfer syntaxes whose files were skipped


def is_dicom(file: Path) -> bool:
    """Files of the oldest kind lack the mark, and go by their ending."""
    with suppress(OSError), file.open("rb") as opened:
        return opened.read(132)[128:] == b"DICM" or file.suffix.lower() in (".dcm", ".ima")
    return False


def dicom_files(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_deep = len(Path(parent).parts) - len(folder.parts) >= _DEEPEST
        folders[:] = sorted(name for name in folders if not (is_deep or name.startswith(".")))
        files += filter(Path.is_file, (Path(parent, name) for name in sorted(names) if not name.startswith(".")))
    if not any(map(is_dicom, files)):
        raise InputError(f"{folder} is a folder, but holds no DICOM. Give an image, or unpack any archives in it.")
    return files


def read_headers(folder: Path, tags: Sequence[str | int]) -> list[dict[str, Any]]:
    """Give the ``tags`` and the file meta information of each readable file, by keyword, or by name if private."""
    from pydicom import dcmread
    from pydicom.tag import Tag

    wanted = [Tag(tag) for tag in tags]
    headers = []
    for file in dicom_files(folder):
        # A damaged file can raise anything, and then counts as missing. Warnings can quote a header.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            header = dcmread(file, stop_before_pixels=True, specific_tags=wanted, force=is_dicom(file))
            headers.append({field.keyword or field.name: field.value for field in (*header.file_meta, *header)})
    return headers


def convert(folder: Path, scratch: Path) -> Conversion:
    """Convert every series below ``folder`` into the empty ``scratch``."""
    import dcm2niix
    from pydicom.uid import UID

    command = [dcm2niix.bin, *_OPTIONS, "-o", str(scratch), str(folder.resolve())]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_TIMEOUT_SECONDS, stdin=subprocess.DEVNULL)
    except subprocess.TimeoutExpired:
        raise InputError(f"dcm2niix did not finish {folder} within {_TIMEOUT_SECONDS} s.") from None
    series = []
    for path in sorted(scratch.glob("*.nii")):
        # What cannot be opened, such as a colour map, is no scan.
        with suppress(InputError):
            series += [] if "_Eq_" in path.name else [_describe(path)]
    # The rest of what it says may hold names.
    said = (done.stdout + done.stderr).decode(errors="replace")
    unsupported = set(re.findall(r"Unsupported transfer syntax '([\d.]+)'", said))
    complaint = "dcm2niix could not convert all of its DICOM. Are files missing or damaged?" if done.returncode else ""
    if unsupported:
        names = listed(UID(syntax).name for syntax in sorted(unsupported))
        complaint = f"dcm2niix cannot read the transfer syntax {names}. Convert each file: `gdcmconv --raw IN OUT`."
    if not series:
        raise InputError(f"No image in {folder} could be converted. {complaint}")
    return Conversion(folder, sorted(series, key=lambda image: image.number.zfill(12)), complaint, unsupported)


def _describe(path: Path) -> Series:
    image, fields, directions = open_image(path), read_json(path.with_suffix(".json"), []), None
    if path.with_suffix(".bvec").is_file():
        directions = len({tuple(bvec) for bvec in np.transpose(read_rows(path.with_suffix(".bvec"), [])) if bvec.any()})
    words = {str(word).upper() for word in fields.get("ImageType", ())} | set(path.stem.upper().split("_"))
    return Series(
        path,
        re.findall(r"\d+", path.stem)[0],
        str(fields.get("SeriesDescription") or fields.get("ProtocolName") or ""),
        (*image.grid.shape, image.volumes),
        directions,
        bool(words & {"DERIVED", "ADC", "TRACEW", "FA", "PH", "PHASE", "REAL", "IMAGINARY", "SBREF"})
        or str(fields.get("SeriesDescription")).endswith("SBRef"),
        fields,
    )
