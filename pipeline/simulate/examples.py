"""Small simulated Datasets, of no real person, to try the functions on."""

import numpy as np
import xarray as xr

from neurocohort.pipeline.diffusion.tensor import as_dataset
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.simulate.ventricles import LEFT, RIGHT, head
from neurocohort.pipeline.spatial.volume import Volume

_SPACE = "x", "y", "z"


def _people(count: int, rng: np.random.Generator) -> xr.Dataset:
    row = np.arange(count)
    labels = {
        "group": np.where(row % 2, "patient", "control"),
        "site": np.where(row // 2 % 2, "A", "B"),
        "sex": np.where(row // 4 % 2, "F", "M"),
        "age": rng.uniform(20, 60, count).round(),
    }
    return xr.Dataset({name: ("subject", each) for name, each in labels.items()}, {"subject": [f"s{n}" for n in row]})


def example_cohort(count: int = 48, *, effect: float = 0.15, seed: int = 0) -> xr.Dataset:
    """Give maps of ``fa``, which is lower by ``effect`` in a cube of 4 x 4 x 4 voxels in patients."""
    cohort = _people(count, rng := np.random.default_rng(seed))
    fa = rng.normal(0.5, 0.05, (count, 10, 10, 8)).astype(np.float32)
    fa[1::2, 2:6, 2:6, 2:6] -= effect
    return cohort.assign(fa=(("subject", *_SPACE), fa)).assign_attrs(affine=np.diag([2.0, 2, 2, 1]))


def example_labels(count: int = 12, *, bulge: float = 3, seed: int = 0) -> xr.Dataset:
    """Give label maps of ``ventricles``, whose left one bulges by so many mm in patients."""
    rng = np.random.default_rng(seed)
    heads = [head(rng, left_bulge=bulge * (number % 2)) for number in range(count)]
    labels = ("subject", *_SPACE), [each.data for each in heads], {"left": LEFT, "right": RIGHT}
    return _people(count, rng)[["group"]].assign(ventricles=labels).assign_attrs(affine=heads[0].affine)


def example_scan() -> xr.Dataset:
    """Give a diffusion scan of one tensor, whose eigenvalues are 1.7, 0.3 and 0.3 µm²/ms."""
    bval, bvec = gradient_table()
    dwi = np.tile(1000 * np.exp(-bval * (0.3e-3 + 1.4e-3 * bvec[:, 0] ** 2)), (4, 4, 4, 1))
    return as_dataset(Volume(dwi, np.eye(4)), np.ones(dwi.shape[:3], dtype=bool), bval, bvec)
