"""Each site's own effect sizes in regions or a table's features, and their meta-analysis."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.effect_sizes import Effects, can_compare, effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.meta_analysis import Combined, random_effects
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.inference.subjects import Subjects


class Site(NamedTuple):
    rows: np.ndarray
    subjects: Subjects


class BySite(NamedTuple):
    own: Effects  # each is (site, column)
    combined: Combined
    without: Combined  # each is (site, column): of all the other sites


def site_effects(sites: Sequence[Site], values: np.ndarray) -> Delayed:
    """Give ``BySite`` of (scan, column), with a task for each site."""
    tasks = [
        delayed(_at_one_site)(delayed(site.subjects, traverse=False), delayed(values[site.rows])) for site in sites
    ]
    return delayed(_combined)(tasks)


def _at_one_site(subjects: Subjects, values: np.ndarray) -> np.ndarray:
    """Give the fields of ``Effects`` as (field, column); NaN where nothing varies or the groups cannot be compared."""
    if can_compare(subjects, np.arange(len(values))):
        with suppress(DataError):
            model = LinearModel(subjects)
            effects = effects_of(model, observe(model, values))
            return np.where(effects.variance > 0, effects, np.nan)
    return np.full((len(Effects._fields), values.shape[1]), np.nan)


def _combined(by_site: Sequence[np.ndarray]) -> BySite:
    own = Effects(*np.stack(by_site, axis=1))
    left_out = []
    for others in ~np.eye(len(by_site), dtype=bool):
        rest = random_effects(own.d[others], own.variance[others])
        # One site is no meta-analysis, and stands as it is.
        alone = np.isfinite(own.d[others]).sum(axis=0) == 1
        for combined, single in ((rest.effect, own.d), (rest.low, own.low), (rest.high, own.high)):
            combined[alone] = np.nansum(single[others], axis=0)[alone]
        left_out.append(rest)
    return BySite(own, random_effects(own.d, own.variance), Combined(*np.stack(left_out, axis=1)))
