"""The registry of stored variables: their names, dimensions and meanings, for each kind of store.

The variables of a result are declared beside its function, in ``neurocohort.pipeline.analyses``.
"""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import xarray as xr


class Variable(NamedTuple):
    dims: str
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

USUAL, UNCORRECTED_B0 = "usual_voxels", "uncorrected_b0"
FEATURE_COLUMNS = "feature", "missing_subjects", "outlying_subjects", "extreme_subject", "extreme_value", "extreme_z"

_GROUP = Variable("subject", "`patient` or `control`; `neither` for someone whom only other analyses take")
_MASK = Variable("x, y, z", "The voxels that analyses use")
SKELETON = {
    "skeleton_voxel": Variable("skeleton, axis", "Index of each voxel of the skeleton"),
    "skeleton_across": Variable("skeleton, axis", "The step, in voxels, at right angles to its tract"),
    "skeleton_reach": Variable("skeleton, side", "How many steps its search takes, forwards and backwards"),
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
        "dropout_slices": Variable("gradient", "Slices whose signal had dropped out, and was replaced"),
        UNCORRECTED_B0: Variable("x, y, z", "Mean b0 before distortion correction, if the scan has a `reverse`"),
    },
    "template": {"template": Variable("x, y, z", "The target of registration")},
    "transform": {
        "matrix": Variable("row, column", "Affine part: a point p of the template lies at matrix @ (p + displacement)"),
        "displacement": Variable("x, y, z, axis", "Non-rigid part on the template's grid, mm"),
    },
    "cohort": {
        "mask": _MASK,
        "group": _GROUP,
        "group_value": Variable("subject", "Value in the groups' column, if that tells more apart than `group` does"),
        "site": Variable("subject", "Site, if the study names one"),
        "person": Variable("subject", "Person, if the study names one"),
        "family": Variable("subject", "Family, if the study names one"),
        "template_correlation": Variable("subject", "Correlation with the template after registration"),
        "row_key": Variable("subject", "Stands for the inputs and settings behind the subject's images"),
    },
    # A study that has no use for these may give their names to its inputs.
    "cohort, if needed": {
        "atlas": Variable("x, y, z", "The label of the study's atlas at each voxel; `attrs['names']` names them"),
        "mask_coverage": Variable(
            "x, y, z", "Of the voxels that the rule of `mask` picks: 2 if everyone has one, else 1"
        ),
        "skeleton_background": Variable("x, y, z", "Mean FA before the projection onto a skeleton"),
    },
    "skeleton": {"mean_fa": Variable("x, y, z", "Mean FA of the subjects who have the voxel"), **SKELETON},
    "quality": {
        "motion": Variable("subject", "Mean framewise displacement between volumes, mm"),
        "dropout_slices": Variable("subject", "Slices whose signal had dropped out, and was replaced"),
        "snr": Variable("subject", "Median b0 over the noise that denoising finds, or else the tensor fit leaves"),
        "tensor_residual": Variable("subject", "RMS residual of that fit, as a proportion of the weighted signal"),
        "gradient_fit": Variable("subject", "Coherence of the fibres, over that with the best flip or permutation"),
        "brain_volume": Variable("subject", "Of the brain mask, ml"),
        "coverage": Variable(
            "subject", "Proportion of the template's brain, or of the anatomical scan's, that is seen"
        ),
        "template_correlation": Variable("subject", "Correlation with the template after registration"),
        "map_coverage": Variable(
            "subject", "Of aligned maps: the proportion of the cohort's voxels that lie in no hole"
        ),
        "cohort_correlation": Variable("subject", "Their correlation with the cohort's median map"),
        "cohort_distance": Variable("subject", "Their root-mean-square robust z-score against it"),
        "features_present": Variable("subject", "Of tables: the proportion of the features that have values"),
        "feature_distance": Variable("subject", "Their root-mean-square robust z-score"),
        "missing_subjects": Variable("feature", "Subjects without a value; only features with a finding are kept"),
        "outlying_subjects": Variable("feature", "Subjects with a robust z-score beyond 6"),
        "extreme_subject": Variable("feature", "The subject with the most extreme value"),
        "extreme_value": Variable("feature", "Their value"),
        "extreme_z": Variable("feature", "Their robust z-score"),
        USUAL: Variable("aligned_map, x, y, z", "The voxels that many subjects have, if the map of any has gaps"),
        "measure_shortfall": Variable("subject, measure", "Robust SDs by which it is worse than the site's median"),
        "shortfall": Variable("subject", "The largest of those, by which the subjects are sorted"),
        "worst_measure": Variable("subject", "Whose that is"),
        "flagged": Variable("subject", "Whether it reaches 4"),
        "group": _GROUP,
        "site": Variable("subject", "Site, if the study names one"),
        "group_p_value": Variable("measure", "Rank test of the groups within sites, corrected for the measures"),
        "picture": Variable("shown, row, column", "Three planes of each of the first 48 subjects"),
        "volume_displacement": Variable("subject, volume", "Framewise displacement from the volume before, mm"),
        "volume_dropout": Variable("subject, volume", "Slices of the volume that had dropped out"),
        "montage_key": Variable("subject", "Stands for what the subject's montage in `figures/qc/` shows"),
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
        **SKELETON,
    },
    "model shape": {
        "upright": Variable(
            "vertex, axis", "The rigid mean shape, to which a structure is rotated before its brain counts"
        ),
        "brain": Variable("row, column", "The mean brain's second moments in that frame"),
        "mean": Variable("vertex, axis", "What a structure is aligned to at last"),
        "weight": Variable("vertex", "Weight in that alignment"),
        "template_points": Variable("vertex, axis", "The template's surface"),
        "template_faces": Variable("face, corner", "Its triangles"),
        "crest_points": Variable("crest_point, axis", "Its crest lines"),
        "crest_line": Variable("crest_point", "The line that each point is on"),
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

# Parts of a cohort that are no variable, and whose names none can have: which covariates it has; each column that an
# analysis reads; and in the subjects' own spaces each measure, and all of their diffusion scans.
ALL_COVARIATES, COLUMN, NATIVE, WHOLE_SCAN = "/covariates", "/column/", "/native/", "/scan"

# A covariate that is measured, unless the table has it; and with T1-based registration, a map in each subject's store.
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
    - {"motion_parameters", "dropout_slices", "family", UNCORRECTED_B0}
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
        if ", ".join(map(str, variable.dims)) != entry.dims:
            raise ValueError(f"`{name}` has dimensions {variable.dims}; the registry says ({entry.dims}).")
        variable.attrs = {"long_name": entry.meaning}
    if "x" in dataset.dims and "affine" not in dataset.attrs:
        raise ValueError(f"A spatial {kind} store needs attrs['affine'].")
    return dataset
