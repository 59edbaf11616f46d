"""Cohorts of 50 to 5,000 subjects by 200,000 voxels at 10 sites, on two workers of 2 GiB. Needs 20 GB of disk."""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import yaml

from benchmarks.measuring import command, print_table
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.execution.runs.records import Run
from neurocohort.jobs.validation.estimate import estimate
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage import open_results
from neurocohort.storage.writers.tables import write_table

SHAPE, SITES, FACTORS = (50, 80, 50), 10, 30
CLUSTER = ("--workers", 2, "--memory-limit", "2GiB")
CLASSIFY = {"kind": "classify", "permutations": 0}
ANALYSES = {
    "pca": {"kind": "pca"},
    "folds": CLASSIFY | {"splits": {"folds": 5, "repeats": 1}},
    "sites": CLASSIFY | {"splits": "leave-site-out"},
}
# The stages of each row, by how their labels start.
STAGES = {
    "Ingest, s": ("Reading", "Bringing", "Mask"),
    "Arranging in blocks, s": ("Arranging",),
    "Gram matrix, s": ("Gram",),
    "PCA, s": ("pca:",),
    "5-fold, with its controls and final model, s": ("folds:",),
    "Leave-site-out, likewise, s": ("sites:",),
}


def write_cohort(folder: Path, count: int) -> Path:
    """Give each map noise, shared factors of falling strength, and its site's offset. The groups differ in a factor."""
    rng, rows = np.random.default_rng(0), np.arange(count)
    maps = rng.standard_normal((SITES + FACTORS, np.prod(SHAPE)), dtype=np.float32)
    patient, site = rows % 2 == 1, rows // 2 % SITES
    for row in rows:
        scores = rng.standard_normal(FACTORS) + 2 * patient[row] * (np.arange(FACTORS) == 4)
        weights = np.r_[0.5 * (np.arange(SITES) == site[row]), 0.5 * scores / np.arange(1, FACTORS + 1)]
        values = 10 + rng.standard_normal(maps.shape[1], dtype=np.float32) + weights.astype(np.float32) @ maps
        nib.save(nib.Nifti1Image(values.reshape(SHAPE), np.diag([2, 2, 2, 1])), folder / f"{row}.nii")
    write_table(folder / "people.tsv", {"participant_id": rows, "patient": patient, "scanner": site})
    settings = {
        "participants": "people.tsv",
        "group": {"column": "patient", "patient": "True", "control": "False"},
        "site": "scanner",
        "inputs": {"map": {"kind": "map", "path": "{id}.nii", "aligned": True}},
        "analyses": ANALYSES,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    return folder / "study.yaml"


def measure(folder: Path, count: int) -> dict[str, str]:
    study = load_study(write_cohort(folder, count))
    needs, usage = estimate(validate_study(study)), command("run", study.file, *CLUSTER)
    stages = Run(study.out, 1).read().stages
    times = {row: sum(s.seconds or 0 for s in stages if s.label.startswith(starts)) for row, starts in STAGES.items()}
    # The first analysis that needs the Gram matrix waits for it.
    times["PCA, s"] -= times["Gram matrix, s"]
    results, disk = open_results(folder / "out"), sum(path.stat().st_size for path in (folder / "out").rglob("*"))
    return {
        **{row: f"{seconds:.1f}" if seconds else "" for row, seconds in times.items()},
        "Ingest per subject, ms": f"{1000 * times['Ingest, s'] / count:.0f}",
        "Whole command, s": f"{usage.seconds:.0f}",
        "Largest worker, MiB (`check`'s estimate)": f"{usage.worker_mib:,.0f} ({needs.worker / 2**20:,.0f})",
        "Client, MiB (estimate)": f"{usage.client_mib:,.0f} ({needs.client / 2**20:,.0f})",
        "Output at the end, MiB (estimate of the peak)": f"{disk / 2**20:,.0f} ({needs.disk / 2**20:,.0f})",
        "Error, 5-fold and by site": ", ".join(f"{float(results[name]['error']):.2f}" for name in ("folds", "sites")),
    }


if __name__ == "__main__":
    counts, columns = [int(text) for text in sys.argv[1:]] or [50, 500, 5000], []
    for count in counts:
        with tempfile.TemporaryDirectory() as scratch:
            columns.append(measure(Path(scratch), count))
    rows = ([row, *(column[row] for column in columns)] for row in columns[0])
    print_table(["Subjects", *(f"{count:,}" for count in counts)], rows)
