"""A study's Methods, from what its stores record, in the order in which it ran. Each analysis adds its paragraph."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.report.cohort import cohort_in_words
from neurocohort.jobs.report.parts import Section
from neurocohort.jobs.report.references import Paragraph
from neurocohort.jobs.report.wording import counted, joined, measure_name
from neurocohort.pipeline.datasets import IN_SOME
from neurocohort.pipeline.diffusion.options import DONE_IN_WORDS
from neurocohort.pipeline.inference.outliers import FEWEST_TO_FLAG, FLAGGED_FROM, OWN_MEDIAN_FROM
from neurocohort.pipeline.learn.imputation import LEAST_COVERAGE
from neurocohort.pipeline.spatial.skeleton import SKELETON_ABOVE

_REGISTRATIONS = {
    "conservative": "diffeomorphic registration with greedy (Yushkevich et al. 2016; local normalised "
    "cross-correlation of contrast-normalised images; Gaussian regularisation of the update and the total field, "
    "SD 2 and 0.5 voxels)",
    "greedy": "diffeomorphic registration with greedy (Yushkevich et al. 2016; local normalised cross-correlation; "
    "Gaussian regularisation of the update and the total field, SD 1.5 and 0.4 voxels)",
    "demons": "demons registration (Thirion 1998)",
}
_QUALITY = {
    "motion": "mean framewise displacement",
    "dropout_slices": "the number of slices with signal dropout",
    "snr": "the signal-to-noise ratio at b = 0",
    "tensor_residual": "the residual of the tensor fit",
    "gradient_fit": "fibre coherence",
    "brain_volume": "brain volume",
    "coverage": "brain coverage",
    "template_correlation": "correlation with the template",
    "map_coverage": "the coverage of each map",
    "cohort_correlation": "correlation with the median map",
    "cohort_distance": "the root-mean-square robust z-score over voxels",
    "features_present": "the proportion of features with a value",
    "feature_distance": "the root-mean-square robust z-score over features",
}
_ACROSS = {
    "tests": "The primary tests of the analyses were corrected for multiple comparisons by Holm's method (Holm 1979).",
    "comparisons": "Models evaluated on the same splits were compared with the corrected resampled t statistic (Nadeau "
    "and Bengio 2003), with twice its correction for the overlap between training sets.",
}
_MOST_SCHEMES = 4
_LIBRARIES = {"numpy": "NumPy", "scipy": "SciPy", "scikit-learn": "scikit-learn", "dask": "Dask", "xarray": "xarray"}


def study_methods(
    cohort: xr.Dataset,
    quality: xr.Dataset | None,
    sections: Sequence[Section],
    across: Collection[str],
    versions: Mapping[str, str],
) -> list[Paragraph]:
    """``across`` names the tables that span the analyses."""
    steps = [each for entry in cohort.attrs["settings"]["inputs"].values() for each in _input(entry, cohort)]
    paragraphs = [
        ("Data", [f"The study comprised {cohort_in_words(cohort)}.", *_supplied(cohort)]),
        ("Preprocessing", steps),
        ("Registration", _registration(cohort) if "template_correlation" in cohort else []),
        ("Quality control", _quality(quality) if quality else []),
        ("Analysis mask", _mask(cohort) if "mask" in cohort else []),
        *((f"Analysis “{each.name}”", [each.methods]) for each in sections if each.methods),
        ("Comparisons across analyses", [_ACROSS[name] for name in across]),
        ("Software", [_software(cohort, sections, versions)]),
    ]
    return [Paragraph(heading, text) for heading, sentences in paragraphs if (text := " ".join(sentences))]


def _in_some(sentence: str, count: int, scans: int) -> str:
    return f"{sentence}." if count >= scans else f"{sentence} (in {count:,} of {scans:,} scans)."


def _supplied(cohort: xr.Dataset) -> Iterator[str]:
    if left_out := cohort.attrs.get("left_out"):
        listed = left_out + cohort.sizes["subject"]
        yield f"Of {listed:,} entries in the participants table, {left_out:,} had been excluded or were in no group."
    for name, entry in cohort.attrs["settings"]["inputs"].items():
        if entry["kind"] == "map":
            yield f"Maps of {measure_name(name)} were supplied in {'a common' if entry['aligned'] else 'native'} space."
        elif entry["kind"] == "table":
            yield f"The table {name} supplied {counted(cohort.sizes[f'{name}_feature'], 'feature')}."
        elif entry["kind"] in ("labels", "landmarks"):
            yield f"The structure {name} was supplied as {'label maps' if entry['kind'] == 'labels' else 'landmarks'}."


def _input(entry: Mapping[str, Any], cohort: xr.Dataset) -> Iterator[str]:
    done, scans = cohort.attrs.get("prepared", {}), cohort.sizes["subject"]
    if entry["kind"] == "dwi":
        yield from _diffusion(entry, done, scans, cohort.attrs.get("fitted_shells", []))
    elif entry["kind"] in ("t1", "t2"):
        how = "regularised least squares" if entry["fusion"] == "solve" else "averaging"
        stacks = len(entry["path"])
        steps = [f"reconstructed at high resolution from {stacks} thick-slice scans by {how}"] if stacks > 1 else []
        if entry["mask"] or entry["extract_brain"]:
            steps.append("skull-stripped with a supplied mask" if entry["mask"] else "skull-stripped")
        if entry["correct_bias"]:
            steps.append("corrected for the bias field with N4 (Tustison et al. 2010)")
        yield f"{entry['kind'].upper()}-weighted images were {joined([*steps, 'scaled to a median intensity of 1'])}."
    elif entry["kind"] == "ventricles":
        if grown := done.get("grown"):
            text = f"The lateral ventricles were segmented on the {measure_name(entry['scan'])} by seeded watershed"
            yield _in_some(text, grown, scans)
        if edited := done.get("edited"):
            yield _in_some("A segmentation of the ventricles was supplied, or corrected", edited, scans)


def _diffusion(entry: Mapping[str, Any], done: Mapping[str, Any], scans: int, shells: list[Any]) -> Iterator[str]:
    yield from (_in_some(sentence, done[step], scans) for step, sentence in DONE_IN_WORDS.items() if done.get(step))
    if not any(map(done.get, ("susceptibility", "undistorted"))):
        # Neither eddy nor QSIPrep corrects it without a field map, and their output does not say if they had one.
        since = " in neurocohort; whether the supplied images had been corrected for it is not recorded"
        yield f"Susceptibility distortion was not corrected{since if done.get('precorrected') else ''}."
    if entry["mask"]:
        yield "Brain masks were supplied."
    steps = [f"resampled to {size:g} mm isotropic voxels" for size in [entry["voxel_size"]] if size]
    steps += [f"smoothed with a Gaussian kernel ({fwhm:g} mm FWHM)" for fwhm in [entry["smooth"]] if fwhm]
    if steps:
        yield f"The volumes were {joined(steps)}."
    text = (
        f"Diffusion tensors were fitted by {'weighted' if entry['fit'] == 'wls' else 'ordinary'} linear least squares"
    )
    schemes = [
        f"{joined([f'{count} at b = {b}' for b, count in own])} s/mm²"
        + (f" ({counted(n, 'scan')})" if n < scans else "")
        for own, n in shells[:_MOST_SCHEMES]
    ]
    if others := sum(n for _, n in shells[_MOST_SCHEMES:]):
        schemes.append(f"other numbers in {counted(others, 'scan')}")
    yield f"{text} to these volumes: {'; '.join(schemes)}." if schemes else f"{text}."


def _registration(cohort: xr.Dataset) -> Iterator[str]:
    settings, done = cohort.attrs["settings"], cohort.attrs.get("prepared", {})
    space, inputs = settings["space"], settings["inputs"].values()
    anatomies = [each for each in inputs if each["kind"] in ("t1", "t2")]
    if anatomies:
        others = [*anatomies[1:], *(each for each in inputs if each["kind"] == "dwi")]
        if moved := [each["kind"].upper() for each in others if each.get("coregister")]:
            yield f"The {joined(moved)} data were rigidly aligned to the {anatomies[0]['kind'].upper()}."
    if count := done.get("undistorted"):
        text = (
            "Susceptibility distortion was estimated by B-spline registration of the b = 0 image to the anatomical "
            "image along the phase-encoding axis, following Ardekani et al. 2011"
        )
        yield _in_some(text, count, cohort.sizes["subject"])
    target = f"the template {Path(space['template']).name}"
    if space["template"] == "study":
        target, (count, gone) = "this template", cohort.attrs.get("template_scans", ("up to 40", 0))
        since = f" (of which {gone} had since been excluded)" if gone else ""
        yield (
            f"A study-specific template was built from {count} scans{since}, without regard to group, by affine "
            "alignment to the MNI152 2009a template (Fonov et al. 2011) and two rounds of non-linear registration."
        )
    images = f"Each {measure_name(done['registered_by'])} image" if done.get("registered_by") else "Each scan"
    yield (
        f"{images} was registered to {target} at {space['voxel_size']:g} mm isotropic resolution, by affine followed "
        f"by {_REGISTRATIONS[space['registration']]}."
    )
    if space.get("unscanned") == "missing":
        yield "Regions outside a scan's field of view were treated as missing."
    yield "The transforms were composed, so that each measure was interpolated once."


def _quality(quality: xr.Dataset) -> Iterator[str]:
    yield f"Data quality was assessed by {joined([_QUALITY[name] for name in quality['measure'].values])}."
    rule = f"a robust z-score of {FLAGGED_FROM:g} or worse on any metric{_within_site(quality)}"
    if flagged := int(quality["flagged"].sum()):
        yield f"Of the scans analysed, {flagged:,} had {rule}, and {'was' if flagged == 1 else 'were'} retained."
    elif quality.sizes["subject"] >= FEWEST_TO_FLAG:
        yield f"None of the scans analysed had {rule}."


def _within_site(quality: xr.Dataset) -> str:
    """Say which median the robust z-scores are taken from. A small site has none of its own."""
    if "site" not in quality:
        return ""
    sizes = np.unique(quality["site"], return_counts=True)[1]
    small = int(np.sum(sizes < OWN_MEDIAN_FROM))
    if small == len(sizes):
        return f", against the whole cohort, as no site had {OWN_MEDIAN_FROM} scans"
    exception = f" (against the whole cohort for {counted(small, 'site')} of fewer than {OWN_MEDIAN_FROM} scans)"
    return f", within site{exception if small else ''}"


def _mask(cohort: xr.Dataset) -> Iterator[str]:
    settings = cohort.attrs["settings"]
    if fwhm := settings["space"]["smooth"]:
        yield f"Maps in the common space were smoothed with a Gaussian kernel ({fwhm:g} mm FWHM)."
    rule, which = settings["mask"] or {}, "that varied across scans"
    if skeleton := cohort.attrs.get("skeleton"):
        above = SKELETON_ABOVE if skeleton["above"] is None and not skeleton["path"] else skeleton["above"]
        onto = f"the skeleton {Path(skeleton['path']).name}" if skeleton["path"] else "a skeleton of the mean FA image"
        yield (
            f"As in tract-based spatial statistics (Smith et al. 2006), each scan's highest FA perpendicular to the "
            f"tract was projected onto {onto}{'' if above is None else f' (mean FA > {above:g})'}, and the other "
            "measures were taken from the same voxels."
        )
        which = "of the skeleton"
    if "path" in rule:
        which = f"of {Path(rule['path']).name}"
    elif rule:
        which = f"in which mean {measure_name(rule['measure'])} exceeded {rule['above']:g}"
    coverage = cohort["mask_coverage"].values if "mask_coverage" in cohort else np.empty(0)
    is_partial = coverage.size and (coverage[cohort["mask"].values] == IN_SOME).any()
    covered = f" and which {'at least half of the' if is_partial else 'all'} scans covered" if coverage.size else ""
    yield f"Analyses were restricted to the {int(cohort['mask'].sum()):,} voxels {which}{covered}."
    if is_partial:
        yield (
            "Linear models took the voxels that most of each group covered, in the scans that covered them. "
            f"Classifiers, regressors and PCA took those that at least {LEAST_COVERAGE:.0%} of scans covered, and "
            "missing values were imputed from any site and covariates."
        )


def _software(cohort: xr.Dataset, sections: Sequence[Section], versions: Mapping[str, str]) -> str:
    settings, names = cohort.attrs["settings"], dict(_LIBRARIES)
    if "template_correlation" in cohort:
        is_demons = settings["space"]["registration"] == "demons"
        names |= {"picsl-greedy": "greedy"} | ({"simpleitk": "SimpleITK"} if is_demons else {})
    if any(each.get("correct_bias") for each in settings["inputs"].values()):
        names["simpleitk"] = "SimpleITK"
    if cohort.attrs.get("prepared", {}).get("converted"):
        names["dcm2niix"] = "dcm2niix"
    libraries = joined([f"{name} {versions[key]}" for key, name in names.items() if key in versions])
    text = f"Analyses were run in neurocohort {versions['neurocohort']}, with {libraries}."
    if (earlier := cohort.attrs["versions"]["neurocohort"]) != versions["neurocohort"]:
        text += f" The data were preprocessed in neurocohort {earlier}."
    seeds = sorted({str(each.result.attrs["seed"]) for each in sections if "seed" in each.result.attrs})
    return f"{text} The random seed was {joined(seeds)}." if seeds else text
