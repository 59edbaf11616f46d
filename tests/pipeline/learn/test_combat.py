import numpy as np
import pytest

import reference
from neurocohort.pipeline.learn.combat import fit_combat, prior_sums


def harmonized(values, site, covariates, blocks=3):
    parts = np.array_split(values, blocks, axis=1)
    sums = sum(prior_sums(part, site, covariates) for part in parts)
    fits = [fit_combat(part, site, covariates, sums, sites=site.max() + 1) for part in parts]
    return np.hstack([fit.apply(part, site, covariates) for fit, part in zip(fits, parts, strict=True)])


def test_features_constant_in_a_site_are_untouched_and_shape_no_other():
    data = reference.sample()
    values, age = data.measures[0], data.age[:, None]
    values[data.site == 1, 0], values[:, 1] = 0.1, 3
    found = harmonized(values, data.site, age)
    np.testing.assert_allclose(found[:, :2], values[:, :2])
    np.testing.assert_allclose(found[:, 2:], reference.combat(values[:, 2:], data.site, age, np.arange(42)), rtol=1e-8)


def test_a_site_of_one_scan_is_untouched():
    data = reference.sample()
    data.site[0] = 3
    found = harmonized(data.measures[0], data.site, np.empty((42, 0)))
    np.testing.assert_allclose(found[0], data.measures[0][0])
    np.testing.assert_allclose(found[1:], harmonized(data.measures[0][1:], data.site[1:], np.empty((41, 0))))


@pytest.mark.parametrize("name", ["adjusted", "unadjusted"])
def test_it_matches_the_r_package(data, name):
    def read(file):
        return np.loadtxt(data / "combat" / file, delimiter=",", skiprows=1).T

    covariates = (1.0 - np.arange(10) % 2)[:, None][:, : int(name == "adjusted")]
    found = harmonized(read("testdata.csv"), np.arange(10) // 5, covariates)
    np.testing.assert_allclose(found, read(f"testdata_combat_parametric_{name}_r.csv"), atol=1e-4, rtol=0)
