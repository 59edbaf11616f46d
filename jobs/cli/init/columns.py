"""Finding a folder's table of participants, and guessing what its columns are."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.tables import Table, fold, is_missing, read_table

_ENDINGS = ".tsv", ".csv", ".xlsx"
_IDS = (
    "participant_id",
    "scan_id",
    "subject_id",
    "subjectid",
    "subid",
    "sub_id",
    "subject",
    "participant",
    "id",
    "sub",
    "code",
)
_DIAGNOSIS = r"(.* )?(diagnosis|diagnose|dx)( .*)?|(study |research )?group|case|(is )?patient|disease|status|condition"
_MAYBE_GROUP = r"(.* )?(group|condition|status|cohort|class)( .*)?"
_PATIENT = r"patients?|pat|pt|cases?|sz|scz|schz|schizo.*"
_CONTROL = r"(healthy |normal )?(controls?|ctrl|ctl|cont?|hc|nc|cn|td|healthy|normal|volunteers?)"
_NO = r"0|no|false|n"
_SITE = r".*(site|scanner|centre|center|hospital).*"
_PERSON = r"(person|subject|participant|patient)( ?id)?"
_COVARIATES = r"age( .*)?", r"sex|gender"
_MOST_GROUPS, _MOST_SITES = 8, 100


class Found(NamedTuple):
    table: Table
    id: str  # the column's name, as the table spells it

    @property
    def ids(self) -> list[str]:
        return self.table.column(self.id)


class Groups(NamedTuple):
    column: str
    counts: Counter[str]
    control: str | None
    patient: str | None


def tables_in(folder: Path) -> Iterator[Found]:
    """Give the tables in a folder, or one below it, that have a column of ids."""
    for path in sorted([*folder.glob("*"), *folder.glob("*/*")], key=lambda path: (len(path.parts), path)):
        inner = path.relative_to(folder).parts
        if path.suffix.lower() in _ENDINGS and not any(part.startswith((".", "~$", "sub-")) for part in inner):
            if (path.parent.parent / "cohort.zarr").exists() or (path.parent / "cohort.zarr").exists():
                continue
            with suppress(InputError):
                yield read_with_ids(path)


def read_with_ids(path: Path, id_column: str | None = None) -> Found:
    """Prefer a column in which no id comes twice."""
    found = []
    for name in [id_column] if id_column else _IDS:
        try:
            table = read_table(path, id_column=name, unique=False)
        except InputError as error:
            if id_column or "has no column" not in str(error):
                raise
            continue
        found.append(Found(table, table.header[table.position(name)]))
        if len(set(found[-1].ids)) == len(table.rows):
            return found[-1]
    if not found:
        raise InputError(f"{path} has no column such as `participant_id`, `subject` or `id`. Name it with --id.")
    return found[0]


def participants_among(tables: list[Found]) -> Found | None:
    def merit(each: Found) -> tuple[bool, ...]:
        groups, unique = guess_groups(each.table), len(set(each.ids)) == len(each.ids)
        return each.table.path.stem.casefold() == "participants", unique, bool(groups and groups.control), bool(groups)

    return max(tables, key=merit, default=None)


def _named(table: Table, pattern: str) -> list[str]:
    return [name for name, count in Counter(table.header).items() if count == 1 and re.fullmatch(pattern, fold(name))]


def levels(table: Table, column: str) -> Counter[str]:
    """Count a column's values, each under its first spelling."""
    spelling: dict[str, str] = {}
    return Counter(spelling.setdefault(fold(cell), cell) for cell in table.column(column) if not is_missing(cell))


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
    return max(found, key=lambda each: each[0])[1] if found else None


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
    found = [names[0] for pattern in _COVARIATES if (names := _named(table, pattern))]
    return [name for name in found if len(levels(table, name)) > 1]
