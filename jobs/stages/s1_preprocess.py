"""Stage 1: each subject's files become a store of measures in its own space."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from neurocohort.jobs.config.inputs import DwiInput, MapInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.subject.stacks import unpacked_volumes
from neurocohort.jobs.validation.headers import AS_THEY_ARE
from neurocohort.jobs.validation.protocols import compare_protocols, protocols_of, short_scans
from neurocohort.jobs.validation.sources import Source
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.analyses.design.measures import tracking_of
from neurocohort.pipeline.diffusion.quality import WRONG_GRADIENTS
from neurocohort.pipeline.errors import IN_DOUBT
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.map_values import in_other_units
from neurocohort.storage.errors import Note
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import provenance, read_each_attrs, written_attrs
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import SUBJECT_FILES
from neurocohort.storage.stores.subject_stores import save_subject
from neurocohort.storage.stores.variables import DISTORTION

if TYPE_CHECKING:
    from neurocohort.jobs.stages.subject.native import SubjectInputs

# An FA that a brain's exceeds, and a proportion of the cohort's contrast.
_NO_WHITE_MATTER, _FLAT = 0.1, 0.1


@dataclass(frozen=True)
class Preprocessed:
    """Each mapping is by subject."""

    validated: ValidatedStudy  # with the covariates that were measured
    digests: dict[str, dict[str, str]]  # of each map
    scan_keys: dict[str, str]  # each stands for a DWI
    quality: dict[str, dict[str, float]]
    steps: Counter[str]  # how many subjects went through each
    shells: Counter[tuple[tuple[int, int], ...]]  # and how many were fitted with each (b-value, volumes) of its shells
    notes: list[Note]
    phantoms: list[str]  # a problem for each subject who shows nothing to register by
    fingerprints: dict[str, dict[str, str]]  # of each input's raw values; release 0.1 stored none


def preprocess_subjects(validated: ValidatedStudy, workers: Workers) -> Preprocessed:
    """Store the subjects that are new or changed. Any subject's failure is raised once the others are stored."""
    study, out, participants = validated.study, validated.study.out, validated.participants
    settings = {name: entry.model_dump() for name, entry in study.images.items()}
    wanted, stores = dict[str, tuple[Any, ...]](), [out.subject(subject) for subject in validated.sources]
    keys = [key_of(validated.keys_of(subject)) for subject in validated.sources]
    for (subject, sources), key, stored in zip(validated.sources.items(), keys, read_each_attrs(stores), strict=True):
        if stored.get("key") != key or any(source.lacks_exports() for source in sources.values()):
            attrs = provenance(key=key, settings=settings, seed=study.seed) | {"subject": subject}
            wanted[subject] = (sources, out.subject(subject), out.staging, attrs)
    to_read = {subject: validated.sources[subject] for subject in wanted}
    files = [*map(out.subject, wanted), *_segmented_scans(to_read)]
    with out.ledger(SUBJECT_FILES).writing(files), unpacked_volumes(to_read, out, workers) as readable:
        wanted = {subject: (readable[subject], *rest) for subject, (_, *rest) in wanted.items()}
        label = f"Reading {len(wanted)} of {len(participants.ids)} subjects"
        _, failures = for_subjects(workers, label, _store, wanted)
    validated.raise_failures(*failures)

    digests, levels, scan_keys, quality, steps, notes = {}, {}, {}, {}, Counter[str](), list[Note]()
    shells = Counter[tuple[tuple[int, int], ...]]()
    bvals, driving, fingerprints = dict[str, np.ndarray](), {}, {}
    for subject, attrs in zip(validated.sources, written_attrs(stores, keys), strict=True):
        digests[subject] = {measure: entry["digest"] for measure, entry in attrs["maps"].items()}
        levels[subject] = {measure: attrs["maps"][measure]["level"] for measure in study.image_measures}
        scan_keys[subject], quality[subject] = attrs.get("scan_key", attrs["key"]), attrs.get("quality", {})
        notes += preprocessing_notes(subject, attrs["notes"])
        fingerprints[subject] = attrs.get("fingerprints", {})
        driving[subject] = attrs["maps"].get(study.registered_by, {})
        steps.update(attrs.get("prepared", ()))
        shells.update([tuple(map(tuple, attrs["fitted_shells"]))] if "fitted_shells" in attrs else [])
        bvals |= {subject: np.array(attrs["bval"])} if "bval" in attrs else {}
    if any(
        source.dicom_folders
        for each in validated.sources.values()
        for source in each.values()
        if source.settings is study.scan
    ):
        notes += short_scans(participants, bvals, {})
        notes += compare_protocols(participants, protocols_of(bvals, {}))
    validated.raise_failures(*_untraceable(study, quality))
    if participants.lacks_motion:
        validated = replace(validated, participants=participants.with_motion(quality, study.covariates))
    phantoms = list(_phantoms(driving, study.registered_by))
    if misscaled := list(_other_units(study, levels)):
        # A phantom's values are low too, and that is the better explanation.
        validated.raise_failures(*(phantoms or misscaled))
    return Preprocessed(validated, digests, scan_keys, quality, steps, shells, notes, phantoms, fingerprints)


