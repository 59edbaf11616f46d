"""The error rate beside the balanced error, for `classify`, `shave` and `prune`. Release 0.1 stored no error rate."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.report.parts import Table, number
from neurocohort.storage.writers.exports import Exports

# Each model's held-out balanced error and error rate. The first is the one whose intervals are stored.
Errors = Mapping[str, tuple[xr.DataArray, xr.DataArray]]

_INTERVALS = "error_rate_interval", "error_rate_binomial_interval"


def span(bounds: np.ndarray) -> str:
    return "" if np.isnan(bounds).any() else f"{bounds[0]:.2f} to {bounds[1]:.2f}"


def error_rate_in_words(result: xr.Dataset, name: str) -> list[str]:
    if name not in result:
        return []
    sd, interval = float(result[f"{name}_sd"]), span(result["error_rate_interval"].values)
    spread = "" if np.isnan(sd) else f"; SD {sd:.2f} over the repeats"
    return [f"Held-out error rate {float(result[name]):.2f} (95% CI {interval}{spread})."]


def error_table(result: xr.Dataset, errors: Errors) -> list[Table]:
    if not errors:
        return []
    rows = [[model, *(number(float(each)) for each in pair), "", ""] for model, pair in errors.items()]
    rows[0][-2:] = (span(result[key].values) for key in _INTERVALS)
    caption = (
        "Held-out subjects. The balanced error is the mean of the two groups' error rates. The intervals are of the "
        "error rate; the binomial one is the papers', and across folds it is too narrow."
    )
    return [Table(caption, ["", "Balanced error", "Error rate", "95% confidence interval", "Binomial interval"], rows)]


def export_errors(name: str, result: xr.Dataset, errors: Errors, exports: Exports) -> None:
    if not errors:
        return
    balanced, rate = np.array(list(errors.values()), dtype=float).T
    bounds = {
        f"{key}_{bound}": [float(result[key].sel(bound=bound)), *[np.nan] * (len(errors) - 1)]
        for key in _INTERVALS
        for bound in ("low", "high")
    }
    columns = {"model": list(errors), "balanced_error": balanced, "error_rate": rate}
    exports.table(f"{name}_errors", columns | bounds)
