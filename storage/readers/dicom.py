"""Folders of DICOM, converted by dcm2niix into a scratch folder. Of the headers only what the fit needs is read."""

import os
import re
import subprocess
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.bids import read_json
from neurocohort.storage.readers.cells import matches, same_level
from neurocohort.storage.readers.gradients import read_rows
from neurocohort.storage.readers.images import open_image

Role = Literal["dwi", "reverse", "t1", "t2"]

_DEEPEST = 9
_TIMEOUT_SECONDS = 3600
_FEWEST_DIRECTIONS, _FEWEST_SLICES = 6, 10
_SAME_PLACE_MM, _UNEVEN = 0.05, 1.2
_PLACING = ["SeriesNumber", "SeriesInstanceUID", "ImageOrientationPatient", "ImagePositionPatient"]
# Ignore the user's defaults file, write anonymous sidecars, do not compress, and name files by the series' number.
_OPTIONS = "-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-d", str(_DEEPEST), "-f", "series-%s"
# Words in a description that rule a contrast out, where dcm2niix has no guess.
_UNLIKE = {"t1": r"(?i)t2|(?<!t1.)flair|swi", "t2": r"(?i)t1|mp.?rage|spgr|bravo|flair|swi"}
_WHAT = {"dwi": "diffusion scan", "reverse": "reverse scan", "t1": "T1", "t2": "T2"}


class Series(NamedTuple):
    path: Path  # of the converted image
    number: str
    description: str
    shape: tuple[int, ...]  # (x, y, z, volume)
    directions: int | None  # None without gradients
    is_derived: bool  # such as an ADC map, a phase image or a reformat
    guess: str  # dcm2niix's, of its BIDS folder and name
    has_gaps: bool

    def __str__(self) -> str:
        kind = ", derived" if self.is_derived else f", {self.directions} directions" if self.directions else ""
        return f"{self.number} ({self.description!r}, {' x '.join(map(str, self.shape))}{kind})"


class Conversion(NamedTuple):
    folder: Path
    series: list[Series]
    complaint: str  # empty if every file was converted


def files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_deep = len(Path(parent).parts) - len(folder.parts) >= _DEEPEST
        folders[:] = sorted(name for name in folders if not (is_deep or name.startswith(".")))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def is_dicom(file: Path) -> bool:
    """Files of the oldest kind lack the mark, and go by their ending."""
    with suppress(OSError), file.open("rb") as opened:
        return opened.read(132)[128:] == b"DICM" or file.suffix.lower() in (".dcm", ".ima")
    return False


def dicom_files(folder: Path) -> list[Path]:
    files = [file for file in files_in(folder) if file.is_file()]
    if not any(map(is_dicom, files)):
        raise InputError(f"{folder} is a folder, but holds no DICOM. Give an image, or unpack any archives in it.")
    return files


def convert(folder: Path, scratch: Path) -> Conversion:
    """Convert every series below ``folder`` into the empty ``scratch``."""
    import dcm2niix

    command = [dcm2niix.bin, *_OPTIONS, "-o", str(scratch), str(folder.resolve())]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_TIMEOUT_SECONDS, stdin=subprocess.DEVNULL)
    except subprocess.TimeoutExpired:
        raise InputError(f"dcm2niix did not finish {folder} within {_TIMEOUT_SECONDS} s.") from None
    said, found = (done.stdout + done.stderr).decode(errors="replace"), []
    uneven = set(_uneven_series(folder))
    for path in sorted(scratch.glob("*.nii")):
        # What cannot be opened, such as a colour map, is no scan.
        with suppress(InputError):
            found += [] if "_Eq_" in path.name else [_describe(path, uneven)]
    # Only in words of its own: the rest of what it says may hold names.
    complaint = next(iter(re.findall(r"(?i)converted \d+ of \d+ files|missing images", said)), "")
    complaint = (complaint or f"status {done.returncode}").lower() if done.returncode else ""
    if not found:
        raise InputError(f"dcm2niix could convert no image in {folder} ({complaint}). Are files missing or damaged?")
    return Conversion(folder, sorted(found, key=lambda each: each.number.zfill(12)), complaint)


