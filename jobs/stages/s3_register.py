"""Registering each subject to the template, and storing the transform."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import Digests
from neurocohort.jobs.validation.inputs import ValidatedStudy
from neurocohort.pipeline.spatial.registration import Method, coverage, register, template_correlation
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import Note, listed
from neurocohort.storage.stores.atomic import provenance, read_attrs, read_each_attrs
from neurocohort.storage.stores.datasets import save_dataset
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.subject_stores import read_map, read_volume

POOR_CORRELATION = 0.4
_BELOW_MEDIAN = 0.2


def register_subjects(survey: ValidatedStudy, digests: Digests, workers: Workers) -> None:
    study, out = survey.study, survey.study.out
    measure, method = study.registered_by, study.space.registration
    assert measure
    template = read_attrs(out.template)["digest"]
    wanted, stores = {}, [out.transform(subject) for subject in survey.roster.ids]
    for subject, stored in zip(survey.roster.ids, read_each_attrs(stores), strict=True):
        key = key_of(template, digests[subject][measure], method)
        if stored.get("key") != key:
            attrs = provenance(key=key, settings={"registration": method, "measure": measure}, seed=study.seed)
            wanted[subject] = (out, subject, measure, method, attrs)
    _, failures = for_subjects(workers, f"Registering {len(wanted)} of {len(digests)} subjects", _register, wanted)
    survey.raise_failures(*failures)

    for subject, attrs in zip(survey.roster.ids, read_each_attrs(stores), strict=True):
        quality = survey.quality[subject]
        quality["template_correlation"] = attrs["template_correlation"]
        if "coverage" in attrs:
            quality["coverage"] = min(attrs["coverage"], quality.get("coverage", 1))
    fits = np.array([survey.quality[subject]["template_correlation"] for subject in survey.roster.ids])
    typical = np.median(fits)
    if typical < POOR_CORRELATION:
        text = f"the scans' median correlation with it is only {typical:.2f}. Look at maps/template.nii.gz."
        survey.notes.append(Note("template", text, "poor-template", "warning"))
    for row in np.flatnonzero(fits < typical - _BELOW_MEDIAN):
        text = f"correlates only {fits[row]:.2f} with the template (median {typical:.2f}). Look at the scan."
        survey.notes.append(Note(survey.roster.ids[row], text, "poor-registration"))
    if gone := set(read_attrs(out.template).get("subjects", ())) - set(survey.roster.ids):
        text = f"built with {listed(sorted(gone))}, now left out. If their scans were bad, use --new-template."
        survey.notes.append(Note("template", text, "template-subjects", "warning"))


def _register(out: Output, subject: str, measure: str, method: Method, attrs: dict[str, Any]) -> None:
    template = Volume(*read_volume(out.template, "template"))
    moving = Volume(*read_map(out.subject(subject), measure))
    transform = register(template, moving, method=method)
    warped = transform.warp(moving)
    fit = {"template_correlation": template_correlation(template, warped), "coverage": coverage(template, warped)}
    dataset = xr.Dataset(
        {
            "matrix": (("row", "column"), transform.matrix),
            "displacement": (("x", "y", "z", "axis"), transform.displacement.data.astype(np.float32)),
        },
        attrs=attrs | {"subject": subject, "affine": template.affine.tolist()} | fit,
    )
    save_dataset(dataset, out.transform(subject), out.staging, kind="transform")
