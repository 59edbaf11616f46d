"""Finding the people whom `forget` names: in the participants table, in the output, or only in its notes and logs."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.outputs.outdated import subjects_in
from neurocohort.jobs.validation.participants import Participants, open_participants, person_key
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import Place, names_in, read_file, remove, write_file
from neurocohort.storage.readers.cells import same_id
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.stores.attributes import read_each_attrs
from neurocohort.storage.stores.datasets import open_store
from neurocohort.storage.stores.forgotten import Forgotten
from neurocohort.storage.stores.output import SUBJECT_FILES, Output, file_stem
from neurocohort.storage.stores.store_files import is_store


@dataclass(frozen=True)
class People:
    scans: list[str]  # the ids of all their scans
    persons: list[str]  # their values in the study's `person` column

    def __str__(self) -> str:
        if not self.persons or self.persons == self.scans:
            return listed(self.scans, 50)
        return f"person {listed(self.persons, 50)} (scans: {listed(self.scans, 50) or 'none'})"

    @property
    def names(self) -> list[str]:
        return [*self.scans, *self.persons]

    @property
    def keys(self) -> list[str]:
        """What ``Forgotten`` knows them by."""
        return [*self.scans, *map(person_key, self.persons)]


def people_named(study: Study, names: Sequence[str], by: str | None) -> People:
    """Give these scans or persons, with every scan of each person. ``by``, `scan` or `person`, says what a name is."""
    person_of = _persons_by_scan(study)
    known = {*person_of, *scans_in(study.out)}
    forgotten = Forgotten.of(study.out)
    scans = set()
    persons = set()
    for name in names:
        as_scan = {name} & known or both_spellings([name]) & known
        as_person = {person for person in person_of.values() if same_id(person) == same_id(name)}
        if person_key(name) in forgotten:
            as_person.add(name)
        if not (as_scan or as_person) and (name in forgotten or _is_mentioned(study.out, name)):
            as_scan = {name}
        if by:
            (as_person if by == "scan" else as_scan).clear()
        of_scans = {person_of[scan] for scan in as_scan if person_of.get(scan)}
        if not (as_scan or as_person):
            raise InputError(f"Neither the participants table nor {study.out.root} has {name}. Nothing was removed.")
        if of_scans and as_person and set(map(same_id, of_scans)) != set(map(same_id, as_person)):
            raise InputError(
                f"{name} is a person, and also a scan of person {listed(of_scans)}. Add `--by person` or `--by scan`."
            )
        scans |= as_scan
        persons |= as_person | of_scans
    spellings = set(map(same_id, persons))
    scans |= {scan for scan, person in person_of.items() if same_id(person) in spellings}
    return People(sorted(scans), sorted(persons))


def _persons_by_scan(study: Study) -> dict[str, str]:
    """Give each scan's person, or an empty text, from the output and from the table. Either may be unreadable."""
    person_of = stored_persons(study.out)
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


def stored_persons(out: Output) -> dict[str, str]:
    """Give the person of each scan that was ever run. A scan's store outlasts its row of the table."""
    return dict(json.loads(read_file(out.records / "persons.json") or "{}"))


def remember_persons(out: Output, participants: Participants) -> None:
    if participants.person is not None:
        person_of = dict(zip(participants.ids, participants.person.tolist(), strict=True))
        store_persons(out, stored_persons(out) | person_of)


def store_persons(out: Output, person_of: Mapping[str, str]) -> None:
    if not person_of:
        remove(out.records / "persons.json")
    elif person_of != stored_persons(out):
        write_file(out.records / "persons.json", json.dumps(person_of, ensure_ascii=False).encode())


def scans_in(out: Output) -> set[str]:
    stores = [out.template, out.quality, out.cohort, *map(out.result, out.result_names())]
    of_subjects = [path for path in out.ledger(SUBJECT_FILES).paths() if is_store(path)]
    scans = {attrs["subject"] for attrs in read_each_attrs(of_subjects) if "subject" in attrs}
    return scans.union(*map(subjects_in, stores))


def logs_in(out: Output) -> Iterator[Place]:
    return (out.runs / name for name in names_in(out.runs) if re.fullmatch(r"\d{4,9}\.(json|log)", name))


def _is_mentioned(out: Output, name: str) -> bool:
    """Of someone in a table of features, or whose scan could not be read, only the notes or logs may tell."""
    return any(mentions(read_file(path) or b"", [name]) for path in (out.notes, *logs_in(out)))


def mentions(content: bytes, names: Sequence[str]) -> bool:
    """Tell whether one of the names stands in a text as a word: as it is, as in a file's name, or as in JSON."""
    spellings = {spelling for name in names for spelling in (name, file_stem(name), json.dumps(name)[1:-1])}
    pattern = "|".join(map(re.escape, spellings))
    return bool(re.search(rf"(?<![A-Za-z0-9])({pattern})(?![A-Za-z0-9])", content.decode(errors="replace")))
