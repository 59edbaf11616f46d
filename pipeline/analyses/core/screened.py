"""Holding a hand-built Dataset's measures and covariates to the rules that a study's are read by."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.backend import slabs_of
from neurocohort.pipeline.analyses.design.independence import (
    landmark_distances,
    needs_independence,
    sampled_columns,
    sampled_voxels,
)
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.design.measures import Contents
from neurocohort.pipeline.analyses.design.screening import CHECKED, screen_column, screen_features
from neurocohort.pipeline.analyses.options.base import GROUP, Options
from neurocohort.pipeline.datasets import names_along, shared_image, variable
from neurocohort.pipeline.errors import CohortError


@dataclass(frozen=True)
class _OfVariable:
    """The remedies of one variable. Its ``attrs["checked"]`` states that it holds true values of measures alone."""

    name: str
    is_checked: bool

    def is_true(self, column: str, code: float | None = None) -> bool:
        return self.is_checked

    def is_feature(self, column: str) -> bool:
        return self.is_checked

    def as_missing(self, columns: Sequence[str], code: float) -> str:
        return "replace it with NaN"

    def as_true(self, columns: Sequence[str]) -> str:
        return f'set `cohort["{self.name}"].attrs["{CHECKED}"] = True`'

    def as_feature(self, columns: Sequence[str]) -> str:
        return self.as_true(columns)

    def as_no_feature(self, columns: Sequence[str]) -> str:
        return "drop them"


def screened(
    cohort: xr.Dataset, options: Options, rows: np.ndarray, labels: Labels, warn: Callable[[str], None]
) -> xr.Dataset:
    """Give the cohort without the features that are no measures, and with NaN for the zeros that are no values.

    ``rows`` are the analysis's subjects, and ``labels`` are theirs. The Dataset that was passed stays as it is.
    """
    adjust = getattr(options, "adjust", [])
    columns = {name: values for name, values in labels.covariates.items() if adjust is None or name in adjust}
    compared = {} if labels.groups is None else {GROUP: np.where(_is_in_a_group(labels), labels.groups, "")}
    if options.outcome and labels.outcome is not None:
        columns[options.outcome] = compared[options.outcome] = labels.outcome
    for name, values in columns.items():
        if values.dtype.kind == "f" and name in cohort:
            screen_column(name, values, labels.ids, _remedies(cohort, name))
    for name in options.all_measures:
        if name in cohort and cohort[name].ndim == 2:
            cohort = _with_screened_table(cohort, name, rows, labels.ids, compared, warn)
    return cohort


def _is_in_a_group(labels: Labels) -> np.ndarray:
    return np.ones(len(labels.ids), dtype=bool) if labels.neither is None else ~labels.neither


def _remedies(cohort: xr.Dataset, name: str) -> _OfVariable:
    return _OfVariable(name, bool(cohort[name].attrs.get(CHECKED)))


def _with_screened_table(
    cohort: xr.Dataset,
    name: str,
    rows: np.ndarray,
    ids: Sequence[str],
    compared: dict[str, np.ndarray],
    warn: Callable[[str], None],
) -> xr.Dataset:
    dim = next(dim for dim in cohort[name].dims if dim != "subject")
    features = names_along(cohort, dim)
    table = variable(cohort, name, "subject", dim).values.astype(float)
    if np.isinf(table[rows]).any():
        # Whoever reads the table names those subjects.
        return cohort
    try:
        result = screen_features(name, list(map(str, features)), table[rows], ids, compared, _remedies(cohort, name))
    except CohortError as error:
        raise CohortError(*(f"in `{name}`, {text}" for text in error.args)) from None
    if not len(result.kept):
        raise CohortError(f"`{name}` has no feature left: {' '.join(text for _, text in result.notes)}")
    if not result.notes:
        return cohort
    for _, text in result.notes:
        warn(f"in `{name}`, {text}")
    table = table[:, result.kept]
    table[rows] = result.values
    # Other tables may share its dimension, and keep all of their features.
    kept_dim = f"{name}/feature"
    kept_names = [features[column] for column in result.kept]
    return cohort.assign({name: (("subject", kept_dim), table)}).assign_coords({kept_dim: kept_names})


def sampled_measures(
    cohort: xr.Dataset, options: Options, contents: Contents, rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Give some features (subject, feature) of each of an analysis's tables, aligned images and landmarks.

    Label maps and images in their own space are left to the analysis, which first has to describe them.
    """
    if not needs_independence(options):
        return
    for name in options.measures:
        if name in contents.structures:
            if not contents.structures[name]:
                points = cohort.variables[name].transpose("subject", ..., "axis")
                yield name, landmark_distances(variable(cohort, name, *points.dims).values[rows].astype(float))
        elif options.is_native:
            continue
        elif name in contents.images:
            mask = shared_image(cohort, "mask") > 0 if "mask" in cohort else None
            yield name, sampled_voxels(slabs_of(cohort, name, rows), mask)
        else:
            table = cohort.variables[name].transpose("subject", ...)
            yield name, sampled_columns(variable(cohort, name, *table.dims))[rows]
