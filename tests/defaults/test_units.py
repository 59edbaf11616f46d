"""No feature of a table counts for more because of its unit."""

import numpy as np
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.pipeline.simulate.examples import example_cohort
from neurocohort.storage import open_results
from studies import save_features, table_study

QUICK = {"splits": {"folds": 3, "repeats": 1}, "permutations": 0}
# FA beside volumes in mm³.
UNITS = np.repeat([0.03, 500.0], 6)


def table_cohort(units):
    rng = np.random.default_rng(0)
    values = 10 + rng.normal(size=(36, 12))
    values[1::2, :3] += 2
    variables = {
        "group": ("subject", ["control", "patient"] * 18),
        "age": ("subject", rng.uniform(20, 60, 36)),
        "table": (("subject", "table_feature"), values * units),
    }
    return xr.Dataset(variables, {"subject": [f"s{row:02}" for row in range(36)]})


@pytest.mark.parametrize(
    ("function", "options", "variable"),
    [
        (pipeline.classify, QUICK | {"components": 3}, "score"),
        (pipeline.classify, QUICK | {"classifier": "shrinkage"}, "score"),
        (pipeline.regress, QUICK | {"target": "age", "components": 3}, "prediction"),
        (pipeline.pca, {"components": 3}, "component_score"),
    ],
)
def test_the_units_of_a_table_change_nothing(function, options, variable):
    mixed = function(table_cohort(UNITS), **options)
    plain = function(table_cohort(1), **options)
    np.testing.assert_allclose(mixed[variable], plain[variable], atol=1e-6)


def test_the_units_of_a_table_that_is_a_control_for_images_change_nothing():
    def control_metric(units):
        cohort = example_cohort(36).assign(table=table_cohort(units).table.variable)
        return pipeline.classify(cohort, components=3, control_measures="table", **QUICK).control_metric

    np.testing.assert_allclose(control_metric(UNITS), control_metric(1))


@pytest.mark.usefixtures("no_report")
def test_the_command_finds_a_difference_in_fa_beside_volumes(tmp_path, cli):
    study = table_study(tmp_path, 36).analyse(components=2)
    save_features(study, (10 + study.values) * UNITS)
    cli("run", study.file)
    assert open_results(study.out)["main"].auc.mean() > 0.9
