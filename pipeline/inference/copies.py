"""Finding one scan that is listed under two ids. It never sees a group.

Two rows are copies if they agree, but for missing cells, rounding or a change of scale, and if chance cannot explain
that: a few features, or coarse ones, are often equal in two people.
"""

import numpy as np

from neurocohort.pipeline.inference.dependence import FALSE_ALARM, exceed_chance
from neurocohort.pipeline.inference.neighbors import evenly_spaced, nearest_with_gaps

# Noise that a copy may have, as a proportion of the spread between subjects. Saving an image in 8 bits adds the first.
# In a few features a repeat scan may come as close as that, so they are held to the second.
_RESAVING_NOISE = 0.05
_ARITHMETIC_NOISE = 0.001
_FEW_FEATURES = 32
_SINGLE_PRECISION = 2e-7
_MOST_DECIMALS = 9
_FEWEST_DISTINCT_VALUES = 3
_FEWEST_VALUES_TO_RESCALE = 8
_FEWEST_NEIGHBORS = 3
_FEWEST_ROWS = 2 + _FEWEST_NEIGHBORS
_MOST_NEIGHBORS = 20
_FURTHEST = 10
# These bound the time.
_MOST_FEATURES = 64
_MOST_PAIRS = 200


@np.errstate(over="ignore", invalid="ignore")
def find_copies(values: np.ndarray, person: np.ndarray) -> list[tuple[int, int]]:
    """Give the pairs of rows of ``values`` (subject, feature) that hold the same scan; a few hundred at most.

    NaN marks a missing cell. Rows with the same code in ``person`` are not compared: no split parts them, and tests
    take their mean.
    """
    if len(values) < _FEWEST_ROWS:
        return []
    values = values[:, evenly_spaced(values.shape[1], _MOST_FEATURES)]
    distinct_values = 1 + (np.diff(np.sort(values, axis=1), axis=1) > 0).sum(axis=1)
    steps = np.maximum(_rounding_steps(values), _lattice_steps(values))

    rows = np.flatnonzero(distinct_values >= _FEWEST_DISTINCT_VALUES)
    copies = [rows[pair] for pair in _equal_rows(values[rows], steps[rows], person[rows])]

    rows = np.flatnonzero(distinct_values >= _FEWEST_VALUES_TO_RESCALE)
    if len(rows):
        # Standardising each row takes out a slope and an intercept.
        rescaled, rescaled_steps = _standardized(values[rows].T, steps[rows].T)
        copies += [rows[pair] for pair in _equal_rows(rescaled.T, rescaled_steps.T, person[rows])]
    return sorted({(int(first), int(second)) for first, second in copies})


def _rounding_steps(values: np.ndarray) -> np.ndarray:
    """Give the unit of each cell's last decimal, and no less than what single precision resolves."""
    precision = _SINGLE_PRECISION * np.abs(values)
    steps = np.zeros_like(values)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        steps[np.abs(values - values.round(decimals)) <= precision] = 10.0**-decimals
    return np.maximum(steps, 2 * precision)


