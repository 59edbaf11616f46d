"""The ``voxelwise`` analysis: a linear model at each voxel, with its corrections for their number."""

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from neurocohort.pipeline.analyses.core.backend import Batches
from neurocohort.pipeline.analyses.core.dataset import SPACE
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.options.regions import Voxelwise
from neurocohort.pipeline.analyses.parts.clusters import CLUSTER_VARIABLES, describe_clusters
from neurocohort.pipeline.analyses.parts.effects import EFFECT_VARIABLES
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.localize.voxelwise import Null, Observed, of_pairs, p_values, voxel_tasks

VARIABLES = {
    "t": (
        "features",
        "Robust t of patients minus controls, or of the slope; 0 outside the mask and where nothing varies",
    ),
    "cohens_d": ("features", "The adjusted difference over the residual SD"),
    **{name: (dims.replace("regions", "features"), text) for name, (dims, text) in EFFECT_VARIABLES.items()},
    "pair_p_tfce": ("pair, features", "Family-wise p of TFCE over the same"),
    "tfce": ("features", "Threshold-free cluster enhancement of t's equivalent z, with its sign"),
    "p": ("features", "Two-sided p, uncorrected; each p is 1 outside the mask"),
    "p_fdr": ("features", "That p, adjusted for the false discovery rate"),
    "p_fwe": ("features", "Family-wise p of t; NaN with `permutations: 0`"),
    "p_tfce": ("features", "Family-wise p of TFCE; NaN with `permutations: 0`"),
    "null_t": ("permutation", "Null distribution of the largest absolute t, or root of F"),
    "null_tfce": ("permutation", "And of the largest absolute TFCE"),
    "degrees_of_freedom": ("", "Of the residuals"),
    "variance_ratio": ("measure", "Robust variance of the difference over the ordinary one, averaged"),
    "cluster_p_fwe": ("cluster", "Smallest `p_fwe` in the cluster"),
    "cluster_p_tfce": ("cluster", "Smallest `p_tfce` in the cluster"),
    **CLUSTER_VARIABLES,
}


@analysis(Voxelwise, VARIABLES)
def voxelwise(sample: Sample, options: Voxelwise) -> xr.Dataset:
    """Test the groups' difference or another ``effect`` at each voxel, corrected by FDR, the largest t and TFCE.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> result = voxelwise(example_cohort(), permutations=99)
    >>> int((result.p_fwe < 0.05).sum())
    64
    """
    design, features = sample.design, sample.features()
    model = LinearModel(design.subjects, design.seed)
    pairs = {name: LinearModel(subjects, design.seed) for name, subjects in design.pairs().items()}
    stages = dict[str, Batches | Delayed]()
    for which, each in {"": model, **{f" {n}": each for n, each in enumerate(pairs.values())}}.items():
        stages[f"observed{which}"], batches = voxel_tasks(
            features,
            sample.mask,
            each,
            permutations=options.permutations,
            connectivity=options.connectivity,
            extent=options.tfce_extent,
        )
        stages[f"permutations{which}"] = Batches(batches, ignores=["min_size", "p_below"])
    done = list(sample.backend.batches(f"{options.permutations:,} permutations", stages).values())
    observed, null = done[0], Null.of(done[1])
    t, p = observed.t, p_values(model, observed, null)
    selections = {
        "tfce": (t * (p["p_tfce"] < ALPHA), 1),
        "fwe": (t * (p["p_fwe"] < ALPHA), 1),
        "uncorrected": (t * (p["p"] < options.p_below), options.min_size),
    }
    clusters = describe_clusters(sample, features, options.connectivity, selections)
    numbers = clusters["cluster_map"].values[..., sample.mask]

    result = sample.new_result().assign_attrs(design.attrs() | model.attrs).merge(clusters, combine_attrs="override")
    maps = _statistics(model, observed) | {"tfce": observed.tfce} | p
    if design.effect:
        result["effect_value"] = "subject", design.effect.values
    if pairs:
        maps |= of_pairs(list(pairs.values()), done[2::2], done[3::2])
        result = result.assign_coords(pair=list(pairs))
    for name, values in maps.items():
        # Each p is 1 outside the mask, so that a test for small values does not pick the background.
        is_p = name.removeprefix("pair_").partition("_")[0] == "p"
        whole = np.full((*values.shape[:-1], *sample.mask.shape), is_p, float if is_p else np.float32)
        whole[..., sample.mask] = values
        result[name] = ("pair", "measure", *SPACE)[-whole.ndim :], whole
    for name in ("p_fwe", "p_tfce") if options.permutations else ():
        least = np.ones(1 + clusters.sizes["cluster"])
        np.minimum.at(least, numbers, np.broadcast_to(p[name], numbers.shape))
        result[f"cluster_{name}"] = "cluster", least[1:]
    if options.permutations:
        result = result.assign(
            null_t=("permutation", null.largest[:, 0]), null_tfce=("permutation", null.largest[:, 1])
        )
    return result.assign(degrees_of_freedom=model.freedom, variance_ratio=("measure", observed.variance_ratio))


def _statistics(model: LinearModel, observed: Observed) -> dict[str, np.ndarray]:
    if model.subjects.tested is None:
        return {"t": observed.t, "cohens_d": observed.cohens_d}
    partial_r = model.partial_r(observed.cohens_d)
    if model.contrasts == 1:
        return {"t": observed.t, "slope": observed.difference, "partial_r": partial_r}
    return {"f": observed.t**2, "eta_squared": partial_r**2}
