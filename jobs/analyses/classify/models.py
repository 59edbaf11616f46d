"""The model beside each of its measures alone and its controls, on the same splits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.linear.errors import span
from neurocohort.jobs.report.differences import METRIC_NAMES
from neurocohort.jobs.report.parts import Table, number
from neurocohort.jobs.report.wording import with_bounds
from neurocohort.pipeline.learn.metrics import METRICS
from neurocohort.storage.writers.exports import Exports

_STORED = "metric_sd", "interval", "binomial_interval"


class _Model(NamedTuple):
    """The first axis is the metric. Of a measure or a control, release 0.1 stored only the mean; the rest is NaN."""

    name: str
    mean: np.ndarray
    sd: np.ndarray
    interval: np.ndarray
    binomial_interval: np.ndarray


def _models(result: xr.Dataset) -> Iterator[_Model]:
    def other(name: str, dimension: str, label: str) -> _Model:
        rest = (
            result[key].sel({dimension: label}).values
            if (key := f"{dimension}_{each}") in result
            else result[each].values * np.nan
            for each in _STORED
        )
        return _Model(name, result[f"{dimension}_metric"].sel({dimension: label}).values, *rest)

    measures = result["measure"].values.tolist()
    yield _Model(
        "Combined" if measures[1:] else "The model", *(result[key].values for key in ("metric_mean", *_STORED))
    )
    for measure in measures if measures[1:] else ():
        yield other(f"{measure} alone", "measure", measure)
    for control in result["control"].values.tolist() if "control" in result.dims else ():
        yield other(
            "Site and covariates alone" if control == "confounds" else f"Control measure {control}", "control", control
        )


def _with_intervals(values: np.ndarray, intervals: np.ndarray, digits: int) -> list[str]:
    pairs = zip(values, intervals, strict=True)
    return [with_bounds(value, bounds, lambda each: f"{each:z.{digits}f}", "") for value, bounds in pairs]


def models_tables(result: xr.Dataset) -> list[Table]:
    if len(models := list(_models(result))) < 2:
        return []
    accuracy = METRICS.index("accuracy")
    rows = [
        [
            model.name,
            *_with_intervals(model.mean, model.interval, 2),
            number(model.sd[accuracy]),
            span(model.binomial_interval[accuracy]),
        ]
        for model in models
    ]
    header = ["", *(METRIC_NAMES[each] for each in METRICS), "SD of accuracy", "Its binomial interval"]
    return [Table("For comparison, on the same splits, with 95% confidence intervals.", header, rows), *_gains(result)]


def _gains(result: xr.Dataset) -> list[Table]:
    if "measure_difference" not in result:
        return []
    columns = (result[key].values for key in ("measure", "measure_difference", "measure_difference_interval"))
    rows = [
        [f"Combined less {measure} alone", *_with_intervals(differences, intervals, 3)]
        for measure, differences, intervals in zip(*columns, strict=True)
    ]
    header = ["", *(METRIC_NAMES[each] for each in result["compared"].values)]
    return [Table("What combining the measures gains, with 95% confidence intervals.", header, rows)]


def export_models(name: str, result: xr.Dataset, exports: Exports) -> None:
    """Write a row for each model and metric."""
    if len(models := list(_models(result))) < 2:
        return
    names, *parts = zip(*models, strict=True)
    mean, sd, *intervals = map(np.concatenate, parts)
    columns = {"model": np.repeat(names, len(METRICS)), "metric": np.tile(METRICS, len(names)), "mean": mean, "sd": sd}
    for key, bounds in zip(_STORED[1:], intervals, strict=True):
        columns |= {f"{key}_low": bounds[:, 0], f"{key}_high": bounds[:, 1]}
    exports.table(f"{name}_models", columns)
