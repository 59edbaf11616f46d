"""The first stage: each subject's files become a store of measures in its own space."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.validation.inputs import ValidatedStudy
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.sources import Source
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.places import Place
from neurocohort.storage.stores.atomic import provenance, read_each_attrs
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.subject_stores import save_subject
from neurocohort.storage.stores.variables import DISTORTION, MOTION

if TYPE_CHECKING:
    from neurocohort.jobs.stages.subject.native import Native

# By subject, then measure: a digest of the map.
Digests = dict[str, dict[str, str]]

# Values this many times the cohort's, or this many times smaller, are hardly biology.
_OTHER_UNITS = 3


def ingest(survey: ValidatedStudy, workers: Workers) -> Digests:
    """Store the subjects that are new or changed. Any subject's failure is raised once the others are stored."""
    study, out = survey.study, survey.study.out
    settings = {name: entry.model_dump() for name, entry in study.images.items()}
    wanted, stores = {}, [out.subject(subject) for subject in survey.sources]
    for (subject, sources), stored in zip(survey.sources.items(), read_each_attrs(stores), strict=True):
        key = key_of(survey.keys[subject])
        if stored.get("key") != key or any(source.lacks_exports() for source in sources.values()):
            attrs = provenance(key=key, settings=settings, seed=study.seed) | {"subject": subject}
            wanted[subject] = (sources, out.subject(subject), out.staging, attrs)
    _, failures = for_subjects(workers, f"Reading {len(wanted)} of {len(survey.roster.ids)} subjects", _store, wanted)
    survey.raise_failures(*failures)

    digests, levels = {}, {}
    for subject, attrs in zip(survey.sources, read_each_attrs(stores), strict=True):
        digests[subject] = {measure: entry["digest"] for measure, entry in attrs["maps"].items()}
        levels[subject] = {measure: attrs["maps"][measure]["level"] for measure in study.image_measures}
        survey.notes += [Note(subject, text, "preprocessing") for text in attrs["notes"]]
        survey.quality[subject] = attrs.get("quality", {})
        survey.prepared.update(attrs.get("prepared", ()))
        survey.scan_keys[subject] = attrs.get("scan_key", attrs["key"])
    if survey.roster.measures_motion:
        fill_in_motion(survey.roster, survey.quality)
    _flag_copies(survey, digests)
    _flag_other_units(survey, levels)
    return digests


def read_subject(sources: dict[str, Source]) -> "Native":
    from neurocohort.jobs.stages.subject.native import read_native

    return read_native(sources)


def _store(sources: dict[str, Source], target: Place, staging: Place, attrs: dict[str, Any]) -> None:
    inputs, _, notes, quality = read_subject(sources)
    for scan in (each for each in inputs.values() if "v1" in each):
        # The tensors stand for the signal, which is many times their size.
        parts = (scan[name].values for name in ("fa", "md", "v1", "bval", "bvec"))
        attrs = attrs | {"scan_key": key_of(*parts, scan.attrs["affine"])}
    done = [step for each in inputs.values() for step in each.attrs.get("prepared", ())]
    if DISTORTION in inputs and any(each.attrs.get("link") for each in inputs.values()):
        done.append("undistorted")
    done += ["edited" if "corrected" in source.paths else "grown" for source in sources.values() if source.exports]
    known = {name: value for name, value in quality.items() if np.isfinite(value)}
    save_subject(inputs, target, staging, attrs | {"notes": notes, "quality": known, "prepared": done})


def fill_in_motion(roster: Participants, quality: Mapping[str, Mapping[str, float]]) -> None:
    """Put the measured motion in the place of its stand-in among the covariates."""
    if lacking := [subject for subject in roster.ids if MOTION not in quality[subject]]:
        raise InputError(
            f"`{MOTION}` is a covariate, but was not measured for {listed(lacking)}. It comes from `correct_motion`, "
            "from the files of FSL's eddy or QSIPrep beside the scan, or from a column of the participants table."
        )
    roster.covariates[MOTION] = np.array([quality[subject][MOTION] for subject in roster.ids])


def _flag_copies(survey: ValidatedStudy, digests: Digests) -> None:
    owners: dict[str, list[str]] = {}
    for subject, by_measure in digests.items():
        owners.setdefault(key_of(by_measure), []).append(subject)
    for same in owners.values():
        if len(same) > 1:
            text = "these have identical images. A copy on both sides of a split inflates accuracy; exclude it."
            survey.notes.append(Note(listed(same), text, "duplicates", "warning"))


def _flag_other_units(survey: ValidatedStudy, levels: dict[str, dict[str, float]]) -> None:
    for measure in survey.study.image_measures:
        found = np.array([by_measure[measure] for by_measure in levels.values()])
        usual = np.quantile(found, 0.5, method="lower")
        odd = (found > _OTHER_UNITS * usual) | (found < usual / _OTHER_UNITS)
        if odd.any():
            who = listed(f"{name} ({level:.3g})" for name, level, flag in zip(levels, found, odd, strict=True) if flag)
            text = f"its larger values are near {usual:.3g} in most subjects, but not in {who}. Are the units the same?"
            survey.notes.append(Note(f"measure `{measure}`", text, "units", "warning"))
