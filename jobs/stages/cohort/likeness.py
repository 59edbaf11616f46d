"""Quality control of what comes ready-made: aligned maps, and tables of features."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.inference.likeness import (
    FEWEST_MAPS,
    FEWEST_ROWS,
    LEAST_CUT,
    OUTLYING_FROM,
    UsualMap,
    compare_rows,
    have_gaps,
    robust_z,
    sampled_rows,
)
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.storage.errors import Note, listed
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.places import Place
from neurocohort.storage.stores.subject_stores import read_map
from neurocohort.storage.stores.variables import FEATURE_COLUMNS, USUAL

_FEATURES_KEPT = 1000
_WILD = 25  # robust z


class Likeness(NamedTuple):
    measures: list[dict[str, np.ndarray]]  # of each input, along the subjects
    variables: dict[str, Any]  # for the quality store
    gaps: dict[str, dict[str, float]]  # by subject: the maps that have holes, and the width of their rims in mm
    whole: list[str]  # the maps that should have no holes
    never_zero: list[str]  # those of them in which any 0 in the brain is missing


def compare_maps(validated: ValidatedStudy, workers: Workers) -> Likeness:
    study, ids, grid, found = (
        validated.study,
        validated.participants.ids,
        validated.aligned_grid,
        Likeness([], {}, {}, [], []),
    )
    if not (grid and study.aligned_measures) or len(ids) < FEWEST_MAPS:
        return found
    sample = [study.out.subject(ids[row]) for row in sampled_rows(ids)]
    usual = {name: workers.client.persist(delayed(_usual)(sample, name, grid)) for name in study.aligned_measures}
    arguments = {subject: (study.out.subject(subject), usual, grid) for subject in ids}
    compared, failures = for_subjects(workers, "Comparing each map with the cohort's", _compare, arguments)
    validated.raise_failures(*failures)
    for name in usual:
        own = [compared[subject][name] for subject in ids]
        found.measures.append({key: np.array([each.get(key, np.nan) for each in own]) for key in set().union(*own)})
        # A map in which zeros are the rule has no coverage.
        coverage = found.measures[-1].get("map_coverage")
        if coverage is not None and study.space.unscanned == "missing":
            found.whole.append(name)
            rims = _rims(validated, np.array(ids)[have_gaps(1 - coverage)].tolist(), name, usual[name], workers)
            # Smoothing and projection take a lone 0 as they do those around the brain.
            if "missing_zeros" in found.measures[-1] and study.space.keeps_voxels:
                found.never_zero.append(name)
                rims = dict.fromkeys(np.array(ids)[found.measures[-1]["missing_zeros"] > 0].tolist(), 0.0) | rims
            for subject, rim_mm in rims.items():
                found.gaps.setdefault(subject, {})[name] = rim_mm
    if found.gaps:
        voxels = workers.compute("The voxels that many subjects have", [each.voxels for each in usual.values()])
        found.variables[USUAL] = ("aligned_map", "x", "y", "z"), np.array(voxels)
    return found


def _aligned(store: Place, measure: str, grid: Grid) -> np.ndarray:
    values, affine = read_map(store, measure)
    return reorder(values, Grid(values.shape, affine), grid)


def _usual(stores: Sequence[Place], measure: str, grid: Grid) -> UsualMap:
    maps = [partial(_aligned, store, measure, grid) for store in stores]
    return UsualMap.of(maps, np.linalg.norm(grid.affine[:3, :3], axis=0), is_fa=is_fa(measure))


def _compare(store: Place, usual: dict[str, UsualMap], grid: Grid) -> dict[str, dict[str, float]]:
    return {name: each.compare(_aligned(store, name, grid)) for name, each in usual.items()}


def _rims(
    validated: ValidatedStudy, subjects: Sequence[str], measure: str, usual: Delayed, workers: Workers
) -> dict[str, float]:
    if not subjects:
        return {}
    out, grid = validated.study.out, validated.aligned_grid
    arguments = {subject: (out.subject(subject), measure, usual, grid) for subject in subjects}
    rims, failures = for_subjects(workers, f"Looking at the holes in `{measure}`", _rim_mm, arguments)
    validated.raise_failures(*failures)
    return rims


def _rim_mm(store: Place, measure: str, usual: UsualMap, grid: Grid) -> float:
    return usual.rim_mm(_aligned(store, measure, grid))


def compare_tables(validated: ValidatedStudy) -> Likeness:
    """Of the features, those with a missing or outlying value are kept, the most outlying first."""
    ids, found, rows = np.array(validated.participants.ids), Likeness([], {}, {}, [], []), []
    for name, table in validated.tables.items() if len(ids) >= FEWEST_ROWS else ():
        found.measures.append(compare_rows(table.values, z := robust_z(table.values)))
        size, missing = np.nan_to_num(np.abs(z)), np.isnan(table.values).sum(axis=0)
        outlying, worst = (size >= OUTLYING_FROM).sum(axis=0), size.argmax(axis=0)
        for column in np.flatnonzero(missing + outlying):
            row = worst[column]
            extreme = ids[row], table.values[row, column], np.nan_to_num(z[row, column])
            rows.append((f"{name}: {table.names[column]}", missing[column], outlying[column], *extreme))
    rows.sort(key=lambda row: (-abs(row[-1]) * bool(row[2]), -row[1]))
    for name, column in zip(FEATURE_COLUMNS, zip(*rows[:_FEATURES_KEPT], strict=True), strict=False):
        found.variables[name] = "feature", np.array(column)
    return found


def likeness_notes(quality: xr.Dataset) -> Iterator[Note]:
    covered = {name: float(quality["map_coverage"].sel(subject=name)) for name in quality.attrs["gaps"]}
    # The mask's note names those with smaller holes too.
    if who := listed(f"{name} ({part:.0%} covered)" for name, part in covered.items() if part < 1 - LEAST_CUT):
        text = (
            f"zero or NaN over a part of the brain where others have values: {who}. That part counts as missing; "
            "`space: {unscanned: zero}` keeps the zeros."
        )
        yield Note("aligned maps", text, "partial-maps")
    if (
        "feature" in quality.dims
        and (wild := quality.isel(feature=np.abs(quality["extreme_z"].values) >= _WILD))["feature"].size
    ):
        cells = zip(*(wild[name].values for name in ("feature", "extreme_value", "extreme_subject")), strict=True)
        text = f"values that are far beyond all others: {listed((f'{a} is {b:g} for {c}' for a, b, c in cells), 5)}."
        yield Note("quality", text, "wild-values", "warning")
