"""Telling what a map holds by its name."""

import re
from collections.abc import Iterable

# Words that make a name such as fa_z something else.
_DERIVED = {"z", "t", "diff", "difference", "delta", "change", "residual", "sd", "md", "rd", "ad", "mo"}


def is_fa(name: str) -> bool:
    """Tell by its name, such as FA, dti_FA or skelFA but not gFA, whether a map is one of fractional anisotropy."""
    words = set(re.findall("[a-z]+", re.sub("(?<![A-Z])(?<!^[gku])FA(?![A-Z])", " fa ", name).casefold()))
    return (
        bool(words & {"fa", "dtifa", "famap", "meanfa"} or {"fractional", "anisotropy"} <= words)
        and not words & _DERIVED
    )


def fa_among(names: Iterable[str]) -> str | None:
    return min(filter(is_fa, names), key=lambda name: name != "fa", default=None)
