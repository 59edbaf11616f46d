"""The Methods of ``regress``."""

import xarray as xr

from neurocohort.jobs.analyses.regress.summary import left_out_sites
from neurocohort.jobs.report.model_methods import (
    cross_validation,
    measures_of,
    paragraph,
    participants,
    permutation_test,
    principal_components,
)
from neurocohort.jobs.report.wording import joined, subgroup


def methods(result: xr.Dataset) -> str:
    settings = result.attrs["settings"]
    target = f"the logarithm of {settings['target']}" if settings["transform"] == "log" else settings["target"]
    steps = ["ridge regression, with the penalty tuned within the training set"]
    if settings["regressor"] != "ridge":
        steps = [principal_components(settings["components"]), "least-squares regression on those components"]
    if settings["measures"][1:]:
        steps.append(
            "stacking of the measures, each modelled separately, by non-negative least squares on their inner "
            "out-of-fold predictions"
        )
    sentences = [participants(result), f"We predicted {target} from {measures_of(result)}."]
    if train_on := settings["train_on"]:
        count = int(result["reference"].sum())
        sentences.append(
            f"Models were trained and evaluated on the {count:,} reference scans in which {subgroup(train_on)}."
        )
    sentences += [
        _cross_validation(result, steps),
        permutation_test(result, "correlation of the held-out predictions with the confound-adjusted target"),
    ]
    if "deviation" in result:
        sentences.append(
            "To correct for regression to the mean, the deviation of each scan was defined as its mean held-out "
            "prediction minus that expected from a regression on the target (a natural cubic spline, given 20 persons) "
            "and the confounds in the reference sample."
        )
    if "deviation_difference" in result:
        sentences.append("Deviations were compared between the groups in a linear model that included the target.")
    return paragraph(*sentences)


def _cross_validation(result: xr.Dataset, steps: list[str]) -> str:
    """Describe the model that is reported, and then what the test was adjusted for besides."""
    if "predictors" not in result.attrs:
        return cross_validation(result, *steps)
    predictors = result.attrs["predictors"]
    if predictors:
        steps = [*steps, f"addition of the least-squares prediction of the target from {joined(predictors)}"]
    settings = result.attrs["settings"]
    if "site" not in predictors:
        settings = settings | {"harmonize": "none"}
    reported = result.assign_attrs(adjusted_for=predictors, settings=settings)
    in_test_only = [name for name in result.attrs["adjusted_for"] if name not in predictors]
    test = f"The test below was also adjusted for {joined(in_test_only)}." if in_test_only else ""
    return paragraph(cross_validation(reported, *steps), *left_out_sites(result), test)
