"""What a Dataset holds of whose its scans are."""

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.design.independence import (
    Identities,
    Remedies,
)
from neurocohort.pipeline.analyses.options.base import GROUP, Options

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
