"""Taking a scan from a folder of DICOM, unless its series lacks files.

dcm2niix stacks whatever files it finds, and reports success if their number divides evenly. Slices then land in the
wrong volume or position, so the files' own headers have to show that the series is whole.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurocohort.jobs.validation.dicom_choice import Role, can_be, choose
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.dicom import Conversion, read_headers

# Private tags, after the element that names their owner: Philips's number of slices.
_PRIVATE_TAGS = 0x20010010, 0x20011018
# These tell apart the volumes of a series.
_CONTRAST_TAGS = "ImageType", "EchoNumbers", "DiffusionBValue", "DiffusionGradientOrientation"
_COUNTING_TAGS = "SeriesInstanceUID", "SeriesNumber", "InstanceNumber", "AcquisitionNumber", "ImagesInAcquisition"
_PLACING_TAGS = "Rows", "ImageOrientationPatient", "ImagePositionPatient"
_TAGS = *_COUNTING_TAGS, *_PLACING_TAGS, *_CONTRAST_TAGS, *_PRIVATE_TAGS
_SAME_PLACE_MM = 0.05
_UNEVEN = 1.2  # the longest step between slices over the shortest
_PARALLEL = 0.999  # a cosine
# Instance numbers that start this high, and beyond the series' length, go on from those of other series.
_HIGH_START = 100
_FEWEST_FILES = 7  # of a scan: a b0 and six directions, with a file for each volume
_ADVICE = "Export the series again. If files were removed on purpose, convert it yourself and give the NIfTI."


class DicomFile(NamedTuple):
    """The place of one file's image in its series. Copies of a file are equal."""

    series_uid: str
    series_number: str
    instance: int | None
    acquisition: str  # tells files from copies where each volume restarts the instance numbers
    contrast: str  # the same in all slices of a volume
    normal: tuple[float, ...]  # of its slice; empty if it holds whole volumes, as a mosaic or enhanced DICOM does
    height: float  # of the slice along its normal, mm
    stated_slices: int  # the series' slice positions by this header, or 0
    stated_images: int  # the series' slice positions, or all of its images, or 0
    transfer_syntax: str


def read_files(folder: Path) -> list[DicomFile]:
    """Describe each distinct image file below a folder."""
    files = []
    for header in read_headers(folder, _TAGS):
        # A file with a damaged header counts as missing.
        with suppress(TypeError, ValueError):
            if header.get("Rows"):
                files.append(_describe(header))
    return list(dict.fromkeys(files))


def _describe(header: Mapping[str, Any]) -> DicomFile:
    normal, height = np.empty(0), 0.0
    is_tiled = {"MOSAIC", "VFRAME"} & set(header.get("ImageType") or ())
    if header.get("ImageOrientationPatient") and header.get("ImagePositionPatient") and not is_tiled:
        normal = np.cross(*np.array(header["ImageOrientationPatient"], dtype=float).reshape(2, 3))
        height = normal @ np.array(header["ImagePositionPatient"], dtype=float)
    instance = header.get("InstanceNumber")
    stated_slices = header.get("[Number of Slices MR]")
    return DicomFile(
        str(header.get("SeriesInstanceUID")),
        str(int(header.get("SeriesNumber") or 0)),
        int(instance) if isinstance(instance, int) else None,
        str(header.get("AcquisitionNumber")),
        str([header.get(tag) for tag in _CONTRAST_TAGS]),
        tuple(normal),
        float(height),
        stated_slices if isinstance(stated_slices, int) else 0,
        int(header.get("ImagesInAcquisition") or 0),
        str(header.get("TransferSyntaxUID")),
    )


def take_series(
    conversion: Conversion,
    files: Sequence[DicomFile],
    role: Role,
    wanted: str | None,
    taken: Sequence[Path],
    notes: list[str],
) -> Path:
    """Give the converted image that plays the ``role``. ``files`` are all of the folder's."""
    if conversion.complaint:
        _reject_unconverted(conversion, files, role, wanted)
    series = choose(conversion, role, wanted, taken, notes)
    converted = [file for file in files if file.transfer_syntax not in conversion.unsupported]
    numbered = [file for file in converted if file.series_number == series.number]
    # dcm2niix makes up a UID for some series, such as those that have one for each volume.
    members = [file for file in numbered if file.series_uid == series.sidecar.get("SeriesInstanceUID")] or numbered
    if fault := find_fault(members, numbered):
        raise InputError(f"{conversion.folder}: {fault}. {conversion.complaint or _ADVICE}")
    if not can_be(series, role):
        notes.append(f"series {series.number} is taken as named, though its headers do not suit a `{role}`.")
    if conversion.complaint:
        notes.append(f"series {series.number} is used, but not all of its folder is. {conversion.complaint}")
    return series.path


