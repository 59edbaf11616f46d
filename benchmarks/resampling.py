"""Splits and permutations of 100 subjects by 200,000 voxels, beside scikit-learn's PCA and LDA."""

import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import yaml
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from threadpoolctl import threadpool_limits

from benchmarks.measuring import command, print_table, seconds
from neurocohort.pipeline.learn.confounds import Confounds
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Features, Procedure, Subjects
from neurocohort.pipeline.learn.resample import cross_validate
from neurocohort.pipeline.learn.splits import random_splits
from neurocohort.storage.exports import write_nifti, write_tsv

SUBJECTS, SHAPE, COMPONENTS, SPLITS = 100, (50, 80, 50), 13, 10_000
PATIENT = np.arange(SUBJECTS) % 2 == 1
RANDOM = {"splits": {"train": 0.8, "count": SPLITS}, "permutations": 0}
# Each with its settings, and the number of fits that scikit-learn would need.
STUDIES = {
    "10,000 splits": (RANDOM, SPLITS),
    "1,000 permutations of 10 x 5-fold": ({"permutations": 1000}, 50 * 1001),
    "10,000 splits, pooled": (RANDOM | {"standardize": "pooled"}, SPLITS),
}


def simulate() -> np.ndarray:
    """Noise under a few strong components, as in real maps; on pure noise the peer's solvers are slower."""
    rng, voxels = np.random.default_rng(0), np.prod(SHAPE)
    strengths = rng.standard_normal((SUBJECTS, 20), dtype=np.float32) / np.arange(1, 21, dtype=np.float32)
    values = rng.standard_normal((SUBJECTS, voxels), dtype=np.float32)
    values += strengths @ rng.standard_normal((20, voxels), dtype=np.float32)
    values[PATIENT, :4000] += 0.5
    return values


def peer_fit(values: np.ndarray, held_out: np.ndarray, solver: str, pooled: bool) -> None:
    train, test, y = values[~held_out], values[held_out], PATIENT[~held_out]
    if pooled:
        sd = np.sqrt(
            sum(train[y == side].var(axis=0) * np.float32((y == side).sum()) for side in (0, 1)) / (len(y) - 2)
        )
        train /= sd
        test /= sd
    pca = PCA(COMPONENTS, svd_solver=solver, copy=False, random_state=0)
    LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(pca.fit_transform(train), y).predict(pca.transform(test))


def product_rate() -> float:
    """Give the single-precision operations per second of a large matrix product, on all cores, at its best."""
    matrix = np.ones((4096, 4096), dtype=np.float32)
    return 2 * 4096**3 / min(seconds(lambda: matrix @ matrix, runs=1) for _ in range(5))


def write_study(folder: Path, options: dict[str, object]) -> Path:
    settings = {
        "participants": "people.tsv",
        "group": {"column": "patient", "patient": "True", "control": "False"},
        "inputs": {"map": {"kind": "map", "path": "{id}.nii.gz", "aligned": True}},
        "analyses": {"main": {"kind": "classify", "components": COMPONENTS, **options}},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(settings))
    return folder / "study.yaml"


def main(folder: Path) -> None:
    values, codes, cores = simulate(), np.arange(SUBJECTS), os.cpu_count() or 1
    held_out = random_splits(codes, 0 * codes, PATIENT, train=0.8, count=SPLITS, seed=0).held_out
    peer = {}
    for solver, threads in [(solver, n) for solver in ("arpack", "randomized", "full") for n in (1, cores)]:
        with threadpool_limits(threads):
            peer[solver, threads] = seconds(partial(peer_fit, values, held_out[0], solver, False), runs=5)
    print_table(
        ["scikit-learn's solver", "Threads", "Per fit, ms"], ([*key, f"{1000 * t:.0f}"] for key, t in peer.items())
    )
    solver, threads = min(peer, key=lambda key: peer[key])
    with threadpool_limits(threads):
        per_fit = {
            False: peer[solver, threads],
            True: seconds(partial(peer_fit, values, held_out[0], solver, True), runs=5),
        }

    def resample() -> None:
        features = Features(da.from_array(values, chunks=(-1, 20_000), name=False))
        subjects = Subjects(PATIENT, codes, 0 * codes, Confounds.encode({}, SUBJECTS))
        dask.compute(cross_validate([features], subjects, Procedure(Leading(COMPONENTS)), held_out), scheduler="sync")

    with threadpool_limits(1):
        engine = seconds(resample)
    rows = [["10,000 splits, in memory, one thread", f"{engine:.1f}", f"{1000 * engine / SPLITS:.2f}"]]
    rows[0] += [f"{1000 * per_fit[False]:.0f}", f"{per_fit[False] * SPLITS / engine:,.0f}x", ""]

    write_tsv(folder / "people.tsv", {"participant_id": codes, "patient": PATIENT})
    for code, row in enumerate(values):
        write_nifti(folder / f"{code}.nii.gz", row.reshape(SHAPE), np.diag([2, 2, 2, 1]))
    command("run", write_study(folder, {}), "--until", "cohort")
    for name, (options, fits) in STUDIES.items():
        runs = []
        for _ in range(1 if "standardize" in options else 3):
            shutil.rmtree(folder / "out/results", ignore_errors=True)
            runs.append(command("run", write_study(folder, options), "--memory-limit", "2GiB"))
        usage, theirs = sorted(runs)[len(runs) // 2], per_fit["standardize" in options]
        times = [f"{usage.seconds:.1f}", f"{1000 * usage.seconds / fits:.2f}", f"{1000 * theirs:.0f}"]
        ratio, peak = theirs * fits / usage.seconds, max(run.worker_mib for run in runs)
        rows.append([f"{name}, whole command", *times, f"{ratio:,.0f}x", f"{peak:.0f}"])
    print_table(["Work", "Seconds", "Per fit, ms", "scikit-learn's fastest, ms", "Ratio", "Largest worker, MiB"], rows)

    # One multiplication and one addition for each split, voxel and distinct pair of subjects.
    achieved, rate = SPLITS * values.shape[1] * SUBJECTS * (SUBJECTS + 1) / usage.seconds, product_rate()
    print(f"Pooled, whole command: {achieved / 1e9:.0f} of {rate / 1e9:.0f} GFLOP/s ({achieved / rate:.0%}).")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
