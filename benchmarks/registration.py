"""Registration of real FA maps to the ENIGMA template at 2 mm, beside dipy's affine and SyN, on one thread."""

import logging
import os
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from dipy.align import affine_registration
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric

from benchmarks.measuring import data_folder, print_table
from neurocohort.pipeline.spatial.registration import register
from neurocohort.pipeline.spatial.transform import jacobian_determinant
from neurocohort.pipeline.spatial.volume import Volume, resample_isotropic
from neurocohort.storage.readers.images import open_map


def read(path: Path) -> Volume:
    image = open_map(path)
    return Volume(np.nan_to_num(image.read()[..., 0]), image.grid.affine)


def dipy_syn(template: Volume, moving: Volume) -> np.ndarray:
    """Its affine step gets a hundredth of its default iterations, so that the time is mostly SyN's."""
    _, matrix = affine_registration(
        moving.data,
        template.data,
        moving_affine=moving.affine,
        static_affine=template.affine,
        pipeline=["center_of_mass", "rigid", "affine"],
        level_iters=[100, 10, 1],
    )
    syn = SymmetricDiffeomorphicRegistration(CCMetric(3), level_iters=[100, 50, 10])
    syn.verbosity = 0
    mapping = syn.optimize(
        template.data, moving.data, static_grid2world=template.affine, moving_grid2world=moving.affine, prealign=matrix
    )
    return mapping.transform(moving.data)


def compare(template: Volume, path: Path) -> list[str]:
    moving, brain = read(path), template.data > 0.05

    def correlation(warped: np.ndarray) -> str:
        return f"{np.corrcoef(template.data[brain], warped[brain])[0, 1]:.3f}"

    start = time.perf_counter()
    transform = register(template, moving)
    ours = transform.warp(moving)
    middle = time.perf_counter()
    theirs = dipy_syn(template, moving)
    own, peer = middle - start, time.perf_counter() - middle
    folds = (jacobian_determinant(transform.displacement)[brain] <= 0).sum()
    name = path.name.removesuffix(".nii.gz")
    return [name, correlation(ours), correlation(theirs), f"{own:.1f}", f"{peer:.1f}", f"{peer / own:.1f}x", str(folds)]


if __name__ == "__main__":
    logging.disable(logging.INFO)
    enigma = read(data_folder() / "templates/ENIGMA_DTI_FA.nii.gz")
    target = resample_isotropic(Volume(enigma.data / 10_000, enigma.affine), 2)
    print_table(
        ["Map", "Our correlation", "dipy's", "Ours, s", "dipy, s", "Ratio", "Our folded voxels"],
        (compare(target, path) for path in sorted((data_folder() / "native-fa").glob("*.nii.gz"))),
    )
