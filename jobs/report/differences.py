"""Tables across models and analyses: differences on shared splits, and p corrected for the study's several tests."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.report.parts import Section, Table, number
from neurocohort.jobs.report.wording import added_to, joined, showing, with_bounds
from neurocohort.pipeline.analyses.compare import compare, why_not_comparable
from neurocohort.pipeline.inference.p_values import ALPHA, holm_p

METRIC_NAMES = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "auc": "AUC",
    "mae": "Mean absolute error",
    "median_error": "Median absolute error",
    "r2": "R²",
    "correlation": "Correlation",
}

Columns = dict[str, list[Any]]

_INTERVALS = "Each 95% confidence interval is for itself, and allows for the overlap of the training sets."


def worded(metric: str, value: float) -> str:
    """An error has the target's unit."""
    return showing(value, value) if metric in ("mae", "median_error") and np.isfinite(value) else number(value)


def _difference(metric: str, value: float, bounds: Any) -> str:
    return with_bounds(value, bounds, lambda each: worded(metric, each) if metric == "mae" else f"{each:z.3f}", "")


def control_differences(result: xr.Dataset) -> list[Table]:
    """Give the table of a model against its own controls."""
    if "control_difference" not in result:
        return []
    found, metrics = {}, result["compared"].values.tolist()
    # Unless it is also adjusted for the group, that model is the reported one, whose row follows.
    if "combined_difference" in result and added_to(result) != result.attrs.get("predictors"):
        name = f"Scans with {joined(added_to(result))}, less those alone"
        found[name] = result["combined_difference"], result["combined_difference_interval"]
    for control in result["control"].values.tolist():
        baseline = "site and covariates alone" if result.attrs.get("confounds", True) else "the training mean"
        own = result.sel(control=control)
        name = f"The model less {baseline if control == 'confounds' else f'the control measure {control}'}"
        found[name] = own["control_difference"], own["control_difference_interval"]
    rows = [[name, *map(_difference, metrics, *(each.values for each in pair))] for name, pair in found.items()]
    return [Table(f"Differences. {_INTERVALS}", ["", *map(METRIC_NAMES.__getitem__, metrics)], rows)]


def comparisons(sections: Sequence[Section]) -> Columns:
    """Give a row for each metric of each pair of analyses that share their splits."""
    rows = []
    for first, second in combinations(sections, 2):
        if not why_not_comparable(first.result, second.result):
            found = compare(first.result, second.result)
            columns = (found[key].values.tolist() for key in ("metric", "difference", "interval"))
            rows += [(first.name, second.name, name, size, *ends) for name, size, ends in zip(*columns, strict=True)]
    return _as_columns(("first", "second", "metric", "difference", "interval_low", "interval_high"), rows)


def corrected_tests(sections: Sequence[Section]) -> Columns:
    """Give a row for each main test, if there are several."""
    rows = [(each.name, test, p) for each in sections for test, p in each.tests.items() if np.isfinite(p)]
    corrected = holm_p(np.array([p for *_, p in rows])).tolist()
    return _as_columns(("analysis", "test", "p"), rows) | {"p_holm": corrected} if rows[1:] else {}


def lost_by_correction(tests: Mapping[str, list[Any]]) -> list[str]:
    return [
        f"{name}: its p of {p:.2g} ({test}) is {holm:.2g} after Holm's correction for {len(tests['p'])} tests."
        for name, test, p, holm in zip(*tests.values(), strict=True)
        if p < ALPHA <= holm
    ]


def _as_columns(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Columns:
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)) if rows else {}


def across_analyses(tests: Mapping[str, list[Any]], compared: Mapping[str, list[Any]]) -> list[Table]:
    tables = []
    if tests:
        rows = [[name, test, f"{p:.2g}", f"{holm:.2g}"] for name, test, p, holm in zip(*tests.values(), strict=True)]
        caption = (
            f"Each analysis's main test, corrected for the {len(rows)} of this study file (Holm 1979). Analyses that "
            "were tried and taken out again are not counted. No p is below one over its permutations, so many tests "
            "need many of those."
        )
        tables.append(Table(caption, ["Analysis", "Test", "p", "Holm's p"], rows))
    if compared:
        rows = [
            [f"{first} less {second}", METRIC_NAMES[metric], _difference(metric, size, bounds)]
            for first, second, metric, size, *bounds in zip(*compared.values(), strict=True)
        ]
        tables.append(Table(f"Analyses that share their splits. {_INTERVALS}", ["", "Metric", "Difference"], rows))
    return tables
