"""`regions` on ABIDE's FreeSurfer tables, against a loop over statsmodels: the same figures, and the time."""

import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import xarray as xr
import yaml
from scipy import optimize, stats
from statsmodels.stats.meta_analysis import combine_effects

from benchmarks.measuring import command, data_folder, print_table, run_parts
from neurocohort.storage import open_cohort, open_results

TABLES = {"volume": "aseg_table", "lh": "lh.aparc.a2009s_table_thickness", "rh": "rh.aparc.a2009s_table_thickness"}
PERMUTATIONS, _PEER_PERMUTATIONS, RUNS = 10_000, 3, 3


def abide(**options: Any) -> dict[str, Any]:
    folder = data_folder() / "abide-freesurfer"
    return {
        "participants": str(folder / "Phenotypic_V1_0b_preprocessed1.csv"),
        "id": "FILE_ID",
        "group": {"column": "DX_GROUP", "patient": 1, "control": 2},
        "site": "SITE_ID",
        "covariates": {"AGE_AT_SCAN": "linear", "SEX": "categorical"},
        "exclude_incomplete": True,
        "inputs": {name: {"kind": "table", "path": str(folder / f"{file}.tsv")} for name, file in TABLES.items()},
        "analyses": {"main": {"kind": "regions", "measures": list(TABLES), **options}},
    }


def people_of(cohort: xr.Dataset) -> pd.DataFrame:
    people = cohort[["site", "AGE_AT_SCAN", "SEX"]].to_dataframe()
    return people.astype({"site": str, "SEX": str}).assign(patient=1.0 * (cohort["group"].values == "patient"))


def design_of(people: pd.DataFrame) -> np.ndarray:
    """The group comes first."""
    others = pd.get_dummies(people.drop(columns="patient"), drop_first=True, dtype=float)
    return np.column_stack([people["patient"], np.ones(len(people)), others])


def fitted(values: np.ndarray, design: np.ndarray, *, robust: bool, freedom: float | None = None) -> dict[str, float]:
    """Give one feature's figures. statsmodels has no Satterthwaite ``freedom`` for a robust t."""
    known = np.isfinite(values)
    fit = sm.OLS(values[known], design[known]).fit()
    error = fit.bse[0]
    if robust:
        with np.errstate(all="ignore"):
            # The only person with some level has no residual.
            weights = np.where((left := 1 - fit.get_influence().hat_matrix_diag) > 1e-9, fit.resid**2 / left, 0)
        error = max(error, fit.HC2_se[0] if left.min() > 1e-9 else np.sqrt(fit.model.pinv_wexog[0] ** 2 @ weights))
    d, t, unit = fit.params[0] / fit.scale**0.5, fit.params[0] / error, error / fit.scale**0.5
    found = {"d": d, "t": t, "variance": unit**2 + d**2 / (2 * fit.df_resid)}
    if freedom:
        for name, tail in (("low", 0.975), ("high", 0.025)):
            bracket = t + np.array([-1, 1]) * (2.5 + 2 * abs(t) / freedom**0.5)
            found[name] = unit * optimize.brentq(lambda true, q=tail: stats.nct.cdf(t, freedom, true) - q, *bracket)
    return found


def combined(d: np.ndarray, variance: np.ndarray) -> list[float]:
    """Give the mean, its interval, tau² and I²."""
    with warnings.catch_warnings(action="ignore"):
        meta = combine_effects(d, variance, method_re="iterated", use_t=True)
    return [meta.mean_effect_re, *meta.conf_int(use_t=True)[1], meta.tau2, max(meta.i2, 0)]


def differences(result: xr.Dataset, people: pd.DataFrame) -> dict[str, float]:
    """Give the largest absolute difference from statsmodels, over the features of ``result``."""
    site, gaps = people["site"].to_numpy(), dict[str, float]()
    whole, designs = design_of(people), {name: design_of(people[site == name]) for name in result["site"].values}
    for name in result["feature"].values:
        own = result.sel(feature=name)
        values, freedom = own["region_mean"].values, float(own["degrees_of_freedom"])
        pooled = fitted(values, whole, robust=result.attrs["robust_errors"], freedom=freedom)
        robust_at = own["site_robust_errors"].to_series()
        sites = [fitted(values[site == each], designs[each], robust=robust) for each, robust in robust_at.items()]
        d, variance = np.array([[each["d"], each["variance"]] for each in sites]).T
        mean, low, high, tau_squared, i_squared = combined(d, variance)
        expected = {
            "cohens_d": pooled["d"],
            "cohens_d_interval": [pooled["low"], pooled["high"]],
            "t": pooled["t"],
            "site_cohens_d": d,
            "site_standard_error": variance**0.5,
            "meta_cohens_d": mean,
            "meta_cohens_d_interval": [low, high],
            "tau_squared": tau_squared,
            "i_squared": i_squared,
            "left_out_cohens_d": [combined(np.delete(d, n), np.delete(variance, n))[0] for n in range(len(d))],
        }
        for key, value in expected.items():
            gaps[key] = float(np.max([gaps.get(key, 0), np.abs(own[key].values - value).max()]))
    return gaps


def compared(out: Path, step: int = 1) -> tuple[int, dict[str, float]]:
    """Take every so manyth of the features that vary at all sites."""
    result = open_results(out)["main"].to_dataset()
    result = result.isel(feature=np.flatnonzero(result["meta_sites"] == result.sizes["site"])[::step])
    return result.sizes["feature"], differences(result, people_of(open_cohort(out)))


def on_abide(folder: Path) -> None:
    (study := folder / "study.yaml").write_text(yaml.safe_dump(abide(permutations=PERMUTATIONS)))
    times = []
    for _ in range(RUNS):
        shutil.rmtree(folder / "out", ignore_errors=True)
        times.append(command("run", study).seconds)
    count, gaps = compared(folder / "out")
    values = open_results(folder / "out")["main"]["region_mean"].values
    design, start = design_of(people_of(open_cohort(folder / "out"))), time.perf_counter()
    for _ in range(_PEER_PERMUTATIONS):
        for column in np.random.default_rng(0).permutation(values).T:
            sm.OLS(column, design).fit().bse  # noqa: B018 (it is computed when asked for)
    peer, ours = (time.perf_counter() - start) * PERMUTATIONS / _PEER_PERMUTATIONS, float(np.median(times))
    print(
        f"The whole command takes {ours:.0f} s for {len(values):,} people and {values.shape[1]} features. The "
        f"permutations alone would take statsmodels {peer / 60:.0f} minutes, {peer / ours:.0f} times as long."
    )
    print_table(
        [f"Of {count} features", "Largest difference"], ([f"`{key}`", f"{gap:.0e}"] for key, gap in gaps.items())
    )


if __name__ == "__main__":
    run_parts(on_abide)
