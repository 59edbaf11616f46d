"""From a row for each subject and feature, as tractometry writes, to a row for each subject."""

from collections.abc import Iterable, Sequence

import numpy as np

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import fold, is_number, same_level
from neurocohort.storage.readers.ids import INDEX_NAME
from neurocohort.storage.readers.tables import Table

MAX_FEATURE_VALUES = 2**28

Key = tuple[str, ...]


def pivot(
    tables: Iterable[tuple[str, Table]], feature: Sequence[str], value: str | None
) -> tuple[list[str], np.ndarray]:
    """Give the features' names, in an order that the rows' has no bearing on, and (subject, feature).

    Each subject has a table of their own rows. A feature without a row is NaN.
    """
    numbers: dict[Key, int] = {}  # by each spelling
    same: dict[Key, int] = {}
    rows = []
    for subject, table in tables:
        keys, values = _by_row(table, feature, value or "value") if feature else _by_column(table)
        for key in sorted(set(keys) - numbers.keys()):
            if not all(key):
                line = table.lines[keys.index(key)]
                raise InputError(f"{table.path}, line {line}: `{feature[key.index('')]}` is empty.")
            numbers[key] = same.setdefault(tuple(map(same_level, key)), len(same))
        own = np.array([numbers[key] for key in keys])
        if (counts := np.bincount(own)).max() > 1:
            twice = np.flatnonzero(own == counts.argmax()) % len(table.lines)
            raise InputError(
                f"{table.path} has {len(twice)} values of {' '.join(keys[twice[0]])} for {subject}, on line "
                f"{listed(table.lines[row] for row in twice)}. Add the column that tells them apart to `feature`, "
                "or choose among them with `where`."
            )
        rows.append((own, values))
        if len(rows) * len(same) > MAX_FEATURE_VALUES:
            raise InputError(f"{table.path} gives over {MAX_FEATURE_VALUES:,} values. Is `feature` right?")
    order = [same[key] for key in sorted(same, key=_natural)]
    spelling = {numbers[key]: key for key in sorted(numbers, key=lambda key: (len("".join(key)), key), reverse=True)}
    wide, position = np.full((len(rows), len(order)), np.nan), np.argsort(order)
    for row, (own, values) in zip(wide, rows, strict=True):
        row[position[own]] = values
    names = [" ".join(same_level(part) if is_number(part) else part for part in spelling[number]) for number in order]
    return names, wide


def _by_row(table: Table, feature: Sequence[str], value: str) -> tuple[list[Key], np.ndarray]:
    try:
        return list(zip(*map(table.column, feature), strict=True)), table.numbers(value)
    except InputError as error:
        raise InputError(f"{error} See the input's `feature`, `value` and `missing`.") from None


def _by_column(table: Table) -> tuple[list[Key], np.ndarray]:
    if all(map(is_number, table.header)) and not all(name.isdigit() for name in table.header):
        raise InputError(f"{table.path} has no header: it starts with values. Add a row of the tracts' names.")
    names = [name for name in table.header if not INDEX_NAME.fullmatch(fold(name))]
    keys: list[Key] = [(name, str(node)) for name in names for node in range(len(table.rows))]
    return keys, np.concatenate([table.numbers(name) for name in names or table.header])


def _natural(key: Key) -> list[tuple[float, str]]:
    return [(float(part) if is_number(part) else np.inf, part) for part in key]