def _reject_unconverted(conversion: Conversion, files: Sequence[DicomFile], role: Role, wanted: str | None) -> None:
    """Keep another series from being taken in place of a scan that could not be converted."""
    converted_numbers = {series.number for series in conversion.series}
    for number in sorted({file.series_number for file in files} - converted_numbers):
        members = [file for file in files if file.series_number == number]
        has_one_volume = len({file.height for file in members}) == len(members)
        could_be_scan = len(members) >= _FEWEST_FILES and has_one_volume == (role in ("t1", "t2"))
        if wanted == number or (wanted is None and could_be_scan):
            fault = find_fault(members, members) or f"series {number} was not converted"
            raise InputError(
                f"{conversion.folder}: {fault}. {conversion.complaint} If the scan is another series, give the "
                f"input's `{'reverse_series' if role == 'reverse' else 'series'}`."
            )


def find_fault(series: Sequence[DicomFile], of_same_number: Sequence[DicomFile]) -> str | None:
    """Say what shows that a ``series`` lacks files. ``of_same_number`` are all files with its series number."""
    return next(_faults(series, of_same_number), None) if series else None


def _faults(series: Sequence[DicomFile], of_same_number: Sequence[DicomFile]) -> Iterator[str]:
    name = f"series {series[0].series_number}"
    slices = _parallel_slices(series)
    heights = np.sort([file.height for file in slices])
    positions = heights[np.diff(heights, prepend=-np.inf) > _SAME_PLACE_MM]
    steps = np.diff(positions)
    if steps.size and steps.max() > _UNEVEN * steps.min():
        spacing = f"{steps.min():.3g} to {steps.max():.3g} mm"
        yield f"the slices of {name} are unevenly spaced ({spacing}), so it lacks files"
    if missing := _missing_instances(series, of_same_number):
        yield f"{name} lacks files: no instance number {listed(missing)}"
    if not slices:
        return
    position_of = np.searchsorted(positions, [file.height for file in slices], side="right")
    counts = Counter(zip((file.contrast for file in slices), position_of, strict=True))
    for contrast in dict.fromkeys(file.contrast for file in slices):
        at_each = [counts[contrast, position + 1] for position in range(len(positions))]
        if min(at_each) < max(at_each):
            short = np.flatnonzero(np.array(at_each) < max(at_each))
            yield f"{name} lacks files: a volume has no slice {listed(short)} of {len(positions)}, counting from 0"
    stated = slices[0].stated_slices
    if len(positions) < stated:
        yield f"{name} lacks files: it has {len(positions)} slices, but its headers state {stated}"
    stated = slices[0].stated_images
    # Whole volumes may be stored as another series, as a scanner's trace image can be.
    is_whole_volumes = len(slices) > len(positions) and stated % len(positions) == 0
    if stated > len(positions) and stated != len(series) and not is_whole_volumes:
        yield f"{name} lacks files: it has {len(series)} in {len(positions)} slices, but its headers state {stated}"


def _parallel_slices(series: Sequence[DicomFile]) -> list[DicomFile]:
    """Give the slices of the commonest orientation. A series can include a reference image in another one."""
    slices = [file for file in series if file.normal]
    if not slices:
        return []
    usual_normal = Counter(file.normal for file in slices).most_common(1)[0][0]
    cosines = np.array([file.normal for file in slices]) @ usual_normal
    return [file for file, cosine in zip(slices, cosines, strict=True) if cosine > _PARALLEL]


def _missing_instances(series: Sequence[DicomFile], of_same_number: Sequence[DicomFile]) -> list[str]:
    """Give the runs of instance numbers that a series skips, as in "4 to 9"."""
    instances = {file.instance for file in series if file.instance is not None}
    # Magnitude and phase, or several echoes, can be separate series that share one count.
    others = {file.instance for file in set(of_same_number) - set(series) if file.instance is not None}
    if instances.isdisjoint(others):
        instances |= others
    numbers = np.array(sorted(instances), dtype=int)
    if not numbers.size:
        return []
    # Some count in twos or tens.
    step = max(np.gcd.reduce(np.diff(numbers)), 1)
    goes_on = numbers[0] >= _HIGH_START and numbers[0] > len(numbers)
    previous = np.r_[numbers[0] if goes_on else 0, numbers[:-1]]
    is_gap = numbers - previous > step
    runs = zip(previous[is_gap] + 1, numbers[is_gap] - 1, strict=True)
    return [f"{first} to {last}" if last > first else str(first) for first, last in runs]
