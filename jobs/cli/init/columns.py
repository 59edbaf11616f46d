"""Guessing what the columns of a table of participants are."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.terms import is_age
from neurocohort.storage.readers.cells import fold, is_missing, same_level
from neurocohort.storage.readers.tables import Table

_DIAGNOSIS = r"(.* )?(diagnosis|diagnose|dx)( .*)?|(study |research )?group|case|(is )?patient|disease|status|condition"
_MAYBE_GROUP = r"(.* )?(group|condition|status|cohort|class)( .*)?"
_PATIENT = r"patients?|pat|pt|cases?|sz|scz|schz|schizo.*"
_CONTROL = r"(healthy |normal )?(controls?|ctrl|ctl|cont?|hc|nc|cn|td|healthy|normal|volunteers?)"
_NO = r"0|no|false|n"
_SITE = r".*(site|scanner|centre|center|hospital).*"
_PERSON = r"(person|subject|participant|patient)( ?id)?"
_SEX = r"(patient ?)?(sex|gender)"
_OTHER_AGE = "onset|diagnos|first|death|gestation|mother|father|maternal|paternal|parent|brain|predict"
_MOST_GROUPS, _MOST_SITES = 8, 100
_FEWEST_SCORES, _FILLED_MORE = 3, 0.5


class Groups(NamedTuple):
    column: str
    counts: Counter[str]
    control: str | None
    patient: str | None
    is_by_scores: bool = False  # the codes do not say which is which


def _named(table: Table, pattern: str) -> list[str]:
    return [name for name in table.unique_names if re.fullmatch(pattern, fold(name))]


def levels(table: Table, column: str) -> Counter[str]:
    """Count a column's values, each under its first spelling."""
    spelling, counts = dict[str, str](), Counter[str]()
    for cell, count in Counter(table.column(column)).items():
        if not is_missing(cell, table.codes):
            counts[spelling.setdefault(same_level(cell), cell)] += count
    return counts


def guess_groups(table: Table) -> Groups | None:
    """Prefer a column that is named as a diagnosis, then one with a word for control. Guess no patients among many."""
    found = []
    for column in _named(table, ".*"):
        counts, is_diagnosis = levels(table, column), bool(re.fullmatch(_DIAGNOSIS, fold(column)))
        words = f"{_CONTROL}|{_NO}" if is_diagnosis and len(counts) == 2 and "control" not in fold(column) else _CONTROL
        control = next((value for value in counts if re.fullmatch(words, fold(value))), None)
        others = [value for value in counts if value != control]
        others = others if len(others) == 1 else [value for value in others if re.fullmatch(_PATIENT, fold(value))]
        merit = is_diagnosis, control is not None, bool(re.fullmatch(_MAYBE_GROUP, fold(column)))
        if 2 <= len(counts) <= _MOST_GROUPS and any(merit):
            found.append((merit, Groups(column, counts, control, others[0] if control and len(others) == 1 else None)))
    if not found:
        return None
    (is_diagnosis, *_), groups = max(found, key=lambda each: each[0])
    return _by_scores(table, groups) if is_diagnosis and not groups.control and len(groups.counts) == 2 else groups


def _by_scores(table: Table, groups: Groups) -> Groups:
    """Clinical scores are filled in for patients, and left empty for controls."""
    filled = np.array([[not is_missing(cell) for cell in row] for row in table.rows])
    first, second = (filled[table.among(groups.column, [value])].mean(axis=0) for value in groups.counts)
    more = (first - second > _FILLED_MORE).sum(), (second - first > _FILLED_MORE).sum()
    if max(more) < _FEWEST_SCORES or min(more):
        return groups
    patient, control = list(groups.counts)[:: 1 if more[0] else -1]
    return groups._replace(patient=patient, control=control, is_by_scores=True)


def guess_site(table: Table) -> str | None:
    return next(
        (
            name
            for name in _named(table, _SITE)
            if 2 <= len(levels(table, name)) <= min(_MOST_SITES, len(table.rows) / 2)
        ),
        None,
    )


def guess_person(table: Table) -> str | None:
    return next(
        (
            name
            for name in _named(table, _PERSON)
            if len(table.rows) / 20 < len(levels(table, name)) < len(table.rows) and len(levels(table, name)) > 2
        ),
        None,
    )


def guess_covariates(table: Table) -> list[str]:
    ages = [name for name in _named(table, ".*") if is_age(name) and not re.search(_OTHER_AGE, fold(name))]
    found = [*ages[:1], *_named(table, _SEX)[:1]]
    return [name for name in found if len(levels(table, name)) > 1]
