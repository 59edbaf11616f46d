"""The images that a cohort has only if its study needs them: the atlas, the mask's gaps, a skeleton's background."""

import numpy as np
import xarray as xr

from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.datasets import ATLAS
from neurocohort.pipeline.localize.regions import name_label
from neurocohort.pipeline.spatial.volume import Volume, sample_on
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.atlases import Atlas
from neurocohort.storage.stores.variables import VARIABLES


def is_free(name: str, study: Study) -> bool:
    """A study that has no use for one may have given its name to something else."""
    return name not in (*study.inputs, *study.covariates)


def described_image(name: str, values: np.ndarray, **attrs: object) -> xr.Variable:
    return xr.Variable(("x", "y", "z"), values, {"long_name": VARIABLES["cohort, if needed"][name].meaning, **attrs})


def atlas_on(grid: Grid, atlas: Atlas) -> xr.Variable:
    """It names every label, so that a region which the grid misses is still known."""
    labels = sample_on(Volume(atlas.labels, atlas.affine), Volume(np.empty(grid.shape), grid.affine), order=0)
    numbers = np.unique(atlas.labels[atlas.labels != 0]).astype(int).tolist()
    return described_image(ATLAS, labels.astype(np.int32), names={str(n): name_label(n, atlas.names) for n in numbers})
