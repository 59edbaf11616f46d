"""Running a study from its file to its report."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from distributed import Client

from neurocohort.jobs.analyses.features import FeatureSource
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.analyses.sharing import sharing_notes, stores_of_model, usable_model
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.outputs.outdated import leftover_notes, set_aside_outdated
from neurocohort.jobs.outputs.ownership import check_output, claim_output
from neurocohort.jobs.outputs.people import remember_persons
from neurocohort.jobs.stages.s1_preprocess import preprocess_subjects
from neurocohort.jobs.stages.s3_register import Registered, register_subjects
from neurocohort.jobs.stages.s4_quality import assess_quality
from neurocohort.jobs.stages.s5_cohort import assemble
from neurocohort.jobs.validation.estimate import estimate
from neurocohort.jobs.validation.independence import check_fingerprints, check_measures_of_scans
from neurocohort.jobs.validation.study import ValidatedStudy, validate_study
from neurocohort.pipeline.analyses.design.independence import sampled_voxels
from neurocohort.storage.errors import DamagedError, InputError, Note, merge_notes, nearest_hint
from neurocohort.storage.places import keep_only, remove
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.notes import save_notes
from neurocohort.storage.stores.output import STORES, Output, exports_step
from neurocohort.storage.writers.exports import Exports

Until = Literal["native", "cohort"]


class Outcome(NamedTuple):
    subjects: int
    results: dict[str, xr.Dataset]
    notes: list[Note]


def run(
    study: str | os.PathLike[str] | Mapping[str, Any],
    client: Client | None = None,
    *,
    until: Until | None = None,
    only: str | Sequence[str] = (),
    new_template: bool = False,
) -> xr.DataTree:
    """Run a study, doing only what is missing or changed, and give its results, a child per analysis.

    ``study`` is a study file, or a dict of its keys, whose paths then start from the working directory.
    Without a ``client``, a local cluster is started and closed again. ``until`` stops after the subjects' stores
    or the cohort's; ``only`` names the analyses to run. A problem in the input raises ``InputError``.
    """
    if until not in (None, "native", "cohort"):
        raise InputError(f"`until` is 'native' or 'cohort', not {until!r}.")
    with Workers(client) as workers:
        names = [only] if isinstance(only, str) else only
        outcome = run_study(load_study(study), workers, until=until, only=names, new_template=new_template)
    return xr.DataTree.from_dict(outcome.results)


def run_study(
    study: Study, workers: Workers, *, until: Until | None = None, only: Sequence[str] = (), new_template: bool = False
) -> Outcome:
    for name in only:
        if name not in study.analyses:
            raise InputError(f"{study.file} has no analysis `{name}`. {nearest_hint(name, list(study.analyses))}")
    notes: list[Note] = []

    def tell(more: Iterable[Note]) -> None:
        notes.extend(more := list(more))
        for note in merge_notes(more):
            workers.say(note.printed)

    check_output(study)
    validated = validate_study(study)
    tell(validated.notes)
    workers.hold(study.out)
    claim_output(study)
    remember_persons(study.out, validated.participants)
    workers.estimate = lambda: estimate(validated).worker
    workers.will_need(validated.sample_of_files(), study.out)
    for problem in validated.failures:
        workers.journal.fail(problem)
    subjects, registered, results = preprocess_subjects(validated, workers), Registered({}, []), {}
    tell(subjects.notes)
    check_fingerprints(study, validated.selections, subjects.fingerprints)
    if until != "native" and study.registered_by:
        from neurocohort.jobs.stages.s2_template import prepare_template

        validated.raise_failures(*subjects.phantoms)
        prepare_template(study, validated.participants.ids, workers, anew=new_template)
        registered = register_subjects(subjects, workers)
    quality = assess_quality(subjects, registered, workers)
    tell([*registered.notes, *quality.notes])
    if until != "native":
        earlier_cohort = read_attrs(study.out.cohort).get("key")
        cohort, mask_notes = assemble(subjects, registered, quality, workers)
        tell(mask_notes)
        source = FeatureSource(study.out, cohort, workers)
        jobs = {name: Job(name, subjects, source, workers) for name in study.analyses}
        current = [name for name, job in jobs.items() if _is_current(job)]
        tell(set_aside_outdated(study.out, current, cohort_changed=cohort.attrs["key"] != earlier_cohort))
        if until is None:
            keep_only(study.out.batches, jobs)
            pending = [name for name in only or jobs if name not in current]
            _check_images(pending, validated, source, workers)
            results = {name: _analyse(jobs[name]) for name in only or jobs}
            # The others are in the report too, so they follow the atlas.
            for name in current:
                if name not in results:
                    _analyse(jobs[name])
        tell(note for name in jobs if name in current or name in results for note in _notes_of(study.out, name))
        tell(leftover_notes(study, validated.participants.ids))
        save_notes(study.out, merge_notes(notes))
    if until is None:
        from neurocohort.jobs.analyses.reporting import write_report

        write_report(study)
    return Outcome(len(validated.participants.ids), results, merge_notes(notes))


def _check_images(analyses: list[str], validated: ValidatedStudy, source: FeatureSource, workers: Workers) -> None:
    """Look for copies, repeat scans and relatives in the cohort's images that these analyses take."""
    study, participants = validated.study, validated.participants

    def read(measure: str) -> np.ndarray:
        with workers.stage(f"Looking for repeat scans in `{measure}`"):
            everyone = np.arange(len(participants.ids))
            return sampled_voxels(source.slabs(measure, everyone), source.cohort["mask"].values)

    selections = {name: validated.selections[name] for name in analyses if not study.analyses[name].is_native}
    check_measures_of_scans(participants, validated.tables, selections, study.image_measures, read)


def _is_current(job: Job) -> bool:
    out = job.study.out
    stores = [out.result(job.name), *(stores_of_model(out, job.name) if job.saves_model else ())]
    return all(read_attrs(store).get("key") == job.key for store in stores)


def _stored(job: Job) -> xr.Dataset | None:
    """Give the result, if it is current and all of its chunks are sound."""
    if not _is_current(job):
        return None
    try:
        if job.saves_model and job.outputs.load_model:
            job.outputs.load_model(usable_model(job.study.out.model(job.name)))
        return load_store(job.study.out.result(job.name))
    except DamagedError as error:
        job.workers.say(f"Note: {error.what} The analysis is run again.")
        return None


def _analyse(job: Job) -> xr.Dataset:
    out = job.study.out

    def save(result: xr.Dataset) -> xr.Dataset:
        with out.ledger(STORES).writing([out.result(job.name)]):
            save_dataset(result, out.result(job.name), out.staging, kind=None)
        return load_store(out.result(job.name))

    if (result := _stored(job)) is None:
        result = save(job.run())
    if "cluster_map" in result:
        from neurocohort.jobs.analyses.localize.names import with_names

        result = result if (named := with_names(result, job.study)) is None else save(named)
    if not job.saves_model:
        out.ledger(STORES).remove([out.model(job.name), out.private_model(job.name)])
    exports = Exports(out, exports_step(job.name))
    job.outputs.export(job.name, result, exports)
    exports.save()
    remove(out.outdated / job.name)
    job.workers.journal.log("\n  ".join([job.name, *job.outputs.lines(result)]))
    return result


def _notes_of(out: Output, analysis: str) -> Iterator[Note]:
    for text in read_attrs(out.result(analysis)).get("warnings", ()):
        yield Note(f"analysis `{analysis}`", text, "analysis", "warning")
    yield from sharing_notes(out, analysis)
