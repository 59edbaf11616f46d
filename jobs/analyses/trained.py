"""What every saved model knows: how new people are read and adjusted, and what its scores are worth."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurocohort.jobs.analyses.fingerprints import TrainingSet, fingerprints
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.model_paths import shareable_entry, shareable_folder
from neurocohort.jobs.config.inputs import Space, added_keys
from neurocohort.jobs.validation.features import missing_for_model
from neurocohort.jobs.validation.identifiers import rows_without_ids, without_ids
from neurocohort.pipeline.analyses.core.backend import FinalFit
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.options.base import GROUP
from neurocohort.pipeline.analyses.options.predictive import Regress
from neurocohort.pipeline.inference.terms import SITE, Terms
from neurocohort.pipeline.learn.calibration import Calibration
from neurocohort.pipeline.learn.deviation import Norm
from neurocohort.storage.errors import DamagedError
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import MODEL_FORMAT_VERSION, read_attrs
from neurocohort.storage.stores.variables import HARMONIC_MEASURES

_COPY_AGAIN = "Copy the whole folder again, or run its study again."


@dataclass(frozen=True)
class Trained:
    study: dict[str, Any]  # the study keys that say how new people are read
    participants_folder: str  # of the training study, as its file gave it
    calibration: Calibration | None  # of a classifier
    norm: Norm | None  # of a regression with `train_on`
    p_value: float | None
    terms: Terms
    moments: np.ndarray
    sites: list[str]  # empty unless site was removed
    preprocessing_versions: dict[str, int]  # by input; in release 0.1, none
    registration_version: int
    whole_maps: list[str]  # the aligned maps in which a hole of zeros was not scanned
    never_zero_maps: list[str]  # those of them in which a lone 0 is missing too
    never_negative_columns: list[str]  # the covariates and target that no training subject has below 0
    never_negative_features: dict[str, list[str]]  # likewise, by table
    outcome: dict[str, Any]  # the study keys that say where it is; in release 0.1, none
    training_set: TrainingSet | None
    inputs_scored: list[str]
    confound_weights: list[float]  # of a regression's joint model, by column of the design matrix; else empty
    patient_proportion: float | None  # of a classifier's training scans, if the model records it


def far_out(distances: np.ndarray) -> np.ndarray:
    """Give the distance beyond which a scan is out of distribution, from the training scans' along the last axis."""
    return 1.5 * np.quantile(distances, 0.99, axis=-1)


def trained_attrs(
    job: Job, fitted: FinalFit, inputs: Iterable[str], measures: Iterable[str], p_value: float | None
) -> dict[str, Any]:
    design, _, calibration = fitted
    study, everyone = job.study, np.arange(len(design.ids))
    origins = job.subjects.validated.participants.covariate_inputs
    quality = read_attrs(study.out.quality)
    scored = list(inputs)
    columns = [*design.adjust, *([study.site] if design.removes_site else [])]
    inputs = [*scored, *(origins[name] for name in columns if name in origins)]
    found = fingerprints(job.subjects.validated, job.subjects.fingerprints, scored)
    entries = {name: study.inputs[name].model_dump() for name in inputs}
    for name in entries.keys() & job.subjects.validated.tables.keys():
        entries[name]["missing"] = missing_for_model(entries[name]["missing"], job.subjects.validated.tables[name])
        entries[name]["where"] = rows_without_ids(entries[name]["where"], job.participants)
    for entry in entries.values():
        if entry.get("harmonics"):
            if not HARMONIC_MEASURES.keys() & measures:
                entry["harmonics"] = None
            elif (
                len(fits := {fit for each in job.subjects.validated.images.values() for fit in each.harmonics.values()})
                == 1
            ):
                # New people get the same fit, even if their scans would bear a higher order.
                entry["harmonics"] = dict(zip(("shell", "order"), *fits, strict=True))
        if job.options.is_native and entry.get("aligned"):
            entry["aligned"] = False
    return job.provenance() | {
        "format_version": MODEL_FORMAT_VERSION,
        "study": {
            "id": study.id,
            "site": study.site if design.removes_site else None,
            "covariates": [name for name in design.adjust if name not in (SITE, GROUP)],
            **({"missing": study.missing} if study.declares_missing else {}),
            "inputs": {name: shareable_entry(name, entry, study) for name, entry in entries.items()},
            "space": study.space.model_dump(exclude={"template", "skeleton", "min_correlation"}),
        },
        "participants_folder": shareable_folder(study),
        "preprocessing_versions": {name: study.images[name].version for name in entries if name in study.images},
        "registration_version": study.space.version,
        "whole_maps": quality.get("whole_maps", []),
        "never_zero_maps": quality.get("never_zero_maps", []),
        "never_negative_columns": _never_negative_columns(design),
        "never_negative_features": _never_negative_features(job, design, scored),
        "norm" if isinstance(calibration, Norm) else "calibration": calibration and calibration._asdict(),
        "outcome": _outcome(job, design),
        "training_set": TrainingSet.of(job.key, (found[who] for who in design.ids))._asdict(),
        "inputs_scored": scored,
        "p_value": p_value,
        "patient_proportion": None if design.effect else float(design.patient.mean()),
        "terms": list(design.terms(design.adjust).items()),
        "moments": design.subjects.confounds.moments(everyone).tolist(),
        "sites": design.sites if design.removes_site else [],
    }


