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

_SPLITS = {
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
}
_TEST = {
    "test_balanced_accuracy": Variable("", "What the permutation test observed, on its own splits"),
    "null_balanced_accuracy": Variable("permutation", "The same with permuted groups"),
}
_STRUCTURES = {
    "group": _GROUP,
    "mean_shape": Variable("vertex, axis", "Mean of all aligned shapes; in its frame, left sides are mirrored"),
    "faces": Variable("face, corner", "Vertices of each triangle, anticlockwise from outside in that frame"),
    "procrustes_weight": Variable("vertex", "Weight in the alignment"),
    "distance_from_mean": Variable("subject, side", "RMS distance of the aligned points from the mean shape"),
    "brain_semi_axis": Variable("subject, brain_axis", "Of the brain's ellipsoid, longest first, mm"),
    "volume": Variable("subject, side", "Of the labels before repair, mm³"),
    "pieces": Variable("subject, side", "Number of pieces before repair"),
    "joined_volume": Variable("subject, side", "Of the pieces that were joined to the largest, mm³"),
    "dropped_volume": Variable("subject, side", "Of those that were dropped, mm³"),
    "added_volume": Variable("subject, side", "Of the joining tubes and filled cavities, mm³"),
    "surface_distance": Variable("subject, side", "Mean of the next two, mm"),
    "distance_to_surface": Variable("subject, side", "Mean distance of the fitted surface from the repaired one, mm"),
    "distance_from_surface": Variable("subject, side", "And of the repaired surface from the fitted one, mm"),
    "warp_distance": Variable("subject, side", "Mean distance of the vertices after the crest lines' warp alone, mm"),
    "flipped": Variable("subject, side", "Share of the triangles that face against the surface"),
    "bad_fit": Variable("subject, side", "Whether a distance reaches 0.5 mm (half a voxel, if more), or `flipped` 1%"),
    "symmetry_index": Variable("subject, side", "Share of the crest matches that both directions agree on"),
    "round_kind": Variable("round", "`rigid`, `affine` or `spline`"),
    "matches": Variable("subject, side, round", "Number of matched crest points"),
    "changed_matches": Variable("subject, side, round", "Share of them that are new in this round"),
    "match_distance": Variable("subject, side, round", "Their mean distance after it, mm"),
    "template_move": Variable("template_round", "How far the template's surface moved, mm"),
}

