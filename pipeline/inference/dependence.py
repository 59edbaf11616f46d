"""Signs that scans are not independent, as those of one person or of one family are not. None sees a group.

One is a grouping whose members are more alike than chance. Another is many pairs of scans that are far more alike than
all others. Both work on the points that ``embed`` gives, in which a few persons with many scans look like sites. Those
show as ``separate_clusters``.
"""

import numpy as np
from scipy.special import gammainc, ndtri

from neurocohort.pipeline.inference.neighbors import evenly_spaced, nearest_neighbors

# The chance that either sign shows in a cohort of unrelated people.
FALSE_ALARM = 1e-6

# As a rule a person or a family has no more scans than this, and a site has more.
MOST_VISITS = 12

# Fewer clusters than this are taken for sites or diagnoses.
_FEWEST_PERSONS = 8
_MOST_SHRUNK = 20
_FEWEST_SCANS = 12
_MANY_FEATURES = 8
_JITTER = 0.05
_SMALLEST_SITE = 5
# On average at most this proportion of unrelated scans is nearer to a scan than its own group; by chance, half.
_MOST_MEAN_RANK = 0.3
_COMPARED_SCANS = 16
# A pair's distance is at most this proportion of that to unrelated neighbours.
_MOST_DISTANCE_RATIO = 0.8
# Fewer paired scans than this hardly change a result.
_LEAST_PAIRED = 0.05
_FEWEST_PAIRS = 3
# There are at least this many times as many pairs as chance gives.
_LEAST_EXCESS = 10
# So many further neighbours show what chance gives.
_SPACINGS = 20
# The mean gap to the nearest scan exceeds chance by this proportion, and by the next over the root of their number.
_LEAST_GAP_EXCESS = 0.2
_GAP_ERRORS = 3
_FEWEST_FOR_GAPS = 40
# Where all distances are nearly equal, as among many noisy features, an excess means nothing.
_LEAST_MEAN_GAP = 0.2
# A gap counts up to this many times chance, so that a handful of pairs decides nothing.
_MOST_COUNTED_GAP = 3
# Clusters are separate if the shortest link between two is this many times the longest that holds one together.
_LEAST_SEPARATION = 1.2
_FEWEST_CLUSTERS = 6
_LEAST_CLUSTERED = 0.75  # of the scans
# These bound the time.
_MOST_PROBES = 500
_MOST_REFERENCE_ROWS = 1000


def centred_scores(values: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Turn ``values`` (subject, feature), with NaN for missing cells, into complete normal scores.

    That takes away skew and outliers. Each ``site`` (integer codes) is centred.
    """
    rng = np.random.default_rng(0)
    scores = _normal_scores(values, rng)
    for code in np.unique(site):
        at_site = site == code
        present = np.isfinite(scores[at_site]).sum(axis=0)
        scores[at_site] -= np.nansum(scores[at_site], axis=0) / np.maximum(present, 1)
    # Without some noise, ranks and missing cells would put unrelated people at one point.
    noise = rng.standard_normal(scores.shape)
    return np.where(np.isfinite(scores), scores + _JITTER * noise, noise)


def embed(scores: np.ndarray) -> np.ndarray:
    """Turn ``centred_scores`` into points (subject, component).

    The leading principal components are shrunk, since unrelated people share them. With many features each point gets
    unit length, so that a distance stands for a correlation.
    """
    reference = scores[evenly_spaced(len(scores), _MOST_REFERENCE_ROWS)]
    _, sds, components = np.linalg.svd(reference, full_matrices=False)
    leading = int(np.clip(len(scores) // _FEWEST_PERSONS, _FEWEST_PERSONS - 1, _MOST_SHRUNK))
    leading = min(leading, len(sds) // 2)
    weights = np.minimum(1, sds[leading] / sds)
    points = scores @ (components.T * weights)
    if scores.shape[1] >= _MANY_FEATURES:
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


def _normal_scores(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replace each column's values by the normal quantiles of their ranks. NaN stays.

    Ties are broken at random: else people who share a few coarse values would lie at one point.
    """
    shuffled = rng.permuted(np.indices(values.shape)[0], axis=0)
    order = np.argsort(np.take_along_axis(values, shuffled, axis=0), axis=0)
    order = np.take_along_axis(shuffled, order, axis=0)
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, np.arange(1.0, len(values) + 1)[:, None], axis=0)
    present = np.isfinite(values)
    return ndtri(np.where(present, ranks / (present.sum(axis=0) + 1), np.nan))


def grouping_p_value(points: np.ndarray, site: np.ndarray, group: np.ndarray) -> float:
    """Test whether scans with the same code in ``group`` are more alike than chance. A negative code is no group.

    Each scan's distance to the previous one of its group is ranked among its distances to other groups' scans at
    that one's site. Those are the scans with the nearest codes, so a column of amounts, whose near values are alike
    too, is no grouping. By chance the ranks are uniform. Gives 1 if the scans are only slightly more alike.
    """
    rows = np.flatnonzero(group >= 0)
    rows = rows[np.argsort(group[rows], kind="stable")]
    repeats = np.flatnonzero(np.diff(group[rows]) == 0)
    rows_at = {code: rows[site[rows] == code] for code in np.unique(site[rows])}
    groups_at = {code: group[site_rows] for code, site_rows in rows_at.items()}

    rank_sum = 0
    most_rank_sum = 0
    null = np.ones(1)
    for position in repeats[evenly_spaced(len(repeats), _MOST_PROBES)]:
        previous, scan = rows[position], rows[position + 1]
        site_rows = rows_at[site[previous]]
        start, stop = np.searchsorted(groups_at[site[previous]], [group[scan], group[scan] + 1])
        each_side = _COMPARED_SCANS // 2
        others = np.concatenate([site_rows[max(0, start - each_side) : start], site_rows[stop : stop + each_side]])
        distances = np.linalg.norm(points[[previous, *others]] - points[scan], axis=1)
        rank_sum += int((distances[1:] <= distances[0]).sum())
        most_rank_sum += len(others)
        null = np.convolve(null, np.full(len(others) + 1, 1 / (len(others) + 1)))
    if rank_sum > _MOST_MEAN_RANK * most_rank_sum:
        return 1.0
    return float(null[: rank_sum + 1].sum())


