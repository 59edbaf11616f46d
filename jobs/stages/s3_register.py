"""Stage 3: registering each subject to the template, and storing the transform."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.stores.attributes import provenance, read_attrs, read_each_attrs, written_attrs
from neurocohort.storage.stores.datasets import save_dataset
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.output import SUBJECT_FILES, Output
from neurocohort.storage.stores.subject_stores import read_map, read_volume

VERSION = 1
# Sound FA maps from many scanners correlate at 0.54 to 0.91 with ENIGMA's template, and about 0.2 less if turned over.
POOR_CORRELATION = 0.4
# A registration has failed this many robust SDs below the cohort's median, within these bounds.
_FAILED_SDS = 8
_LEAST_MARGIN, _WIDEST_MARGIN = 0.2, 0.33
_FEWEST_FOR_SD = 10


class Registered(NamedTuple):
    transforms: dict[str, dict[str, Any]]  # by subject, its store's attributes; empty if nothing is registered
    notes: list[Note]


def register_subjects(subjects: Preprocessed, workers: Workers) -> Registered:
    study, ids = subjects.validated.study, subjects.validated.participants.ids
    out, measure, how = study.out, str(study.registered_by), study.space
    template, wanted, stores = read_attrs(out.template), {}, [out.transform(subject) for subject in ids]
    keys = [
        versioned(key_of(template["digest"], subjects.digests[subject][measure], how.key), VERSION, how.version)
        for subject in ids
    ]
    for subject, key, stored in zip(ids, keys, read_each_attrs(stores), strict=True):
        if stored.get("key") != key:
            settings = {"registration": how.registration, "unscanned": how.unscanned, "measure": measure}
            attrs = provenance(key=key, settings=settings, seed=study.seed)
            wanted[subject] = (out, subject, measure, how, attrs)
    with out.ledger(SUBJECT_FILES).writing([out.transform(subject) for subject in wanted]):
        _, failures = for_subjects(workers, f"Registering {len(wanted)} of {len(ids)} subjects", _register, wanted)
    subjects.validated.raise_failures(*failures)

    transforms = dict(zip(ids, written_attrs(stores, keys), strict=True))
    correlations = {subject: attrs["template_correlation"] for subject, attrs in transforms.items()}
    subjects.validated.raise_failures(*_failed_registrations(correlations, how.min_correlation))
    notes = []
    if gone := set(template.get("subjects", ())) - set(ids):
        text = f"built with {listed(sorted(gone))}, now left out. If their scans were bad, use --new-template."
        notes.append(Note("template", text, "template-subjects"))
    return Registered(transforms, notes)


def _failed_registrations(correlations: dict[str, float], least: float | None) -> list[str]:
    """Name the subjects whose correlation with the template is below ``least``, or by default far below the others'.

    Raises if the template suits most of them badly.
    """
    values = np.array(list(correlations.values()))
    median = float(np.median(values))
    if least is None:
        if median < POOR_CORRELATION:
            raise InputError(
                f"The registered scans correlate with the template at a median of only {median:.2f}. Give a "
                "`space.template` of their contrast, and check the orientation in their headers. If the montages in "
                "a run with a lower `space.min_correlation` show them aligned, keep that."
            )
        robust_sd = 1.4826 * np.median(np.abs(values - median)) if len(values) >= _FEWEST_FOR_SD else np.inf
        least = median - float(np.clip(_FAILED_SDS * robust_sd, _LEAST_MARGIN, _WIDEST_MARGIN))
    return [
        f"{subject}: its registration failed, as it correlates with the template at only {correlation:.2f} (median "
        f"{median:.2f}). Check its orientation and brain mask. A lower `space.min_correlation` accepts it."
        for subject, correlation in correlations.items()
        if correlation < least
    ]


def _register(out: Output, subject: str, measure: str, how: Registration, attrs: dict[str, Any]) -> None:
    from neurocohort.pipeline.spatial.field_of_view import view_of
    from neurocohort.pipeline.spatial.registration import coverage, register, template_correlation

    template = Volume(*read_volume(out.template, "template"))
    moving = Volume(*read_map(out.subject(subject), measure))
    transform = register(template, moving, how)
    warped = transform.warp(moving, view_of(moving, how), even=how.is_even)
    fit = {"template_correlation": template_correlation(template, warped), "coverage": coverage(template, warped)}
    dataset = xr.Dataset(
        {
            "matrix": (("row", "column"), transform.matrix),
            "displacement": (("x", "y", "z", "axis"), transform.displacement.data.astype(np.float32)),
        },
        attrs=attrs | {"subject": subject, "affine": template.affine.tolist()} | fit,
    )
    save_dataset(dataset, out.transform(subject), out.staging, kind="transform")
