"""Whether an image is an atlas, and whether a list of names belongs to it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches

import numpy as np

from neurocohort.pipeline.errors import DataError, listed

# Tissue classes lie one inside another, as the levels of a map do, but are fewer than this.
_FEWEST_LEVELS = 8
# The variance of a level's voxels over that of all voxels: on average over the axes in a map, and across a slab.
_LEAST_DISPERSION, _MOST_ACROSS_A_SLAB = 0.25, 0.05
# The proportion of a voxel's neighbours that have its value, in speckle.
_MOST_ALIKE = 0.12
# Along a line, the middle one of three regions has the middle number by a chance of a third.
_LEAST_IN_ORDER = 0.7

_BACKGROUND = re.compile(
    r"\W*|.*(background|unknown|unclassified|unlabell?ed|undefined|unassigned|medial.?wall).*|"
    r"\W*(bg|none|null|empty|outside|air|(clear|no).?label)\W*",
    re.IGNORECASE,
)
# Names that miss this proportion of the labels, and name others instead, are of another image.
_MOST_UNNAMED = 0.25


def reject_graded_map(labels: np.ndarray) -> None:
    """Reject whole numbers (x, y, z) that are amounts, such as percentages, and no labels.

    A region is a lump or a slab. A level of a map is a shell between the levels below and above it, or is speckle;
    either way it is spread over the whole structure.
    """
    inside = np.nonzero(labels)
    levels, level_of = np.unique(labels[inside], return_inverse=True)
    if not _FEWEST_LEVELS <= len(levels) < len(level_of):
        return
    dispersion = _dispersion(inside, level_of)
    are_numbered_slabs = dispersion.min() < _MOST_ACROSS_A_SLAB and np.ptp(levels) < len(levels)
    if dispersion.mean() < _LEAST_DISPERSION or are_numbered_slabs:
        return
    if _in_order(labels) > _LEAST_IN_ORDER or _alike_neighbours(labels, inside, level_of) < _MOST_ALIKE:
        raise DataError(
            f"is not an image of labels: its {len(levels)} values, from {levels[0]:g} to {levels[-1]:g}, change "
            "gradually, as a probability or an intensity does. Give an image with one number for each region, such as "
            "a probabilistic atlas's `maxprob` image, or threshold this one to a mask."
        )


def holds_labels(values: np.ndarray) -> bool:
    """Tell whether an image (x, y, z) has several regions, and is neither a map of amounts nor a mask."""
    with suppress(DataError):
        if not (values % 1).any() and len(np.unique(values)) > 2:
            reject_graded_map(values)
            return True
    return False


def _dispersion(inside: tuple[np.ndarray, ...], level_of: np.ndarray) -> np.ndarray:
    """Give (axis,): the variance of the voxels' places within a typical level, over that of all voxels."""
    counts = np.bincount(level_of)
    ratios = []
    for places in filter(np.ptp, inside):
        centres = np.bincount(level_of, places) / counts
        squares = np.bincount(level_of, (places - centres[level_of]) ** 2)
        ratios.append(np.median(squares[counts > 1] / (counts[counts > 1] - 1)) / places.var())
    return np.array(ratios)


def _alike_neighbours(labels: np.ndarray, inside: tuple[np.ndarray, ...], level_of: np.ndarray) -> float:
    """Give the median over levels of the proportion of their voxels' neighbours, other than 0, that are equal."""
    alike = np.zeros(len(level_of))
    neighbours = np.zeros(len(level_of))
    for axis in np.flatnonzero(np.array(labels.shape) > 1).tolist():
        for shift in (-1, 1):
            neighbour = np.roll(labels, shift, axis)[inside]
            alike += neighbour == labels[inside]
            neighbours += neighbour != 0
    return float(np.median(np.bincount(level_of, alike) / np.bincount(level_of, neighbours).clip(1)))


def _in_order(labels: np.ndarray) -> float:
    """Give the proportion of runs of one value, along the axes, that lie between a lower and a higher value."""
    runs = []
    for axis in range(labels.ndim):
        lines = np.moveaxis(labels, axis, -1).ravel()
        runs.append(lines[np.append(True, lines[1:] != lines[:-1])])
    values = np.concatenate(runs)
    before, middle, after = values[:-2], values[1:-1], values[2:]
    is_inside = (before != 0) & (middle != 0) & (after != 0)
    return float(np.sum(is_inside & ((before < middle) == (middle < after))) / max(1, is_inside.sum()))


def reject_misfit_names(labels: set[int], names: Mapping[int, str]) -> None:
    """Reject names that may be numbered otherwise than the image's ``labels``, which are without 0.

    Names may cover only some of the labels, or many more labels than the image has.
    """
    numbers = set(names) - {0}
    unnamed = sorted(labels - numbers)
    unused = sorted(numbers - labels)
    if 0 in names and not _BACKGROUND.fullmatch(names[0]):
        is_like_a_region = get_close_matches(names[0], [names[number] for number in numbers], n=1)
        if unnamed or unused or is_like_a_region:
            raise DataError(
                f"names 0 as {names[0]!r}, but in the image 0 is no region, and the labels go from {min(labels)} to "
                f"{max(labels)}. If the names count from 0, add 1 to each number. If 0 is the background, delete it."
            )
    # A mask has one label, which gets no wrong name if it has none.
    if unnamed and unused and len(labels) > 1 and _is_renumbered(labels, numbers):
        raise DataError(
            f"does not fit the image: it has no name for label {listed(unnamed)}, and names {listed(unused)}, which "
            "the image lacks. Give the names that belong to this image, under the numbers that the image has."
        )


def reject_labels_from_zero(labels: set[int], names: Mapping[int, str]) -> None:
    """Reject names from 1 that would fit exactly if the whole image, whose ``labels`` these are, counted from 0."""
    if {number - 1 for number in names if number} == labels | {0}:
        raise DataError(
            f"names labels up to {max(names)}, but the image's end at {max(labels)}. If the image counts its regions "
            f"from 0, add 1 to each region in it. If it only lacks {names[max(names)]!r}, delete that name."
        )


def _is_renumbered(labels: set[int], numbers: set[int]) -> bool:
    """Tell whether the names miss many labels, are just as many, or would miss fewer if they were shifted."""
    unnamed = len(labels - numbers)
    if unnamed >= _MOST_UNNAMED * len(labels) or len(numbers) == len(labels):
        return True
    # A look-up table for many atlases has names at every shift.
    if len(numbers) > 2 * len(labels):
        return False
    shifts = {-1, 1, min(labels) - min(numbers), max(labels) - max(numbers)}
    return any(len(labels - {number + shift for number in numbers}) < unnamed for shift in shifts)
