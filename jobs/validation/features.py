"""A study's tables of features: reading them, and the covariates that they hold."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from neurocohort.jobs.config.inputs import LandmarksInput, TableInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.feature_leaks import row_indices
from neurocohort.jobs.validation.missing_codes import Declared, as_input_error, check_codes, reject_unknown_columns
from neurocohort.jobs.validation.paths import EmptyCellError, SubjectPaths
from neurocohort.pipeline.analyses.design.screening import columns_without_zeros, screen_features
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import Missing, is_number, numbers_among
from neurocohort.storage.readers.feature_tables import (
    FeatureTable,
    TableLayout,
    features_of,
    open_features,
    read_own_features,
)
from neurocohort.storage.readers.ids import LEAVE_OUT, rows_by_id
from neurocohort.storage.readers.tables import Table, read_table


def read_table_input(
    paths: SubjectPaths, name: str, labels: Mapping[str, np.ndarray], wanted: Sequence[str] | None = None
) -> FeatureTable:
    """Give an input's features: those that a saved model has ``wanted``, or else all that can be features.

    ``labels`` are what the analyses compare or predict, along the subjects. A copy of one is no feature.
    """
    study, ids = paths.study, paths.ids
    entry = study.inputs[name]
    assert isinstance(entry, TableInput)
    path = study.locate(entry.path)
    declared = Declared(study, entry)
    table = _read(paths, entry, wanted)
    if np.isinf(table.values).any():
        raise InputError(f"{path} has values too large to be numbers, for {_whose(ids, np.isinf(table.values))}.")
    if wanted is None:
        reject_unknown_columns(f"{study.file}: input `{name}`", entry.missing, table.columns)
        table = _without_row_indices(path, table, entry, ids)
        declared.reject_codes_among_values(path, zip(table.names, table.values.T, strict=True))
        table = _screened(path, name, _without_codes(table, declared), ids, labels, declared)
    else:
        table = _without_codes(table, declared)
        table.notes.extend(check_codes(path, table.names, table.values, ids, is_declared=study.declares_missing))
    if not table.names:
        notes = "".join(f" Note: {note.text}" for note in table.notes)
        raise InputError(f"{path} has no feature column that holds numbers.{notes}")
    return table._replace(notes=[*table.notes, *_check_gaps(path, table, ids)])


def missing_for_model(missing: Missing, table: FeatureTable) -> Missing:
    """Give an input's `missing` key, so that new people's zeros are read as the training subjects' were."""
    if not table.never_zero:
        return missing
    codes = dict(missing) if isinstance(missing, Mapping) else {}
    if missing and not codes:
        codes["*"] = list(missing)
    return codes | {name: [*codes.get(name, ()), "0"] for name in table.never_zero}


def subjects_with_data(paths: SubjectPaths, name: str, entry: TableInput | LandmarksInput) -> set[str]:
    study, known = paths.study, sorted(paths.everyone)
    path = study.locate(entry.path)
    if isinstance(entry, LandmarksInput):
        return set(rows_by_id(read_table(path, id_column=study.id, unique=False), study.id, known))
    if paths.is_per_subject(entry.path):
        return set(_own_files(paths, entry))
    layout = _layout(study, entry)
    file = open_features(path, layout, study.id, known)
    if not (having := sorted(file.rows.keys() & set(paths.ids))):
        return set()
    declared = Declared(study, entry)
    table = features_of(file, having, known, layout, labels=_labels(study))
    table = _without_codes(table.without(row_indices(table, having)), declared)
    if not table.names:
        return set(having)
    is_absent = (table.values == 0) & columns_without_zeros(name, table.names, table.values, declared)
    return set(np.array(having)[~(is_absent | np.isnan(table.values)).all(axis=1)].tolist())


def with_covariates_of_inputs(paths: SubjectPaths, names: Sequence[str]) -> tuple[Table, dict[str, str]]:
    """Join the columns that the participants table lacks and a wide table has. Also give each one's input."""
    study, table, origins = paths.study, paths.table, {}
    for name, entry in study.inputs.items():
        lacking = [column for column in names if not table.has(column)]
        if not (lacking and isinstance(entry, TableInput)) or entry.feature or paths.is_per_subject(entry.path):
            continue
        # The input's own problems are told when it is read.
        with suppress(InputError):
            own, _, rows = open_features(
                study.locate(entry.path), _layout(study, entry), study.id, sorted(paths.everyone)
            )
            # The study's own codes apply once the column has joined its table.
            own = own.with_missing(entry.missing)
            for column in filter(own.has, lacking):
                cells, gaps = own.column(column), own.gaps(column)
                joined = [cells[rows[who][0]] if who in rows and not gaps[rows[who][0]] else "" for who in paths.ids]
                table, origins[column] = table.with_column(column, joined), name
    return table, origins


