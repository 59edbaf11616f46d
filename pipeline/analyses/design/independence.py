"""Holding an analysis's scans to what its splits and tests assume: no copies, and no unstated persons or families."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import Comparison, Options
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.copies import find_copies
from neurocohort.pipeline.inference.dependence import (
    FALSE_ALARM,
    centred_scores,
    close_pairs,
    embed,
    grouping_p_value,
    separate_clusters,
)
from neurocohort.pipeline.inference.groupings import Grouping, candidate_groupings, site_codes
from neurocohort.pipeline.inference.neighbors import evenly_spaced

# A column whose name says that it holds persons or families needs less evidence.
_FALSE_ALARM_IF_NAMED = 1e-3
_MOST_FEATURES = 256
_MOST_COLUMNS_READ = 1024
_MOST_LANDMARKS = 32
_MOST_PLANES = 6
_MOST_COPIES_NAMED = 40
# So many subjects show which features and voxels hold values.
_PROBED_ROWS = 500
_PROBED_IMAGES = 7


class Remedies(NamedTuple):
    """How a user settles each problem, which differs between a study file and a Dataset."""

    copies: str
    column: str  # has the field {column}
    no_column: str
    unrelated: str


class Identities(NamedTuple):
    """What may tell whose an analysis's scans are, beside their ids."""

    columns: Mapping[str, np.ndarray]  # text along the scans, empty where a cell is missing
    remedies: Remedies


def needs_independence(options: Options) -> bool:
    """Tell whether an analysis splits or tests its scans."""
    return isinstance(options, Comparison)


def check_scans(measure: str, values: np.ndarray, labels: Labels, identities: Identities) -> None:
    """Raise a ``CohortError`` for copies, and for repeat scans or relatives if no person or family is stated.

    ``values`` is (subject, feature) of the ``measure``, with NaN or 0 where a cell is missing.
    """
    values = _usable_features(values)
    if not values.size:
        return
    copies = find_copies(values, labels.person_codes)
    if copies:
        raise copies_error(f"`{measure}` has identical rows", copies, labels, identities.remedies)
    if labels.person is None and labels.family is None:
        _check_unrelated(measure, values, labels, identities)


def copies_error(what: str, pairs: Iterable[tuple[int, int]], labels: Labels, remedies: Remedies) -> CohortError:
    """Give the error that names the ``pairs`` of rows which are one scan."""
    named = listed((f"{labels.ids[first]} = {labels.ids[second]}" for first, second in pairs), _MOST_COPIES_NAMED)
    return CohortError(
        f"{what} ({named}), but for any rounding, scaling or missing values. "
        f"A scan that is listed twice inflates accuracy and significance. {remedies.copies}"
    )


def _check_unrelated(measure: str, values: np.ndarray, labels: Labels, identities: Identities) -> None:
    columns, remedies = identities
    site = site_codes(labels.site, columns, len(values))
    scores = centred_scores(values, site)
    points = embed(scores)
    remedy = remedies.no_column
    grouping = _most_alike(candidate_groupings(labels.ids, columns), points, site)
    if grouping is not None:
        largest = np.bincount(grouping.codes[grouping.codes >= 0]).argmax()
        members = np.flatnonzero(grouping.codes == largest)
        example = f"{grouping.labels[members[0]]} in {listed((labels.ids[row] for row in members), 4)}"
        shared = "a part of their id"
        if grouping.column is not None:
            shared = f"`{grouping.column}`"
            remedy = remedies.column.format(column=grouping.column)
        sign = f"scans that share {shared} (such as {example}) are more alike than chance"
    elif pairs := close_pairs(points, site):
        named = listed((f"{labels.ids[first]} with {labels.ids[second]}" for first, second in pairs), 5)
        sign = f"some scans are far more alike than all others ({named})"
    elif clusters := _clusters_within_groups(scores, labels.patient):
        example = listed((labels.ids[row] for row in clusters[0]), 4)
        sign = f"the scans form {len(clusters)} sets that are far more alike than all others (such as {example})"
    else:
        return
    raise CohortError(
        f"in `{measure}`, {sign}. Repeat scans or relatives give false findings if they count as unrelated people. "
        f"{remedy} {remedies.unrelated}"
    )