def _never_negative_columns(design: Design) -> list[str]:
    columns = {name: design.confounds[name] for name in design.adjust}
    if design.effect:
        columns[design.effect.column] = design.effect.values
    return [name for name, values in columns.items() if values.dtype.kind == "f" and values.min() >= 0]


def _never_negative_features(job: Job, design: Design, inputs: list[str]) -> dict[str, list[str]]:
    validated = job.subjects.validated
    is_trained_on = np.isin(validated.participants.ids, design.ids)
    return {
        name: np.array(table.names)[~(table.values < 0)[is_trained_on].any(axis=0)].tolist()
        for name, table in validated.tables.items()
        if name in inputs
    }


def _outcome(job: Job, design: Design) -> dict[str, Any]:
    study, options = job.study, job.options
    group = options.own_group or study.group
    outcome: dict[str, Any] = {"group": group and group.model_dump(), "person": study.person, "family": study.family}
    if isinstance(options, Regress):
        assert design.effect
        outcome |= {"target": options.target, "is_log": options.transform == "log", "train_on": options.train_on}
        outcome["target_moments"] = [float(design.effect.values.mean()), float(design.effect.values.std())]
    return without_ids(outcome, job.participants)


def trained_fields(attrs: Mapping[str, Any]) -> dict[str, Any]:
    for entry in attrs["study"]["inputs"].values():
        # A model that does not name a step was trained without it.
        entry |= {key: value for key, value in added_keys(entry["kind"]).items() if key not in entry}
        if entry["kind"] == "dwi":
            entry.setdefault("correct_motion", False)
        if entry.get("volume"):
            # Unless its study said otherwise, that counted from 0. A table of new people need not have a 0.
            entry["first_volume"] = entry["first_volume"] or 0
    attrs["study"]["space"] = Space.added_keys | attrs["study"].get("space", {})
    return {name: attrs[name] for name in ("study", "participants_folder", "p_value", "sites")} | {
        "calibration": Calibration(**attrs["calibration"]) if attrs.get("calibration") else None,
        "norm": Norm(**attrs["norm"]) if "norm" in attrs else None,
        "outcome": attrs.get("outcome", {}),
        "training_set": TrainingSet(**attrs["training_set"]) if "training_set" in attrs else None,
        "inputs_scored": attrs.get("inputs_scored", []),
        "confound_weights": attrs.get("confound_weights", []),
        "patient_proportion": attrs.get("patient_proportion"),
        "preprocessing_versions": attrs.get("preprocessing_versions", {}),
        "registration_version": attrs.get("registration_version", 1),
        "whole_maps": attrs.get("whole_maps", []),
        "never_zero_maps": attrs.get("never_zero_maps", []),
        "never_negative_columns": attrs.get("never_negative_columns", []),
        "never_negative_features": attrs.get("never_negative_features", {}),
        "terms": dict(attrs["terms"]),
        "moments": np.array(attrs["moments"]),
    }


@contextmanager
def reading_model(store: Place) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise DamagedError(error.what, _COPY_AGAIN) from None
    except (KeyError, OSError) as error:
        raise DamagedError(f"{store} is incomplete or damaged ({error}).", _COPY_AGAIN) from None
