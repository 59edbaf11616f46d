"""Running MRtrix's ``mrclusterstats``, the peer for TFCE."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.storage.writers.images import write_nifti


class ClusterStats(NamedTuple):
    """One-sided, for the design's first column."""

    seconds: float
    t: np.ndarray
    tfce: np.ndarray  # its sum over the heights, times their step
    p: np.ndarray | None


def mrclusterstats(
    folder: Path, values: np.ndarray, mask: np.ndarray, design: np.ndarray
) -> Callable[..., ClusterStats]:
    """Write its input, and give a function that runs it on one thread."""
    for name, volume in [("mask", mask), *enumerate(unmasked(values, mask))]:
        write_nifti(folder / f"{name}.nii.gz", volume, np.eye(4))
    (folder / "files.txt").write_text("".join(f"{number}.nii.gz\n" for number in range(len(values))))
    np.savetxt(folder / "design.txt", design)
    np.savetxt(folder / "contrast.txt", np.eye(1, design.shape[1]))

    def call(*command: object) -> None:
        subprocess.run([*map(str, command), "-force", "-quiet", "-nthreads", "0"], cwd=folder, check=True)

    def read(name: str) -> np.ndarray:
        call("mrconvert", f"out_{name}.mif", "read.nii")
        return nib.load(folder / "read.nii").get_fdata()[mask]

    def run(*, permutations: int, step: float = 0.1) -> ClusterStats:
        test, start = ["-nshuffles", permutations] if permutations else ["-notest"], time.perf_counter()
        call(
            "mrclusterstats", "files.txt", "design.txt", "contrast.txt", "mask.nii.gz", "out_", "-tfce_dh", step, *test
        )
        seconds = time.perf_counter() - start
        p = 1 - read("fwe_1mpvalue") if permutations else None
        return ClusterStats(seconds, read("tvalue"), step * read("tfce"), p)

    return run
