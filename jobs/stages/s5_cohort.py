"""The cohort store: every subject's measures in the common space, with the mask and the labels."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.common_space import CommonSpace
from neurocohort.jobs.stages.cohort.mask import cohort_mask
from neurocohort.jobs.stages.cohort.partial import PartialCohort
from neurocohort.jobs.stages.s1_preprocess import Digests
from neurocohort.jobs.validation.inputs import ValidatedStudy
from neurocohort.storage.errors import DamagedError, Note
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.atomic import provenance, read_attrs, read_each_attrs
from neurocohort.storage.stores.datasets import load_cohort_labels, open_store, write_dataset
from neurocohort.storage.stores.keys import file_marks, key_of
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.subject_stores import read_volume
from neurocohort.storage.stores.variables import ALL_COVARIATES, MOTION, NATIVE, WHOLE_SCAN
from neurocohort.storage.writers.images import write_nifti


def assemble(survey: ValidatedStudy, digests: Digests, workers: Workers) -> xr.Dataset:
    """Bring the cohort store up to date, and give all of it but the measures.

    ``attrs["parts"]`` has a key for each variable, so that a result is only out of date if what it used has changed.
    """
    study, roster, out = survey.study, survey.roster, survey.study.out
    space, rule = _common_space(survey), study.mask_rule
    registered = list(digests) if study.registered_by else []
    transforms = dict(zip(registered, read_each_attrs([out.transform(name) for name in registered]), strict=True))
    layout = space and (space.shape, space.affine, space.aligned, space.fwhm)
    row_keys = [key_of(digests[subject], transforms.get(subject, {}).get("key"), layout) for subject in digests]
    settings = study.model_dump(include={"group", "site", "person", "family", "covariates", "inputs", "space"})
    settings["mask"] = rule and rule.model_dump(include={"path"} if rule.path else {"measure", "above"})
    mask_files = file_marks(open_map(study.locate(rule.path)).files) if rule and rule.path else None
    tables = {name: (table.names, table.values) for name, table in survey.tables.items()}
    key = key_of(roster.ids, roster.labels, row_keys, tables, settings["mask"], mask_files, list(study.measures))
    motion = np.array([survey.quality.get(subject, {}).get(MOTION, np.nan) for subject in roster.ids])
    if np.isfinite(motion).any():
        key = key_of(key, motion)
    if native := _native_parts(survey, digests):
        key = key_of(key, native)

    earlier = _earlier(out, workers)
    if earlier.attrs.get("key") != key or "parts" not in earlier.attrs:
        dataset, draft = _labelled(survey), PartialCohort(survey, row_keys)
        dataset.attrs = provenance(key=key, settings=settings, seed=study.seed) | {"notes": []}
        dataset.attrs["prepared"] = {**survey.prepared, "registered_by": study.registered_by}
        if space:
            mask_key = key_of(roster.ids, row_keys, settings["mask"], mask_files)
            dataset.attrs |= {"affine": space.affine.tolist(), "mask_key": mask_key}
            dataset["row_key"] = "subject", row_keys
            try:
                _add_images(dataset, earlier, survey, space, draft, workers)
            except DamagedError as error:
                workers.say(f"Note: {error.what} The cohort is built anew.")
                draft.discard()
                _add_images(dataset, xr.Dataset(), survey, space, draft, workers)
        if MOTION not in dataset and MOTION not in study.inputs and np.isfinite(motion).any():
            dataset[MOTION] = "subject", motion
        if transforms:
            dataset["template_correlation"] = "subject", [t["template_correlation"] for t in transforms.values()]
        dataset.attrs["parts"] = _parts(survey, dataset, digests, transforms) | native
        draft.clear_labels()
        write_dataset(dataset, draft.store, kind="cohort")
        draft.publish()
    cohort = load_cohort_labels(out.cohort)
    survey.notes += [Note(source, text, "mask") for source, text, *_ in cohort.attrs["notes"]]
    if space:
        write_nifti(out.maps / "mask.nii.gz", cohort["mask"].values, space.affine, dtype="uint8")
    if transforms:
        write_nifti(out.maps / "template.nii.gz", *read_volume(out.template, "template"))
    return cohort


def _earlier(out: Output, workers: Workers) -> xr.Dataset:
    try:
        return load_cohort_labels(out.cohort) if read_attrs(out.cohort) else xr.Dataset()
    except DamagedError as error:
        workers.say(f"Note: {error.what} It is built anew.")
        return xr.Dataset()


def _common_space(survey: ValidatedStudy) -> CommonSpace | None:
    study = survey.study
    if survey.aligned_grid:
        shape, affine = survey.aligned_grid
    elif study.registered_by:
        template = open_store(study.out.template)
        shape, affine = template["template"].shape, np.array(template.attrs["affine"])
    else:
        return None
    return CommonSpace(shape, affine, study.aligned_measures, study.space.smooth)


def _labelled(survey: ValidatedStudy) -> xr.Dataset:
    variables: dict[str, Any] = {name: ("subject", values) for name, values in survey.roster.labels.items()}
    coords: dict[str, Any] = {"subject": survey.roster.ids}
    for name, table in survey.tables.items():
        variables[name], coords[f"{name}_feature"] = (("subject", f"{name}_feature"), table.values), table.names
    return xr.Dataset(variables, coords)


def _add_images(
    dataset: xr.Dataset,
    earlier: xr.Dataset,
    survey: ValidatedStudy,
    space: CommonSpace,
    draft: PartialCohort,
    workers: Workers,
) -> None:
    """Write the images to the draft, and put their mask into the dataset."""
    draft.write_images(space, earlier["row_key"].values.tolist() if "row_key" in earlier else [], workers)
    if earlier.attrs.get("mask_key") == dataset.attrs["mask_key"]:
        mask, notes = earlier["mask"].values, earlier.attrs["notes"]
    else:
        with workers.stage("Mask"):
            mask = cohort_mask(survey, draft.store, space.grid, notes := [])
    dataset["mask"], dataset.attrs["notes"] = (("x", "y", "z"), mask), notes


def _native_parts(survey: ValidatedStudy, digests: Digests) -> dict[str, str]:
    study = survey.study
    if not any(analysis.is_native for analysis in study.analyses.values()):
        return {}
    images = [*study.image_measures, *(study.structures.keys() & study.images.keys())]
    parts = {NATIVE + name: key_of([each[name] for each in digests.values()]) for name in images}
    parts |= {NATIVE + name: key_of(each.names, each.points) for name, each in survey.landmarks.items()}
    return parts | {WHOLE_SCAN: key_of(list(survey.scan_keys.values()))}


def _parts(survey: ValidatedStudy, dataset: xr.Dataset, digests: Digests, transforms: dict[str, Any]) -> dict[str, str]:
    study = survey.study
    parts = {name: key_of(values) for name, values in survey.roster.labels.items()}
    parts |= {name: key_of(table.names, table.values) for name, table in survey.tables.items()}
    parts |= {"subject": key_of(survey.roster.ids), ALL_COVARIATES: key_of(list(study.covariates))}
    for name in study.image_measures if study.has_common_space else ():
        moved = [] if name in study.aligned_measures else [each["key"] for each in transforms.values()]
        parts[name] = key_of([each[name] for each in digests.values()], moved, study.space.smooth)
    if "mask" in dataset:
        parts["mask"] = key_of(dataset["mask"].values, dataset.attrs["affine"])
    return parts
