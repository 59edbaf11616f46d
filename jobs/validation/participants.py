"""Who is in a study: the participants table, read with the study file in hand."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.analyses.design.labels import Labels, oddities
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.terms import as_labels, coded_forms
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.readers.feature_tables import other_spelling
from neurocohort.storage.readers.tables import Table, fold, is_missing, is_number, read_table
from neurocohort.storage.stores.variables import MOTION

_LARGE_FAMILY = 8


@dataclass(frozen=True)
class Participants(Labels):
    """Everything runs along the subjects, in the table's order."""

    table: Table
    left_out: list[str]
    notes: list[Note]
    lacks_motion: bool = False  # that covariate is to be measured, and is absent until the scans have been read

    def rows_where(self, where: Mapping[str, Sequence[str]]) -> np.ndarray:
        chosen = np.ones(len(self.ids), dtype=bool)
        for column, values in where.items():
            cells = self.table.column(column)
            found = _among(cells, values)
            if not found.any():
                raise InputError(f"no subject has {listed(values)} in column `{column}`. It holds {_counted(cells)}.")
            chosen &= found
        return np.flatnonzero(chosen)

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

    @cached_property
    def everyone(self) -> frozenset[str]:
        return frozenset((*self.ids, *self.left_out))

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """What is stored along the subjects."""
        group = None if self.patient is None else np.where(self.patient, "patient", "control")
        named = {"group": group, "site": self.site, "person": self.person, "family": self.family}
        return {name: values for name, values in named.items() if values is not None} | self.covariates


def read_participants(study: Study, problems: Problems, *, numeric: Mapping[str, bool] | None = None) -> Participants:
    """Raise what leaves nobody, and add the rest to ``problems``. ``numeric`` settles covariates' types."""
    whole = read_table(study.locate(study.participants), id_column=study.id)
    notes, everyone = list(whole.notes), whole.column(study.id)
    excluded = set()
    for name in study.exclude:
        excluded.add(name if name in everyone else other_spelling(name))
        if not excluded & {name, other_spelling(name)} & set(everyone):
            problems.add(f"{study.file}: `exclude` lists {name}, but {whole.path} has no such id.")
    table = whole.select([row for row, name in enumerate(everyone) if name not in excluded])
    if not table.rows:
        raise InputError(f"{study.file}: `exclude` leaves no subject.")
    patient = None
    if study.group:
        table, patient = _in_groups(table, study, notes, problems)
    ids = table.column(study.id)

    def read(column: str | None, as_number: bool | None) -> np.ndarray | None:
        with problems.gather():
            return _column(table, column, ids, as_number) if column else None
        return None

    site, person = read(study.site, False), read(study.person, False)
    measured = {MOTION} & set(study.covariates) if study.scan and MOTION not in map(fold, table.header) else set()
    stated = study.covariates if isinstance(study.covariates, dict) else {}
    types = {name: True for name, form in stated.items() if form != "categorical"} | dict(numeric or {})
    for name in stated.keys() - types.keys():
        with problems.gather():
            types[name] = name not in measured and all(map(is_number, table.column(name)))
    found = {name: read(name, types.get(name)) for name in study.covariates if name not in measured}
    family = None
    if study.family:
        with problems.gather():
            family = _families(table, study.family, persons := ids if person is None else person.tolist())
            name, size = Counter(dict(zip(persons, family.tolist(), strict=True)).values()).most_common(1)[0]
            if size > _LARGE_FAMILY:
                text = f"family {name} has {size} members. If that means no relatives, leave those cells empty."
                notes.append(Note(str(table.path), text, "large-family"))
    if person is not None and patient is not None and (both := sorted(set(person[patient]) & set(person[~patient]))):
        problems.add(f"{table.path}: these persons have scans in both groups: {listed(both)}.")
    covariates = {name: values for name, values in found.items() if values is not None}
    codes = coded_forms(covariates)
    forms = codes | stated
    for name, values in covariates.items() if numeric is None else ():
        is_label = forms.get(name) == "categorical"
        if name in codes and name not in stated:
            text = (
                f"`{name}` has few values ({listed(as_labels(np.unique(values)))}), so they are taken as categories. "
                f"If they are amounts, write `covariates: {{{name}: spline}}`."
            )
            notes.append(Note(str(table.path), text, "coded-covariate"))
        try:
            odd = oddities(name, as_labels(values) if is_label else values, ids)
            notes += [Note(str(table.path), text, "odd-covariate") for text in odd]
        except CohortError as error:
            problems.add(f"{table.path}: {error}")
    left_out = sorted(set(everyone) - set(ids))
    return Participants(ids, patient, site, person, family, covariates, forms, table, left_out, notes, bool(measured))


