"""The times that `check` estimates, against those that the analyses take on two workers."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import biomarkers, label_maps, sites
from benchmarks.measuring import print_table, run_parts
from neurocohort.jobs.analyses.features import FeatureSource
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.config.cluster import Local
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.runner import run_study
from neurocohort.jobs.stages.s1_preprocess import preprocess_subjects
from neurocohort.jobs.validation.duration import durations
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage.stores.datasets import load_cohort_labels

CLASSIFY, RIDGE = {"kind": "classify"}, {"kind": "classify", "classifier": "ridge"}
FEW = {"splits": {"repeats": 1}, "permutations": 0}
MANY = {"splits": {"train": 0.8, "count": 2000}, "permutations": 0}
# Subjects, voxels and whether the groups are unequal; then the analyses.
MAPS: dict[tuple[int, int, bool], dict[str, dict[str, Any]]] = {
    (160, 50_000, False): {
        "defaults": CLASSIFY,
        "2,000 splits": CLASSIFY | MANY,
        "2,000 splits, pooled": CLASSIFY | MANY | {"components": 13, "standardize": "pooled"},
        "ComBat": CLASSIFY | FEW | {"harmonize": "combat"},
        "`voxelwise`": {"kind": "voxelwise"},
        "`shave`": {"kind": "shave", "permutations": 20},
        "`prune`": {"kind": "prune"},
    },
    (800, 20_000, True): {
        "defaults": CLASSIFY,
        "ridge": RIDGE,
        "`voxelwise`": {"kind": "voxelwise"},
        "`pca`": {"kind": "pca"},
    },
    (2500, 20_000, True): {
        "defaults": CLASSIFY,
        "ridge": RIDGE,
        "`voxelwise`": {"kind": "voxelwise", "permutations": 500},
    },
    (7000, 20_000, False): {
        "five folds": CLASSIFY | FEW,
        "ridge, five folds, 99 permutations": RIDGE | FEW | {"permutations": 99},
    },
}


def studies(folder: Path) -> Iterator[tuple[str, Path]]:
    """Each has one analysis."""
    for (count, voxels, unequal), analyses in MAPS.items():
        sites.write_cohort(own := folder / str(count), count, voxels, unequal=unequal)
        for name, options in analyses.items():
            yield f"{count:,} maps{', unequal' if unequal else ''}: {name}", sites.write_study(own, {"main": options})
        shutil.rmtree(own)
    (own := folder / "scans").mkdir()
    yield "41 small scans: `biomarkers`", biomarkers.write_study(own, np.arange(41) % 2 == 0, 1.15)
    heads = label_maps.heads()
    yield "20 label maps: `shape`", label_maps.write_study(folder / "labels", heads, {"main": {"kind": "shape"}})


def row(name: str, file: Path) -> list[str]:
    study = load_study(file)
    validated = validate_study(study)
    estimated = durations(validated, 2)["main"]
    with Workers(Local(workers=2, memory_limit="4GiB", dashboard=False)) as workers:
        run_study(study, workers, until="cohort")
        shutil.rmtree(Path(str(study.out.work)), ignore_errors=True)
        source = FeatureSource(study.out, load_cohort_labels(study.out.cohort), workers)
        job, _ = Job("main", preprocess_subjects(validated, workers), source, workers), workers.client
        start = time.perf_counter()
        job.run().compute()
        taken, total = time.perf_counter() - start, sum(estimated.values())
    return [name, f"{total:.0f}", f"{taken:.0f}", f"{total / taken:.2f}", max(estimated, key=estimated.__getitem__)]


def analyses(folder: Path) -> None:
    print_table(
        ["Analysis", "Estimated, s", "Taken, s", "Ratio", "Mostly for"], (row(*each) for each in studies(folder))
    )


if __name__ == "__main__":
    run_parts(analyses)
