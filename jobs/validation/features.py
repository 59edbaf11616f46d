"""A study's tables of features: reading them, and the covariates that they hold."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from neurocohort.jobs.config.inputs import LandmarksInput, TableInput
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.feature_leaks import demographics, row_indices, suspect_features
from neurocohort.jobs.validation.missing_codes import check_codes, codes_among_values, zeros_for_missing
from neurocohort.jobs.validation.paths import EmptyCellError, SubjectPaths
from neurocohort.storage.errors import InputError, Note, listed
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
    paths: SubjectPaths, entry: TableInput, groups: np.ndarray | None, wanted: Sequence[str] | None = None
) -> FeatureTable:
    """Give the subjects' features: those that a saved model has ``wanted``, or else all that can be features."""
    study, ids, layout, path = paths.study, paths.ids, _layout(paths.study, entry), paths.study.locate(entry.path)
    if paths.is_per_subject(entry.path):
        files = _own_files(paths, entry)
        if absent := [subject for subject in ids if subject not in files]:
            raise InputError(f"{path} does not exist for {listed(absent)}. {LEAVE_OUT}")
        table = read_own_features(files, layout, wanted)
    else:
        file = open_features(path, layout, study.id, sorted(paths.everyone))
        table = features_of(file, ids, paths.others, layout, labels=_labels(study), wanted=wanted)
        table.notes.extend(codes_among_values(file.table, table.names if table.lines else []))
    notes = list(table.notes)
    if wanted is None and (indices := [name for name in row_indices(table, ids) if name not in entry.columns]):
        text = (
            f"not features, as they number the rows, which gives sorted groups away: {listed(indices)}. "
            "`columns` keeps one that it names."
        )
        table = table.without(indices)
        notes.append(Note(str(path), text, "row-index"))
    if not table.names:
        raise InputError(
            f"{path} has no feature column that holds numbers." + "".join(f" Note: {n.text}" for n in notes)
        )
    notes += _check_values(path, table, ids, is_declared=study.declares_missing)
    if wanted is None:
        notes += demographics(path, [name for name in table.names if name not in entry.columns])
    return table._replace(notes=[*notes, *suspect_features(path, table, ids, groups)])


def subjects_with_data(paths: SubjectPaths, entry: TableInput | LandmarksInput) -> set[str]:
    study, known = paths.study, sorted(paths.everyone)
    path = study.locate(entry.path)
    if isinstance(entry, LandmarksInput):
        return set(rows_by_id(read_table(path, id_column=study.id, unique=False), study.id, known))
    if paths.is_per_subject(entry.path):
        return set(_own_files(paths, entry))
    file = open_features(path, layout := _layout(study, entry), study.id, known)
    if not (having := sorted(file.rows.keys() & set(paths.ids))):
        return set()
    found = features_of(file, having, known, layout, labels=_labels(study))
    found = found.without(row_indices(found, having))
    return {name for name, row in zip(having, found.values, strict=True) if not (row.size and np.isnan(row).all())}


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
            for column in filter(own.has, lacking):
                cells, gaps = own.column(column), own.gaps(column)
                joined = [cells[rows[who][0]] if who in rows and not gaps[rows[who][0]] else "" for who in paths.ids]
                table, origins[column] = table.with_column(column, joined), name
    return table, origins


def _labels(study: Study) -> list[str]:
    columns = study.id, study.group and study.group.column, study.site, study.person, study.family, *study.covariates
    return [name for name in (*columns, *study.columns) if name]


def _layout(study: Study, entry: TableInput) -> TableLayout:
    return TableLayout(
        **entry.model_dump(exclude={"kind", "path", "missing"}), missing=[*study.missing, *entry.missing]
    )


def _own_files(paths: SubjectPaths, entry: TableInput) -> dict[str, Path]:
    paths.check(entry.path)
    files = {}
    for row, subject in enumerate(paths.ids):
        with suppress(EmptyCellError):
            if (path := paths.fill(entry.path, row)).is_file():
                files[subject] = path
    return files


def _check_values(path: Path, table: FeatureTable, ids: Sequence[str], *, is_declared: bool) -> Iterator[Note]:
    def whose(flagged: np.ndarray) -> str:
        return listed(np.asarray(ids)[flagged.any(axis=1)], 5)

    if np.isinf(table.values).any():
        raise InputError(f"{path} has values too large to be numbers, for {whose(np.isinf(table.values))}.")
    if (empty := (missing := np.isnan(table.values)).all(axis=1)).any():
        raise InputError(f"{path} has no value at all for {listed(np.asarray(ids)[empty])}. {LEAVE_OUT}")
    yield from check_codes(path, table.names, table.values, ids, is_declared=is_declared)
    if (zeros := zeros_for_missing(table.values)).any():
        text = (
            f"{listed(np.array(table.names)[zeros.any(axis=0)], 3)}: exactly 0 for {whose(zeros)}, far below everyone "
            "else. If that means not found, give the input `missing: [0]`."
        )
        yield Note(str(path), text, "missing-code", "warning")
    if len(ids) > 2 and (rare := (~missing).sum(axis=0) == 1).any():
        text = (
            f"one subject alone has {listed(np.array(table.names)[rare], 3)}: {whose(~missing & rare)}. A misspelling?"
        )
        yield Note(str(path), text, "rare-feature")
    if missing.any():
        where = listed(np.array(table.names)[missing.any(axis=0)], 3)
        text = (
            f"{missing.sum()} values are missing ({whose(missing)}), in {where}. "
            "They are imputed by the training means; `regions` leaves them out."
        )
        yield Note(str(path), text, "missing-values")
