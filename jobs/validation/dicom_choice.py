"""Which series of a DICOM folder is the diffusion scan, its reverse, the T1 or the T2."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import matches, same_level
from neurocohort.storage.readers.dicom import Conversion, Series

Role = Literal["dwi", "reverse", "t1", "t2"]

_FEWEST_DIRECTIONS, _FEWEST_SLICES = 6, 10
# Words in a description that rule a contrast out.
_UNLIKE = {"t1": r"(?i)t2|(?<!t1.)flair|swi", "t2": r"(?i)t1|mp.?rage|spgr|bravo|flair|swi"}
# In seconds. A longer echo time weights by T2, and a longer inversion time suppresses more than fat.
_LONG_ECHO, _TYPICAL_T2_ECHO, _LONG_INVERSION = 0.045, 0.1, 0.5
_WHAT = {"dwi": "diffusion scan", "reverse": "reverse scan", "t1": "T1", "t2": "T2"}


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