def _labels(study: Study) -> list[str]:
    columns = study.id, study.group and study.group.column, study.site, study.person, study.family, *study.covariates
    return [name for name in (*columns, *study.columns) if name]


def _layout(study: Study, entry: TableInput) -> TableLayout:
    """Only words are read as missing. Numbers wait until each feature's values, and so its true range, are known."""
    words: dict[str, list[str]] = {}
    for key in (study.missing, entry.missing):
        for name, codes in key.items() if isinstance(key, dict) else [("*", key)]:
            # A long table's cells are read before it is known whose feature each is.
            column = "*" if entry.feature else name
            words.setdefault(column, []).extend(code for code in codes if not is_number(code))
    return TableLayout(**entry.model_dump(exclude={"kind", "path", "missing"}), missing=words)


def _read(paths: SubjectPaths, entry: TableInput, wanted: Sequence[str] | None) -> FeatureTable:
    study, ids = paths.study, paths.ids
    path = study.locate(entry.path)
    layout = _layout(study, entry)
    if not paths.is_per_subject(entry.path):
        file = open_features(path, layout, study.id, sorted(paths.everyone))
        if wanted is None and not entry.feature:
            covariates = filter(file.table.has, [*study.covariates, *study.outcomes])
            numbers = ((name, numbers_among(file.table.column(name))) for name in covariates)
            Declared(study, entry).reject_codes_among_values(path, numbers)
        return features_of(
            file, ids, paths.others, layout, labels=_labels(study), wanted=wanted, forgotten=paths.forgotten
        )
    files = _own_files(paths, entry)
    if absent := [subject for subject in ids if subject not in files]:
        raise InputError(f"{path} does not exist for {listed(absent)}. {LEAVE_OUT}")
    table = read_own_features(files, layout, wanted)
    return table._replace(columns=[*table.columns, entry.value or "value"])


def _without_row_indices(path: Path, table: FeatureTable, entry: TableInput, ids: Sequence[str]) -> FeatureTable:
    if not (indices := [name for name in row_indices(table, ids) if name not in entry.columns]):
        return table
    text = (
        f"not features, as they number the rows, which gives sorted groups away: {listed(indices)}. "
        "`columns` keeps one that it names."
    )
    return table.without(indices)._replace(notes=[*table.notes, Note(str(path), text, "row-index")])


def _without_codes(table: FeatureTable, declared: Declared) -> FeatureTable:
    values = table.values.copy()
    for name, column in zip(table.names, values.T, strict=True):
        for code in declared.numbers(name):
            column[column == code] = np.nan
    return table._replace(values=values)


def _screened(
    path: Path, name: str, table: FeatureTable, ids: Sequence[str], labels: Mapping[str, np.ndarray], declared: Declared
) -> FeatureTable:
    with as_input_error(path):
        screened = screen_features(name, table.names, table.values, ids, labels, declared)
    return table._replace(
        names=[table.names[column] for column in screened.kept],
        values=screened.values,
        notes=[*table.notes, *(Note(str(path), text, code) for code, text in screened.notes)],
        never_zero=screened.never_zero,
    )


def _own_files(paths: SubjectPaths, entry: TableInput) -> dict[str, Path]:
    paths.check(entry.path)
    files = {}
    for row, subject in enumerate(paths.ids):
        with suppress(EmptyCellError):
            if (path := paths.fill(entry.path, row)).is_file():
                files[subject] = path
    return files


def _whose(ids: Sequence[str], cells: np.ndarray) -> str:
    return listed(np.asarray(ids)[cells.any(axis=1)], 5)


def _check_gaps(path: Path, table: FeatureTable, ids: Sequence[str]) -> Iterator[Note]:
    missing = np.isnan(table.values)
    if (empty := missing.all(axis=1)).any():
        raise InputError(
            f"{path} has no value at all, or only zeros, for {listed(np.asarray(ids)[empty])}. {LEAVE_OUT}"
        )
    if len(ids) > 2 and (rare := (~missing).sum(axis=0) == 1).any():
        where = listed(np.array(table.names)[rare], 3)
        text = f"one subject alone has {where}: {_whose(ids, ~missing & rare)}. A misspelling?"
        yield Note(str(path), text, "rare-feature")
    if missing.any():
        where = listed(np.array(table.names)[missing.any(axis=0)], 3)
        text = (
            f"{missing.sum()} values are missing ({_whose(ids, missing)}), in {where}. "
            "They are imputed in each training set; `regions` leaves them out."
        )
        yield Note(str(path), text, "missing-values")
