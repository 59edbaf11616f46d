"""Stage 4, the quality store: each subject's measures of quality, their outliers, and their montages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.likeness import compare_maps, compare_tables, likeness_notes
from neurocohort.jobs.stages.montages import montage_keys, remove_other_montages, stale_montages, with_images
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.jobs.stages.s3_register import Registered
from neurocohort.jobs.validation.participants import Participants
from neurocohort.pipeline.inference.outliers import FLAGGED_FROM, SCALES, group_p_values, robust_z_scores
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.storage.errors import DamagedError, Note, listed
from neurocohort.storage.stores.attributes import provenance, read_attrs
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.output import QUALITY_TABLES, STORES
from neurocohort.storage.stores.variables import FEATURE_COLUMNS, USUAL
from neurocohort.storage.writers.exports import Exports

VERSION = 3


class Quality(NamedTuple):
    notes: list[Note]
    gaps: dict[str, dict[str, float]]  # by subject: the aligned maps with holes, and the width of their rims in mm
    gaps_key: str = ""  # stands for the voxels where their zeros are no values


def assess_quality(subjects: Preprocessed, registered: Registered, workers: Workers) -> Quality:
    validated, study, participants = subjects.validated, subjects.validated.study, subjects.validated.participants
    out, ids = study.out, participants.ids
    measures = _worst_of(
        [
            {name: np.array([stage.get(who, {}).get(name, np.nan) for who in ids]) for name in SCALES}
            for stage in (subjects.quality, registered.transforms)
        ]
    )
    shown = next(iter(study.image_measures), None) if not study.scan else "fa"
    tables = {name: (table.names, table.values) for name, table in validated.tables.items()}
    scans = list(map(validated.keys_of, validated.sources))
    montages = montage_keys(subjects, registered)
    maps = study.aligned_measures, study.space.unscanned, study.space.keeps_voxels
    key = versioned(key_of(ids, participants.labels, measures, shown, scans, *maps, tables, montages), VERSION)
    try:
        quality = load_store(out.quality) if read_attrs(out.quality) else xr.Dataset()
    except DamagedError:
        quality = xr.Dataset()
    stale = stale_montages(montages, quality, out)
    remove_other_montages(montages, out)
    exports = Exports(out, QUALITY_TABLES)
    if quality.attrs.get("key") != key or stale:
        of_maps, of_tables = compare_maps(validated, workers), compare_tables(validated)
        if not (measures := _worst_of([measures, *of_maps.measures, *of_tables.measures])):
            out.ledger(STORES).remove([out.quality])
            exports.save()
            return Quality([], {})
        quality = _ranked(participants, measures).assign(of_maps.variables | of_tables.variables)
        quality.attrs = provenance(key=key, settings={"shown": shown}, seed=study.seed) | {
            "gaps": of_maps.gaps,
            "whole_maps": of_maps.whole,
            "never_zero_maps": of_maps.never_zero,
        }
        if validated.aligned_grid:
            quality.attrs["affine"] = validated.aligned_grid.affine.tolist()
        if shown:
            quality = with_images(quality, montages, stale, validated, registered, workers)
        with out.ledger(STORES).writing([out.quality]):
            save_dataset(quality, out.quality, out.staging, kind="quality")
    order = ["subject", "flagged", "worst_measure", "shortfall", *quality["measure"].values, "group", "site"]
    exports.table("quality", {name: quality[name].values for name in order if name in quality.variables})
    if "feature" in quality.dims:
        exports.table("feature_quality", {name: quality[name].values for name in FEATURE_COLUMNS})
    exports.save()
    gaps = quality.attrs["gaps"]
    return Quality([*likeness_notes(quality), *_notes(quality)], gaps, key_of(quality[USUAL].values) if gaps else "")


def _worst_of(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Where several stages or inputs give one measure, each subject's worst counts."""
    found = {}
    for name, scale in SCALES.items():
        if np.isfinite(values := [part[name] for part in parts if name in part]).any():
            found[name] = (np.fmax if scale.worse > 0 else np.fmin).reduce(values)
    return found


def _ranked(participants: Participants, measures: dict[str, np.ndarray]) -> xr.Dataset:
    site = (
        np.zeros(len(participants.ids), int)
        if participants.site is None
        else np.unique(participants.site, return_inverse=True)[1]
    )
    each = robust_z_scores(measures, site)
    worst = each.max(axis=1)
    labels = {name: values for name, values in participants.labels.items() if name in ("group", "site")}
    columns = measures | labels | {"shortfall": worst, "flagged": worst >= FLAGGED_FROM}
    variables: dict[str, Any] = {name: ("subject", values) for name, values in columns.items()}
    variables["worst_measure"] = "subject", np.array(list(measures))[each.argmax(axis=1)]
    variables["measure_shortfall"] = ("subject", "measure"), each
    if participants.patient is not None:
        person = np.array(participants.ids) if participants.person is None else participants.person
        first = np.unique(person, return_index=True)[1]
        kept = np.ones(len(first), dtype=bool) if participants.neither is None else ~participants.neither[first]
        by_person = {
            name: means_by(person, each)[kept] for name, each in measures.items() if not SCALES[name].is_of_the_brain
        }
        first = first[kept]
        p_values = dict(
            zip(by_person, group_p_values(by_person, participants.patient[first], site[first]), strict=True)
        )
        variables["group_p_value"] = "measure", [p_values.get(name, np.nan) for name in measures]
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
        groups = [quality[name].values[quality["group"] == side] for side in ("patient", "control")]
        # Where most subjects have everything, a few voxels can be significant.
        is_tied = np.nanmedian(groups[0]) == np.nanmedian(groups[1])
        usual = list(map(np.nanmean if is_tied else np.nanmedian, groups))
        if is_tied and np.ptp(SCALES[name].of(np.array(usual))) < SCALES[name].least_spread / 4:
            continue
        text = (
            f"the groups differ in `{name}` ({'mean' if is_tied else 'median'} {usual[0]:.3g} in patients, "
            f"{usual[1]:.3g} in controls; corrected p = {float(quality['group_p_value'].sel(measure=name)):.2g}), "
        )
        advice = " Consider `motion` among the `covariates`." if name == "motion" else ""
        notes.append(
            Note(
                "quality", f"{text}which can look like a difference in the brain.{advice}", "quality-differs", "warning"
            )
        )
    return notes
