"""What each key of a study file means, by the class that declares it. The JSON Schema and the manual come from this."""

_ADJUST = "What to regress out: by default `site` and the covariates; `[]` for nothing"
_PERMUTATIONS = "0 skips the tests"
_SPLITS = "`{folds, repeats}`, or random splits as `{train, count}`"
_THRESHOLD = (
    "The papers' `midpoint`, or `out_of_fold`, which treats unequal groups alike. `auto` takes the first if the groups "
    "are of like size, also at each site."
)
_COREGISTER = "Align it to the study's first `t1` or `t2`; `false` trusts the headers"

MEANINGS: dict[str, dict[str, str]] = {
    "Study": {
        "title": "Heading of the report; by default the file's name",
        "participants": "Table with a row per scan",
        "id": "Its id column, and that of the other tables",
        "person": "Column that ties repeat scans together. **Without it, every scan counts as another person.**",
        "family": "Column that ties relatives together, who may be in different groups; empty for someone without any",
        "group": "Who is compared; other rows are left out. `pca`, `shape` and `asymmetry` can do without it.",
        "site": "Column of the site or scanner",
        "covariates": "A list of columns, or a mapping of each to `spline`, `linear` or `categorical`. In a list, "
        "a number gets a spline if the groups differ in it, and labels or a few numeric codes are categorical. With a "
        "`dwi`, `motion` needs no column.",
        "exclude": "Ids to leave out",
        "inputs": "Named inputs",
        "space": "The common space",
        "mask": "The voxels that analyses use. Without it and without `fa`, all that vary between subjects.",
        "atlas": "Names the regions that are found",
        "analyses": "Named analyses",
        "output": "Output folder, or a URL such as `s3://bucket/study`",
        "seed": "Decides every random draw",
    },
    "Group": {
        "column": "Column of the diagnosis",
        "patient": "The patients' value in it, or a list",
        "control": "The controls' value, or a list",
    },
    "Space": {
        "template": "`study` builds one from the cohort, aligned to MNI; or the path of an image",
        "registration": "`greedy` or `demons`",
        "voxel_size": "Of the template, mm",
        "smooth": "Smooth each measure in the common space; FWHM in mm",
    },
    "MaskRule": {
        "measure": "Keep the voxels where the cohort's mean of this measure is above a threshold",
        "above": "That threshold",
        "path": "Or keep the positive voxels of this image",
    },
    "AtlasFiles": {"path": "An image of labels in the common space, on any grid", "names": "Their names"},
    "ImageInput": {
        "orientation": "`radiological` or `neurological`, for headers that do not say which side is left; by default "
        "the first, with a note",
    },
    "DwiInput": {
        "path": "The scan",
        "bval": "b-values; by default beside the scan, or in its NRRD header",
        "bvec": "Directions in FSL's convention; by default likewise",
        "mask": "Brain mask on the scan's grid; by default found from the scan",
        "fit": "`wls`, or `ols` for the log-linear fit",
        "voxel_size": "Resample to cubic voxels of this many mm before the fit",
        "smooth": "Then smooth; FWHM in mm",
        "b0_threshold": "Volumes up to this b-value are b0s",
        "max_b": "Highest shell to fit; by default 1500, or as much as a tensor needs",
        "bvec_lengths": "For directions that are not of unit length, which are else refused: `normalize`, or "
        "`scale_b` to multiply b by the squared length",
        "harmonics": "Fixes the fit behind `gfa` and `gn`. `{}` stores both though nothing asks for them.",
        "correct_motion": "Correct motion and eddy currents; by default unless FSL's eddy or QSIPrep has",
        "phase_encoding": "The voxel axis: `i`, `j` or `k`; by default the sidecar's, or front to back",
        "coregister": _COREGISTER,
        "correct_distortion": "With a `t1` or `t2`, undo the distortion; by default unless QSIPrep has",
    },
    "HarmonicFit": {
        "shell": "Its b-value; by default the shell with the most directions",
        "order": "By default the highest even one up to 8 that they support",
    },
    "AnatomyInput": {
        "path": "The scan, or a list of thick-slice scans to fuse",
        "mask": "The brain, in a list if `path` is one; by default found from the scan",
        "extract_brain": "`false` if the scan is a bare brain",
        "correct_bias": "Even out the brightness with N4",
        "coregister": _COREGISTER,
        "fusion": "`solve` or `average`",
        "voxel_size": "Of the fused volume, mm; by default the finest in a slice",
        "slice_thickness": "mm; by default the sidecar's, or the slices' spacing",
    },
    "MapInput": {
        "path": "The map",
        "aligned": "The maps are on one grid already, and stay on it",
        "volume": "If the file holds many subjects, as TBSS's do: the column with each one's volume, counted from 0",
    },
    "LabelsInput": {
        "path": "The label map",
        "left": "The labels of the left side",
        "right": "Those of the right side",
        "labels": "Or those of a single structure",
        "brain": "The brain's labels; by default guessed",
        "mask": "Or its mask, on the same grid",
        "check_sides": "Refuse a subject whose left and right look swapped",
    },
    "VentriclesInput": {
        "scan": "The input to segment; by default the first `t1`, or `t2`",
        "seeds": "An image that some subjects have: 4 left, 43 right, any other label neither",
        "corrected": "A segmentation that some subjects have, which is used instead",
        "use_template": "`false` uses a subject's `seeds` alone",
    },
    "TableInput": {"path": "The id column, then a column per feature. Every other column is a feature."},
    "LandmarksInput": {"path": "The id column, `landmark`, `x`, `y` and perhaps `z`; a row per subject and landmark"},
    "Analysis": {
        "measures": "All images, or all tables; by default `fa`, or the first measure",
        "where": "A subgroup by any columns, such as `{sex: F, scanner: [A, B]}`",
    },
    "Comparison": {"adjust": _ADJUST},
    "Pca": {"components": "How many to keep"},
    "Classify": {
        "classifier": "`pca_lda`, `shrinkage` (an LDA) or `ridge`. The last two take no `components`.",
        "components": "`auto`, a number, or `{t_test: p}`",
        "standardize": "For features in different units: `zscore`, or `pooled` for the within-group SD. `auto` is "
        "`zscore` for ridge on tables, and otherwise `none`.",
        "decision_threshold": _THRESHOLD,
        "harmonize": "`combat` also evens out the sites' variances, before `adjust`",
        "splits": f"{_SPLITS}, or `leave-site-out`",
        "permutations": _PERMUTATIONS,
        "control_measures": "Measures to classify by the same procedure, each alone, for comparison",
    },
    "ByTTest": {"t_test": "Keep the components whose p is at most this"},
    "Folds": {"folds": "Of the cross-validation", "repeats": "How often it is drawn anew"},
    "RandomSplits": {"train": "The share of the persons to train on", "count": "Number of splits"},
    "Localizing": {
        "min_size": "Fewest voxels in a region",
        "connectivity": "Voxels touch by faces (6), also by edges (18), or also by corners (26)",
    },
    "Discriminating": {
        "components": "`auto` or a number",
        "splits": _SPLITS,
        "decision_threshold": _THRESHOLD,
        "permutations": _PERMUTATIONS,
    },
    "Shave": {"stop": "`auto`, or the share of the mask to stop nearest to, such as 0.1"},
    "Prune": {"threshold": "`auto`, or the share of the largest weight that a region has to reach"},
    "Voxelwise": {
        "min_size": "Fewest voxels in an uncorrected cluster",
        "p_below": "Two-sided threshold of those clusters",
        "permutations": _PERMUTATIONS,
        "tfce_extent": "TFCE's power of the extent. For a TBSS skeleton use 1, with `connectivity: 26`.",
    },
    "Biomarkers": {
        "measures": "Any images; by default `gfa`, `gn` and the six along fibres, or without a `dwi` every map",
        "classifiers": "Any of `knn`, `svm` and `parzen`",
        "neighbors": "Of kNN",
        "bins": "Of each density; the kernel's SD is one bin",
        "decision_threshold": _THRESHOLD,
        "splits": "Random splits",
        "permutations": _PERMUTATIONS,
        "tracking": "The two-tensor filter",
    },
    "Shares": {"train": "The shares of the persons to train on", "count": "Number of splits for each"},
    "Tracking": {
        "qm": "Noise of the directions; by default 0.001, or 0.002 for full tensors",
        "ql": "Noise of the diffusivities",
        "rs": "Noise of the signal; by default 0.02, or 0.01 for full tensors",
        "stop_fa": "Stop below this FA",
        "stop_signal": "Stop below this share of the b0",
        "max_seeds": "Use at most this many seeds, evenly spread",
    },
    "OfShapes": {
        "measures": "One input of kind `labels`, `ventricles` or `landmarks`; by default the first",
        "join_within": "Fitting: the widest gap between pieces that is bridged, mm; 0 keeps the largest piece alone",
        "matching": "Fitting: `assignment` or `closest`",
        "refine": "Fitting: `false` projects the warped template along its normals, as the thesis does",
        "vertices": "Fitting: of the template",
        "template": "Fitting: the id of the subject to start from; by default a typical one",
        "template_rounds": "Fitting: how often the template is moved to the mean",
        "brain_size": "Scale each structure by its brain's ellipsoid",
        "size": "`remove` or `keep`",
        "weighted": "Let steady points count more in the alignment; by default for surfaces, and not for landmarks",
        "variance": "The share that the modes hold",
        "permutations": _PERMUTATIONS,
    },
    "Shape": {
        "components": "The modes that Fisher's direction uses: those that hold `variance`, a number, or `auto`",
        "splits": f"{_SPLITS}, or `leave-site-out`",
        "decision_threshold": _THRESHOLD,
    },
    "Asymmetry": {"shrinkage": "Of the paired covariance: `auto`, or from 0 (the thesis) to 1"},
}


def meaning_of(model: type, key: str) -> str:
    return next(MEANINGS[each.__name__][key] for each in model.__mro__ if key in MEANINGS.get(each.__name__, {}))
