"""Who is in a study: the participants table, read with the study file in hand."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.columns import (
    covariate_of,
    described_levels,
    for_identifiers,
    labels_in,
    with_persons_from_ids,
)
from neurocohort.jobs.validation.completeness import complete_rows
from neurocohort.jobs.validation.features import with_covariates_of_inputs
from neurocohort.jobs.validation.groups import group_values, groups_of, in_any_analysis
from neurocohort.jobs.validation.missing_codes import Declared, check_codes
from neurocohort.jobs.validation.paths import SubjectPaths
from neurocohort.jobs.validation.scans.join import with_scans_of_study
from neurocohort.jobs.validation.scans.listing import Session
from neurocohort.pipeline.analyses.design.labels import Labels, oddities
from neurocohort.pipeline.datasets import GROUP_VALUE
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.terms import as_labels, coded_forms
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.readers.cells import as_code, is_number, numbers_among, same_id
from neurocohort.storage.readers.ids import both_spellings, other_spelling
from neurocohort.storage.readers.tables import Table, check_ids, open_table
from neurocohort.storage.stores.forgotten import Forgotten
from neurocohort.storage.stores.variables import MOTION

_LARGE_FAMILY = 8


@dataclass(frozen=True)
class Participants(Labels):
    """Everything runs along the subjects, in the table's order."""

    table: Table
    whole: Table  # with the rows that are left out
    paths: SubjectPaths
    covariate_inputs: dict[str, str]  # for each covariate that comes from a table of features, that input
    notes: list[Note]
    lacks_motion: bool = False  # that covariate is to be measured, and is absent until the scans have been read

    def with_motion(self, quality: Mapping[str, Mapping[str, float]], order: Iterable[str]) -> Self:
        """Give them with the motion that was measured among the covariates."""
        if lacking := [subject for subject in self.ids if MOTION not in quality[subject]]:
            raise InputError(
                f"`{MOTION}` is a covariate, but was not measured for {listed(lacking)}. It comes from "
                "`correct_motion`, from the files of FSL's eddy or QSIPrep beside the scan, or from a column of the "
                "participants table."
            )
        known = self.covariates | {MOTION: np.array([quality[subject][MOTION] for subject in self.ids])}
        return replace(self, covariates={name: known[name] for name in order}, lacks_motion=False)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """What is stored along the subjects."""
        named = {"group": self.groups, "site": self.site, "person": self.person, "family": self.family}
        if np.any(self.diagnoses != self.groups):
            named[GROUP_VALUE] = self.group_value
        return {name: values for name, values in named.items() if values is not None} | self.covariates


def read_participants(
    study: Study, problems: Problems, *, numeric: Mapping[str, bool] | None = None, whole: Table | None = None
) -> Participants:
    """Raise what leaves nobody, and add the rest to ``problems``.

    ``numeric`` settles covariates' types, as a saved model does. ``whole`` stands in for the study's table.
    """
    forgotten = Forgotten() if whole else Forgotten.of(study.out)
    whole = whole or open_participants(study)
    notes = list(whole.notes)
    if withdrawn := _withdrawn(whole, study, forgotten):
        text = f"rows of people whom `neurocohort forget` has removed are left out: {len(withdrawn)}. Delete them."
        notes.append(Note(str(whole.path), text, "forgotten"))
        forgotten = forgotten.adding(withdrawn)
        whole = whole.select([row for row, name in enumerate(whole.column(study.id)) if name not in withdrawn])
    whole = whole.with_missing(study.missing)
    is_for_model = numeric is not None
    is_measured = bool(study.scan) and MOTION in study.covariates and not whole.has(MOTION)
    columns = [name for name in study.covariates if not (is_measured and name == MOTION)]
    paths, origins = _choose_rows(study, whole, forgotten, columns, notes, problems, is_for_model=is_for_model)
    table, ids = paths.table, paths.ids
    who = [f"{name} (line {line})" for name, line in zip(ids, table.lines, strict=True)]
    (patient, neither), site, person, family = groups_of(table, study, problems), None, None, None
    with problems.gather():
        site = labels_in(table, study.site, who) if study.site else None
    with problems.gather():
        person = labels_in(for_identifiers(table), study.person, who, same_id) if study.person else None
    if study.family:
        with problems.gather():
            family = _families(for_identifiers(table), study.family, ids if person is None else person.tolist(), notes)
    if person is not None and patient is not None and (both := sorted(set(person[patient]) & set(person[~patient]))):
        problems.add(f"{table.path}: these persons have scans in both groups: {listed(both)}.")

    stated = study.covariates if isinstance(study.covariates, dict) else {}
    covariates = {}
    for name in columns:
        with problems.gather():
            as_number = (numeric or {}).get(name)
            if as_number is None and name in stated:
                as_number = stated[name] != "categorical" or all(map(is_number, table.column(name)))
            own = (
                replace(table, path=study.locate(study.inputs[origins[name]].model_dump()["path"]))
                if name in origins
                else table
            )
            values = covariate_of(own, name, ids if name in origins else who, as_number, notes)
            if values.dtype.kind == "f" and is_for_model:
                notes += check_codes(own.path, [name], values[:, None], who, is_declared=study.declares_missing)
            elif values.dtype.kind == "f":
                Declared(study).reject_odd_numbers(own.path, name, values, who)
            covariates[name] = values
    forms = coded_forms(covariates) | stated
    labels = ids, patient, site, person, family, covariates, forms
    participants = Participants(
        *labels,
        table,
        whole,
        paths,
        origins,
        notes,
        is_measured,
        neither=neither,
        group_value=group_values(table, study),
    )
    if not is_for_model:
        notes += _describe(study, participants, problems)
    return participants