def _families(table: Table, column: str, persons: Sequence[str]) -> np.ndarray:
    """Someone with an empty cell at every visit has no relative in the study."""
    named: dict[str, set[str]] = {}
    for person, cell in zip(persons, table.column(column), strict=True):
        named.setdefault(person, set()).update([] if is_missing(cell) else [same_label(cell)])
    if several := [person for person, families in named.items() if len(families) > 1]:
        raise InputError(f"{table.path}: these persons are in more than one family by `{column}`: {listed(several)}.")
    return np.array([next(iter(named[person]), f"Only {person}") for person in persons])


def _in_groups(table: Table, study: Study, notes: list[Note], problems: Problems) -> tuple[Table, np.ndarray]:
    assert study.group
    column, cells = study.group.column, table.column(study.group.column)
    patient, control = _among(cells, study.group.patient), _among(cells, study.group.control)
    if (patient & control).any():
        raise InputError(f"{study.file}: `group` counts {cells[(patient & control).argmax()]!r} in both groups.")
    for side, values, found in (("patient", study.group.patient, patient), ("control", study.group.control, control)):
        if not found.any():
            problems.add(
                f"{table.path}: the {side} group is empty, as no row has {listed(values)} in column `{column}`. "
                f"It holds {_counted(cells)}."
            )
    kept = patient | control
    if not kept.any():
        problems.raise_any()
    if not kept.all():
        others = _counted([cell for cell, is_in in zip(cells, kept, strict=True) if not is_in])
        notes.append(Note(str(table.path), f"rows in neither group are left out: {others}.", "other-groups"))
    return table.select(np.flatnonzero(kept).tolist()), patient[kept]


def _column(table: Table, name: str, ids: Sequence[str], as_number: bool | None) -> np.ndarray:
    cells = table.column(name)
    if gaps := [f"{ids[row]} (line {table.lines[row]})" for row, cell in enumerate(cells) if is_missing(cell)]:
        raise InputError(
            f"{table.path}: `{name}` is missing for {listed(gaps)}. Fill it in, or `exclude` them from the study."
        )
    if _meant_as_numbers(cells) if as_number is None else as_number:
        values = table.numbers(name)
        if not np.isfinite(values).all():
            raise InputError(f"{table.path}: `{name}` is too large for {ids[np.isfinite(values).argmin()]}.")
        return values
    spelling: dict[str, str] = {}
    for cell, _ in Counter(cells).most_common():
        spelling.setdefault(same_label(cell), cell)
    return np.array([spelling[same_label(cell)] for cell in cells])


def _meant_as_numbers(cells: Sequence[str]) -> bool:
    """Tell a column of numbers with mistakes, such as 89+, from one of labels, such as 1.5T and 3T."""
    return any(map(is_number, cells)) and 2 * sum(cell.lstrip("+-.,")[:1].isdigit() for cell in cells) > len(cells)


def same_label(cell: str) -> str:
    """Reduce a site, person or level to what tells it from another: not its case or spacing."""
    return " ".join(cell.casefold().split())


def _among(cells: Sequence[str], values: Sequence[str]) -> np.ndarray:
    def reduced(cell: str) -> str | float:
        return float(cell.replace(",", ".")) if is_number(cell) else fold(cell)

    wanted = set(map(reduced, values))
    return np.array([reduced(cell) in wanted for cell in cells])


def _counted(cells: Sequence[str]) -> str:
    return listed(f"{cell or 'empty'} ({count})" for cell, count in Counter(cells).most_common())