def _clusters_within_groups(scores: np.ndarray, patient: np.ndarray | None) -> list[np.ndarray]:
    """Give the scans' separate clusters, if each lies within one group. Sites would mix the groups."""
    if patient is None:
        return []
    clusters = separate_clusters(scores)
    is_mixed = any(patient[rows].any() and not patient[rows].all() for rows in clusters)
    return [] if is_mixed else clusters


def _most_alike(groupings: list[Grouping], points: np.ndarray, site: np.ndarray) -> Grouping | None:
    """Give the grouping whose members are most surely more alike than chance, if any is."""
    significant = []
    for grouping in groupings:
        p_value = grouping_p_value(points, site, grouping.codes)
        level = _FALSE_ALARM_IF_NAMED if grouping.is_named_as_persons else FALSE_ALARM / len(groupings)
        if p_value < level:
            significant.append((p_value, grouping))
    return min(significant, key=lambda tested: tested[0])[1] if significant else None


def _usable_features(values: np.ndarray) -> np.ndarray:
    """Give a bounded number of the features that vary and that most subjects have, with NaN for each missing cell.

    A zero counts as missing: scans that are cut at one level, or lesions in one place, do not make one person.
    """
    probed = values[evenly_spaced(len(values), _PROBED_ROWS)].astype(float)
    probed[(probed == 0) | np.isinf(probed)] = np.nan
    is_usable = 2 * np.isfinite(probed).sum(axis=0) > len(probed)
    is_usable &= np.fmax.reduce(probed, axis=0) > np.fmin.reduce(probed, axis=0)
    usable = np.flatnonzero(is_usable)
    values = values[:, usable[evenly_spaced(len(usable), _MOST_FEATURES)]].astype(float)
    values[(values == 0) | np.isinf(values)] = np.nan
    return values


def sampled_columns(table: Any) -> np.ndarray:
    """Read a bounded number of the columns of ``table`` (subject, feature), which may be lazy."""
    return np.asarray(table[:, evenly_spaced(table.shape[1], _MOST_COLUMNS_READ)])


def landmark_distances(points: np.ndarray) -> np.ndarray:
    """Turn landmarks (subject, landmark, axis) into (subject, pair) distances, which no pose changes."""
    points = points[:, evenly_spaced(points.shape[1], _MOST_LANDMARKS)]
    first, second = np.triu_indices(points.shape[1], 1)
    return np.linalg.norm(points[:, first] - points[:, second], axis=-1)


def sampled_voxels(images: Any, mask: np.ndarray | None) -> np.ndarray:
    """Read a bounded number of voxels of ``images`` (subject, x, y, z), a NumPy or Dask array, as (subject, voxel).

    They lie in a few sagittal planes, so that most of a stored image is not read. Without a ``mask`` they are chosen
    where most of a few subjects have a value.
    """
    if mask is None:
        probed = np.asarray(images[evenly_spaced(len(images), _PROBED_IMAGES)])
        mask = (np.isfinite(probed) & (probed != 0)).mean(axis=0) > 0.5
    x_of_voxels = np.nonzero(mask)[0]
    if not len(x_of_voxels):
        return np.empty((len(images), 0))
    planes = np.unique(np.quantile(x_of_voxels, (np.arange(_MOST_PLANES) + 0.5) / _MOST_PLANES, method="lower"))
    parts = []
    for x in planes.tolist():
        inside = np.flatnonzero(mask[x])
        chosen = inside[evenly_spaced(len(inside), _MOST_FEATURES // len(planes))]
        parts.append(images[:, x].reshape(len(images), -1)[:, chosen])
    return np.asarray(np.concatenate(parts, axis=1))
