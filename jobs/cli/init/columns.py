"""What the columns of a table of participants are."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.terms import is_age
from neurocohort.storage.readers.cells import fold, is_missing, numbers_among, same_level
from neurocohort.storage.readers.ids import id_candidates
from neurocohort.storage.readers.tables import Table

SEX = r"(patient|pt|subject|biological|birth)? ?(sex|gender)( at birth)?|m/f"

_DIAGNOSIS = r"(.* )?(diagnosis|diagnose|dx)( .*)?|case|(is )?patient|disease"
_MAYBE_GROUP = r"(.* )?(group|condition|status|cohort|class)( .*)?"
_PATIENT = r"patients?|pat|pt|cases?|sz|scz|schz|schizo.*"
_CONTROL = r"(healthy |normal )?(controls?|ctrl|ctl|cont?|hc|nc|cn|td|healthy|normal|volunteers?)"
_SITE = r".*((?<!po)site|scanner|centre|center|hospital).*"
_MAYBE_SITE = (
    r"(.* )?(institution|clinic|station|manufacturers?|vendor|magnet|machine|coil|batch) ?(model)? ?(name|id)?"
    r"|(device ?)?serial ?number|(.* )?(magnetic ?)?field ?strength"
    r"|(scan|mri?|imaging|acquisition) ?(protocol|location)"
)
_NO_SITE = "date|time|year|days|admission|hospitali|tumou?r|lesion|onset"
_PERSON = r"(person|subject|subj|participant|patient|individual)( ?(id|no|nr|number|code))?|sub ?id|ptid|rid"
_FAMILY = r"(family|fam|twin ?pair|pair|household)( ?(id|no|nr|number|code))?|fid"
_OTHER_AGE = "onset|diagnos|first|death|gestation|mother|father|maternal|paternal|parent|brain|predict"
_MOST_GROUPS = 8
_FEWEST_SCORES, _FILLED_MORE = 3, 0.5


class Groups(NamedTuple):
    column: str
    counts: Counter[str]
    control: str | None  # none, like the patients, if the values do not say
    patient: str | None
    scores: Sequence[str] = ()  # the columns that tell which codes are which


def named(table: Table, pattern: str) -> list[str]:
    return [name for name in table.header if re.fullmatch(pattern, fold(name))]


def levels(table: Table, column: str) -> Counter[str]:
    """Count a column's values, each under its first spelling."""
    cells, numbers = table.levels(column)
    spelling, counts = dict[str, str](), Counter[str]()
    for cell, count in zip(cells, np.bincount(numbers).tolist(), strict=True):
        if not is_missing(cell, table.codes_of(column)):
            counts[spelling.setdefault(same_level(cell), cell)] += count
    return counts


def guess_groups(table: Table) -> Groups | None:
    """Prefer a column that is named as a diagnosis, then one with a word for control. Guess no patients among many."""
    found = []
    for column in id_candidates(table):
        counts = levels(table, column)
        if not 2 <= len(counts) <= _MOST_GROUPS:
            continue
        is_diagnosis = bool(re.fullmatch(_DIAGNOSIS, fold(column)))
        # No diagnosis is none; but group 0 may be any.
        words = f"{_CONTROL}|0|no|false|n" if is_diagnosis and len(counts) == 2 else _CONTROL
        controls = [value for value in counts if re.fullmatch(words, fold(value))]
        control = controls[0] if len(controls) == 1 else None
        others = [value for value in counts if value != control]
        others = others if len(others) == 1 else [value for value in others if re.fullmatch(_PATIENT, fold(value))]
        patient = others[0] if control and len(others) == 1 else None
        is_group = re.fullmatch(_MAYBE_GROUP, fold(column)) or any(re.fullmatch(_PATIENT, fold(v)) for v in counts)
        # A diagnosis that only some have is the patients' subtype.
        is_complete = counts.total() > 0.75 * len(table.rows)
        merit = is_diagnosis and is_complete, bool(controls), fold(column) == "group", bool(is_group or is_diagnosis)
        if any(merit):
            found.append((merit, Groups(column, counts, control, patient)))
    if not found:
        return None
    (is_diagnosis, *_), groups = max(found, key=lambda pair: pair[0])
    return _by_scores(table, groups) if is_diagnosis and not groups.control and len(groups.counts) == 2 else groups


def _by_scores(table: Table, groups: Groups) -> Groups:
    """Clinical scores are filled in for patients, and left empty for controls."""
    first, second = groups.counts
    names = np.array(table.unique_names)
    is_filled = ~np.isnan(table.plain_numbers(table.unique_names)[0])
    excess = np.subtract(*(is_filled[table.among(groups.column, [value])].mean(axis=0) for value in (first, second)))
    for patient, control, more in ((first, second, excess), (second, first, -excess)):
        if (more > _FILLED_MORE).sum() >= _FEWEST_SCORES and more.min() >= -_FILLED_MORE:
            return Groups(groups.column, groups.counts, control, patient, names[more > _FILLED_MORE].tolist())
    return groups


def guess_sites(table: Table) -> list[str]:
    """Give the column of the site, then any that divide its levels further, as a scanner does a hospital."""
    names = [*named(table, _SITE), *named(table, _MAYBE_SITE)]
    names = [name for name in names if _holds_labels(table, name) and not re.search(_NO_SITE, fold(name))]
    # One with a level for every other scan is taken only for want of another. `check` then names its single scans.
    usable = [name for name in names if len(levels(table, name)) <= len(table.rows) / 2]
    chosen: list[str] = []
    for name in usable or [name for name in names if len(levels(table, name)) < len(table.rows)][:1]:
        if not chosen or count_combinations(table, [*chosen, name]) > count_combinations(table, chosen):
            chosen.append(name)
    return chosen


def _holds_labels(table: Table, column: str) -> bool:
    """Tell labels that vary, which may be field strengths, from a measure with a name like a site's."""
    counts = levels(table, column)
    return len(counts) > 1 and (len(counts) <= _MOST_GROUPS or not (numbers_among(counts) % 1).any())


def count_combinations(table: Table, columns: list[str]) -> int:
    rows = zip(*map(table.column, columns), strict=True)
    return len({tuple(map(same_level, row)) for row in rows if not any(map(is_missing, row))})


def guess_ties(table: Table) -> dict[str, str]:
    """Give the keys `person` and `family`, as far as a column is named so and its values repeat."""
    ties: dict[str, str] = {}
    for key, pattern in (("person", _PERSON), ("family", _FAMILY)):
        for name in named(table, pattern):
            counts = levels(table, name)
            # A column `patient` or `family` with a few values is a diagnosis or a history.
            fewest = max(2, len(table.rows) / 20) if fold(name) in ("patient", "family") else 0
            if len(counts) > fewest and max(counts.values()) > 1:
                ties.setdefault(key, name)
    return ties


def guess_covariates(table: Table) -> list[str]:
    """Give the most complete column of ages, and that of the sex."""
    ages = [name for name in table.header if is_age(name) and not re.search(_OTHER_AGE, fold(name))]
    guesses = []
    for names in (ages, named(table, SEX)):
        varying = [name for name in names if len(levels(table, name)) > 1]
        guesses += sorted(varying, key=lambda name: -levels(table, name).total())[:1]
    return guesses


def design_columns(table: Table) -> list[str]:
    """Give every column that would be taken for a site, a person, a family or a covariate."""
    return [*guess_sites(table), *guess_ties(table).values(), *guess_covariates(table)]
