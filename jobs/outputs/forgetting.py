"""Removing people from an output: their own files, and all that was computed with them."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.outputs.outdated import subject_of, subjects_in
from neurocohort.jobs.outputs.people import People, logs_in, mentions, scans_in, store_persons, stored_persons
from neurocohort.jobs.validation.participants import open_participants
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, keep_only, names_in, read_file, remove
from neurocohort.storage.readers.cells import is_number
from neurocohort.storage.stores.attributes import read_attrs, read_each_attrs
from neurocohort.storage.stores.forgotten import Forgotten
from neurocohort.storage.stores.output import (
    COHORT_MAPS,
    FOLDERS,
    NOTES,
    QUALITY_TABLES,
    REPORT,
    STORES,
    SUBJECT_FILES,
    Output,
    exports_step,
    file_stem,
)
from neurocohort.storage.stores.store_files import is_store
from neurocohort.storage.writers.images import is_edited

# What a run that was killed leaves of a file that it was writing.
_DRAFT = re.compile(r"\.[0-9a-f]{32}")
_TEXT = ".tsv", ".csv", ".txt", ".html", ".json", ".md"


@dataclass(frozen=True)
class Plan:
    """What holds something of these people."""

    people: People
    own_files: list[Place]
    template: bool
    cohort: bool
    analyses: list[str]


def plan_for(out: Output, people: People) -> Plan:
    own_files = [*out.ledger(SUBJECT_FILES).unchanged(_named_after(out, people)), *_segmentations(out, people.scans)]
    template = not set(subjects_in(out.template)).isdisjoint(people.scans)
    cohort = template or _may_hold(out.cohort, people) or _may_hold(out.quality, people)
    cohort_subjects = read_attrs(out.cohort).get("parts", {}).get("subject")
    analyses = []
    for name in _written_analyses(out):
        attrs = read_attrs(out.result(name))
        # A run may have ended between saving a model and its result.
        key = attrs.get("key")
        is_whole = key and read_attrs(out.model(name)).get("key", key) == key
        # A mask or a template is made of the whole cohort, whoever is in the analysis.
        is_of_images = not (out.result(name) / "feature").exists()
        is_of_this_cohort = attrs.get("uses", {}).get("subject", "") == cohort_subjects
        was_in_its_cohort = cohort if is_of_this_cohort else bool(cohort or own_files)
        if not is_whole or _may_hold(out.result(name), people) or (is_of_images and was_in_its_cohort):
            analyses.append(name)
    return Plan(people, own_files, template, cohort, analyses)


def _may_hold(store: Place, people: People) -> bool:
    """Of a damaged store, nobody can tell that it does not."""
    subjects = subjects_in(store)
    return not set(subjects).isdisjoint(people.scans) if subjects else store.exists()


def _written_analyses(out: Output) -> list[str]:
    """Name the analyses that have anything in a ledger. A store that the user has put among the results is none."""
    stores = [store for store in out.ledger(STORES).paths() if store.parent != out.root]
    exported = [name for name in out.analysis_names() if exports_step(name) in out.steps()]
    return sorted({*(store.name.removesuffix(".zarr") for store in stores), *exported})


def _named_after(out: Output, people: People) -> list[Place]:
    stems = set(map(file_stem, people.scans))
    return [path for path in out.ledger(SUBJECT_FILES).paths() if subject_of(path) in stems]


def _segmentations(out: Output, scans: Collection[str]) -> list[Place]:
    """Give the labels that are as they were segmented. They carry their own checksum, and are in no ledger."""
    files = [out.segmentation(scan, name) for name in names_in(out.root / "segmentations") for scan in scans]
    return [file for file in files if file.exists() and not is_edited(file)]


def carry_out(study: Study, plan: Plan) -> None:
    """Go from what was derived to its source, so that a second try finds all that a first one has left."""
    out = study.out
    Forgotten.of(out).adding(plan.people.keys).save(out)
    stores = out.ledger(STORES)
    subject_files = out.ledger(SUBJECT_FILES)
    steps = [REPORT, NOTES, *map(exports_step, plan.analyses), *([QUALITY_TABLES, COHORT_MAPS] if plan.cohort else [])]
    for step in steps:
        out.ledger(step).replace_all({})
    _clear_work(out, plan.people)
    _remove_logs_and_drafts(study, plan.people)
    for name in plan.analyses:
        stores.remove([out.private_model(name), out.model(name), out.result(name)])
        remove(out.outdated / name)
    # Such as a template that a first try had begun to remove.
    stores.remove([store for store in stores.paths() if not read_attrs(store)])
    if plan.cohort:
        stores.remove([out.skeleton, out.quality, out.cohort])
    if plan.template:
        on_template = out.root / "transforms", out.montages
        subject_files.remove([path for path in subject_files.paths() if path.parent in on_template])
        stores.remove([out.template])
    for labels in _segmentations(out, plan.people.scans):
        remove(labels)
    subject_files.remove(_named_after(out, plan.people))
    store_persons(out, {scan: person for scan, person in stored_persons(out).items() if scan not in plan.people.scans})


def _clear_work(out: Output, people: People) -> None:
    """Of all unfinished work, keep the other scans' tractography: it takes longest, and is each one's alone."""
    keep_only(out.work, ["fibres"])
    if not (settings := names_in(out.work / "fibres")):
        return
    others = [out.subject(scan) for scan in scans_in(out) - set(people.scans)]
    kept = [f"{attrs['scan_key']}.npz" for attrs in read_each_attrs(others) if "scan_key" in attrs]
    for name in settings:
        keep_only(out.work / "fibres" / name, kept)


def _remove_logs_and_drafts(study: Study, people: People) -> None:
    for log in logs_in(study.out):
        if mentions(read_file(log) or b"", people.names):
            remove(log)
    for path in _unlisted_files(study):
        if _DRAFT.fullmatch(path.name):
            remove(path)


def still_holding(study: Study, people: People) -> list[Place]:
    """Give the user's own files in the output that seem to hold these people, by their names, text or subjects."""
    logs = set(logs_in(study.out))
    return [path for path in _unlisted_files(study) if path not in logs and _holds(path, people)]


