"""How each covariate enters the design matrix: as levels, as a line, or as a natural cubic spline."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

SITE = "site"
# After a number's name, the term of its slope at each site. No covariate has such a name.
BY_SITE = "/site"

Form = Literal["spline", "linear", "categorical"]
# Each term's levels; or for a number, its spline's degrees of freedom, and None if it is linear.
Terms = Mapping[str, Sequence[str] | int | None]

# A column holds codes if it has at most so many values, and at least so many scans for each.
_ANY_CODES, _WHOLE_CODES, _COUNTED_CODES = (6, 4), (12, 10), (50, 10)
_FEWEST_FOR_A_CURVE = 12


def holds_codes(values: np.ndarray) -> bool:
    """Take numbers for codes if they have few values: scanners 1 to 3, or serial numbers. Two values are a line."""
    if values.dtype.kind != "f" or len(levels := np.unique(values)) < 3:
        return False
    limits = [_ANY_CODES]
    if (levels == levels.round()).all():
        if (np.diff(levels) > 1).any():
            limits.append(_WHOLE_CODES)
        elif levels[0] in (0, 1):
            limits.append(_COUNTED_CODES)
    return any(len(levels) <= min(most, len(values) / each) for most, each in limits)


def coded_forms(columns: Mapping[str, np.ndarray]) -> dict[str, Form]:
    return {name: "categorical" for name, values in columns.items() if not is_age(name) and holds_codes(values)}


def is_age(name: str) -> bool:
    """Tell by its name whether a column holds ages, rather than groups of them."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return "age" in words and not {"group", "grp", "band", "bin", "range", "class", "cat", "category"} & set(words)


def as_labels(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    return np.array([np.format_float_positional(value + 0.0, trim="-") for value in values])


def spline_freedom(persons: int) -> int:
    """The misfit that a test can see shrinks as the cohort grows, and so the spline grows with it."""
    return max(2, int(persons**0.25)) if persons >= _FEWEST_FOR_A_CURVE else 1


def terms_of(columns: Mapping[str, np.ndarray], forms: Mapping[str, Form], persons: int) -> Terms:
    """A column without an entry in ``forms`` is linear if it holds numbers, and else categorical."""
    terms: dict[str, Sequence[str] | int | None] = {}
    for name, values in columns.items():
        form = forms.get(name, "linear" if values.dtype.kind == "f" else "categorical")
        freedom = spline_freedom(persons) if form == "spline" and len(np.unique(values)) > 2 else 1
        terms[name] = (
            sorted(set(as_labels(values).tolist())) if form == "categorical" else freedom if freedom > 1 else None
        )
    return terms


def knots_of(values: np.ndarray, freedom: int) -> np.ndarray:
    """Space the knots evenly in rank, so that they follow a skewed covariate."""
    return np.interp(np.linspace(0.05, 0.95, freedom + 1) * (len(values) - 1), np.arange(len(values)), np.sort(values))


def curves(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Give (value, knot less two): with a line, a basis of the cubic splines that are linear beyond the outer knots.

    A knot that repeats another, as where most values are 0, leaves a column of zeros.
    """
    basis, knots = np.zeros((len(values), len(knots) - 2)), np.unique(knots)
    if len(knots) > 2:
        cubes = np.maximum(values[:, None] - knots, 0) ** 3
        slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        basis[:, : len(knots) - 2] = (slopes[:, :-1] - slopes[:, -1:]) / (knots[-1] - knots[0]) ** 2
    return basis
