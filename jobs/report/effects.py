"""Words for what a linear model tested: the groups' difference, or another effect."""

from typing import NamedTuple

import numpy as np
import xarray as xr


class Words(NamedTuple):
    claim: str  # goes on with "in ... voxels"
    subject: str  # what was tested
    contrast: str  # what a positive statistic stands for
    directions: tuple[str, str]  # say what a measure "is", where the statistic is negative and positive
    null: str = ""

    def direction(self, sign: float) -> str:
        return self.directions[bool(sign > 0)]


def words_for(result: xr.Dataset) -> Words:
    if not (effect := result.attrs.get("effect")):
        return Words("the groups differ", "the group", "patients minus controls", _either("{} in patients"))
    column, levels = effect["column"], effect["levels"]
    if effect["is_interaction"]:
        what = f"{levels[1]} minus {levels[0]}" if len(levels) == 2 else f"the effect of {column}"
        what = what if levels else f"the slope on {column}"
        unlike = ("unlike between the groups",) * 2
        return Words(
            f"group and {column} interact",
            f"the interaction of group and {column}",
            f"{what}, patients {'against' if levels[2:] else 'minus'} controls",
            unlike
            if levels[2:]
            else (f"such that {what} is lower in patients", f"such that {what} is higher in patients"),
            f"the mean depends on {column} in the same way in both groups",
        )
    if not levels:
        directions = f"lower with higher {column}", f"higher with higher {column}"
        null = f"the mean has no linear trend with {column}"
        return Words(f"there is an association with {column}", column, f"slope on {column}", directions, null)
    claim, null = f"the categories of {column} differ", f"the categories of {column} have the same mean"
    if levels[2:]:
        return Words(claim, column, f"between the categories of {column}", ("unlike between them",) * 2, null)
    lower, higher = (f"{word} in {levels[1]} than in {levels[0]}" for word in ("lower", "higher"))
    return Words(claim, column, f"{levels[1]} minus {levels[0]}", (lower, higher), null)


def _either(text: str) -> tuple[str, str]:
    return text.format("lower"), text.format("higher")


def statistic_of(result: xr.Dataset) -> str:
    """Name the variable."""
    return "f" if "f" in result else "t"


def kind_of_tests(result: xr.Dataset) -> str:
    return f"{'F' if 'f' in result else 'two-sided'} tests of {' and '.join(result.attrs['settings']['measures'])}"


def sides_of(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Give the subjects whose means were compared, by name; none if a slope was tested."""
    if not (effect := result.attrs.get("effect")):
        return {name: result["group"].values == name for name in ("patient", "control")}
    return (
        {} if effect["is_interaction"] else {name: result["effect_value"].values == name for name in effect["levels"]}
    )


def labels_of(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Give the first columns of a table with a row for each subject."""
    return {key: result[key].values for key in ("subject", "group", "effect_value") if key in result}


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
