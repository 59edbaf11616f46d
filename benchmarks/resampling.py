"""Splits and permutations of 100 subjects by 200,000 voxels, beside scikit-learn's PCA and LDA, and release 0.1."""

import os
import statistics
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import dask.array as da
import numpy as np
import yaml
from dask.delayed import delayed
from distributed import Client
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from threadpoolctl import threadpool_limits

from benchmarks import sites
from benchmarks.measuring import command, print_table, product_rate, release, run_parts, seconds
from neurocohort.jobs.config.cluster import Local
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.exchangeability import Exchangeability
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.discriminant import Leading
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import count_hits, cross_validate
from neurocohort.pipeline.learn.splits import random_splits, repeated_folds
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table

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
    values[PATIENT, :20_000] += 0.5
    return values


def peer_fit(values: np.ndarray, held_out: np.ndarray, solver: str, pooled: bool) -> None:
    """Fit and score one split, in place where scikit-learn allows it."""
    train, test, y = values[~held_out], values[held_out], PATIENT[~held_out]
    if pooled:
        sd = np.sqrt(sum(train[y == side].var(axis=0) * int((y == side).sum()) for side in (0, 1)) / (len(y) - 2))
        train /= sd
        test /= sd
    pca = PCA(COMPONENTS, svd_solver=solver, copy=False, random_state=0)
    LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(pca.fit_transform(train), y).predict(pca.transform(test))


def peer_times(values: np.ndarray, held_out: np.ndarray) -> dict[bool, list[float]]:
    """Give, without and with pooled standardisation, the fastest solver's time in single and in double precision."""
    best: dict[bool, list[float]] = {False: [], True: []}
    rows = []
    for data in (values, values.astype(float)):
        times = {}
        for solver, threads in product(("arpack", "randomized", "full"), (1, os.cpu_count())):
            with threadpool_limits(threads):
                times[solver, threads] = seconds(partial(peer_fit, data, held_out, solver, False))
        solver, threads = min(times, key=lambda key: times[key])
        with threadpool_limits(threads):
            for pooled, found in best.items():
                found.append(seconds(partial(peer_fit, data, held_out, solver, pooled), runs=9))
        rows += [[data.dtype, *key, f"{1000 * time:.0f}"] for key, time in times.items()]
    print_table(["scikit-learn's precision", "Solver", "Threads", "Per fit, ms"], rows)
    return best


def write_study(folder: Path, options: dict[str, object], **study: object) -> Path:
    settings = {
        "participants": "people.tsv",
        "group": {"column": "patient", "patient": "True", "control": "False"},
        "inputs": {"map": {"kind": "map", "path": "{id}.nii.gz", "aligned": True}},
        "analyses": {"main": {"kind": "classify", "components": COMPONENTS, **options}},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(settings | study))
    return folder / "study.yaml"


def write_maps(folder: Path, values: np.ndarray) -> None:
    for code, row in enumerate(values):
        write_nifti(folder / f"{code}.nii.gz", row.reshape(SHAPE), np.diag([2, 2, 2, 1]))


