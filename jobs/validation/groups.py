"""Which rows of the participants table a study takes, and which of those are its patients and controls."""

from collections.abc import Sequence

import numpy as np

from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.analyses.options.base import Group, Options
from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.readers.cells import same_level
from neurocohort.storage.readers.tables import Table


def in_any_analysis(table: Table, study: Study, notes: list[Note], problems: Problems) -> Table:
    """Keep the study's groups, and whoever else an analysis takes."""
    analyses = study.analyses.values()
    if group := study.group:
        kept = _in_groups(table, group, study, problems)
    elif 0 < len(groups := [each.own_group for each in analyses if each.own_group]) == len(analyses):
        group, kept = groups[0], np.zeros(len(table.rows), dtype=bool)
    else:
        return table
    for options in analyses:
        kept |= _taken_besides(table, options, group)
    if not kept.any():
        problems.raise_any()
        # Each analysis then says what is wrong with its own groups.
        return table
    if not kept.all() and table.has(group.column):
        others = table.select(np.flatnonzero(~kept).tolist()).counted(group.column)
        notes.append(Note(str(table.path), f"rows in neither group are left out: {others}.", "other-groups"))
    return table.select(np.flatnonzero(kept).tolist())


def _in_groups(table: Table, group: Group, study: Study, problems: Problems) -> np.ndarray:
    patient, control = table.among(group.column, group.patient), table.among(group.column, group.control)
    if (both := patient & control).any():
        raise InputError(f"{study.file}: `group` counts {table.column(group.column)[both.argmax()]!r} in both groups.")
    for side, values, found in (("patient", group.patient, patient), ("control", group.control, control)):
        if not found.any():
            problems.add(
                f"{table.path}: the {side} group is empty, as no row has {listed(values)} in column `{group.column}`. "
                f"It holds {table.counted(group.column)}."
            )
    return patient | control


def _taken_besides(table: Table, options: Options, group: Group) -> np.ndarray:
    if own := options.own_group:
        return table.among(own.column, [*own.patient, *own.control]) if table.has(own.column) else _nobody(table)
    if not options.reaches_beyond(group.column):
        return _nobody(table)
    wanted = [values for name, values in options.where.items() if name.casefold() == group.column.casefold()]
    return table.among(group.column, wanted[0]) if wanted else ~np.array(table.gaps(group.column))


def _nobody(table: Table) -> np.ndarray:
    return np.zeros(len(table.rows), dtype=bool)


def groups_of(table: Table, study: Study, problems: Problems) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Give the patients, and those who are in neither group."""
    if not (group := study.group):
        return None, None
    patient, control = table.among(group.column, group.patient), table.among(group.column, group.control)
    if study.exclude_incomplete and not problems.found and not (patient.any() and control.any()):
        problems.add(f"{study.file}: `exclude_incomplete` leaves no {'control' if patient.any() else 'patient'}.")
    return patient, ~(patient | control)


def group_values(table: Table, study: Study) -> np.ndarray | None:
    """Give the values in the column of the study's groups or, without those, in the columns of its analyses' own."""
    groups = [study.group] if study.group else [options.own_group for options in study.analyses.values()]
    columns = sorted({group.column for group in groups if group and table.has(group.column)})
    return values_in(table, columns) if columns else None


def values_in(table: Table, columns: Sequence[str]) -> np.ndarray:
    """Give (row,) of text that is equal for two rows if they agree in these columns, however those are spelled."""
    rows = zip(*(table.column(name) for name in columns), strict=True)
    return np.array([", ".join(map(same_level, cells)) for cells in rows])
