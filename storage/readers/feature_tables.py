"""Tables of ready-made features: wide, with a column for each; long, with a row for each; or a file per subject."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note, Problems, listed, nearest_hint
from neurocohort.storage.readers.cells import Missing, fold, is_missing, is_number, matches, same_level
from neurocohort.storage.readers.ids import count_shared, find_id_column, match_ids, rows_by_id
from neurocohort.storage.readers.long_tables import pivot
from neurocohort.storage.readers.tables import Table, check_ids, open_table

_LONG = "If it has a row for each subject and feature, give the input's `feature` and `value`."
_HEAD_ROWS = 20_000


class TableLayout(NamedTuple):
    """The keys of a `table` input that say how it is read."""

    id: str | None = None
    feature: Sequence[str] = ()
    value: str | None = None
    where: Mapping[str, Sequence[str]] = {}
    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    missing: Missing = ()


class FeatureTable(NamedTuple):
    names: list[str]
    values: np.ndarray  # (subject, feature), NaN where missing
    notes: list[Note]
    lines: Sequence[int] = ()  # of each subject in a wide table
    columns: Sequence[str] = ()  # all that it has, whether or not they are features
    never_zero: Sequence[str] = ()  # the features in which a 0 was taken for missing, or would have been

    def without(self, names: Sequence[str]) -> "FeatureTable":
        kept = np.flatnonzero(~np.isin(self.names, names))
        return self._replace(names=[self.names[i] for i in kept], values=self.values[:, kept]) if names else self


class FeatureFile(NamedTuple):
    """A table that is still text, with each id's rows."""

    table: Table
    id_column: str
    rows: dict[str, list[int]]


def open_features(path: Path, layout: TableLayout, id_column: str, known: Sequence[str]) -> FeatureFile:
    """``id_column`` is the study's, and ``known`` are its ids. They match with or without BIDS's ``sub-`` prefix."""
    names, hint = [layout.id or id_column], "The input's `id` names its id column." if layout.id else None
    if layout.feature:
        names, hint = [*layout.feature], "See the input's `feature`."
    table = open_table(path, names, hint=hint, missing=layout.missing, most_rows=_HEAD_ROWS if layout.feature else None)
    own, notes = layout.id or (id_column if table.has(id_column) else None), list(table.notes)
    if own is None:
        own = find_id_column(table, known)
        notes.append(
            Note(str(path), f"it has no column `{id_column}`, so its ids are taken from `{own}`.", "id-column")
        )
    if count_shared([own], known) and not count_shared([own], table.column(own)):
        raise InputError(f"{path} has no header: it starts with the values of {own}. Add a row of column names.")
    if layout.feature and len(table.rows) == _HEAD_ROWS:
        table = open_table(path, names, hint=hint, missing=layout.missing, keep=[own, *_long_columns(layout)])
    table = replace(_rows_where(table, layout), notes=notes)
    check_ids(table, own, unique=not layout.feature, hint=_LONG)
    return FeatureFile(table, own, rows_by_id(table, own, known))


def features_of(
    file: FeatureFile,
    subjects: Sequence[str],
    others: Sequence[str],
    layout: TableLayout,
    *,
    labels: Sequence[str] = (),
    wanted: Sequence[str] | None = None,
    forgotten: Container[str] = (),
) -> FeatureTable:
    """Read the rows of ``subjects``, in their order.

    ``others`` are ids that the study knows and leaves out, so that their rows are no surprise. Columns among the
    ``labels`` are no features. A saved model gives the features that are ``wanted``.
    """
    (table, own, by_id), path = file, file.table.path
    rows, notes = match_ids(path, by_id, subjects, others, forgotten)
    if layout.feature:
        found = pivot(zip(subjects, map(table.select, rows), strict=True), layout.feature, layout.value)
        read = _chosen(path, *found, layout, wanted)
    else:
        read = _read_wide(table.select([row for (row,) in rows]), own, layout, labels, wanted)
    return read._replace(notes=[*table.notes, *notes, *read.notes], columns=[*table.header, *read.columns])


