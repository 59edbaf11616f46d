"""Stage 2: the target of registration: the user's template, or one built from the cohort."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.execution.backend import FileCache
from neurocohort.jobs.execution.per_subject import attempt, for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.validation.study import FIX_OR_EXCLUDE
from neurocohort.pipeline.learn.gram import sum_in_order
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial import template as building
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.registration import align
from neurocohort.pipeline.spatial.volume import Volume, resample_isotropic
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.attributes import provenance, read_attrs
from neurocohort.storage.stores.datasets import save_dataset
from neurocohort.storage.stores.keys import file_marks, key_of, versioned
from neurocohort.storage.stores.output import STORES
from neurocohort.storage.stores.subject_stores import read_map

VERSION = 1
# An average of more subjects looks no different, and each costs three registrations.
MOST_SUBJECTS = 40


def prepare_template(study: Study, subjects: Sequence[str], workers: Workers, *, anew: bool) -> None:
    """Make the template, unless one made with these settings is there: a change of subjects does not remake it."""
    space, out = study.space, study.out
    settings: dict[str, Any] = {"template": space.template, "voxel_size": space.voxel_size}
    image = None if space.template == "study" else open_map(study.locate(space.template))
    if image is None:
        settings |= {"registration": space.registration, "measure": study.registered_by}
    made_from = [] if image else [space.version, *(each.version for each in study.images.values())]
    if image is None and space.unscanned != "zero":
        settings["unscanned"] = space.unscanned
    key = versioned(key_of(settings, image and file_marks(image.files)), VERSION, *made_from)
    if not anew and read_attrs(out.template).get("key") == key:
        return
    attrs = provenance(key=key, settings=settings, seed=study.seed)
    if image is None:
        chosen = sorted(subjects, key=key_of)[:MOST_SUBJECTS]
        template = _build(study, chosen, workers)
        attrs["subjects"] = sorted(chosen)
    else:
        values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0)
        if not (values > 0).any():
            raise InputError(f"The template {image.path} has no positive voxel.")
        template = resample_isotropic(Volume(values, image.grid.affine), space.voxel_size)
    attrs |= {"affine": template.affine.tolist(), "digest": key_of(*template)}
    dataset = xr.Dataset({"template": (("x", "y", "z"), template.data)}, attrs=attrs)
    with out.ledger(STORES).writing([out.template]):
        save_dataset(dataset, out.template, out.staging, kind="template")


def _build(study: Study, subjects: Sequence[str], workers: Workers) -> Volume:
    measure, rounds = study.registered_by, 1 + building.ROUNDS
    stores = [study.out.subject(subject) for subject in subjects]
    template = delayed(building.starting_target)(study.space.voxel_size, is_fa=is_fa(str(measure)))
    template = workers.client.persist(template)
    arguments = {
        subject: (template, store, measure, study.space) for subject, store in zip(subjects, stores, strict=True)
    }
    matrices, failures = for_subjects(workers, f"Template 1/{rounds}: aligning to MNI", _align, arguments)
    if failures:
        raise InputError(*failures, FIX_OR_EXCLUDE)
    kept = FileCache(study.out.staging / "template")
    for number in range(rounds):
        parts = [
            delayed(_contribute)(subject, template, store, measure, matrices[subject], study.space, number > 0)
            for subject, store in zip(subjects, stores, strict=True)
        ]
        template = delayed(building.average)(sum_in_order(parts, building.add), template)
        if number:
            # Counting stand-ins, as a future of each contribution would hold them all in memory. The mean goes into a
            # file, as every round so far would be done again if it were lost with a worker.
            tasks = [*map(delayed(type), parts), delayed(_save)(template, kept, number)]
            load = workers.compute(f"Template {number + 1}/{rounds}: registering to the mean", tasks)[-1]
            template = delayed(_load)(load)
    return _load(load)


def _save(template: Volume, kept: FileCache, number: int) -> Callable[[], Any]:
    kept.save(str(number), tuple(template))
    return kept.handle(str(number))


def _load(handle: Callable[[], Any]) -> Volume:
    return Volume(*handle())


def _align(target: Volume, store: Place, measure: str, how: Registration) -> np.ndarray:
    return align(target, Volume(*read_map(store, measure)), how, same_contrast=is_fa(measure))


def _contribute(
    subject: str, template: Volume, store: Place, measure: str, matrix: np.ndarray, how: Registration, warp: bool
) -> building.Contribution:
    moving = Volume(*read_map(store, measure))
    outcome = attempt(lambda: building.contribution(template, moving, matrix, how, warp=warp))
    if isinstance(outcome, InputError):
        raise InputError(f"{subject}: {outcome}", FIX_OR_EXCLUDE)
    return outcome