def _segmented_scans(sources: dict[str, dict[str, Source]]) -> list[Place]:
    """Give the scans that are saved beside new segmentations. The labels are the user's to edit, and in no ledger."""
    inputs = [source for by_input in sources.values() for source in by_input.values()]
    return [source.exports["scan"] for source in inputs if source.exports and "corrected" not in source.paths]


def preprocessing_notes(subject: str, texts: list[str]) -> list[Note]:
    return [Note(subject, text, "preprocessing", "warning" if text.endswith(IN_DOUBT) else "note") for text in texts]


def read_subject(sources: dict[str, Source]) -> "SubjectInputs":
    from neurocohort.jobs.stages.subject.native import read_native

    return read_native(sources)


def _store(sources: dict[str, Source], target: Place, staging: Place, attrs: dict[str, Any]) -> None:
    inputs, _, notes, quality, fingerprints = read_subject(sources)
    for scan in (each for each in inputs.values() if "v1" in each):
        # The tensors stand for the signal, which is many times their size.
        parts = (scan[name].values for name in ("fa", "md", "v1", "bval", "bvec"))
        attrs = attrs | {"scan_key": key_of(*parts, scan.attrs["affine"]), "bval": scan["bval"].values.tolist()}
        attrs["fitted_shells"] = scan.attrs["fitted_shells"]
    is_dicom = any(each.dicom_folders for each in sources.values() if each.settings.kind == "dwi")
    done = ["converted"] if is_dicom else []
    done += [step for each in inputs.values() for step in each.attrs.get("prepared", ())]
    if DISTORTION in inputs and any(each.attrs.get("link") for each in inputs.values()):
        done.append("undistorted")
    done += ["edited" if "corrected" in source.paths else "grown" for source in sources.values() if source.exports]
    known = {name: value for name, value in quality.items() if np.isfinite(value)}
    attrs = attrs | {"notes": notes, "quality": known, "prepared": done, "fingerprints": fingerprints}
    save_subject(inputs, target, staging, attrs)


def _untraceable(study: Study, quality: dict[str, dict[str, float]]) -> Iterator[str]:
    """Name the scans whose gradient table looks flipped, if streamlines are traced. No other measure depends on it."""
    is_traced = any(tracking_of(options, study.contents) for options in study.analyses.values())
    if not (is_traced and study.scan and study.scan.check_volumes):
        return
    for subject, metrics in quality.items():
        if metrics.get("gradient_fit", 1) < WRONG_GRADIENTS:
            yield (
                f"{subject}: its gradient table looks flipped or permuted (`gradient_fit` is "
                f"{metrics['gradient_fit']:.2f}), so its streamlines would go astray. The `notes` of its store give "
                f"the order that fits. Give a corrected `bvec`. {AS_THEY_ARE}"
            )


def _phantoms(maps: dict[str, dict[str, Any]], measure: str | None) -> Iterator[str]:
    """Registration would not fail on a uniform image, but put it anywhere."""
    known = {subject: entry for subject, entry in maps.items() if "contrast" in entry}
    if not (measure and known):
        return
    contrast, level = (np.median([entry[key] for entry in known.values()]) for key in ("contrast", "level"))
    for subject, entry in known.items():
        is_isotropic = is_fa(measure) and entry["level"] < _NO_WHITE_MATTER < level / 2
        if is_isotropic or entry["contrast"] < _FLAT * contrast:
            yield f"{subject}: its `{measure}` is uniform, as a phantom's is, so it cannot be registered."


def _other_units(study: Study, levels: dict[str, dict[str, float]]) -> Iterator[str]:
    """Name the subjects whose maps are in other units, by the size of each one's larger values of each measure."""
    for measure in study.image_measures:
        settings = study.measures[measure]
        if not (isinstance(settings, MapInput | DwiInput) and settings.check_units):
            continue
        # A diffusion scan's units are those of its b-values, which its mean diffusivity shows.
        if isinstance(settings, DwiInput) and measure != "md":
            continue
        sizes = np.array([by_measure[measure] for by_measure in levels.values()])
        if problem := in_other_units(measure, sizes, list(levels)):
            yield f"{problem} If the units are the same, give the input `check_units: false`."
