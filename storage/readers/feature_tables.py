"""Tables of ready-made features: wide, with a column for each; long, with a row for each; or a file per subject."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note, Problems, listed, nearest_hint
from neurocohort.storage.readers.cells import Missing, fold, is_missing, is_number, matches, same_level
from neurocohort.storage.readers.ids import both_spellings, find_id_column, id_candidates, match_ids, rows_by_id
from neurocohort.storage.readers.long_tables import pivot
from neurocohort.storage.readers.tables import Table, check_ids, open_table

_LONG = "If it has a row for each subject and feature, give the input's `feature` and `value`."
_MOST_NAMED = 8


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
    rows: dict[str, np.ndarray]


def open_features(path: Path, layout: TableLayout, id_column: str, known: Sequence[str]) -> FeatureFile:
    """``id_column`` is the study's, and ``known`` are its ids. They match with or without BIDS's ``sub-`` prefix."""
    names, hint = [layout.id or id_column], "The input's `id` names its id column." if layout.id else None
    if layout.feature:
        names, hint = [*layout.feature], "See the input's `feature`."
    table = open_table(path, names, hint=hint, missing=layout.missing)
    notes = list(table.notes)
    in_header = both_spellings(known).intersection(table.header)
    own = layout.id or (id_column if table.has(id_column) else find_id_column(table, known, id_column))
    if len(in_header) > len(table.header) / 2 and not find_id_column(table, known, id_column):
        raise InputError(f"{path} is transposed: it has a column for each subject. Save it with a row for each.")
    own = own or [*id_candidates(table), *table.header][0]
    if own in in_header and own not in table.levels(own)[0]:
        raise InputError(f"{path} has no header: it starts with the values of {own}. Add a row of column names.")
    if not (layout.id or table.has(id_column)):
        text = f"it has no column `{id_column}`, so its ids are taken from `{own}`."
        notes.append(Note(str(path), text, "id-column"))
    table = replace(_rows_where(table, layout), notes=notes)
    rows = rows_by_id(table, own, known)
    if "" in rows or not layout.feature:
        check_ids(table, own, unique=not layout.feature, hint=_LONG)
    return FeatureFile(table, own, rows)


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
    chosen = table.select(np.concatenate(rows))
    if layout.feature:
        owners = np.repeat(np.arange(len(subjects)), list(map(len, rows)))
        read = _chosen(path, *pivot([(chosen, owners)], subjects, layout.feature, layout.value), layout, wanted)
    else:
        read = _read_wide(chosen, own, layout, labels, wanted)
    return read._replace(notes=[*table.notes, *notes, *read.notes], columns=[*table.header, *read.columns])


def read_own_features(files: Mapping[str, Path], layout: TableLayout, wanted: Sequence[str] | None) -> FeatureTable:
    """Read a file for each subject: a long table, or as TractSeg's a column for each tract and a row for each node."""
    tables = (_rows_where(open_table(path, layout.feature, missing=layout.missing), layout) for path in files.values())
    owned = ((table, np.array([owner])) for owner, table in enumerate(tables))
    names, values = pivot(owned, list(files), layout.feature, layout.value)
    return _chosen(next(iter(files.values())), names, values, layout, wanted)


def _rows_where(table: Table, layout: TableLayout) -> Table:
    for column, values in layout.where.items():
        if not (found := table.among(column, values)).any():
            raise InputError(f"{table.path} has no {listed(values)} in `{column}`. It holds {table.counted(column)}.")
        table = table.select(np.flatnonzero(found))
    return table


def _picked(path: Path, names: Sequence[str], layout: TableLayout) -> list[str]:
    def matching(key: str, pattern: str) -> list[str]:
        exact = [name for name in names if fold(name) == fold(pattern)]
        if found := exact or [name for name in names if matches(name, pattern)]:
            return found
        raise InputError(f"{path} has no feature `{pattern}`, which `{key}` lists. {nearest_hint(pattern, names)}")

    kept = {name for pattern in layout.columns for name in matching("columns", pattern)} or set(names)
    kept -= {name for pattern in layout.drop for name in matching("drop", pattern)}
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
        names, known = _picked(path, names, layout), set(map(fold, [*labels, *layout.where]))
        if design := [name for name in names if fold(name) in known]:
            text = f"not features, as the study's design uses them: {listed(design)}."
            notes.append(Note(str(path), text, "label-columns"))
            names = [name for name in names if name not in design]
    values, is_written_otherwise = table.plain_numbers(names)
    of_text, problems = [], Problems()
    for position in np.flatnonzero(is_written_otherwise):
        with problems.gather():
            if wanted is None and holds_text(table, names[position]):
                of_text.append(names[position])
            else:
                values[:, position] = table.numbers(names[position])
    if problems.found:
        remedy = "List a code for a missing value under `missing`, or a column under `drop`."
        raise InputError(*problems.found[:_MOST_NAMED], remedy)
    if of_text:
        notes.append(Note(str(path), f"not features, as they hold text: {listed(of_text)}.", "text-columns"))
    return FeatureTable(names, values, notes, table.lines.tolist()).without(of_text)


def holds_text(table: Table, name: str) -> bool:
    """Tell a column of text from one of numbers with mistakes, or with a word for those that are missing."""
    cells = table.column(name)
    codes = table.codes_of(name)
    words = [cell for cell in cells if not (is_number(cell) or is_missing(cell, codes))]
    numbers = list(filter(is_number, cells)) if words else []
    return len(words) > len(numbers) and (len(set(numbers)) < 3 or len(set(words)) > 2)