def on_workers(client: Client, values: np.ndarray, plan: Callable[..., list]) -> float:
    """Time a resampling from features in the workers' memory to its results, Gram matrix included."""
    codes = np.arange(SUBJECTS)
    blocks = client.scatter(np.array_split(values, 10, axis=1), hash=False)
    parts = [da.from_delayed(delayed(block), (SUBJECTS, values.shape[1] // 10), values.dtype) for block in blocks]
    subjects = Subjects(PATIENT, codes, 0 * codes, Confounds.encode({}, SUBJECTS))
    tasks = plan([Features(da.concatenate(parts, axis=1))], subjects)
    return seconds(lambda: client.gather(client.compute(tasks, optimize_graph=False)), runs=1)


def against_the_peer(folder: Path) -> None:
    values, codes = simulate(), np.arange(SUBJECTS)
    held_out = random_splits(codes, 0 * codes, PATIENT, train=0.8, count=SPLITS, seed=0).held_out
    folds = repeated_folds(codes, 0 * codes, None, folds=5, repeats=10, seed=0).held_out
    labels = Exchangeability(Subjects(PATIENT, codes, 0 * codes, Confounds.encode({}, SUBJECTS))).labellings(1000, 0)
    plain, pooled = Procedure(Leading(COMPONENTS)), Procedure(Leading(COMPONENTS), pooled=True)
    plans = (
        lambda *cohort: cross_validate(*cohort, plain, held_out),
        lambda *cohort: count_hits(*cohort, plain, folds, labels),
        lambda *cohort: cross_validate(*cohort, pooled, held_out),
    )
    peer, rates = peer_times(values, held_out[0]), [product_rate()]
    with Workers(Local(memory_limit="2GiB", dashboard=False)) as workers:
        client = workers.client
        on_workers(client, values, plans[1])
        alone = [
            statistics.median(on_workers(client, values, plan) for _ in range(runs))
            for plan, runs in zip(plans, (3, 3, 1), strict=True)
        ]
    rates.append(product_rate())

    write_table(folder / "people.tsv", {"participant_id": codes, "patient": PATIENT})
    write_maps(folder, values)
    command("run", write_study(folder, {}), "--until", "cohort")
    rows = []
    for (name, (options, fits)), resampling in zip(STUDIES.items(), alone, strict=True):
        runs, theirs = [], peer["standardize" in options]
        for _ in range(1 if "standardize" in options else 3):
            sites.forget_analyses(folder / "out")
            runs.append(command("run", write_study(folder, options), "--memory-limit", "2GiB"))
        whole, peak = statistics.median(run.seconds for run in runs), max(run.worker_mib for run in runs)
        for label, time, memory in ((name, resampling, ""), ("as a whole command", whole, f"{peak:.0f}")):
            ratios = [f"{each * fits / time:,.0f}x ({1000 * each:.0f} ms)" for each in theirs]
            rows.append([label, f"{time:.1f}", f"{1000 * time / fits:.3g}", *ratios, memory])
    print_table(["Work", "Seconds", "Per fit, ms", "Against float32", "Against float64", "Largest worker, MiB"], rows)

    # One multiplication and one addition for each split, voxel and distinct pair of subjects.
    achieved, rate = SPLITS * values.shape[1] * SUBJECTS * (SUBJECTS + 1) / alone[-1], max(rates)
    print(f"Pooled splits run at {achieved / 1e9:.0f} of {rate / 1e9:.0f} GFLOP/s ({achieved / rate:.0%}).")


def against_the_release(folder: Path) -> None:
    """The two versions take turns, each with its own defaults."""
    write_maps(folder, simulate())
    codes, rows = np.arange(SUBJECTS), []
    age, site = np.random.default_rng(0).normal(45, 12, SUBJECTS).round(), codes // 2 % 4
    unequal = PATIENT & (codes // 8 % 4 >= site)
    adjusted, auto = {"site": "scanner", "covariates": ["age"]}, {"components": "auto"}
    with release() as old:
        for name, patient, older, study, options in (
            ("13 components", PATIENT, 0, {}, {}),
            ("and sites and age", PATIENT, 0, adjusted, {}),
            ("and unequal sites and ages", unequal, 10, adjusted, {}),
            ("`auto`", PATIENT, 0, {}, auto),
            ("and unequal sites and ages", unequal, 10, adjusted, auto),
        ):
            people = {"participant_id": codes, "patient": patient, "scanner": site, "age": age + older * patient}
            write_table(folder / "people.tsv", people)
            times: dict[str, list[float]] = {"old": [], "new": []}
            for turn, (output, environment) in product(
                range(1 if older or options else 3), (("old", old), ("new", None))
            ):
                file = write_study(folder, RANDOM | options, output=output, **study)
                if not turn:
                    command("run", file, "--until", "cohort", environment=environment)
                sites.forget_analyses(folder / output)
                times[output].append(command("run", file, "--memory-limit", "2GiB", environment=environment).seconds)
            before, now = map(statistics.median, times.values())
            rows.append([name, f"{before:.1f}", f"{now:.1f}", f"{before / now:.2f}x"])
    print_table(["10,000 splits, whole command", "Release 0.1, s", "This version, s", "Ratio"], rows)


if __name__ == "__main__":
    run_parts(against_the_peer, against_the_release)
