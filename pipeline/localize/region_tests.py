"""Testing the means of regions, or a table's features: their effect sizes, overall and by site, and their null."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed
from scipy.special import ndtri

from neurocohort.pipeline.inference.effect_sizes import Effects, Pattern, effects_of, patterns
from neurocohort.pipeline.inference.large_draws import Draws, Layout
from neurocohort.pipeline.inference.linear_model import FLIPPED, PERMUTED
from neurocohort.pipeline.inference.meta_analysis import Combined, random_effects
from neurocohort.pipeline.inference.p_values import EDGES, FEWEST_TO_POOL, TIE, binned, familywise_p, fdr_p, wider_null
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.ways import is_large
from neurocohort.pipeline.localize.batches import even_batches

# Each set of missing scans takes a model of its own, so a task gets fewer columns if there are any.
_INCOMPLETE_WIDTH, _DRAWS_A_TASK, _VALUES_AT_ONCE = 256, 5000, 2**21
_FEWEST_HITS = 10


class Site(NamedTuple):
    rows: np.ndarray
    subjects: Subjects


class BySite(NamedTuple):
    own: Effects  # each is (site, column)
    combined: Combined
    without: Combined  # each is (site, column): of all the other sites


class Tasks(NamedTuple):
    effects: Delayed
    by_site: Delayed  # None without sites
    draws: list[Delayed]  # for ``p_values``


def region_tasks(
    measures: Sequence[Features], subjects: Subjects, sites: Sequence[Site], *, permutations: int, seed: int
) -> Tasks:
    measures = [
        each._replace(values=each.values.rechunk({1: _INCOMPLETE_WIDTH}, method="tasks")) if each.has_missing else each
        for each in measures
    ]
    blocks = [block for each in measures for block in blocks_of(each)]
    everyone, apart = delayed(subjects, traverse=False), delayed(sites, traverse=False)
    effects = [delayed(effects_of)(everyone, block) for block in blocks]
    by_site = delayed(_joined_sites)([delayed(_by_site)(apart, block) for block in blocks if sites])
    draws = [
        delayed(_joined_draws)([delayed(_draw)(everyone, block, numbers, seed) for block in blocks])
        for numbers in even_batches(permutations, _DRAWS_A_TASK)
    ]
    return Tasks(delayed(_joined_effects)(effects), by_site, draws)


def p_values(effects: Effects, batches: Sequence[tuple[np.ndarray, ...]]) -> dict[str, np.ndarray]:
    """Give each p, 1 where nothing was tested; and the null distribution of the largest z.

    In an unbalanced design, skew takes t far from its distribution. So, as at voxels, the draws of all columns check
    it. Columns can differ more than voxels do, so each one's own draws check it too, where they reach it often enough.
    """
    tested = effects.variance > 0
    p, null = np.where(tested, effects.p, 1), np.empty(0)
    z, robust = _as_z(p), tested & (effects.is_robust == 1)
    if batches:
        largest, hits, beyond = zip(*batches, strict=True)
        null = wider_null(np.concatenate(largest))
    if len(null) >= FEWEST_TO_POOL and robust.any():
        own, pooled = (np.sum(each, axis=0).max(axis=0) for each in (hits, beyond))
        checks = [
            effects.ordinary_p,
            np.interp(z, EDGES, pooled / len(null) / robust.sum()).clip(max=1),
            np.where(own >= _FEWEST_HITS, own / len(null), 0),
        ]
        p = np.where(robust, np.max(checks, axis=0), p)
    return {"p": p, "p_fdr": fdr_p(p, tested), "p_fwe": np.maximum(familywise_p(z, null), p), "null_z": null}


def _as_z(p: np.ndarray) -> np.ndarray:
    """On this scale, the wide t of a column that few scans have does not set the threshold for all."""
    return np.abs(ndtri(np.maximum(p, 1e-300) / 2))


def _draw(subjects: Subjects, values: np.ndarray, numbers: range, seed: int) -> tuple[np.ndarray, ...]:
    """Give each draw's largest z, as (draw, scheme); and of the columns with a robust t, two counts.

    They are how often each one's t is reached, as (scheme, column), and how often any z is beyond (scheme, edge).
    """
    largest, hits, beyond = (np.zeros(shape) for shape in ((len(numbers), 2), (2, values.shape[1]), (2, len(EDGES))))
    for pattern in patterns(subjects, values, seed):
        model = pattern.model
        found = {scheme: _draw_pattern(pattern, numbers, scheme) for scheme in model.schemes}
        for place, scheme in enumerate((PERMUTED, FLIPPED)):
            peaks, reached, counts = found.get(scheme, found[FLIPPED])
            largest[:, place] = np.maximum(largest[:, place], _as_z(model.p(peaks)))
            if not model.is_balanced:
                hits[place, pattern.columns] = reached
                beyond[place] += np.interp(EDGES, _as_z(model.p(EDGES)), counts[::-1].cumsum()[::-1], right=0)
    return largest, hits, beyond


def _draw_pattern(pattern: Pattern, numbers: range, scheme: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    model, residuals = pattern.model, pattern.residuals
    layout, observed = Layout(model, scheme) if is_large(len(model.unit)) else None, np.abs(model.t(residuals)) * TIE
    rows = layout.rows if layout else 2 * model.directions.shape[1]
    step = max(1, _VALUES_AT_ONCE // max(rows * len(model.unit), len(pattern.columns)))
    peaks, hits, counts = [], np.zeros(len(pattern.columns)), np.zeros(len(EDGES))
    for first in range(0, len(numbers), step):
        some = numbers[first : first + step]
        if layout:
            t = np.empty((len(some), len(pattern.columns)), np.float32)
            Draws(layout, some).t(residuals.values, residuals.squares, t)
        else:
            t = model.t(residuals, some, scheme)
        peaks.append(np.abs(t, out=t).max(axis=1))
        if not model.is_balanced:
            hits, counts = hits + (t >= observed).sum(axis=0), counts + binned(t[:, residuals.squares > 0])
    return np.concatenate(peaks), hits, counts


def _by_site(sites: Sequence[Site], values: np.ndarray) -> BySite:
    found = np.stack([effects_of(site.subjects, values[site.rows]) for site in sites], axis=1)
    # What does not vary at a site has no effect size there.
    own = Effects(*np.where(Effects(*found).variance > 0, found, np.nan))
    left_out = []
    for others in ~np.eye(len(sites), dtype=bool):
        rest = random_effects(own.d[others], own.variance[others])
        # One site is no meta-analysis, and stands as it is.
        alone = np.isfinite(own.d[others]).sum(axis=0) == 1
        for combined, single in ((rest.effect, own.d), (rest.low, own.low), (rest.high, own.high)):
            combined[alone] = np.nansum(single[others], axis=0)[alone]
        left_out.append(rest)
    return BySite(own, random_effects(own.d, own.variance), Combined(*np.stack(left_out, axis=1)))


def _joined_effects(blocks: Sequence[Effects]) -> Effects:
    return Effects(*np.hstack(blocks))


def _joined_sites(blocks: Sequence[BySite]) -> BySite | None:
    if not blocks:
        return None
    own, combined, without = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
    return BySite(Effects(*own), Combined(*combined), Combined(*without))


def _joined_draws(blocks: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    largest, hits, beyond = zip(*blocks, strict=True)
    return np.max(largest, axis=0), np.hstack(hits), np.sum(beyond, axis=0)