def close_pairs(points: np.ndarray, site: np.ndarray) -> list[tuple[int, int]]:
    """Give pairs of rows that are far more alike than all others, closest first; none if they are a mere handful.

    A scan's nearest neighbour is compared with its kth, which is too far down to be the same person. Among unrelated
    people, the log of the ratio of the jth distance to the one before, times j - 1, is exponential with one rate for
    all j. So the neighbours beyond the kth tell how near the nearest may be by chance, whatever the dimension.
    """
    # Centring a small site makes its scans alike, or opposite.
    rows = np.flatnonzero(np.bincount(site)[site] >= _SMALLEST_SITE)
    if len(rows) < _FEWEST_SCANS:
        return []
    unrelated = int(np.clip(len(rows) // _FEWEST_PERSONS, 2, MOST_VISITS))
    spacings = min(_SPACINGS, len(rows) // 2)
    probes = evenly_spaced(len(rows), _MOST_PROBES)
    neighbors, distances = nearest_neighbors(points[rows], probes, unrelated + spacings)
    logs = np.log(np.maximum(distances, 1e-6))
    gap = logs[:, unrelated - 1] - logs[:, 0]
    usual_gaps = np.diff(logs[:, unrelated - 1 :], axis=1) @ np.arange(unrelated, unrelated + spacings)
    p_values = (unrelated - 1) * (1 + gap / np.maximum(usual_gaps, 1e-12)) ** -spacings

    # A scan is in one pair at most, so that one small cluster does not count many times.
    pairs: dict[tuple[int, int], float] = {}
    paired: set[int] = set()
    for probe in np.argsort(p_values, kind="stable"):
        first, second = sorted(rows[[probes[probe], neighbors[probe, 0]]].tolist())
        if gap[probe] >= -np.log(_MOST_DISTANCE_RATIO) and paired.isdisjoint((first, second)):
            pairs[first, second] = p_values[probe]
            paired.update((first, second))
    if points.shape[1] >= _MANY_FEATURES and _are_most_near(gap, usual_gaps.mean() / spacings, unrelated):
        return list(pairs)
    count = np.arange(1, len(pairs) + 1)
    expected = len(probes) * np.array(list(pairs.values()))
    is_enough = count >= max(_FEWEST_PAIRS, _LEAST_PAIRED * len(probes) / 2)
    is_enough &= exceed_chance(expected)
    return list(pairs)[: count[is_enough].max(initial=0)]


def exceed_chance(expected: np.ndarray) -> np.ndarray:
    """Tell for each k whether the k closest pairs are far more than chance gives, by Poisson's law.

    ``expected`` (pair,) rises: it is the number of pairs in the cohort that would be as close by chance.
    """
    count = np.arange(1, len(expected) + 1)
    return np.asarray((count >= _LEAST_EXCESS * expected) & (gammainc(count, expected) < FALSE_ALARM))


def _are_most_near(gap: np.ndarray, usual_spacing: float, unrelated: int) -> bool:
    """Tell whether scans are nearer to their nearest on the whole than by chance, though no pair may stand out.

    ``gap`` (scan,) is the log of the distance to the ``unrelated``-th neighbour over that to the first. By chance its
    mean is ``usual_spacing`` times a harmonic number, or less where there are many features.
    """
    by_chance = usual_spacing * np.sum(1 / np.arange(1, unrelated))
    excess = np.minimum(gap, _MOST_COUNTED_GAP * by_chance).mean() - by_chance
    least = max(_LEAST_GAP_EXCESS, _GAP_ERRORS / np.sqrt(len(gap)))
    return bool(len(gap) >= _FEWEST_FOR_GAPS and gap.mean() > _LEAST_MEAN_GAP and excess > least * by_chance)


def separate_clusters(scores: np.ndarray) -> list[np.ndarray]:
    """Give the rows of each cluster, if most of the ``centred_scores`` fall into several that lie clearly apart.

    Single linkage joins the scans, nearest first. It is stopped before the widest jump in the length of its links.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    rows = evenly_spaced(len(scores), _MOST_PROBES)
    if len(rows) < 2 * _FEWEST_CLUSTERS or scores.shape[1] < _MANY_FEATURES:
        return []
    tree = linkage(scores[rows], "single")
    # From as many links as pair off the scans that have to be clustered, to as many as leave the fewest clusters.
    lengths = tree[int(_LEAST_CLUSTERED * len(rows) / 2) - 1 : len(rows) - _FEWEST_CLUSTERS + 1, 2]
    jumps = lengths[1:] / lengths[:-1]
    if jumps.max() < _LEAST_SEPARATION:
        return []
    cluster = fcluster(tree, lengths[jumps.argmax()], "distance")
    clusters = [rows[cluster == number] for number in np.flatnonzero(np.bincount(cluster) > 1)]
    is_enough = len(clusters) >= _FEWEST_CLUSTERS and sum(map(len, clusters)) >= _LEAST_CLUSTERED * len(rows)
    return clusters if is_enough else []
