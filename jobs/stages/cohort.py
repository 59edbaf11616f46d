"""The cohort store: every subject's measures in the common space, with the mask and the labels."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.stages.common_space import CommonSpace
from neurocohort.jobs.stages.mask import cohort_mask
from neurocohort.jobs.stages.native import Digests
from neurocohort.jobs.survey import Survey
from neurocohort.jobs.workers import Workers
from neurocohort.pipeline.spatial.transform import Transform
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.cohort_rows import carry_row, create_rows, write_row
from neurocohort.storage.datasets import open_store, write_dataset
from neurocohort.storage.errors import Note
from neurocohort.storage.exports import write_nifti
from neurocohort.storage.images import open_map
from neurocohort.storage.keys import file_marks, key_of
from neurocohort.storage.output import Output
from neurocohort.storage.stores import provenance, read_attrs, staged
from neurocohort.storage.subject_stores import read_array, read_map, read_volume


def assemble(survey: Survey, digests: Digests, workers: Workers) -> xr.Dataset:
    """Bring the cohort store up to date, and open it. Subjects whose images are unchanged are carried over."""
    study, roster, out = survey.study, survey.roster, survey.study.out
    space, rule = _common_space(survey), study.mask_rule
    transforms = {subject: read_attrs(out.transform(subject)) for subject in digests if study.registered_by}
    layout = space and (space.shape, space.affine, space.aligned, space.fwhm)
    row_keys = [key_of(digests[subject], transforms.get(subject, {}).get("key"), layout) for subject in digests]
    settings = study.model_dump(include={"group", "site", "person", "covariates", "inputs", "space"})
    settings["mask"] = rule and rule.model_dump(include={"path"} if rule.path else {"measure", "above"})
    mask_files = file_marks(open_map(study.locate(rule.path)).files) if rule and rule.path else None
    tables = {name: (table.names, table.values) for name, table in survey.tables.items()}
    key = key_of(roster.ids, roster.labels, row_keys, tables, settings["mask"], mask_files, list(study.measures))

    if read_attrs(out.cohort).get("key") != key:
        dataset, notes = _labelled(survey), list[Note]()
        with staged(out.cohort, out.staging) as draft:
            if space:
                _write_images(survey, space, row_keys, draft, workers)
                with workers.stage("Mask"):
                    dataset["mask"] = ("x", "y", "z"), cohort_mask(survey, draft, space.grid, notes)
                dataset["row_key"] = "subject", row_keys
                dataset.attrs["affine"] = space.affine.tolist()
            if transforms:
                dataset["template_correlation"] = "subject", [t["template_correlation"] for t in transforms.values()]
            dataset.attrs |= provenance(key=key, settings=settings, seed=study.seed) | {"notes": notes}
            write_dataset(dataset, draft, kind="cohort")
    cohort = open_store(out.cohort)
    survey.notes += [Note(*note) for note in cohort.attrs["notes"]]
    if space:
        write_nifti(out.maps / "mask.nii.gz", cohort["mask"].values, space.affine, dtype="uint8")
    if transforms:
        write_nifti(out.maps / "template.nii.gz", *read_volume(out.template, "template"))
    return cohort


def _common_space(survey: Survey) -> CommonSpace | None:
    study = survey.study
    if survey.aligned_grid:
        shape, affine = survey.aligned_grid
    elif study.registered_by:
        template = open_store(study.out.template)
        shape, affine = template["template"].shape, np.array(template.attrs["affine"])
    else:
        return None
    return CommonSpace(shape, affine, study.aligned_measures, study.space.smooth)


def _labelled(survey: Survey) -> xr.Dataset:
    variables: dict[str, Any] = {name: ("subject", values) for name, values in survey.roster.labels.items()}
    coords: dict[str, Any] = {"subject": survey.roster.ids}
    for name, table in survey.tables.items():
        variables[name], coords[f"{name}_feature"] = (("subject", f"{name}_feature"), table.values), table.names
    return xr.Dataset(variables, coords)


def _write_images(survey: Survey, space: CommonSpace, row_keys: list[str], draft: Path, workers: Workers) -> None:
    study, out = survey.study, survey.study.out
    earlier = {}
    if read_attrs(out.cohort) and "row_key" in (cohort := open_store(out.cohort)):
        earlier = {key: row for row, key in enumerate(cohort["row_key"].values.tolist())}
    for measure in study.image_measures:
        create_rows(draft, measure, subjects=len(row_keys), shape=space.shape)
    wanted = {}
    for row, (subject, key) in enumerate(zip(survey.roster.ids, row_keys, strict=True)):
        if key in earlier:
            for measure in study.image_measures:
                carry_row(out.cohort, earlier[key], draft, row, measure)
        else:
            wanted[subject] = (out, subject, study.image_measures, space, draft, row)
    label = f"Bringing {len(wanted)} of {len(row_keys)} subjects into the common space"
    survey.raise_failures(*workers.for_subjects(label, _write_subject, wanted)[1])


def _write_subject(out: Output, subject: str, measures: list[str], space: CommonSpace, draft: Path, row: int) -> None:
    transform = None
    if set(measures) - set(space.aligned):
        store = out.transform(subject)
        transform = Transform(read_array(store, "matrix"), Volume(*read_volume(store, "displacement")))
    maps = ((measure, Volume(*read_map(out.subject(subject), measure))) for measure in measures)
    for measure, values in space.bring(maps, transform):
        write_row(draft, measure, row, values)