VARIABLES: dict[str, dict[str, Variable]] = {
    "subject": {
        "dwi": Variable("x, y, z, gradient", "The signal that was fitted, after any resampling and smoothing"),
        "bval": Variable("gradient", "b-value, s/mm²; exactly 0 on a b0"),
        "bvec": Variable("gradient, axis", "Unit gradient direction in the world frame"),
        "mask": Variable("x, y, z", "The brain; measures are 0 outside it"),
        **{name: Variable("x, y, z", meaning) for name, meaning in (MEASURES | HARMONIC_MEASURES).items()},
        "v1": Variable("x, y, z, axis", "Principal direction in the world frame; its sign means nothing"),
        "motion_parameters": Variable(
            "gradient, rigid_parameter", "Shift of the brain's centre, mm; rotation, degrees"
        ),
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
        "family": Variable("subject", "Family, if the study names one"),
        "template_correlation": Variable("subject", "Correlation with the template after registration"),
        "row_key": Variable("subject", "Stands for the inputs and settings behind the subject's images"),
    },
    "quality": {
        "motion": Variable("subject", "Mean framewise displacement between volumes, mm"),
        "snr": Variable("subject", "Median b0 over the noise that the tensor fit leaves"),
        "tensor_residual": Variable("subject", "RMS residual of that fit, as a share of the weighted signal"),
        "gradient_fit": Variable("subject", "Coherence of the fibres, over that with the best flip or permutation"),
        "brain_volume": Variable("subject", "Of the brain mask, ml"),
        "coverage": Variable("subject", "Share of the template's brain, or of the anatomical scan's, that is seen"),
        "template_correlation": Variable("subject", "Correlation with the template after registration"),
        "measure_shortfall": Variable("subject, measure", "Robust SDs by which it is worse than the site's median"),
        "shortfall": Variable("subject", "The largest of those, by which the subjects are sorted"),
        "worst_measure": Variable("subject", "Whose that is"),
        "flagged": Variable("subject", "Whether it reaches 4"),
        "group": _GROUP,
        "site": Variable("subject", "Site, if the study names one"),
        "group_p_value": Variable("measure", "Rank test of the groups within sites, corrected for the measures"),
        "picture": Variable("shown, row, column", "Three planes of each of the first 48 subjects"),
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
        **_SPLITS,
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
        **_TEST,
        "penalty": Variable("split, measure", "Of ridge on labels 0 and 1, as scikit-learn's `alpha`"),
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
        "p_value": Variable("", "Permutation p of the balanced accuracy, averaged over the steps; NaN if not tested"),
        **_TEST,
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
        "p_value": Variable("", "Permutation p of the balanced accuracy without pruning; NaN if not tested"),
        **_TEST,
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
        "t": Variable("features", "Robust t of patients minus controls; 0 outside the mask and where nothing varies"),
        "cohens_d": Variable("features", "The adjusted difference over the residual SD"),
        "tfce": Variable("features", "Threshold-free cluster enhancement of t's equivalent z, with its sign"),
        "p": Variable("features", "Two-sided p, uncorrected; each p is 1 outside the mask"),
        "p_fdr": Variable("features", "That p, adjusted for the false discovery rate"),
        "p_fwe": Variable("features", "Family-wise p of t; NaN with `permutations: 0`"),
        "p_tfce": Variable("features", "Family-wise p of TFCE; NaN with `permutations: 0`"),
        "null_t": Variable("permutation", "Null distribution of the largest absolute t"),
        "null_tfce": Variable("permutation", "And of the largest absolute TFCE"),
        "degrees_of_freedom": Variable("", "Of the residuals"),
        "variance_ratio": Variable("measure", "Robust variance of the difference over the ordinary one, averaged"),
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
        "p_value": Variable(
            "", "`accuracy_p_value`, or if `spread_p_value` is below 0.2 and `mean_p_value` larger, that"
        ),
        "spread_p_value": Variable("", "Whether the groups differ in how much some measure's densities vary"),
        "mean_p_value": Variable("", "Family-wise p that the groups' mean densities differ in some bin"),
        "accuracy_p_value": Variable("", "Permutation p of the classifiers' mean balanced accuracy"),
        "classifier_p_value": Variable("classifier", "That of each alone, uncorrected"),
        "test_balanced_accuracy": Variable("", "The test's statistic, for the true groups"),
        "null_balanced_accuracy": Variable("permutation", "The same for each permutation"),
    },
    "shape": {
        "points": Variable(
            "subject, side, vertex, axis", "Corresponding points in the subject's own world, unmirrored"
        ),
        "aligned_points": Variable("subject, side, vertex, axis", "The same in the frame of the mean shape"),
        **_STRUCTURES,
        "centroid_size": Variable("subject, side", "Of landmarks: the root of their summed squares about their mean"),
        "mode_vector": Variable("mode, vertex, axis", "Principal component of all sides together, of unit length"),
        "mode_score": Variable("subject, side, mode", "The aligned shape less the mean, projected on it"),
        "mode_sd": Variable("mode", "SD of those scores"),
        "explained_variance_ratio": Variable("mode", "Share of the total variance"),
        "compactness": Variable("mode", "Summed variance up to this mode, for each point"),
        "generalization": Variable("against, modes", "Error of a left-out person's shape, rebuilt from so many modes"),
        "model_specificity": Variable("against, modes", "Distance of a random shape from the nearest real one"),
        "group_mean": Variable("cohort, side, vertex, axis", "Each group's mean shape, adjusted"),
        "procrustes_distance": Variable(
            "", "Full Procrustes distance between those, blind to size; RMS over the sides"
        ),
        "goodall_f": Variable("", "Goodall's F, with robust variances"),
        "p_value": Variable("", "Its permutation p; NaN with `permutations: 0`, as is each p from permutations"),
        "null_f": Variable("permutation", "Null distribution of F"),
        "t": Variable("side, vertex", "t of patients minus controls, outwards; at a landmark, the root of its F"),
        "p_fwe": Variable("side, vertex", "Its family-wise p, over all sides"),
        "volume_ratio": Variable("side", "Patients' geometric mean volume over controls', adjusted"),
        "volume_p_value": Variable("side", "Its two-sided p from the t distribution, uncorrected"),
        **_SPLITS,
        "accuracy_p_value": Variable("", "Permutation p of the balanced accuracy"),
        "test_balanced_accuracy": Variable("", "What that test observed, on its own splits"),
        "null_balanced_accuracy": Variable("permutation", "The same with permuted groups"),
        "discriminant": Variable(
            "side, vertex, axis", "Fisher's direction in all subjects, as long as one SD along it"
        ),
        "pattern": Variable("side, vertex, axis", "The change of shape that goes with one SD of its score"),
        "apparent_score": Variable("subject", "That score of the subjects who shaped it"),
        "apparent_p_value": Variable("", "The t-test of those scores, which is tiny on noise too"),
    },
    "asymmetry": {
        **_STRUCTURES,
        "asymmetry": Variable("subject", "Left minus right along the group's direction fitted without the person, mm"),
        "extent": Variable("cohort", "Its mean over a group's persons, mm"),
        "cohort_p_value": Variable("cohort", "Whether left and right differ in the group, by swapping them at random"),
        "direction": Variable("cohort, vertex, axis", "The group's paired discriminant, with an RMS of 1"),
        "mean_asymmetry": Variable("cohort, vertex, axis", "The group's mean of mirrored left minus right, mm"),
        "final_components": Variable("", "Number of modes of left minus right"),
        "extent_difference": Variable("", "Patients' held-out extent less controls', adjusted, mm"),
        "extent_t": Variable("", "That over its standard error"),
        "p_value": Variable("", "Its two-sided permutation p; NaN without groups or permutations"),
        "angle": Variable("", "Degrees between the groups' directions, adjusted"),
        "angle_p_value": Variable("", "Its permutation p"),
        "null_extent_t": Variable("permutation", "`extent_t` of each permutation"),
        "null_angle": Variable("permutation", "`angle` if the groups shared a direction, but kept their extents"),
        "difference": Variable("vertex, axis", "Patients' mean asymmetry less controls', adjusted, mm"),
        "goodall_f": Variable("", "Goodall's F of that difference"),
        "goodall_p_value": Variable("", "Its permutation p"),
        "t": Variable("vertex", "t of that difference, outwards"),
        "p_fwe": Variable("vertex", "Its family-wise p"),
        "apparent_asymmetry": Variable("subject", "Left minus right along the direction that the person shaped, mm"),
        "apparent_extent": Variable("cohort", "Its mean over a group's persons, mm"),
        "apparent_cohort_p_value": Variable("cohort", "Its paired t-test, which is tiny on noise too"),
        "apparent_p_value": Variable("", "Its t-test between the groups"),
    },
    "biomarker model": {
        "share": Variable("scan, measure, bin", "Adjusted densities of the training scans, each summing to 1"),
        "patient": Variable("scan", "Whether it is a patient's"),
        "person": Variable("scan", "A number for its person, or family"),
        "threshold": Variable("classifier, site", "Taken from each score; the last is for any other site"),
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

# A covariate that is measured, unless the table has it; and in the anatomical route, a map in each subject's store.
MOTION, DISTORTION = "motion", "distortion"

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
    - {"motion_parameters", "family"}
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
