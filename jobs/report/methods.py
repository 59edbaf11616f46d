"""The methods paragraph, from the settings that the stores record, and the references that it cites."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from neurocohort.jobs.report.wording import joined
from neurocohort.pipeline.diffusion.options import DONE_IN_WORDS
from neurocohort.pipeline.spatial.skeleton import SKELETON_ABOVE

REFERENCES = {
    "Andersson et al. 2003": "Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in "
    "spin-echo echo-planar images: application to diffusion tensor imaging. NeuroImage 20:870–888.",
    "Andersson et al. 2016": "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). Incorporating outlier "
    "detection and replacement into a non-parametric framework for movement and distortion correction of diffusion MR "
    "images. NeuroImage 141:556–572.",
    "Ardekani et al. 2011": "Ardekani BA, Tabesh A, Sevy S, Robinson DG, Bilder RM, Szeszko PR (2011). "
    "Diffusion tensor imaging reliably differentiates patients with schizophrenia from healthy volunteers. "
    "Hum Brain Mapp 32:1–9.",
    "Caan et al. 2006": "Caan MWA, Vermeer KA, van Vliet LJ, Majoie CBLM, Peters BD, den Heeten GJ, Vos FM (2006). "
    "Shaving diffusion tensor images in discriminant analysis: a study into schizophrenia. Med Image Anal.",
    "Caan et al. 2007": "Caan MWA, Vermeer KA, van Vliet LJ, Grimbergen CA, Vos FM (2007). Pruning datasets in "
    "discriminant analysis: a DTI study to schizophrenia. IEEE ISBI.",
    "Freedman and Lane 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance "
    "levels. J Bus Econ Stat 1:292–298.",
    "Goodall 1991": "Goodall C (1991). Procrustes methods in the statistical analysis of shape. "
    "J R Stat Soc B 53:285–321.",
    "Holm 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. Scand J Stat 6:65–70.",
    "Kellner et al. 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact removal based on "
    "local subvoxel-shifts. Magn Reson Med 76:1574–1581.",
    "Knapp and Hartung 2003": "Knapp G, Hartung J (2003). Improved tests for a random effects meta-regression with a "
    "single covariate. Stat Med 22:2693–2710.",
    "Nadeau and Bengio 2003": "Nadeau C, Bengio Y (2003). Inference for the generalization error. Mach Learn "
    "52:239–281.",
    "Newcombe 2006": "Newcombe RG (2006). Confidence intervals for an effect size measure based on the Mann-Whitney "
    "statistic. Part 2: asymptotic methods and evaluation. Stat Med 25:559–573.",
    "Paule and Mandel 1982": "Paule RC, Mandel J (1982). Consensus values and weighting factors. J Res Natl Bur Stand "
    "87:377–385.",
    "Rathi et al. 2010": "Rathi Y, Malcolm J, Michailovich O, Goldstein J, Seidman L, McCarley RW, et al. (2010). "
    "Biomarkers for identifying first-episode schizophrenia patients using diffusion weighted imaging. "
    "MICCAI 13:657–665.",
    "Smith et al. 2006": "Smith SM, Jenkinson M, Johansen-Berg H, et al. (2006). Tract-based spatial statistics: "
    "voxelwise analysis of multi-subject diffusion data. NeuroImage 31:1487–1505.",
    "Smith and Nichols 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of "
    "smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44:83–98.",
    "Tustison et al. 2010": "Tustison NJ, Avants BB, Cook PA, et al. (2010). N4ITK: improved N3 bias correction. IEEE "
    "Trans Med Imaging 29:1310–1320.",
    "Veraart et al. 2016": "Veraart J, Novikov DS, Christiaens D, Ades-Aron B, Sijbers J, Fieremans E (2016). "
    "Denoising of diffusion MRI using random matrix theory. NeuroImage 142:394–406.",
    "Winkler et al. 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation inference for "
    "the general linear model. NeuroImage 92:381–397.",
    "Winkler et al. 2015": "Winkler AM, Webster MA, Vidaurre D, Nichols TE, Smith SM (2015). Multi-level block "
    "permutation. NeuroImage 123:253–268.",
    "Yushkevich et al. 2016": "Yushkevich PA, Pluta J, Wang H, Wisse LE, Das S, Wolk D (2016). Fast automatic "
    "segmentation of hippocampal subfields and medial temporal lobe subregions in 3 Tesla and 7 Tesla T2-weighted MRI. "
    "Alzheimers Dement 12:P126–P127.",
}


_REGISTRATIONS = {
    "conservative": "greedy (Yushkevich et al. 2016), on locally normalised maps and with a strongly regularised warp",
    "greedy": "greedy (Yushkevich et al. 2016)",
    "demons": "Thirion's demons",
}


def cited_in(paragraphs: Sequence[str]) -> list[str]:
    return [entry for key, entry in REFERENCES.items() if any(key in text for text in paragraphs)]


def preparation(cohort: xr.Dataset) -> str:
    settings, done = cohort.attrs["settings"], cohort.attrs.get("prepared", {})
    sentences = [
        f"{cohort.sizes['subject']:,} scans were analysed with neurocohort {cohort.attrs['versions']['neurocohort']}."
    ]
    for name, entry in settings["inputs"].items():
        sentences += _input(name, entry, done)
    if "template_correlation" in cohort:
        space = settings["space"]
        target = "a template made of the cohort in MNI space" if space["template"] == "study" else space["template"]
        how = _REGISTRATIONS[space["registration"]]
        by = f" by their {done['registered_by']}" if done.get("registered_by") else ""
        sentences.append(
            f"Scans were registered{by} to {target} at {space['voxel_size']:g} mm, affinely and then with {how}. "
            "The transforms were composed, and applied to each measure in one step."
        )
        if space.get("unscanned") == "missing":
            sentences.append(
                "Whatever lay beyond a scan's field of view took no part in its registration, and the mask held only "
                "voxels that were scanned in every subject."
            )
    if "mask" in cohort:
        sentences += [f"Maps were smoothed by {fwhm:g} mm FWHM." for fwhm in [settings["space"]["smooth"]] if fwhm]
        rule, which = settings["mask"] or {}, "that varied between subjects"
        if skeleton := cohort.attrs.get("skeleton"):
            sentences.append(_projection(skeleton))
            which = "of the skeleton"
        if rule:
            which = (
                f"of {rule['path']}" if "path" in rule else f"whose mean {rule['measure']} exceeded {rule['above']:g}"
            )
        sentences.append(f"The mask held the {int(cohort['mask'].sum()):,} voxels {which}.")
    return " ".join(sentences)


def _projection(skeleton: Mapping[str, Any]) -> str:
    above = SKELETON_ABOVE if skeleton["above"] is None and not skeleton["path"] else skeleton["above"]
    which = f"the skeleton {skeleton['path']}" if skeleton["path"] else "a skeleton of the cohort's mean FA"
    limit = "" if above is None else f", where the mean exceeded {above:g}"
    return (
        f"Each subject's highest FA across each tract was projected onto {which}{limit}, and the other measures were "
        "taken from the same voxels (Smith et al. 2006)."
    )


def _input(name: str, entry: Mapping[str, Any], done: Mapping[str, Any]) -> Iterator[str]:
    if entry["kind"] == "dwi":
        yield from (sentence.format(done[step]) for step, sentence in DONE_IN_WORDS.items() if done.get(step))
        steps = [f"resampled to {size:g} mm" for size in [entry["voxel_size"]] if size]
        steps += [f"smoothed by {fwhm:g} mm FWHM" for fwhm in [entry["smooth"]] if fwhm]
        first = f"The scans were {joined(steps)}, and tensors" if steps else "Tensors"
        yield f"{first} were fitted by {'weighted' if entry['fit'] == 'wls' else 'ordinary'} least squares."
        if count := done.get("undistorted"):
            yield f"In {count:,} scans, the b0 was undistorted against the anatomy (Ardekani et al. 2011)."
    elif entry["kind"] in ("t1", "t2"):
        how = "a regularised least-squares solve" if entry["fusion"] == "solve" else "averaging"
        steps = [f"fused from {count} thick-slice scans by {how}"] if (count := len(entry["path"])) > 1 else []
        if entry["mask"] or entry["extract_brain"]:
            steps.append("cut out by its mask" if entry["mask"] else "skull-stripped")
        if entry["correct_bias"]:
            steps.append("corrected for bias (Tustison et al. 2010)")
        yield f"Each {entry['kind'].upper()} was {joined([*steps, 'scaled to a median of 1'])}."
    elif entry["kind"] == "ventricles":
        if grown := done.get("grown"):
            yield f"In {grown:,} scans, the ventricles were grown from seeds to their edges on the {entry['scan']}."
        if edited := done.get("edited"):
            yield f"In {edited:,} scans, a segmentation of the ventricles was supplied, or corrected."
    elif entry.get("aligned"):
        yield f"The {name} maps were in one space already."