def _holds(path: Place, people: People) -> bool:
    if mentions(path.name.encode(), people.names):
        return True
    if is_store(path):
        return not set(subjects_in(path)).isdisjoint(people.scans)
    if path.suffix not in _TEXT:
        return False
    content = read_file(path) or b""
    # A number may be anything, unless it fills a cell.
    cells = set(re.split(rb"[\t,;\r\n]", content))
    words = [name for name in people.names if not is_number(name)]
    return any(name.encode() in cells for name in people.names) or bool(words and mentions(content, words))


def families_named_after(study: Study, people: People) -> list[str]:
    """Give the families of other subjects that bear one of these ids, as a proband's may. The cohort stores those."""
    with suppress(InputError):
        table = open_participants(study)
        rows = zip(table.column(study.id), table.column(study.family), strict=True) if study.family else ()
        families = {family for subject, family in rows if subject not in people.scans and not is_number(family)}
        return sorted(families.intersection(people.names))
    return []


def _unlisted_files(study: Study) -> Iterator[Place]:
    """Give the files and stores that are in no ledger. If the study lies in the output, only our folders count."""
    out = study.out
    listed = {path for step in out.steps() for path in out.ledger(step).paths()} | {out.records}

    def below(folder: Place) -> Iterator[Place]:
        for path in (folder / name for name in names_in(folder)):
            if path in listed or (folder == out.root and path not in places):
                continue
            if is_store(path) or not path.is_dir():
                yield path
            elif folder == out.root or not path.is_symlink():
                yield from below(path)

    places = [out.root / name for name in names_in(out.root)]
    if isinstance(out.root, Path) and study.file.resolve().is_relative_to(out.root.resolve()):
        places = [out.cohort, out.quality, out.report, out.notes, out.runs, *(out.root / name for name in FOLDERS)]
    return below(out.root)
