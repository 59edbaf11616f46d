"""What a Dataset holds of whose its scans are, and a sample of its measures to check that against."""

from collections.abc import Callable, Iterator

import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.design.independence import (
    Identities,
    Remedies,
    landmark_distances,
    needs_independence,
    sampled_columns,
    sampled_voxels,
)
from neurocohort.pipeline.analyses.design.measures import Contents
from neurocohort.pipeline.analyses.options.base import GROUP, Options
from neurocohort.pipeline.datasets import shared_image, variable

# Gives the named images (subject, x, y, z) of some rows, lazily.
Slabs = Callable[[xr.Dataset, str, np.ndarray], da.Array]

_REMEDIES = Remedies(
    copies="Drop one of each pair, as with `cohort.drop_sel(subject=[...])`.",
    column="If it names the person, use `cohort.assign(person=cohort[{column!r}])`; likewise `family`, or `site`.",
    no_column="Add a variable `person` or `family` along (subject), or `site` if they only share a scanner.",
    unrelated="If each scan is of another, unrelated person, state that with `cohort.assign(person=cohort.subject)`.",
)


def identities_in(cohort: xr.Dataset, options: Options, rows: np.ndarray) -> Identities:
    """Give the variables along (subject) that the analysis neither compares nor predicts, for its ``rows``."""
    columns = {}
    for name, values in cohort.variables.items():
        if values.dims == ("subject",) and name not in ("subject", GROUP, *options.columns):
            text = np.array([str(cell) for cell in values.values[rows]])
            columns[str(name)] = np.where(values.isnull().values[rows], "", text)
    return Identities(columns, _REMEDIES)


def sampled_measures(
    cohort: xr.Dataset, options: Options, contents: Contents, rows: np.ndarray, slabs: Slabs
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
            yield name, sampled_voxels(slabs(cohort, name, rows), mask)
        else:
            table = cohort.variables[name].transpose("subject", ...)
            yield name, sampled_columns(variable(cohort, name, *table.dims))[rows]
