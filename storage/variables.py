"""The registry of stored variables: their names, dimensions and meanings, for each kind of store."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import xarray as xr


class Variable(NamedTuple):
    dims: str  # `features` stands for measure, x, y, z in an analysis of images, and for feature in one of tables
    meaning: str


MEASURES = {
    "fa": "Fractional anisotropy",
    "md": "Mean diffusivity, mm²/s",
    "ad": "Axial diffusivity: the largest eigenvalue, mm²/s",
    "rd": "Radial diffusivity: the mean of the two smaller eigenvalues, mm²/s",
    "mode": "Tensor mode, from -1 (planar) to 1 (linear)",
    "norm": "Frobenius norm of the tensor, mm²/s",
}
# A scan gives these only if they are asked for, so an input may have their names.
HARMONIC_MEASURES = {
    "gfa": "Generalised fractional anisotropy of the signal, as spherical harmonics fit it",
    "gn": "Generalised norm: the length of the harmonics' coefficients",
}
FIBRE_MEASURES = {
    f"{name}{number}": f"{MEASURES[name]}; {which}"
    for number, which in ((1, "of the tensor that a fibre follows"), (2, "of the other tensor"))
    for name in ("fa", "mode", "norm")
}

_GROUP = Variable("subject", "`patient` or `control`")
_BACKGROUND = Variable("x, y, z", "Mean of the first measure, to draw maps on")
_MASK = Variable("x, y, z", "The voxels that analyses use")
_HELD_OUT = Variable("split, subject", "Whether the split holds the subject out")
_COMPONENTS = Variable("", "Number of principal components in the model of all subjects")

_CLUSTERS = {
    "group": _GROUP,
    "mask": _MASK,
    "background": _BACKGROUND,
    "cluster_map": Variable("selection, measure, x, y, z", "The number of the cluster at each voxel; 0 for none"),
    "cluster_selection": Variable("cluster", "The selection that a cluster belongs to"),
    "cluster_measure": Variable("cluster", "The measure that it was found in"),
    "cluster_size": Variable("cluster", "Number of voxels"),
    "cluster_volume": Variable("cluster", "Volume, mm³"),
    "cluster_peak": Variable("cluster, axis", "Where its t or weight is largest, mm"),
    "cluster_peak_value": Variable("cluster", "That t or weight; a cluster's voxels all have its sign"),
    "cluster_mean": Variable("subject, cluster", "Mean of the measure in the cluster, not adjusted"),
    "cluster_difference": Variable("cluster", "Patients minus controls in that mean, by the voxelwise model"),
    "cluster_t": Variable("cluster", "The t of that difference. It is no test, as the data chose the cluster"),
    "cluster_name": Variable("cluster", "The atlas regions that cover most of it, with their shares"),
    "cluster_peak_name": Variable("cluster", "The atlas region at its peak; empty if there is none"),
    "atlas_coverage": Variable("", "Share of the mask that the atlas labels"),
}

VARIABLES: dict[str, dict[str, Variable]] = {
    "subject": {
        "dwi": Variable("x, y, z, gradient", "The signal that was fitted, after any resampling and smoothing"),
        "bval": Variable("gradient", "b-value, s/mm²; exactly 0 on a b0"),
        "bvec": Variable("gradient, axis", "Unit gradient direction in the world frame"),
        "mask": Variable("x, y, z", "The brain; measures are 0 outside it"),
        **{name: Variable("x, y, z", meaning) for name, meaning in (MEASURES | HARMONIC_MEASURES).items()},
        "v1": Variable("x, y, z, axis", "Principal direction in the world frame; its sign means nothing"),
    },
    "template": {"template": Variable("x, y, z", "The target of registration")},
    "transform": {
        "matrix": Variable("row, column", "Affine part: a point p of the template lies at matrix @ (p + displacement)"),
        "displacement": Variable("x, y, z, axis", "Non-rigid part on the template's grid, mm"),
    },
    "cohort": {
        "mask": _MASK,
        "group": _GROUP,
        "site": Variable("subject", "Site, if the study names one"),
        "person": Variable("subject", "Person, if the study names one"),
        "template_correlation": Variable("subject", "Correlation with the template after registration"),
        "row_key": Variable("subject", "Stands for the inputs and settings behind the subject's images"),
    },
    "pca": {
        "explained_variance_ratio": Variable("component", "Share of the total variance"),
        "loading": Variable("component, features", "Principal component of unit length; 0 outside the mask"),
        "component_score": Variable("subject, component", "The centred subject projected on the loading"),
        "group": _GROUP,
        "mask": _MASK,
        "background": _BACKGROUND,
    },
    "classify": {
        "group": _GROUP,
        "held_out": _HELD_OUT,
        "score": Variable("split, subject", "Held-out score, positive like a patient; NaN in training"),
        "score_scale": Variable("split", "Divide scores by this to compare them across splits"),
        "repeat": Variable("split", "The repeat of cross-validation that a split belongs to"),
        "components": Variable("split, measure", "Number of principal components used"),
        "accuracy": Variable("split", "Share of held-out subjects classified correctly"),
        "balanced_accuracy": Variable("split", "Mean of sensitivity and specificity"),
        "sensitivity": Variable("split", "Share of held-out patients classified correctly"),
        "specificity": Variable("split", "Share of held-out controls classified correctly"),
        "auc": Variable("split", "Area under the ROC curve of the held-out scores"),
        "error": Variable("", "One minus the mean balanced accuracy"),
        "metric_mean": Variable("metric", "Mean over the splits; left-out sites are weighted by n₀n₁/(n₀+n₁)"),
        "metric_sd": Variable("metric", "Standard deviation over the splits"),
        "interval": Variable("metric, bound", "95% interval for new people from the same sites; NaN for AUC"),
        "binomial_interval": Variable("metric, bound", "Exact 95% binomial interval over persons, which is too narrow"),
        "measure_metric": Variable("measure, metric", "Mean over the splits for each measure alone"),
        "control_metric": Variable("control, metric", "The same for the `confounds` alone, and each control measure"),
        "site_metric": Variable("site, metric", "Over the held-out scores of one site's subjects"),
        "site_patients": Variable("site", "Number of patients' scans"),
        "site_controls": Variable("site", "Number of controls' scans"),
        "site_accuracy": Variable("stage", "Balanced accuracy of guessing the site, `before` and `after` adjustment"),
        "forward_error": Variable("measure, component", "Held-out error with this many leading components"),
        "backward_error": Variable("measure, component", "Held-out error with this many trailing components"),
        "forward_error_sd": Variable("measure, component", "Its standard deviation over the repeats"),
        "backward_error_sd": Variable("measure, component", "Its standard deviation over the repeats"),
        "p_value": Variable("", "Permutation p of the balanced accuracy; NaN with `permutations: 0`"),
        "test_balanced_accuracy": Variable("", "What the permutation test observed, on its own splits"),
        "null_balanced_accuracy": Variable("permutation", "The same with permuted groups"),
        "final_components": Variable("measure", "Number of components in the model of all subjects"),
        "weight": Variable("features", "That model's weights; 0 outside the mask"),
        "pattern": Variable("features", "Covariance of each feature with that model's score"),
        "fisher_brain": Variable("features", "The weights that reach 30% of their measure's peak; 0 elsewhere"),
        "apparent_score": Variable("subject", "That model's score of its own training subjects"),
        "mask": _MASK,
        "background": _BACKGROUND,
    },
    "shave": {
        "fraction": Variable("step", "Share of the mask that the whole cohort keeps"),
        "kept": Variable("step, x, y, z", "The voxels that a step's model is fitted on; step 0 is the mask"),
        "weight": Variable("step, x, y, z", "That model's weights, scaled to a peak of 1"),
        "error": Variable("step", "Held-out error when each training set is shaved anew; 0.5 where nothing is left"),
        "error_sd": Variable("step", "Its standard deviation over the repeats"),
        "apparent_error": Variable("step", "Cross-validated error on the voxels that everyone chose"),
        "separation": Variable("step", "Cohen's d of the held-out scores, by which the stopping step is chosen"),
        "stop_step": Variable("", "The step at which the whole cohort stops"),
        "split_stop_step": Variable("split", "The step at which each training set stops"),
        "stopped_error": Variable("", "Held-out error at each training set's own stopping step: the one to report"),
        "error_interval": Variable("bound", "95% interval of `stopped_error`"),
        "held_out": _HELD_OUT,
        "score": Variable("split, subject", "Held-out score at that step, positive like a patient; NaN in training"),
        "final_components": _COMPONENTS,
        "stability": Variable("x, y, z", "Share of the leave-one-out fits that keep the voxel, with the same sign"),
        "region_error": Variable("", "Held-out error of LDA on the means of each training set's own regions"),
        "apparent_region_error": Variable("", "Its cross-validated error on the whole cohort's stable regions"),
        "cluster_stability": Variable("cluster", "Share of the leave-one-out fits in which the cluster is present"),
        "cluster_weight": Variable("cluster", "Weight in that LDA per SD, with a peak of 1; NaN if it is not used"),
        "cluster_adjusted_mean": Variable("subject, cluster", "`cluster_mean` with the confounds regressed out"),
        **_CLUSTERS,
    },
    "prune": {
        "pruned": Variable("subject", "Whether the subject was removed"),
        "pruned_round": Variable("subject", "In which round, from 1; 0 if not"),
        "halted": Variable("", "Whether pruning ended because a group would have become too small"),
        "apparent_score": Variable("subject", "Score by the model of the pruned cohort, positive like a patient"),
        "misclassified": Variable("subject", "Whether that score is on the wrong side"),
        "error": Variable("", "Held-out error when only training sets are pruned: the one to report"),
        "error_interval": Variable("bound", "Its 95% interval"),
        "unpruned_error": Variable("", "Held-out error without pruning"),
        "apparent_error": Variable("", "Cross-validated error among those who were not pruned"),
        "apparent_round_error": Variable("round", "The same at the start of each round"),
        "held_out": _HELD_OUT,
        "score": Variable("split, subject", "Held-out score by the pruned training set; NaN in training"),
        "final_components": _COMPONENTS,
        "weight": Variable("stage, features", "Weights `before` and `after` pruning, scaled to a peak of 1"),
        "threshold_error": Variable("threshold", "Held-out error on each training set's objects above a threshold"),
        "threshold_error_sd": Variable("threshold", "Its standard deviation over the repeats"),
        "threshold_error_high": Variable("threshold", "The upper end of its 95% interval"),
        "apparent_threshold_error": Variable("threshold", "Cross-validated error on the objects that everyone chose"),
        "display_threshold": Variable("", "The threshold of the clusters; NaN if none is better than chance"),
        **_CLUSTERS,
    },
    "voxelwise": {
        "t": Variable("features", "t of patients minus controls; 0 outside the mask and where nothing varies"),
        "cohens_d": Variable("features", "The adjusted difference over the residual SD"),
        "tfce": Variable("features", "Threshold-free cluster enhancement of t's equivalent z, with its sign"),
        "p": Variable("features", "Two-sided p from the t distribution, uncorrected; each p is 1 outside the mask"),
        "p_fdr": Variable("features", "That p, adjusted for the false discovery rate"),
        "p_fwe": Variable("features", "Family-wise p of t; NaN with `permutations: 0`"),
        "p_tfce": Variable("features", "Family-wise p of TFCE; NaN with `permutations: 0`"),
        "null_t": Variable("permutation", "Largest absolute t of each permutation"),
        "null_tfce": Variable("permutation", "Largest absolute TFCE of each permutation"),
        "degrees_of_freedom": Variable("", "Of t"),
        "variance_ratio": Variable("measure", "Variance of t under the null, over the one that `p` assumes"),
        "cluster_p_fwe": Variable("cluster", "Smallest `p_fwe` in the cluster"),
        "cluster_p_tfce": Variable("cluster", "Smallest `p_tfce` in the cluster"),
        **_CLUSTERS,
    },
    "biomarkers": {
        "group": _GROUP,
        "density": Variable("subject, measure, bin", "Kernel density in the subject's own space, not adjusted"),
        "bin_value": Variable("measure, bin", "The measure's value at each bin's centre"),
        "fibers": Variable("subject", "Number of fibres traced"),
        "fiber_points": Variable("subject", "Number of their points, each of which counts in the densities"),
        "broken_fibers": Variable("subject", "How often half of a fibre ended because its filter broke down"),
        "selected": Variable("train, measure", "Number of training sets in which the measure passed the MMD test"),
        "none_selected": Variable("train", "Number of training sets in which none did, so that all were used"),
        "mmd_p_value": Variable("measure", "p of the MMD test on all subjects, uncorrected; at least 0.005"),
        "sensitivity": Variable("classifier, train", "Pooled over the held-out patients of all splits"),
        "specificity": Variable("classifier, train", "Pooled over the held-out controls of all splits"),
        "balanced_accuracy": Variable("classifier, train", "Their mean"),
        "interval": Variable("classifier, train, bound", "Its 95% interval"),
        "matched_accuracy": Variable(
            "classifier, train", "Balanced accuracy among persons of like site and covariates"
        ),
        "times_held_out": Variable("train, subject", "Number of splits that held the subject out"),
        "times_correct": Variable("classifier, train, subject", "Number of those that classified it correctly"),
        "p_value": Variable("", "Permutation p of the classifiers' mean balanced accuracy; NaN with `permutations: 0`"),
        "classifier_p_value": Variable("classifier", "That of each alone, uncorrected"),
        "test_balanced_accuracy": Variable("", "The test's statistic, for the true groups"),
        "null_balanced_accuracy": Variable("permutation", "The same for each permutation"),
    },
    "biomarker model": {
        "share": Variable("scan, measure, bin", "Adjusted densities of the training scans, each summing to 1"),
        "patient": Variable("scan", "Whether it is a patient's"),
        "person": Variable("scan", "A number for its person"),
        "coefficient": Variable("term, measure, bin", "Regression on an intercept and the standardised confounds"),
    },
    "model": {
        "mask": _MASK,
        "template": Variable("template_x, template_y, template_z", "The target of registration"),
    },
    "model measure": {
        "fill": Variable("feature", "Training mean, for missing values"),
        "combat_expected": Variable("combat_term, feature", "ComBat's grand mean, then its covariates' slopes"),
        "combat_shift": Variable("site, feature", "What ComBat subtracts"),
        "combat_stretch": Variable("site, feature", "What ComBat divides by"),
        "coefficient": Variable("term, feature", "Regression on an intercept and the standardised confounds"),
        "factor": Variable("feature", "One over the pooled SD, or 1"),
        "weight": Variable("feature", "Weight of the adjusted feature times `factor`"),
        "spread": Variable("feature", "Yardstick for the distance from the training data"),
    },
}

# Parts of a cohort that are no variable, and whose names none can have: which covariates it has, and in the subjects'
# own spaces each measure, and all of their diffusion scans.
ALL_COVARIATES, NATIVE, WHOLE_SCAN = "/covariates", "/native/", "/scan"

# Names that a measure or covariate cannot take, as it is stored beside them.
RESERVED = frozenset(
    {
        "subject",
        "x",
        "y",
        "z",
        "axis",
        "gradient",
        "measure",
        "feature",
        *VARIABLES["cohort"],
        *VARIABLES["subject"],
    }
    - MEASURES.keys()
    - HARMONIC_MEASURES.keys()
)

# These also hold variables that the study names: its maps, tables and covariates.
_OPEN_KINDS = ("subject", "cohort")


def measure_attrs(measure: str) -> dict[str, str]:
    meaning = (MEASURES | HARMONIC_MEASURES).get(measure)
    return {"long_name": meaning} if meaning else {}


def describe(dataset: "xr.Dataset", kind: str) -> "xr.Dataset":
    """Hold a dataset to the registry, and label each variable with its meaning."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        entry = VARIABLES[kind].get(str(name))
        if entry is None:
            if name in dataset.data_vars and kind not in _OPEN_KINDS:
                raise ValueError(f"`{name}` is not a registered variable of a {kind} store.")
            continue
        allowed = [entry.dims.replace("features", dims) for dims in ("measure, x, y, z", "feature")]
        if ", ".join(map(str, variable.dims)) not in allowed:
            raise ValueError(f"`{name}` has dimensions {variable.dims}; the registry says ({entry.dims}).")
        variable.attrs = {"long_name": entry.meaning}
    if "x" in dataset.dims and "affine" not in dataset.attrs:
        raise ValueError(f"A spatial {kind} store needs attrs['affine'].")
    return dataset