def _uneven_series(folder: Path) -> Iterator[tuple[int, int]]:
    """Give the number, and the count of slices, of each series with a gap between two slices.

    In a series of several volumes dcm2niix closes such a gap, or takes it for the spacing of all slices.
    """
    from pydicom import dcmread

    heights: dict[tuple[int, str], list[float]] = {}
    for file in filter(Path.is_file, files_in(folder)):
        # A damaged file can raise anything, and is dcm2niix's to tell of. Warnings can quote a header.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            header = dcmread(file, stop_before_pixels=True, specific_tags=[*_PLACING], force=is_dicom(file))
            normal = np.cross(*np.array(header.ImageOrientationPatient, dtype=float).reshape(2, 3))
            height = normal @ np.array(header.ImagePositionPatient, dtype=float)
            heights.setdefault((int(header.SeriesNumber), header.SeriesInstanceUID), []).append(height)
    for (number, _), own in heights.items():
        steps = np.diff(np.sort(own))
        if (steps := steps[steps > _SAME_PLACE_MM]).size and steps.max() > _UNEVEN * steps.min():
            yield number, len(steps) + 1


def _describe(path: Path, uneven: set[tuple[int, int]]) -> Series:
    image, fields, directions = open_image(path), read_json(path.with_suffix(".json"), []), None
    if path.with_suffix(".bvec").is_file():
        directions = len({tuple(each) for each in np.transpose(read_rows(path.with_suffix(".bvec"), [])) if each.any()})
    words = {str(word).upper() for word in fields.get("ImageType", ())} | set(path.stem.upper().split("_"))
    return Series(
        path,
        number := re.findall(r"\d+", path.stem)[0],
        str(fields.get("SeriesDescription") or fields.get("ProtocolName") or ""),
        (*image.grid.shape, image.volumes),
        directions,
        bool(words & {"DERIVED", "ADC", "TRACEW", "FA", "PH", "PHASE", "REAL", "IMAGINARY", "SBREF"})
        or str(fields.get("SeriesDescription")).endswith("SBRef"),
        "/".join(map(str, fields.get("BidsGuess", ()))),
        any((int(number), length) in uneven for length in image.grid.shape),
    )


def choose(conversion: Conversion, role: Role, wanted: str | None, taken: Sequence[Path], notes: list[str]) -> Series:
    """Take the one series that can play the role, among those with the ``wanted`` number or description."""
    folder, found = conversion.folder, [each for each in conversion.series if each.path not in taken]
    failed = conversion.complaint and f"dcm2niix could not convert all of its DICOM ({conversion.complaint})."
    key = "reverse_series" if role == "reverse" else "series"
    named = [
        each
        for each in found
        if wanted is None or same_level(each.number) == same_level(wanted) or matches(each.description, wanted)
    ]
    fitting = [each for each in named if can_be(each, role)] or (named if wanted else [])
    # Some scanners call the scan itself derived, so that only counts against a series if another is not.
    fitting = [each for each in fitting if not each.is_derived] or ([] if failed and not wanted else fitting)
    fitting = [each for each in fitting if _looks_like(each, role)] or fitting
    if len(fitting) != 1:
        what = f"{len(fitting) or 'no'} series that could be the {_WHAT[role]}" + (f" `{wanted}`" if wanted else "")
        raise InputError(
            f"{folder} holds {what}. Its series: {listed(fitting or conversion.series, 30)}. "
            f"Give the input's `{key}`: a number, a description such as `*DTI*`, or a `{{column}}` of those; "
            "or a narrower `path`."
            f"{failed and ' '}{failed}"
        )
    if fitting[0].has_gaps:
        raise InputError(f"{folder}: the slices of series {fitting[0].number} are unevenly spaced. Are files missing?")
    if len(conversion.series) > 1 and not (wanted and len(named) == 1):
        notes.append(f"series {fitting[0].number} is taken as the {_WHAT[role]}, of the several in its DICOM folder.")
    if failed:
        notes.append(f"{failed} Check that the {_WHAT[role]} is whole.")
    return fitting[0]


def can_be(series: Series, role: str) -> bool:
    if role == "dwi":
        return (series.directions or 0) >= _FEWEST_DIRECTIONS
    if role == "reverse":
        is_anatomy = series.directions is None and any(re.search(each, series.description) for each in _UNLIKE.values())
        return not (series.is_derived or is_anatomy or series.guess.startswith(("anat", "func", "discard")))
    if not series.guess and re.search(_UNLIKE[role], series.description):
        return False
    is_other = series.guess and not _looks_like(series, role) and not series.guess.startswith("derived")
    return (
        series.shape[3] == 1 and min(series.shape[:3]) >= _FEWEST_SLICES and series.directions is None and not is_other
    )


def _looks_like(series: Series, role: str) -> bool:
    return series.guess.endswith(f"{role.upper()}w" if role in ("t1", "t2") else "dwi")
