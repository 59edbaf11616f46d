"""Removing people from an output: their own files, and all that was computed with them."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.outputs.outdated import subject_of, subjects_in
from neurocohort.jobs.validation.participants import open_participants, person_key
from neurocohort.storage.errors import InputError, nearest_hint
from neurocohort.storage.places import Place, files_below, keep_only, names_in, read_file, remove
from neurocohort.storage.readers.cells import same_id
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.stores.attributes import read_attrs, read_each_attrs
from neurocohort.storage.stores.datasets import open_store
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
class People:
    scans: list[str]  # the ids of all their scans
    persons: list[str]  # their values in the study's `person` column

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.scans, *self.persons]))

    @property
    def keys(self) -> list[str]:
        """What ``Forgotten`` knows them by."""
        return [*self.scans, *map(person_key, self.persons)]


@dataclass(frozen=True)
class Plan:
    """What holds something of these people."""

    people: People
    own_files: list[Place]
    template: bool
    cohort: bool
    analyses: list[str]


def people_named(study: Study, names: Sequence[str]) -> People:
    """Find these scans or persons in the participants table or the output, with every scan of each person."""
    person_of = _persons_by_scan(study)
    known = {*person_of, *_scans_in(study.out)}
    forgotten = Forgotten.of(study.out)
    scans = set()
    persons = set()
    for name in names:
        as_scan = {name} & known or both_spellings([name]) & known
        as_person = {person for person in person_of.values() if same_id(person) == same_id(name)}
        if not (as_scan or as_person):
            as_scan = {name} if name in forgotten else set()
            as_person = {name} if person_key(name) in forgotten else set()
        if not (as_scan or as_person):
            hint = nearest_hint(name, sorted(known))
            raise InputError(f"Neither the participants table nor {study.out.root} has {name}. {hint}")
        scans |= as_scan
        persons |= as_person | {person_of[scan] for scan in as_scan if person_of.get(scan)}
    spellings = set(map(same_id, persons))
    scans |= {scan for scan, person in person_of.items() if same_id(person) in spellings}
    return People(sorted(scans), sorted(persons))


def _persons_by_scan(study: Study) -> dict[str, str]:
    """Give each scan's person, or an empty text, from the cohort and from the table. Either may be unreadable."""
    person_of: dict[str, str] = {}
    with suppress(InputError, KeyError):
        cohort = open_store(study.out.cohort)
        person_of |= zip(cohort["subject"].values.tolist(), cohort["person"].values.tolist(), strict=True)
    with suppress(InputError):
        table = open_participants(study)
        ids = table.column(study.id)
        person_of = dict.fromkeys(ids, "") | person_of
        if study.person:
            cells = zip(ids, table.column(study.person), table.gaps(study.person), strict=True)
            person_of |= {scan: person for scan, person, is_gap in cells if not is_gap}
    return person_of


def _scans_in(out: Output) -> set[str]:
    stores = [out.template, out.quality, out.cohort, *map(out.result, out.result_names())]
    of_subjects = [path for path in out.ledger(SUBJECT_FILES).paths() if is_store(path)]
    scans = {attrs["subject"] for attrs in read_each_attrs(of_subjects) if "subject" in attrs}
    return scans.union(*map(subjects_in, stores))


def plan_for(out: Output, people: People) -> Plan:
    def holds_them(store: Place) -> bool:
        # Of a damaged store, nobody can tell.
        subjects = subjects_in(store)
        return not set(subjects).isdisjoint(people.scans) if subjects else store.exists()

    own_files = [*out.ledger(SUBJECT_FILES).unchanged(_named_after(out, people)), *_segmentations(out, people.scans)]
    template = not set(subjects_in(out.template)).isdisjoint(people.scans)
    cohort = template or holds_them(out.cohort) or holds_them(out.quality)
    cohort_subjects = read_attrs(out.cohort).get("parts", {}).get("subject")
    analyses = []
    for name in out.analysis_names():
        result = out.result(name)
        # A mask or a template is made of the whole cohort, whoever is in the analysis.
        is_of_images = not (result / "feature").exists()
        is_of_this_cohort = read_attrs(result).get("uses", {}).get("subject", "") == cohort_subjects
        was_in_its_cohort = cohort if is_of_this_cohort else bool(cohort or own_files)
        if not result.exists() or holds_them(result) or (is_of_images and was_in_its_cohort):
            analyses.append(name)
    return Plan(people, own_files, template, cohort, analyses)


