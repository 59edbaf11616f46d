"""From a row for each subject and feature, as tractometry writes, to a row for each subject."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import fold, is_number, same_level
from neurocohort.storage.readers.ids import INDEX_NAME, both_spellings
from neurocohort.storage.readers.tables import Table

MAX_FEATURE_VALUES = 2**28

Key = tuple[str, ...]


def pivot(
    tables: Iterable[tuple[Table, np.ndarray]], subjects: Sequence[str], feature: Sequence[str], value: str | None
) -> tuple[list[str], np.ndarray]:
    """Give the features' names, in an order that the rows' has no bearing on, and (subject, feature).

    Each table comes with its rows' numbers among the ``subjects``, or with one for all. A feature without a row is NaN.
    """
    numbers: dict[Key, int] = {}  # by each spelling
    same: dict[Key, int] = {}
    parts = []
    for table, owners in tables:
        keys, key_of_value, values = (
            _by_row(table, feature, value or "value") if feature else _by_column(table, subjects[owners[0]])
        )
        for key in set(keys) - numbers.keys():
            numbers[key] = same.setdefault(tuple(map(same_level, key)), len(same))
        if len(subjects) * len(same) > MAX_FEATURE_VALUES:
            raise InputError(f"{table.path} gives over {MAX_FEATURE_VALUES:,} values. Is `feature` right?")
        columns = np.array([numbers[key] for key in keys])[key_of_value]
        places = (owners - owners[0]) * len(same) + columns
        if (counts := np.bincount(places)).max() > 1:
            twice = np.flatnonzero(places == counts.argmax())
            name, subject = " ".join(keys[key_of_value[twice[0]]]), subjects[owners[twice[0] % len(owners)]]
            raise InputError(
                f"{table.path} has {len(twice)} values of {name} for {subject}, on line "
                f"{listed(table.lines[twice % len(table.rows)])}. Add the column that tells them apart to `feature`, "
                "or choose among them with `where`."
            )
        parts.append((owners, columns, values))
    order = [same[key] for key in sorted(same, key=_natural)]
    wide, position = np.full((len(subjects), len(same)), np.nan), np.argsort(order)
    for owners, columns, values in parts:
        wide.put(owners * len(same) + position[columns], values)
    spelling = {numbers[key]: key for key in sorted(numbers, key=lambda key: (len("".join(key)), key), reverse=True)}
    names = [" ".join(same_level(part) if is_number(part) else part for part in spelling[number]) for number in order]
    return names, wide


def _by_row(table: Table, feature: Sequence[str], value: str) -> tuple[list[Key], np.ndarray, np.ndarray]:
    """Give the different keys, each row's number among them, and its value."""
    from pandas import factorize

    try:
        with ThreadPoolExecutor() as threads:
            values = threads.submit(table.numbers, value)
            keys: list[Key] = [()]
            key_of_row = np.zeros(len(table.rows), dtype=int)
            for name in feature:
                levels, level_of_row = table.levels(name)
                if "" in levels:
                    line = table.lines[level_of_row == levels.index("")][0]
                    raise InputError(f"{table.path}, line {line}: `{name}` is empty.")
                key_of_row, pairs = factorize(key_of_row * len(levels) + level_of_row)
                keys = [(*keys[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.tolist()]
        return keys, key_of_row, values.result()
    except InputError as error:
        raise InputError(f"{error} See the input's `feature`, `value` and `missing`.") from None


def _by_column(table: Table, subject: str) -> tuple[list[Key], np.ndarray, np.ndarray]:
    if all(map(is_number, table.header)) and not all(name.isdigit() for name in table.header):
        raise InputError(f"{table.path} has no header: it starts with values. Add a row of the tracts' names.")
    names = [name for name in table.header if not INDEX_NAME.fullmatch(fold(name))] or table.header
    names = [name for name in names if table.cell(0, name) not in both_spellings([subject]) or is_number(subject)]
    keys: list[Key] = [(name, str(node)) for name in names for node in range(len(table.rows))]
    return keys, np.arange(len(keys)), np.concatenate([table.numbers(name) for name in names])


def _natural(key: Key) -> list[tuple[float, str]]:
    return [(float(part) if is_number(part) else np.inf, part) for part in key]