def open_participants(study: Study) -> Table:
    """Give the user's table, with a row for each scan and the columns that the study derives."""
    table = open_table(study.locate(study.participants), [study.id], hint="The key `id` names the id column.")
    if study.scans:
        table = with_scans_of_study(table, study, partial(_is_remembered, Forgotten.of(study.out)))
    joined = with_persons_from_ids(table, study.id, study.person)
    if joined is not table and joined.column(str(study.person)) == table.column(study.id):
        raise InputError(f"{table.path}: `person: {study.person}` fits no id, such as {table.cell(0, study.id)}.")
    return joined


def _is_remembered(forgotten: Forgotten, session: Session) -> bool:
    spellings = both_spellings([session.subject])
    return not any(name in forgotten for name in (session.id, *spellings, *map(person_key, spellings)))


def _withdrawn(table: Table, study: Study, forgotten: Forgotten) -> set[str]:
    """Give the table's ids that are forgotten, or are later scans of a person who is."""
    if not forgotten.hashes:
        return set()
    ids = table.column(study.id)
    persons = table.column(study.person) if study.person and table.has(study.person) else ids
    rows = zip(ids, persons, strict=True)
    return {name for name, person in rows if name in forgotten or person_key(person) in forgotten}


def person_key(person: str) -> str:
    """Give what stands for a person among the forgotten ids. No id starts with a space."""
    return f" person {same_id(person)}"


def _choose_rows(
    study: Study,
    whole: Table,
    forgotten: Forgotten,
    covariates: Sequence[str],
    notes: list[Note],
    problems: Problems,
    *,
    is_for_model: bool,
) -> tuple[SubjectPaths, dict[str, str]]:
    """Also give the inputs that hold covariates."""
    ids = whole.column(study.id)
    everyone, excluded = frozenset(ids), set()
    for name in study.exclude:
        excluded.add(name if name in everyone else other_spelling(name))
        if not {name, other_spelling(name)} & everyone and name not in forgotten:
            problems.add(f"{study.file}: `exclude` lists {name}, but {whole.path} has no such id.")
    if nameless := [name for name in ids if as_code(name) in for_identifiers(whole).codes_of(study.id) - {0}]:
        excluded.update(nameless)
        notes.append(
            Note(str(whole.path), f"{len(nameless)} rows are left out, as their id is {nameless[0]}.", "incomplete")
        )
    table = whole.select([row for row, name in enumerate(ids) if name not in excluded])
    if not len(table.rows):
        raise InputError(f"{study.file}: `exclude` leaves no subject.")
    paths = SubjectPaths(study, in_any_analysis(table, study, notes, problems), everyone, forgotten)
    design_columns = [name for name in (study.site, study.person, study.family) if name]
    joined, origins = with_covariates_of_inputs(paths, [*design_columns, *covariates, *study.columns])
    paths = replace(paths, table=joined)
    if not is_for_model:
        read = [name for name in dict.fromkeys([study.site, *covariates, *study.outcomes]) if name and joined.has(name)]
        numbers = ((name, numbers_among(joined.column(name))) for name in read)
        Declared(study).reject_codes_among_values(joined.path, numbers)
    if study.exclude_incomplete:
        paths = replace(paths, table=joined.select(complete_rows(paths, covariates, notes)))
    kept = {name.casefold() for name in paths.ids}
    same = table.select([row for row, name in enumerate(table.column(study.id)) if name.casefold() in kept])
    check_ids(same, study.id, unique=True, hint="If that id stands for no data, list it under `exclude`.")
    return paths, origins


def _describe(study: Study, participants: Participants, problems: Problems) -> Iterator[Note]:
    """Count the categories, and point out covariates that are odd."""
    table, source = participants.table, str(participants.table.path)
    categories = {study.site: participants.site} if study.site and participants.site is not None else {}
    for name, values in participants.covariates.items():
        if participants.forms.get(name) == "categorical" or values.dtype.kind != "f":
            categories[name] = as_labels(values)
        if name in participants.forms and not isinstance(study.covariates, dict):
            text = (
                f"`{name}` has few values ({listed(as_labels(np.unique(values)))}), so they are taken as categories. "
                f"If they are amounts, write `covariates: {{{name}: spline}}`."
            )
            yield Note(source, text, "coded-covariate")
        try:
            for text in oddities(name, categories.get(name, values), participants.ids):
                yield Note(source, text, "odd-covariate")
        except CohortError as error:
            problems.add(f"{source}: {error}")
    for name, labels in categories.items():
        with problems.gather():
            Declared(study).reject_odd_levels(source, name, labels)
    if categories:
        yield Note(source, "; ".join(described_levels(table, *each) for each in categories.items()) + ".", "levels")


def _families(table: Table, column: str, persons: Sequence[str], notes: list[Note]) -> np.ndarray:
    """Someone with an empty cell at every visit has no relative in the study."""
    named: dict[str, set[str]] = {}
    for person, cell, is_gap in zip(persons, table.column(column), table.gaps(column), strict=True):
        named.setdefault(person, set()).update([] if is_gap else [same_id(cell)])
    if several := [person for person, families in named.items() if len(families) > 1]:
        raise InputError(f"{table.path}: these persons are in more than one family by `{column}`: {listed(several)}.")
    family = {person: next(iter(families), f"Only {person}") for person, families in named.items()}
    name, size = Counter(family.values()).most_common(1)[0]
    if size > _LARGE_FAMILY:
        text = f"family {name} has {size} members. If that means no relatives, leave those cells empty."
        notes.append(Note(str(table.path), text, "large-family"))
    return np.array([family[person] for person in persons])