def _lattice_steps(values: np.ndarray) -> np.ndarray:
    """Give each column's step if it holds scaled counts, whose smallest gap comes more than once; or else 0."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    smallest, second = np.sort(np.where(gaps > 0, gaps, np.nan), axis=0)[:2]
    return np.where(second < 1.001 * smallest, smallest, 0)


def _equal_rows(values: np.ndarray, steps: np.ndarray, person: np.ndarray) -> list[np.ndarray]:
    """Give the pairs of nearest rows that agree beyond chance. ``steps`` has each cell's rounding step."""
    if len(values) < _FEWEST_ROWS:
        return []
    values, steps = _standardized(values, steps)
    if not values.size:
        return []
    nearest = nearest_with_gaps(values.clip(-_FURTHEST, _FURTHEST), person)
    rows = np.flatnonzero(nearest >= 0)
    pairs = np.unique(np.sort(np.column_stack([rows, nearest[rows]]), axis=1), axis=0)
    first, second = pairs.T
    differences = values[first] - values[second]
    coarser_steps = np.maximum(steps[first], steps[second])
    beyond_rounding = _root_mean_square(np.maximum(np.abs(differences) - coarser_steps / 2, 0))
    noise = np.where(np.isfinite(differences).sum(axis=1) < _FEW_FEATURES, _ARITHMETIC_NOISE, _RESAVING_NOISE)
    agreeing = np.flatnonzero(beyond_rounding <= noise)
    if not len(agreeing):
        return []

    # Equal cells may still differ by a rounding error, whose SD is a step over the root of 12.
    rounding_error = np.exp(np.nanmean(np.log(coarser_steps), axis=1)) / np.sqrt(12)
    # What rounding does not explain counts thrice, since smooth features can come that close by chance.
    radius = np.maximum(_root_mean_square(differences) + 2 * beyond_rounding, rounding_error)
    centred = np.nan_to_num(values).clip(-_FURTHEST, _FURTHEST)
    component_sds = np.linalg.svd(centred - centred.mean(axis=0), compute_uv=False) / np.sqrt(len(values))
    closest = agreeing[np.argsort(radius[agreeing], kind="stable")][:_MOST_PAIRS]
    expected = []
    for index in closest:
        pair = pairs[index]
        shared = np.isfinite(differences[index])
        distances = _root_mean_square(values[:, shared] - values[pair[0], shared])
        # Further copies, and the pair's other visits, do not show what chance gives.
        is_other = (distances > 2 * rounding_error[index]) & ~np.isin(person, person[pair])
        most_dimensions = min(shared.sum(), (component_sds > 2 * radius[index]).sum())
        expected.append(len(values) * _expected_within(radius[index], distances[is_other], most_dimensions))

    by_chance = np.array(expected)
    is_identical = _root_mean_square(differences[closest]) == 0
    # Chance may explain each identical pair, but not so many.
    of_identical = np.sort(by_chance[is_identical])
    most_expected = of_identical[exceed_chance(of_identical)].max(initial=-1)
    is_copy = (by_chance < FALSE_ALARM) | (is_identical & (by_chance <= most_expected))
    return list(pairs[closest[is_copy]])


def _standardized(values: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre the columns that vary, and give them and their steps in units of their spread."""
    varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    values = values[:, varies]
    # Unlike a mean and an SD, these are hardly moved by a few wild values.
    centre = _quantile(values, 0.5)
    spread = _quantile(np.abs(values - centre), 0.8)
    spread = np.where(spread > 0, spread, np.nanstd(values, axis=0))
    return (values - centre) / spread, np.maximum(steps[:, varies] / spread, _SINGLE_PRECISION)


def _quantile(values: np.ndarray, level: float) -> np.ndarray:
    """Give each column's, without its NaN. NumPy's own takes a column at a time."""
    position = (level * np.isfinite(values).sum(axis=0)).astype(int)
    return np.take_along_axis(np.sort(values, axis=0), position[None], axis=0)[0]


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    """Give that of each row's cells; NaN for a row that has none."""
    return np.sqrt(np.nansum(values**2, axis=1) / np.isfinite(values).sum(axis=1))


def _expected_within(radius: float, distances: np.ndarray, most_dimensions: int) -> float:
    """Estimate how many people lie within ``radius`` of a subject by chance, from the others' ``distances`` to it.

    If k neighbours lie within r in d dimensions, k (radius / r)^d are expected. d is estimated from those neighbours,
    as by Levina and Bickel (2004).
    """
    count = int(np.clip(len(distances) // 3, _FEWEST_NEIGHBORS, _MOST_NEIGHBORS))
    nearest = np.sort(distances)[:count]
    if len(nearest) < count or radius >= nearest[-1]:
        return np.inf
    log_ratios = np.log(nearest[-1] / nearest).sum()
    dimensions = min((count - 2) / max(log_ratios, 1e-9), most_dimensions)
    return float(count * (radius / nearest[-1]) ** dimensions)