def read_own_features(files: Mapping[str, Path], layout: TableLayout, wanted: Sequence[str] | None) -> FeatureTable:
    """Read a file for each subject: a long table, or as TractSeg's a column for each tract and a row for each node."""
    tables = (
        (subject, _rows_where(open_table(path, layout.feature, missing=layout.missing), layout))
        for subject, path in files.items()
    )
    return _chosen(next(iter(files.values())), *pivot(tables, layout.feature, layout.value), layout, wanted)


def _long_columns(layout: TableLayout) -> list[str]:
    return [*layout.feature, *layout.where, layout.value or "value"]


def _rows_where(table: Table, layout: TableLayout) -> Table:
    for column, values in layout.where.items():
        if not (found := table.among(column, values)).any():
            raise InputError(f"{table.path} has no {listed(values)} in `{column}`. It holds {table.counted(column)}.")
        table = table.select(np.flatnonzero(found).tolist())
    return table


def _picked(path: Path, names: Sequence[str], layout: TableLayout) -> list[str]:
    def matching(key: str, patterns: Sequence[str]) -> set[str]:
        found = set()
        for pattern in patterns:
            own = [name for name in names if fold(name) == fold(pattern)]
            if not (own := own or [name for name in names if matches(name, pattern)]):
                raise InputError(
                    f"{path} has no feature `{pattern}`, which `{key}` lists. {nearest_hint(pattern, names)}"
                )
            found.update(own)
        return found

    kept = (matching("columns", layout.columns) if layout.columns else set(names)) - matching("drop", layout.drop)
    return [name for name in names if name in kept]


def _chosen(
    path: Path, names: list[str], values: np.ndarray, layout: TableLayout, wanted: Sequence[str] | None
) -> FeatureTable:
    """A feature that is ``wanted`` and has no row is missing, as a tract that was not found may have none."""
    kept, notes = list(_picked(path, names, layout) if wanted is None else wanted), []
    position = {same_level(name): i for i, name in enumerate(names)} | {name: i for i, name in enumerate(names)}
    columns = [position.get(name, position.get(same_level(name), -1)) for name in kept]
    if absent := [name for name, column in zip(kept, columns, strict=True) if column < 0]:
        unused = listed(np.delete(names, [column for column in columns if column >= 0]), 3) or "none"
        text = f"nobody has the model's features {listed(absent, 3)}. Those that it does not know: {unused}."
        notes.append(Note(str(path), text, "absent-features", "warning"))
    padded = np.column_stack([values, np.full(len(values), np.nan)])
    return FeatureTable(kept, padded[:, columns], notes, columns=names)


def _read_wide(
    table: Table, id_column: str, layout: TableLayout, labels: Sequence[str], wanted: Sequence[str] | None
) -> FeatureTable:
    id_position, notes, path = table.position(id_column), [], table.path
    names = [name for position, name in enumerate(table.header) if position != id_position]
    if wanted is not None:
        if absent := [name for name in wanted if not table.has(name)]:
            raise InputError(f"{path} lacks columns that the model needs: {listed(absent)}.")
        names = list(wanted)
    else:
        names, known = _picked(path, names, layout), set(map(fold, labels))
        if own := [name for name in names if fold(name) in known]:
            notes.append(
                Note(str(path), f"not features, as the study's design uses them: {listed(own)}.", "label-columns")
            )
        if text := [name for name in names if name not in own and holds_text(table, name)]:
            notes.append(Note(str(path), f"not features, as they hold text: {listed(text)}.", "text-columns"))
        aside = {*own, *text}
        names = [name for name in names if name not in aside]
    values, problems = np.empty((len(table.rows), len(names))), Problems()
    for position, name in enumerate(names):
        with problems.gather():
            values[:, position] = table.numbers(name)
    if problems.found:
        raise InputError(*problems.found, "List a code for a missing value under `missing`, or a column under `drop`.")
    return FeatureTable(names, values, notes, table.lines)


def holds_text(table: Table, name: str) -> bool:
    """Tell a column of text from one of numbers with mistakes, or with a word for those that are missing."""
    cells = table.column(name)
    codes = table.codes_of(name)
    words = [cell for cell in cells if not (is_number(cell) or is_missing(cell, codes))]
    numbers = list(filter(is_number, cells)) if words else []
    return len(words) > len(numbers) and (len(set(numbers)) < 3 or len(set(words)) > 2)
