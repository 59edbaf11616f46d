"""TFCE permutations beside MRtrix's, and nested shaving beside the same loop on scikit-learn; 100 subjects."""

import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import yaml
from scipy import ndimage
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Usage, command, print_table, seconds
from benchmarks.mrtrix import mrclusterstats
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.splits import INNER_FOLDS, repeated_folds
from neurocohort.pipeline.localize.shaving import Nested, Shaving
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels
from neurocohort.pipeline.localize.voxelwise import tfce_p, voxel_tasks
from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.pipeline.spatial.mni import mni_map
from neurocohort.storage.writers.images import write_nifti
from neurocohort.storage.writers.tables import write_table

SUBJECTS, COMPONENTS, MIN_SIZE, PEER_PERMUTATIONS = 100, 13, 50, 200
CODES = np.arange(SUBJECTS)
PATIENT, AGE = CODES % 2 == 1, np.random.default_rng(1).uniform(20, 60, SUBJECTS)
HEADER = ["Work", "Seconds", "Each, ms", "The baseline, ms", "Ratio", "Largest worker, MiB"]


def simulate(tissue: str, voxels: int) -> tuple[np.ndarray, np.ndarray]:
    """Give smooth noise under a few strong components, with a higher patch in patients, and its mask at 2 mm."""
    rng, brain = np.random.default_rng(0), mni_map(tissue, 2).data
    mask = np.zeros(brain.shape, dtype=bool)
    mask.flat[np.argsort(brain, axis=None, kind="stable")[-voxels:]] = True
    fields = np.array([ndimage.gaussian_filter(rng.standard_normal(mask.shape, "f4"), 1.5)[mask] for _ in range(120)])
    fields /= fields.std()
    values = fields[20:] + (rng.standard_normal((SUBJECTS, 20)) / np.arange(2, 22)).astype("f4") @ fields[:20]
    values[PATIENT] += 0.8 * (np.linalg.norm(np.argwhere(mask) - (58, 70, 50), axis=1) < 9)
    return values, mask


