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
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.inference.permutation import Observed, largest_of, p_values
from neurocohort.pipeline.inference.subjects import MOST_OF_A_GROUP
from neurocohort.pipeline.localize.voxelwise import null_tfce, of_pairs, tfce_p, voxel_tasks
from neurocohort.pipeline.spatial.masks import unmasked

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
    "degrees_of_freedom": ("", "Of the residuals, at a voxel that everyone has"),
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
    design, features = sample.design, sample.features_with_gaps()
    model = LinearModel(design.subjects, design.seed, least_coverage=MOST_OF_A_GROUP)
    pairs = {
        name: LinearModel(subjects, design.seed, least_coverage=MOST_OF_A_GROUP)
        for name, subjects in design.pairs().items()
    }
    stages = dict[str, Batches | Delayed]()
    for suffix, tested in {"": model, **{f" {number}": pair for number, pair in enumerate(pairs.values())}}.items():
        stages[f"observed{suffix}"], batches = voxel_tasks(
            features,
            sample.mask,
            tested,
            permutations=options.permutations,
            connectivity=options.connectivity,
            extent=options.tfce_extent,
        )
        stages[f"permutations{suffix}"] = Batches(batches, ignores=["min_size", "p_below"])
    done = list(sample.backend.batches(f"{options.permutations:,} permutations", stages).values())
    (observed, tfce), draws = done[:2]
    if not observed.fit.is_estimable.any():
        raise CohortError("nothing can be tested: most scans of a group lack each voxel of the mask.")

    maps = _statistics(model, observed) | {"tfce": tfce} | p_values(model, observed, draws)
    maps["p_tfce"] = tfce_p(tfce, draws)
    if pairs:
        maps |= of_pairs(list(pairs.values()), done[2::2], done[3::2])
    by_measure = len(features), -1
    maps = {name: values.reshape(*values.shape[:-1], *by_measure) for name, values in maps.items()}
    t = observed.fit.t.reshape(by_measure)
    selections = {
        "tfce": (t * (maps["p_tfce"] < ALPHA), 1),
        "fwe": (t * (maps["p_fwe"] < ALPHA), 1),
        "uncorrected": (t * (maps["p"] < options.p_below), options.min_size),
    }
    clusters = describe_clusters(sample, features, options.connectivity, selections)
    numbers = clusters["cluster_map"].values[..., sample.mask]
    result = sample.new_result().assign_attrs(design.attrs() | model.attrs).merge(clusters, combine_attrs="override")
    result["mask"] = SPACE, unmasked(observed.fit.is_estimable.reshape(by_measure).any(axis=0), sample.mask) > 0
    if design.effect:
        result["effect_value"] = "subject", design.effect.values
    if pairs:
        result = result.assign_coords(pair=list(pairs))
    for name, values in maps.items():
        # Each p is 1 outside the mask, so that a test for small values does not pick the background.
        is_p = name.removeprefix("pair_").partition("_")[0] == "p"
        whole = np.full((*values.shape[:-1], *sample.mask.shape), is_p, float if is_p else np.float32)
        whole[..., sample.mask] = values
        result[name] = ("pair", "measure", *SPACE)[-whole.ndim :], whole
    for name in ("p_fwe", "p_tfce") if options.permutations else ():
        least = np.ones(1 + clusters.sizes["cluster"])
        np.minimum.at(least, numbers, np.broadcast_to(maps[name], numbers.shape))
        result[f"cluster_{name}"] = "cluster", least[1:]
    if options.permutations:
        result = result.assign(null_t=("permutation", largest_of(draws)), null_tfce=("permutation", null_tfce(draws)))
    inflation = (observed.fit.robust / observed.fit.pooled).reshape(by_measure)
    variance_ratio = inflation.sum(axis=1) / np.maximum(observed.fit.varies.reshape(by_measure).sum(axis=1), 1)
    return result.assign(degrees_of_freedom=model.freedom, variance_ratio=("measure", variance_ratio))


def _statistics(model: LinearModel, observed: Observed) -> dict[str, np.ndarray]:
    fit = observed.fit
    if model.subjects.tested is None:
        return {"t": fit.t, "cohens_d": fit.cohens_d}
    partial_r = fit.partial_r(fit.cohens_d)
    if model.contrasts == 1:
        return {"t": fit.t, "slope": observed.difference, "partial_r": partial_r}
    return {"f": fit.t**2, "eta_squared": partial_r**2}
