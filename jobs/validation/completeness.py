"""Who lacks a covariate, a file or a row, for `exclude_incomplete`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from neurocohort.jobs.config.inputs import AnyImage, VentriclesInput
from neurocohort.jobs.validation.columns import for_identifiers
from neurocohort.jobs.validation.features import subjects_with_data
from neurocohort.jobs.validation.paths import EmptyCellError, SubjectPaths
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.images import find_scan


def complete_rows(paths: SubjectPaths, covariates: Sequence[str], notes: list[Note]) -> list[int]:
    """Give the rows that have everything, and note the others by what they lack."""
    study, table, left_out = paths.study, paths.table, np.zeros(len(paths.ids), dtype=bool)
    names = [name or f"line {line}" for name, line in zip(paths.ids, table.lines, strict=True)]
    for what, lacks in _gaps(paths, covariates):
        if (rows := np.flatnonzero(np.array(lacks) & ~left_out)).size:
            counts = Counter(names[row] for row in rows)
            who = ", ".join(name if count == 1 else f"{name} ({count} rows)" for name, count in counts.items())
            groups = (
                f" Their `{study.group.column}`: {table.select(rows.tolist()).counted(study.group.column)}."
                if study.group
                else ""
            )
            text = f"{len(rows)} of {len(names)} subjects are left out, as they lack {what}: {who}.{groups}"
            notes.append(Note(str(table.path), text, "incomplete"))
            left_out[rows] = True
            if left_out.all():
                raise InputError(
                    f"{study.file}: `exclude_incomplete` leaves no subject, as the last {len(rows)} lack {what}."
                )
    return np.flatnonzero(~left_out).tolist()


def _gaps(paths: SubjectPaths, covariates: Sequence[str]) -> Iterator[tuple[str, list[bool]]]:
    study, table, rows = paths.study, paths.table, range(len(paths.ids))
    yield "an id", [not name for name in paths.ids]
    for name, entry in study.inputs.items():
        if isinstance(entry, VentriclesInput):
            continue
        if isinstance(entry, AnyImage):
            # If nobody has one the path is wrong, which opening the input tells better.
            if not all(lacks := [_lacks_file(paths, entry, row) for row in rows]):
                yield f"a file of input `{name}`", lacks
            if column := getattr(entry, "volume", None):
                yield f"`{column}`", for_identifiers(replace(table, codes=table.codes - {0})).gaps(column)
        else:
            having = subjects_with_data(paths, name, entry)
            yield f"data in input `{name}`", [subject not in having for subject in paths.ids]
    for column in [*filter(None, [study.site]), *covariates]:
        yield f"`{column}`", table.gaps(column)
    if study.person:
        yield f"`{study.person}`", for_identifiers(table).gaps(study.person)


def _lacks_file(paths: SubjectPaths, entry: AnyImage, row: int) -> bool:
    """A file that is there but faulty is still an error, as is an id that cannot be part of a path."""
    with suppress(InputError):
        try:
            return not all(map(find_scan, paths.of(entry, row).values()))
        except EmptyCellError:
            return True
    return False
