"""Which files of a BIDS session are one scan, and which are its reverse."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from neurocohort.jobs.validation.dwi_files import differ_in_echo, is_replanned
from neurocohort.storage.errors import InputError
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.gradients import count_volumes, read_b0s, read_gradients
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.sidecars import sidecar_fields

_FEWEST_VOLUMES, _B0 = 7, 50
# By the label of `dir`, for files whose sidecars do not say.
_ENCODINGS = {"ap": "j-", "pa": "j", "lr": "i", "rl": "i-", "is": "k", "si": "k-"}
# Files that differ in one of these hold the same acquisition again, in another form.
_FORMS = "space", "res", "rec", "echo", "desc", "ce"
_OF_OTHER_SCANS = re.compile("func|bold|fmri|rest|task|asl", re.IGNORECASE)


@dataclass
class BidsFile:
    root: Path
    name: str  # from the root
    entities: dict[str, str]

    @cached_property
    def path(self) -> Path:
        return self.root / self.name

    @cached_property
    def fields(self) -> dict[str, Any]:
        return sidecar_fields(self.path, [])[0]

    @cached_property
    def header(self) -> tuple[Grid | None, int]:
        """Its grid and its volumes. An image that has not been fetched yet has no grid."""
        with suppress(InputError):
            return (image := open_image(self.path)).grid, image.volumes
        return None, count_volumes(self.path) or _FEWEST_VOLUMES

    def listed_in(self, field: str) -> set[str]:
        value = self.fields.get(field) or []
        return set(map(str, value if isinstance(value, list) else [value]))

    @cached_property
    def has_gradients(self) -> bool:
        """A trace or ADC image has no table that fits it."""
        with suppress(InputError):
            image = open_image(self.path)
            b0s = read_b0s(image, bval=None, b0_threshold=_B0)
            return bool((b0s and b0s.files) or read_gradients(image, b0_threshold=_B0, lengths="normalize"))
        return self.header[0] is None

    @cached_property
    def encodings(self) -> tuple[str | None, str | None]:
        """Its phase encoding by its sidecars, and by its name."""
        in_acq = re.findall("(?<![A-Z])(AP|PA|LR|RL)(?![A-Z])|^(ap|pa|lr|rl)$", self.entities.get("acq", ""))
        label = self.entities.get("dir") or "".join(in_acq[0] if in_acq else ())
        stated = self.fields.get("PhaseEncodingDirection")
        return str(stated) if stated else None, _ENCODINGS.get(label.casefold())

    def polarity_to(self, other: "BidsFile") -> int:
        """1 if their phase encodings are the same, or unknown; -1 if opposite; 0 if neither, or in dispute."""
        by_sidecar, by_name = (
            None if not (first and second) else 1 if first == second else -1 if first[0] == second[0] else 0
            for first, second in zip(self.encodings, other.encodings, strict=True)
        )
        if by_sidecar is None:
            return int(self.entities.get("dir") == other.entities.get("dir")) if by_name is None else by_name
        return 0 if by_sidecar == 1 and by_name == -1 else by_sidecar

    def is_like(self, other: "BidsFile") -> bool:
        """Whether the two can be fitted together, given their phase encodings."""
        if any(self.entities.get(key) != other.entities.get(key) for key in _FORMS):
            return False
        is_stated = self.fields.get("MultipartID") and self.has_same_id(other)
        if not is_stated and differ_in_echo(self.fields.get("EchoTime"), other.fields.get("EchoTime")):
            return False
        ours, theirs = self.header[0], other.header[0]
        return not (ours and theirs) or is_replanned(ours, theirs)

    def has_same_id(self, other: "BidsFile") -> bool:
        return self.fields.get("MultipartID") == other.fields.get("MultipartID")

    def joins(self, other: "BidsFile") -> bool:
        is_alike = self.polarity_to(other) > 0 and self.has_same_id(other) and self.is_like(other)
        return is_alike and self.has_gradients and other.has_gradients


def one_scan(files: Sequence[BidsFile], field_maps: Sequence[BidsFile]) -> tuple[list[BidsFile], list[BidsFile]]:
    """Give the files of a session's largest acquisition, and those of its reverse. Without a whole scan, none."""
    acquisitions: list[list[BidsFile]] = []
    for file in files:
        if own := next((each for each in acquisitions if file.joins(each[0])), None):
            own.append(file)
        else:
            acquisitions.append([file])
    # QSIPrep's own space comes before any template's.
    acquisitions.sort(key=lambda each: ("MNI" in each[0].entities.get("space", ""), -_volumes(each)))
    forward = acquisitions[0]
    if _volumes(forward) < _FEWEST_VOLUMES:
        return [], []
    first = forward[0]
    if "desc" in first.entities:
        return forward, []
    opposite = [each for each in acquisitions[1:] if each[0].polarity_to(first) < 0]
    alike = sorted(
        (each for each in opposite if each[0].is_like(first)), key=lambda each: not each[0].has_same_id(first)
    )
    if not alike and (maps := list(_intended_for(forward, field_maps))):
        return forward, maps[:1]
    # A scan of another protocol has the b0s that it takes, but its weighted volumes must not be used.
    return forward, next(iter(alike or [each for each in opposite if _volumes(each) < _FEWEST_VOLUMES]), [])


def _volumes(files: Sequence[BidsFile]) -> int:
    return sum(file.header[1] for file in files)


def _intended_for(scan: Sequence[BidsFile], field_maps: Sequence[BidsFile]) -> Iterator[BidsFile]:
    """Give the opposite b0s that say they are for this scan, then those that do not say what they are for."""
    names, sources = (
        {stem_of(file.path) for file in scan},
        set().union(*(each.listed_in("B0FieldSource") for each in scan)),
    )
    silent, meant = [], []
    for each in field_maps:
        targets, own = (
            {stem_of(Path(name)) for name in each.listed_in("IntendedFor")},
            each.listed_in("B0FieldIdentifier"),
        )
        if targets & names or own & sources:
            meant.append(each)
        elif not (targets or own or _OF_OTHER_SCANS.search(each.entities.get("acq", ""))):
            silent.append(each)
    silent.sort(key=lambda each: not re.search("dwi|dti|dmri|diff", each.entities.get("acq", "").casefold()))
    yield from (each for each in (*meant, *silent) if each.polarity_to(scan[0]) < 0)
    # Where nothing gives the scan's polarity, a lone b0 for it can only be its opposite.
    if len(meant) == 1 and not any(scan[0].encodings):
        yield meant[0]