def features_of(values: np.ndarray) -> Features:
    return Features(da.from_array(values, chunks=(-1, 2**21 // SUBJECTS)))


def whole_command(folder: Path, values: np.ndarray, mask: np.ndarray, analysis: dict[str, object]) -> Usage:
    """Time ``run`` from the ingested cohort to the report."""
    folder.mkdir()
    write_table(folder / "people.tsv", {"participant_id": CODES, "patient": PATIENT, "age": AGE})
    for code, row in enumerate(values):
        write_nifti(folder / f"{code}.nii.gz", unmasked(row, mask), np.diag([2, 2, 2, 1]))
    settings = {
        "participants": "people.tsv",
        "group": {"column": "patient", "patient": "True", "control": "False"},
        "covariates": ["age"],
        "inputs": {"map": {"kind": "map", "path": "{id}.nii.gz", "aligned": True}},
        "analyses": {"main": analysis},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(settings))
    command("run", folder / "study.yaml", "--until", "cohort")
    return command("run", folder / "study.yaml", "--memory-limit", "2GiB")


def row(label: str, took: float, count: int, peer: float, memory: float | None = None) -> list[str]:
    times = [f"{took:.1f}", f"{1000 * took / count:,.1f}", f"{1000 * peer:,.0f}"]
    return [label, *times, f"{peer * count / took:.0f}x", f"{memory:.0f}" if memory else ""]


def on_one_thread(work: Callable[[], object]) -> float:
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        return seconds(work)


def enhancement(folder: Path) -> None:
    values, mask = simulate("wm", 60_000)
    peer = mrclusterstats(folder, values, mask, np.column_stack([PATIENT, np.ones(SUBJECTS), AGE]))
    setting_up, theirs = peer(permutations=0).seconds, peer(permutations=PEER_PERMUTATIONS)
    each = (theirs.seconds - setting_up) / PEER_PERMUTATIONS

    model = LinearModel(Subjects(PATIENT, CODES, 0 * CODES, Confounds.encode({"age": AGE}, SUBJECTS)))
    tasks = voxel_tasks([features_of(values)], mask, model, permutations=PEER_PERMUTATIONS)
    alone = on_one_thread(lambda: dask.compute(*tasks))
    usage = whole_command(folder / "tfce", values, mask, {"kind": "voxelwise", "permutations": 5000})
    rows = [
        row(f"{PEER_PERMUTATIONS} TFCE permutations, one thread", alone, PEER_PERMUTATIONS, each),
        row("5,000 as a whole command", usage.seconds, 5000, each, usage.worker_mib),
    ]
    print_table(HEADER, rows)

    (observed, tfce), null = dask.compute(*tasks)
    fine, ours = peer(permutations=0, step=0.005), tfce.clip(0)
    found, their_found = (tfce_p(ours, null) < 0.05), theirs.p < 0.025
    print(f"t differs from MRtrix's by at most {np.abs(observed.fit.t - fine.t).max():.0e}.")
    for step, other in (("its step of 0.1", theirs), ("a finer step of 0.005", fine)):
        gap = np.abs(ours - other.tfce).max() / ours.max()
        print(f"At {step}, TFCE differs by at most {gap:.2%} of the peak.")
    print(
        f"Significant: {found.sum()} voxels here, {their_found.sum()} there, {(found & their_found).sum()} in both.\n"
    )


def peer_shave(values: np.ndarray, mask: np.ndarray, held_out: np.ndarray, solver: str) -> list[float]:
    """Shave one training set, and give each step's held-out error."""
    box = ndimage.find_objects(mask.astype(int))[0]
    places, kept, errors = np.flatnonzero(mask[box]), np.arange(values.shape[1]), []
    train, test = values[~held_out], values[held_out]
    while len(kept) > COMPONENTS:
        pca = PCA(COMPONENTS, svd_solver=solver, copy=False, random_state=0)
        lda = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(
            pca.fit_transform(train.take(kept, 1)), PATIENT[~held_out]
        )
        errors.append(np.mean(lda.predict(pca.transform(test.take(kept, 1))) != PATIENT[held_out]))
        weight, large = lda.coef_[0] @ pca.components_, np.zeros(len(kept), dtype=bool)
        for side in (weight > 0, weight < 0):
            volume = np.zeros(mask[box].shape, dtype=bool)
            volume.flat[places[kept[side]]] = True
            labels = ndimage.label(volume)[0].flat[places[kept[side]]]
            large[side] = np.bincount(labels)[labels] >= MIN_SIZE
        kept, count = kept[large], 3 * large.sum() // 4
        kept = np.sort(kept[np.argpartition(-np.abs(weight[large]), count)[:count]]) if count else kept[:0]
    return errors


def bare_shaving(values: np.ndarray, sizes: list[int]) -> float:
    """Give the seconds of what no exact shaving can skip, on contiguous arrays that are ready.

    Each voxel leaves the training set's Gram matrix once, and each step reads the voxels that it keeps.
    """
    by_voxel, dual = np.ascontiguousarray(values.T), np.ones(SUBJECTS, np.float32)
    train = by_voxel[:, : 4 * SUBJECTS // 5].astype(float)
    with threadpool_limits(1):
        return seconds(lambda: [train.T @ train, *(by_voxel[:size] @ dual for size in sizes)], runs=9)


def shaving(folder: Path) -> None:
    values, mask = simulate("t1", 200_000)
    held_out = repeated_folds(CODES, 0 * CODES, PATIENT, folds=5, repeats=1, seed=0).held_out
    times = {}
    for solver, threads in product(("arpack", "randomized", "full"), (1, os.cpu_count())):
        with threadpool_limits(threads):
            times[solver, threads] = seconds(
                lambda solver=solver: peer_shave(values, mask, held_out[0], solver), runs=1
            )
    solver, threads = min(times, key=lambda key: times[key])
    laps, theirs = [], []
    with threadpool_limits(threads):
        for split in held_out:
            start = time.perf_counter()
            theirs.append(peer_shave(values, mask, split, solver))
            laps.append(time.perf_counter() - start)
    each = statistics.median(laps)

    # With a fixed stop there are no inner folds, so both sides shave the very same training sets.
    subjects = Subjects(PATIENT, CODES, 0 * CODES, Confounds.encode({}, SUBJECTS))
    fixed = Shaving(subjects, components=COMPONENTS, min_size=MIN_SIZE, stop=0.01)
    tasks = fixed.nested(LazyVoxels(features_of(values), mask), np.tile(held_out, (4, 1)))
    alone = on_one_thread(lambda: dask.compute(*tasks))
    usage = whole_command(
        folder / "shave", values, mask, {"kind": "shave", "components": COMPONENTS, "permutations": 0}
    )
    count = 50 * (1 + INNER_FOLDS) + 1 + SUBJECTS
    rows = [
        row("Shaving 20 training sets, one thread", alone, 20, each),
        row(f"{count} as a whole command", usage.seconds, count, each, usage.worker_mib),
    ]
    print_table(HEADER, rows)
    (path,) = dask.compute(fixed.path(LazyVoxels(features_of(values), mask), held_out))
    least = bare_shaving(values, list(map(len, path.voxels)))
    print(f"Its bare matrix products take {1000 * least:.0f} ms, which would be {each / least:.0f}x.")
    steps = min(map(len, theirs))
    ours = Nested.of(dask.compute(*tasks)).error[:5, :steps].mean(axis=0)
    gap = np.abs(ours - np.mean([errors[:steps] for errors in theirs], axis=0)).max()
    print(f"The baseline is {solver} on {threads} thread(s).\nThe two error curves differ by at most {gap:.3f}.")


if __name__ == "__main__":
    if not shutil.which("mrclusterstats"):
        sys.exit("This benchmark needs MRtrix (Debian's mrtrix3).")
    with tempfile.TemporaryDirectory() as scratch:
        enhancement(Path(scratch))
        shaving(Path(scratch))
