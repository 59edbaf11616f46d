"""The ``pca`` analysis: the main ways in which the cohort varies. `check` imports this, for its options."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.options.base import Options

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.pipeline.analyses.core.sample import Sample

VARIABLES = {
    "explained_variance_ratio": ("component", "Proportion of the total variance"),
    "loading": ("component, features", "Principal component of unit length; 0 outside the mask"),
    "component_score": ("subject, component", "The centred subject, z-scored in a table, projected on the loading"),
}


class Pca(Options):
    version = 2

    kind: Literal["pca"]
    components: int = Field(20, ge=1, description="How many to keep")


@analysis(Pca, VARIABLES)
def pca(sample: "Sample", options: Pca) -> "xr.Dataset":
    """Find the cohort's principal components, without adjustment. It needs no groups. Tables are z-scored.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> pca(example_cohort(), components=2).loading.dims
    ('component', 'measure', 'x', 'y', 'z')
    """
    from neurocohort.pipeline.learn.pca import cohort_pca

    features = sample.features()
    with sample.backend.stage("principal components"):
        found = cohort_pca(features, options.components, standardize=not sample.of_images)
    result = sample.new_result().assign_coords(component=np.arange(1, found.scores.shape[1] + 1))
    if not sample.of_images:
        result.attrs["standardized"] = True
    return result.assign(
        explained_variance_ratio=("component", found.explained_variance_ratio),
        component_score=(("subject", "component"), found.scores),
        loading=sample.spread_out(found.loadings, "component"),
    )
