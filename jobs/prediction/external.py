"""External validation: how a saved model does on new people whose outcome is known."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.new_subjects import Assessment
from neurocohort.pipeline.learn.external import calibration_curve, roc_curve
from neurocohort.pipeline.learn.metrics import METRICS, external_intervals, pooled_metrics
from neurocohort.pipeline.learn.prediction_error import ERRORS, error_intervals, overall_errors

_FEWEST_FOR_A_TARGET = 4


def validation_of(found: Assessment, scores: xr.Dataset, notes: list[str]) -> dict[str, Any]:
    """Give tables as dicts of lists, or nothing if too few have an outcome. Training scans do not count."""
    outcome, known = found.people.outcome, found.model.training_set
    values = outcome.target if "target" in found.model.outcome else outcome.group
    if values is None:
        return {}
    is_target = values.dtype.kind == "f"
    counted = outcome.reference & ~np.isnan(values) if is_target else values != ""
    counted = counted & ~np.isnan(found.score)
    if "in_training" in scores:
        counted = counted & ~scores["in_training"].values
    if not counted.any():
        # Other notes say why.
        return {}
    values, unit = values[counted], np.unique(outcome.unit[counted], return_inverse=True)[1]
    if len(set(values)) < 2 or (is_target and len(values) < _FEWEST_FOR_A_TARGET):
        needed = f"{_FEWEST_FOR_A_TARGET} new scans whose targets are known, and differ"
        notes.append(
            f"The model is not validated, as that takes {needed if is_target else 'new scans of both groups'}."
        )
        return {}
    if not (known and known.is_complete):
        notes.append("This model cannot recognise all of its training scans. Make sure that none is among these.")
    names: tuple[str, ...]
    if is_target:
        prediction = scores["prediction"].values[counted]
        names, estimates = ERRORS, overall_errors(prediction[None], values)
        intervals = error_intervals(estimates, prediction[None], values, unit, is_cross_validated=False)
        curves = {"calibration": calibration_curve(prediction, values, unit)}
    else:
        score, patient = found.score[counted], values == "patient"
        names, estimates = METRICS, pooled_metrics(score[None], patient)
        intervals = external_intervals(estimates, score, unit, patient)
        # Calibration is judged where the prevalence is what it is here.
        probability = found.probability(patient.mean())[counted]
        curves = {"calibration": calibration_curve(probability, patient, unit), "roc": roc_curve(score, patient)}
    tables: dict[str, dict[str, Any]] = {
        "metrics": {
            "metric": names,
            "estimate": estimates,
            "interval_low": intervals[:, 0],
            "interval_high": intervals[:, 1],
        },
        "subjects": {"subject": scores["subject"].values[counted], "observed": values, "unit": unit},
    }
    return {
        name: {key: np.asarray(each).tolist() for key, each in table.items()}
        for name, table in (tables | curves).items()
    }
