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
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.sidecars import sidecar_fields

_FEWEST_VOLUMES = 7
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

    def polarity_to(self, other: "BidsFile") -> int:
        """1 if their phase encodings are the same, or unknown; -1 if opposite; 0 if along different axes."""
        pair = [each.fields.get("PhaseEncodingDirection") for each in (self, other)]
        if not all(pair):
            labels = [each.entities.get("dir", "").casefold() for each in (self, other)]
            if not set(labels) <= _ENCODINGS.keys():
                return int(labels[0] == labels[1])
            pair = [_ENCODINGS[label] for label in labels]
        first, second = map(str, pair)
        return 1 if first == second else -1 if first[0] == second[0] else 0

    def joins(self, other: "BidsFile") -> bool:
        """Whether the two can be parts of one acquisition."""
        if any(self.entities.get(key) != other.entities.get(key) for key in _FORMS):
            return False
        parts, times = ([each.fields.get(name) for each in (self, other)] for name in ("MultipartID", "EchoTime"))
        if parts[0] != parts[1] or (not parts[0] and differ_in_echo(*times)):
            return False
        ours, theirs = self.header[0], other.header[0]
        return not (ours and theirs) or is_replanned(ours, theirs)


def one_scan(files: Sequence[BidsFile], field_maps: Sequence[BidsFile]) -> tuple[list[BidsFile], list[BidsFile]]:
    """Give the files of a session's largest acquisition, and those of its reverse. Without a whole scan, none."""
    acquisitions: list[list[BidsFile]] = []
    for file in files:
        if own := next((each for each in acquisitions if file.polarity_to(each[0]) > 0 and file.joins(each[0])), None):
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
    alike = [each for each in opposite if each[0].joins(first)]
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
    silent = []
    for each in (each for each in field_maps if each.polarity_to(scan[0]) < 0):
        targets, own = (
            {stem_of(Path(name)) for name in each.listed_in("IntendedFor")},
            each.listed_in("B0FieldIdentifier"),
        )
        if targets & names or own & sources:
            yield each
        elif not (targets or own or _OF_OTHER_SCANS.search(each.entities.get("acq", ""))):
            silent.append(each)
    yield from sorted(
        silent, key=lambda each: not re.search("dwi|dti|dmri|diff", each.entities.get("acq", "").casefold())
    )
