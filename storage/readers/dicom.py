"""Folders of DICOM, converted by dcm2niix into a scratch folder. Of the headers only what the fit needs is read."""

import os
import re
import subprocess
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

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
# Ignore the user's defaults file, keep names out of the sidecars, do not compress, and name files by series number.
_OPTIONS = "-g", "i", "-b", "y", "-ba", "o", "-z", "n", "-d", str(_DEEPEST), "-f", "series-%s"
# Words in a description that rule a contrast out.
_UNLIKE = {"t1": r"(?i)t2|(?<!t1.)flair|swi", "t2": r"(?i)t1|mp.?rage|spgr|bravo|flair|swi"}
# In seconds. A longer echo time weights by T2, and a longer inversion time suppresses more than fat.
_LONG_ECHO, _TYPICAL_T2_ECHO, _LONG_INVERSION = 0.045, 0.1, 0.5
_WHAT = {"dwi": "diffusion scan", "reverse": "reverse scan", "t1": "T1", "t2": "T2"}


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


def choose(conversion: Conversion, role: Role, wanted: str | None, taken: Sequence[Path], notes: list[str]) -> Series:
    """Take the one series that can play the role, among those with the ``wanted`` number, name or description."""
    named = [series for series in conversion.series if series.path not in taken and _is_named(series, wanted)]
    fitting = [series for series in named if can_be(series, role)] or (named if wanted else [])
    # Some scanners call the scan itself derived, so that only counts against a series if another is not.
    may_be_derived = wanted or not conversion.complaint
    fitting = [series for series in fitting if not series.is_derived] or (fitting if may_be_derived else [])
    echoes = {series.sidecar.get("EchoTime", 0): series for series in fitting}
    if len(echoes) == len(fitting) > 1 and len({series.sidecar.get("SeriesInstanceUID") for series in fitting}) == 1:
        best = min(echoes, key=lambda time: abs(time - (_TYPICAL_T2_ECHO if role == "t2" else 0)))
        fitting = [echoes[best]]
        notes.append(f"of {len(echoes)} echoes in series {echoes[best].number}, that at {1000 * best:g} ms is taken.")
    if len(fitting) != 1:
        what = f"{len(fitting) or 'no'} series that could be the {_WHAT[role]}" + (f" `{wanted}`" if wanted else "")
        raise InputError(
            f"{conversion.folder} holds {what}. Its series: {listed(fitting or conversion.series, 30)}. Give the "
            f"input's `{'reverse_series' if role == 'reverse' else 'series'}`: a number, a name from that list, a "
            f"description such as `*DTI*`, or a `{{column}}` of those. {conversion.complaint}".rstrip()
        )
    if len(conversion.series) > 1 and not (wanted and len(named) == 1):
        notes.append(f"series {fitting[0].number} is taken as the {_WHAT[role]}, of the several in its DICOM folder.")
    return fitting[0]


def _is_named(series: Series, wanted: str | None) -> bool:
    is_numbered = wanted is None or same_level(series.number) == same_level(wanted)
    return is_numbered or wanted == series.path.stem or matches(series.description, str(wanted))


def can_be(series: Series, role: str) -> bool:
    """dcm2niix's `BidsGuess` is experimental, so it can rule a series out, but never in."""
    guess = "/".join(map(str, series.sidecar.get("BidsGuess", ())))
    if role == "dwi":
        return (series.directions or 0) >= _FEWEST_DIRECTIONS
    if role == "reverse":
        is_anatomy = series.directions is None and any(re.search(each, series.description) for each in _UNLIKE.values())
        return not (series.is_derived or is_anatomy or guess.startswith(("anat", "func", "discard")))
    if guess and not (guess.endswith(f"{role.upper()}w") or guess.startswith("derived")):
        return False
    if not guess and re.search(_UNLIKE[role], series.description):
        return False
    is_volume = series.shape[3] == 1 and min(series.shape[:3]) >= _FEWEST_SLICES and series.directions is None
    return is_volume and _has_timing_of(series, role)


def _has_timing_of(series: Series, role: str) -> bool:
    """Whether the sequence allows a T1's or a T2's contrast. A FLAIR has a T2's echo time, after an inversion."""
    sequence = series.sidecar.get("ScanningSequence", "")
    is_named_inversion = "IR" in sequence or "flair" in series.description.casefold()
    is_inverted = series.sidecar.get("InversionTime", np.inf if is_named_inversion else 0) > _LONG_INVERSION
    if role == "t2":
        return not is_inverted and series.sidecar.get("EchoTime", np.inf) > _LONG_ECHO
    return series.sidecar.get("EchoTime", 0) < _LONG_ECHO or not (is_inverted or "SE" in sequence)
