"""Tables of landmarks: a row for each subject and landmark, with x, y and perhaps z."""

from collections import Counter
from collections.abc import Container, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.storage.errors import InputError, Note, Problems, listed
from neurocohort.storage.readers.cells import Missing, as_code, fold, is_missing, is_number
from neurocohort.storage.readers.ids import match_ids, rows_by_id
from neurocohort.storage.readers.tables import Table, read_table

MAX_LANDMARKS = 5000


class Landmarks(NamedTuple):
    names: list[str]
    points: np.ndarray  # (subject, landmark, axis)
    notes: list[Note]


def read_landmarks(
    path: Path,
    *,
    id_column: str,
    subjects: Sequence[str],
    others: Sequence[str] = (),
    forgotten: Container[str] = (),
    missing: Missing = (),
) -> Landmarks:
    """Read the landmarks of ``subjects``, matched by name. Ids are matched as a table of features' are."""
    whole = read_table(path, id_column=id_column, unique=False, missing=missing)
    own, notes = match_ids(path, rows_by_id(whole, id_column, [*subjects, *others]), subjects, others, forgotten)
    table = whole.select(np.concatenate(own))
    owner = np.repeat(np.arange(len(own)), [len(each) for each in own])
    names, landmark = _names(table)
    has_z = table.has("z") and not all(map(is_missing, table.column("z")))
    values = np.column_stack([table.numbers(axis) for axis in "xyz"[: 2 + has_z]])

    points, counts = np.full((len(own), len(names), 2 + has_z), np.nan), np.zeros((len(own), len(names)), dtype=int)
    points[owner, landmark] = values
    np.add.at(counts, (owner, landmark), 1)
    problems, named = Problems(), np.array(names)
    for subject, count, found in zip(subjects, counts, points, strict=True):
        if (count > 1).any():
            problems.add(f"{subject}: {path} has more than one row for landmark {listed(named[count > 1])}.")
        elif (lacking := ~(np.abs(found) < 1e15).all(axis=1)).any():
            problems.add(
                f"{subject}: {path} has no place for landmark {listed(named[lacking])}. Add it, or exclude the subject."
            )
        elif not np.ptp(found, axis=0).any():
            problems.add(f"{subject}: in {path}, all landmarks lie at one place.")
    problems.raise_any()
    return Landmarks(names, points, [*whole.notes, *notes])


def _names(table: Table) -> tuple[list[str], np.ndarray]:
    """Give the names, in an order that the rows' order has no bearing on, and each row's number among them."""
    cells = table.column("landmark")
    if blank := [line for line, cell in zip(table.lines, cells, strict=True) if not cell]:
        raise InputError(f"{table.path}: `landmark` is empty on line {listed(blank)}.")
    spelling = {fold(cell): cell for cell, _ in reversed(Counter(cells).most_common())}
    if not 3 <= len(spelling) <= MAX_LANDMARKS:
        raise InputError(f"{table.path} names {len(spelling):,} landmarks; a shape takes 3 to {MAX_LANDMARKS:,}.")
    keys = sorted(spelling, key=lambda key: (as_code(key) if is_number(key) else np.inf, key))
    numbers = {key: number for number, key in enumerate(keys)}
    return [spelling[key] for key in keys], np.array([numbers[fold(cell)] for cell in cells])
