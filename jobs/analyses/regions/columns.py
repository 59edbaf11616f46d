"""A result as rows: one for each feature, or for each pair of a measure and a region."""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from neurocohort.jobs.report.effects import statistic_of
from neurocohort.jobs.report.wording import too_few
from neurocohort.pipeline.analyses.regions import column_names
from neurocohort.pipeline.inference.p_values import ALPHA

SIZES = {"cohens_d": "Cohen's d", "partial_r": "Partial r", "eta_squared": "Partial η²"}

_NODE = re.compile(r"(.*?)[ _.:-]*(\d{1,9})")
# Numbered features are a tract if they are this many, and neighbours are this alike.
_FEWEST_NODES, _LEAST_CORRELATION = 10, 0.5


def as_rows(result: xr.Dataset) -> xr.Dataset:
    """Give the variables along ``row``, which comes last, with ``name``, ``tested``, ``significant`` and ``rank``."""
    dims = ["feature"] if "feature" in result.dims else ["measure", "region"]
    own = result[[name for name, each in result.items() if set(dims) <= set(each.dims)]]
    rows = own.stack(row=dims, create_index=False).assign_coords(name=("row", column_names(result)))
    corrected = "p_fwe" if is_family_wise(result) else "p_fdr"
    # The clearest first. Permutations give many the same p.
    order = np.lexsort(
        (-np.nan_to_num(np.abs(rows[statistic_of(result)].values)), rows["p"].values, rows[corrected].values)
    )
    if "effect_value" in result:
        tested = abs(rows[statistic_of(result)]) > 0
    else:
        tested = rows["cohens_d_interval"].diff("bound").isel(bound=0, drop=True) > 0
    return rows.assign(tested=tested, significant=rows[corrected] < ALPHA, rank=("row", np.argsort(order)))


def size_of(result: xr.Dataset) -> tuple[str, str]:
    """Give the variable of the standardised effect, and its name."""
    return next(each for each in SIZES.items() if each[0] in result)


def is_family_wise(result: xr.Dataset) -> bool:
    return bool(result.attrs["settings"]["permutations"]) and not too_few(result)


def criterion(result: xr.Dataset) -> str:
    """Say what ``significant`` means."""
    if is_family_wise(result):
        return f"family-wise p below {ALPHA:g}"
    return f"false discovery rate of {ALPHA:.0%}"


class Tract(NamedTuple):
    name: str
    nodes: np.ndarray  # their numbers, ascending
    rows: np.ndarray


class Stretch(NamedTuple):
    """Significant nodes in a row, of one sign."""

    tract: str
    first: int
    last: int
    peak: int
    row: int  # the peak's

    def __str__(self) -> str:
        if self.first == self.last:
            return f"{self.tract}, node {self.peak}"
        return f"{self.tract}, nodes {self.first} to {self.last} with its peak at {self.peak}"


def tracts_in(rows: xr.Dataset) -> list[Tract]:
    """Find features that are numbered along a tract, such as `Left Arcuate 12` or `cca_12`."""
    numbered: dict[str, list[tuple[int, int]]] = {}
    for row, name in enumerate(rows["name"].values.tolist() if "feature" in rows.coords else ()):
        if found := _NODE.fullmatch(name):
            numbered.setdefault(found[1] or "Profile", []).append((int(found[2]), row))
    tracts = [Tract(name, *np.array(sorted(each)).T) for name, each in numbered.items() if len(each) >= _FEWEST_NODES]
    values = rows["region_mean"].values
    return [each for each in tracts if np.diff(each.nodes).min() and _is_smooth(values[:, each.rows])]


def _is_smooth(values: np.ndarray) -> bool:
    known = np.isfinite(values)
    centred = np.where(known, values - np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    return bool(np.median((centred[:, 1:] * centred[:, :-1]).sum(axis=0)) > _LEAST_CORRELATION)


def stretches_of(rows: xr.Dataset, tracts: list[Tract]) -> list[Stretch]:
    """The clearest comes first."""
    t, rank, found = rows[statistic_of(rows)].values, rows["rank"].values, []
    signs = np.where(rows["significant"].values, np.sign(t), 0)
    for tract in tracts:
        for sign, run in groupby(zip(tract.nodes.tolist(), tract.rows.tolist(), strict=True), lambda at: signs[at[1]]):
            if sign:
                nodes = list(run)
                found.append(Stretch(tract.name, nodes[0][0], nodes[-1][0], *max(nodes, key=lambda at: abs(t[at[1]]))))
    return sorted(found, key=lambda each: rank[each.row])


def leading(rows: xr.Dataset, tracts: list[Tract], most: int) -> xr.Dataset:
    """Give the clearest rows in order, with one node of each tract."""
    rank, shown = rows["rank"].values, rows["tested"].values.copy()
    for tract in tracts:
        shown[tract.rows] &= rank[tract.rows] == rank[tract.rows].min()
    order = np.argsort(rank)
    return rows.isel(row=order[shown[order]][:most])
