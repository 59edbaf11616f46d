"""Regression beside ridge classification and scikit-learn, and its error on real data."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from sklearn.linear_model import RidgeCV

from benchmarks.measuring import data_folder, print_table, run_parts, seconds
from benchmarks.resampling import RANDOM, SPLITS, simulate
from neurocohort import jobs, pipeline


def cohort_of(values: np.ndarray, sites: int) -> xr.Dataset:
    """Groups are even at each site, so that classification needs no inner folds, and is at its fastest."""
    row, rng = np.arange(len(values)), np.random.default_rng(0)
    labels = {
        "group": np.where(row % 2, "patient", "control"),
        "score": values[:, -100:].mean(axis=1) + rng.normal(size=len(row)),
    }
    labels |= {"site": row // 2 % sites, "age": np.repeat(rng.uniform(20, 60, len(row) // 2), 2)} if sites > 1 else {}
    variables = {name: ("subject", each) for name, each in labels.items()} | {"map": (("subject", "voxel"), values)}
    return xr.Dataset(variables, {"subject": row}, {"covariates": ["age"] if sites > 1 else []})


def speed(_: Path) -> None:
    rows, options, wide = [], RANDOM | {"standardize": "none"}, simulate()
    tall = np.random.default_rng(0).standard_normal((1200, 5000), dtype=np.float32)
    for values, sites in ((wide, 1), (wide, 4), (tall, 1)):
        cohort = cohort_of(values, sites)
        # So that neither is charged for the imports.
        pipeline.classify(cohort.isel(subject=slice(40), voxel=slice(100)), permutations=0, adjust=[])
        classify = seconds(partial(pipeline.classify, cohort, classifier="ridge", **options), runs=1)
        regress = seconds(partial(pipeline.regress, cohort, target="score", **options), runs=1)
        train, model = slice(len(values) * 4 // 5), RidgeCV(np.logspace(-3, 3, 25) * values.shape[1])
        peer = seconds(partial(model.fit, values[train], cohort["score"].values[train]), runs=2)
        name = f"{len(values):,} by {values.shape[1]:,}" + (", with four sites and age" if sites > 1 else "")
        rows.append(
            [name, f"{classify:.1f}", f"{regress:.1f}", f"{regress / classify:.2f}", f"{peer * SPLITS / regress:,.0f}x"]
        )
    print_table(["10,000 splits", "`classify`, s", "`regress`, s", "Ratio", "Against `RidgeCV`"], rows)


def lifespan(folder: Path) -> None:
    source = data_folder() / "lifespan-tract-profiles"
    long = {"kind": "table", "path": f"{source}/nodes.csv.gz", "feature": ["tractID", "nodeID"]}
    age = {"kind": "regress", "target": "Age", "measures": ["fa", "md"], "transform": "log"}
    cases = {
        "Ridge on FA and MD, `transform: log`": age,
        "The same on age itself": age | {"transform": "none"},
        "FA alone": age | {"measures": "fa"},
        "Principal components of FA and MD": age | {"regressor": "pca", "standardize": "zscore"},
    }
    study = {"participants": f"{source}/subjects.csv", "id": "subjectID", "output": folder / "out"}
    study |= {"inputs": {name: long | {"value": name} for name in ("fa", "md")}}
    results, rows = jobs.run(study | {"analyses": dict(zip("abcd", cases.values(), strict=True))}), []
    for name, key in zip(cases, "abcd", strict=True):
        mean, bounds = (
            results[key][each].sel(metric=["median_error", "mae", "r2"]).values for each in ("metric_mean", "interval")
        )
        cells = [f"{each:.2f} ({low:.2f} to {high:.2f})" for each, (low, high) in zip(mean, bounds, strict=True)]
        rows.append([name, *cells, f"{float(results[key]['p_value']):.1g}"])
    print_table(["Age from tract profiles", "Median error, years", "MAE", "R²", "p"], rows)


if __name__ == "__main__":
    run_parts(speed, lifespan)
