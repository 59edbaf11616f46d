"""Only what is declared is regressed out, and only where the groups overlap in it."""

import numpy as np
import pytest

from neurocohort import pipeline
from neurocohort.pipeline.simulate.examples import example_cohort
from studies import table_study


@pytest.fixture
def cohort():
    cohort = example_cohort(24)
    symptoms = 2 * (cohort.group == "patient") + np.random.default_rng(0).normal(size=24)
    return cohort.assign(symptoms=symptoms, table=cohort.fa[:, :, 3, 3].rename(x="node")).drop_vars("fa")


def adjusted_for(cohort, **options):
    return pipeline.regions(cohort, permutations=0, **options).attrs["adjusted_for"]


@pytest.mark.parametrize("name", ["symptoms", "age_at_onset"])
def test_an_undeclared_variable_stops_the_analysis(cohort, name):
    with pytest.raises(pipeline.DataError, match=rf'whether to adjust for `{name}`.*attrs\["covariates"\].*`adjust`'):
        adjusted_for(cohort.rename(symptoms=name))


def test_age_sex_and_site_need_no_declaration(cohort):
    assert adjusted_for(cohort.drop_vars("symptoms")) == ["site", "sex", "age"]


def test_a_variable_that_is_constant_in_the_analysis_needs_none(cohort):
    assert adjusted_for(cohort.assign(symptoms=0 * cohort.age)) == ["site", "sex", "age"]


def test_declared_covariates_leave_the_others_alone(cohort):
    assert adjusted_for(cohort.assign_attrs(covariates=["age"])) == ["site", "age"]


def test_an_undeclared_variable_is_no_part_of_the_control_without_scans(cohort):
    options = {"target": "age", "adjust": ["site"], "splits": {"folds": 3, "repeats": 1}, "permutations": 0}
    assert pipeline.regress(cohort, **options).attrs["confounds"] == ["site", "sex"]


@pytest.mark.parametrize("name", ["age", "site"])
def test_a_covariate_of_the_study_that_was_dropped_stops_the_analysis(cohort, name):
    stored = cohort.assign_attrs(settings={"site": "scanner", "covariates": ["age"]})
    with pytest.raises(pipeline.DataError, match=f"adjusts for `{name}`, which the Dataset no longer has.*`adjust`"):
        adjusted_for(stored.drop_vars(name))


def test_groups_that_do_not_overlap_in_a_covariate_stop_the_analysis(cohort):
    apart = cohort.drop_vars("symptoms").assign(age=cohort.age + 45 * (cohort.group == "patient"))
    with pytest.raises(pipeline.DataError, match=r"hardly overlap in age.*`adjust`"):
        adjusted_for(apart)


def test_the_command_stops_at_a_covariate_without_overlap(tmp_path, cli):
    study = table_study(tmp_path)
    study.table["age"] = 20 + np.arange(24) + 30 * study.patient
    study.settings["covariates"] = ["age"]
    assert "hardly overlap in age" in cli("run", study.file, status=2)