def _named_after(out: Output, people: People) -> list[Place]:
    stems = set(map(file_stem, people.scans))
    return [path for path in out.ledger(SUBJECT_FILES).paths() if subject_of(path) in stems]


def _segmentations(out: Output, scans: Collection[str]) -> list[Place]:
    """Give the labels that are as they were segmented. They carry their own checksum, and are in no ledger."""
    files = [out.segmentation(scan, name) for name in names_in(out.root / "segmentations") for scan in scans]
    return [file for file in files if file.exists() and not is_edited(file)]


def carry_out(out: Output, plan: Plan) -> None:
    """Go from what was derived to its source, so that a second try finds all that a first one has left."""
    Forgotten.of(out).adding(plan.people.keys).save(out)
    stores = out.ledger(STORES)
    subject_files = out.ledger(SUBJECT_FILES)
    steps = [REPORT, NOTES, *map(exports_step, plan.analyses), *([QUALITY_TABLES, COHORT_MAPS] if plan.cohort else [])]
    for step in steps:
        out.ledger(step).replace_all({})
    _clear_work(out, plan.people)
    _remove_logs_and_drafts(out, plan.people)
    for name in plan.analyses:
        stores.remove([out.private_model(name), out.model(name), out.result(name)])
        remove(out.outdated / name)
    if plan.cohort:
        stores.remove([out.skeleton, out.quality, out.cohort])
    if plan.template:
        on_template = out.root / "transforms", out.montages
        subject_files.remove([path for path in subject_files.paths() if path.parent in on_template])
        stores.remove([out.template])
    for labels in _segmentations(out, plan.people.scans):
        remove(labels)
    subject_files.remove(_named_after(out, plan.people))


def _clear_work(out: Output, people: People) -> None:
    """Of all unfinished work, keep the other scans' tractography: it takes longest, and is each one's alone."""
    keep_only(out.work, ["fibres"])
    if not (settings := names_in(out.work / "fibres")):
        return
    others = [out.subject(scan) for scan in _scans_in(out) - set(people.scans)]
    kept = [f"{attrs['scan_key']}.npz" for attrs in read_each_attrs(others) if "scan_key" in attrs]
    for name in settings:
        keep_only(out.work / "fibres" / name, kept)


def _remove_logs_and_drafts(out: Output, people: People) -> None:
    for name in names_in(out.runs):
        if re.fullmatch(r"\d{4,9}\.(json|log)", name) and _mentions(read_file(out.runs / name) or b"", people):
            remove(out.runs / name)
    for path in _loose_files(out):
        if _DRAFT.fullmatch(path.name):
            remove(path)


def still_holding(study: Study, people: People) -> list[Place]:
    """Give the user's own files in the output that hold these people, as far as names, text and stores show."""
    out = study.out
    ours = {path for step in out.steps() for path in out.ledger(step).paths()}
    # With `output: .`, what lies at the top is the study's input.
    is_apart = out.root != study.file.parent
    named_by_us = out.cohort, out.quality, out.report, out.notes, out.notes_with_codes
    others = [path for path in _loose_files(out) if path not in ours and path.parent != out.runs]
    others = [path for path in others if is_apart or path.parent != out.root or path in named_by_us]
    return [path for path in others if _holds(path, people)]


def _holds(path: Place, people: People) -> bool:
    if _mentions(path.name.encode(), people):
        return True
    if is_store(path):
        return not set(subjects_in(path)).isdisjoint(people.scans)
    return path.suffix in _TEXT and path.is_file() and _mentions(read_file(path) or b"", people)


def _loose_files(out: Output) -> Iterator[Place]:
    """Give the files and stores at the top of an output and in its own folders, without looking into a store."""
    yield from (out.root / name for name in names_in(out.root))
    for folder in (out.root / name for name in (*FOLDERS, out.runs.name)):
        yield from dict.fromkeys(folder / re.sub(r"(?<=\.zarr)/.*", "", name) for name in files_below(folder))


def _mentions(content: bytes, people: People) -> bool:
    spellings = {spelling for name in people.names for spelling in (name, file_stem(name), json.dumps(name)[1:-1])}
    pattern = "|".join(map(re.escape, spellings))
    return bool(re.search(rf"(?<![A-Za-z0-9])({pattern})(?![A-Za-z0-9])", content.decode(errors="replace")))
