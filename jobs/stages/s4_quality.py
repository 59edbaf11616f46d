"""Stage 4, the quality store: each scan's measures of quality, their outliers, and pictures of the worst."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.jobs.stages.s3_register import Registered
from neurocohort.jobs.validation.participants import Participants
from neurocohort.pipeline.inference.outliers import FLAGGED_FROM, SCALES, group_p_values, shortfalls
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample
from neurocohort.storage.errors import DamagedError, Note, listed
from neurocohort.storage.places import Place, remove
from neurocohort.storage.stores.atomic import provenance, read_attrs
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.subject_stores import read_map
from neurocohort.storage.writers.tables import write_table

VERSION = 1
_SHOWN, _PIXELS, _FIELD_MM = 48, 72, 216


def assess_quality(subjects: Preprocessed, registered: Registered, workers: Workers) -> list[Note]:
    validated, study, participants = subjects.validated, subjects.validated.study, subjects.validated.participants
    out, found = study.out, {}
    for name in SCALES:
        # Both earlier stages measure coverage, and the lower counts.
        stages = subjects.quality, registered.transforms
        found[name] = np.fmin.reduce([[s.get(who, {}).get(name, np.nan) for who in participants.ids] for s in stages])
    measures = {name: values for name, values in found.items() if np.isfinite(values).any()}
    if not measures:
        remove(out.quality)
        remove(out.tables / "quality.tsv")
        return []
    shown = study.image_measures[0] if not study.scan else "fa"
    key = key_of(
        participants.ids, participants.labels, measures, shown, list(map(validated.keys_of, validated.sources))
    )
    key = versioned(key, VERSION)
    try:
        quality = load_store(out.quality) if read_attrs(out.quality).get("key") == key else None
    except DamagedError:
        quality = None
    if quality is None:
        quality = _ranked(participants, measures).assign_attrs(
            provenance(key=key, settings={"shown": shown}, seed=study.seed)
        )
        stores = {subject: (out.subject(subject), shown) for subject in quality["subject"].values[:_SHOWN].tolist()}
        pictures, failures = for_subjects(workers, "Pictures of the worst scans", _picture, stores)
        validated.raise_failures(*failures)
        quality["picture"] = ("shown", "row", "column"), np.array(list(pictures.values()))
        save_dataset(quality, out.quality, out.staging, kind="quality")
    columns = [name for name, values in quality.items() if values.dims == ("subject",)]
    order = ["subject", "flagged", "worst_measure", "shortfall", *measures, "group", "site"]
    write_table(
        out.tables / "quality.tsv", {name: quality[name].values for name in order if name in [*columns, "subject"]}
    )
    return _notes(quality)


def _ranked(participants: Participants, measures: dict[str, np.ndarray]) -> xr.Dataset:
    site = (
        np.zeros(len(participants.ids), int)
        if participants.site is None
        else np.unique(participants.site, return_inverse=True)[1]
    )
    each = shortfalls(measures, site)
    worst = each.max(axis=1)
    labels = {name: values for name, values in participants.labels.items() if name in ("group", "site")}
    columns = measures | labels | {"shortfall": worst, "flagged": worst >= FLAGGED_FROM}
    variables: dict[str, Any] = {name: ("subject", values) for name, values in columns.items()}
    variables["worst_measure"] = "subject", np.array(list(measures))[each.argmax(axis=1)]
    variables["measure_shortfall"] = ("subject", "measure"), each
    if participants.patient is not None:
        person = np.array(participants.ids) if participants.person is None else participants.person
        first = np.unique(person, return_index=True)[1]
        by_person = {name: means_by(person, values) for name, values in measures.items()}
        variables["group_p_value"] = "measure", group_p_values(by_person, participants.patient[first], site[first])
    quality = xr.Dataset(variables, {"subject": participants.ids, "measure": list(measures)})
    return quality.isel(subject=np.argsort(-worst, kind="stable"))


def _notes(quality: xr.Dataset) -> list[Note]:
    notes, flagged = [], quality.isel(subject=quality["flagged"].values)
    if flagged.sizes["subject"]:
        who = listed(
            f"{a} ({b})" for a, b in zip(flagged["subject"].values, flagged["worst_measure"].values, strict=True)
        )
        text = f"far worse than the others, and still included: {who}. See the report, and `exclude` any."
        notes.append(Note("quality", text, "quality-outliers", "warning"))
    for name in quality["measure"].values[quality["group_p_value"] < 0.05] if "group_p_value" in quality else ():
        medians = (np.nanmedian(quality[name].values[quality["group"] == side]) for side in ("patient", "control"))
        text = (
            "the groups differ in `{}` (median {:.3g} in patients, {:.3g} in controls; corrected p = {:.2g}), ".format(
                name, *medians, float(quality["group_p_value"].sel(measure=name))
            )
        )
        advice = " Consider `motion` among the `covariates`." if name == "motion" else ""
        notes.append(
            Note(
                "quality", f"{text}which can look like a difference in the brain.{advice}", "quality-differs", "warning"
            )
        )
    return notes


def _picture(store: Place, measure: str) -> np.ndarray:
    """Give three planes through the middle, as the header orients them: axial, coronal and sagittal."""
    values, affine = read_map(store, measure)
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).clip(0)
    if not values.any():
        return np.zeros((_PIXELS, 3 * _PIXELS), dtype=np.uint8)
    centre = apply_affine(affine, np.argwhere(values).mean(axis=0))
    along = np.linspace(-0.5, 0.5, _PIXELS) * _FIELD_MM
    (right, up), flat = np.meshgrid(along, -along), np.zeros((_PIXELS, _PIXELS))
    planes = np.hstack([np.stack(axes, axis=-1) for axes in ((right, up, flat), (right, flat, up), (flat, right, up))])
    picture = sample(Volume(values, affine), centre + planes) / np.quantile(values[values > 0], 0.995)
    return (255 * picture.clip(0, 1)).astype(np.uint8)
