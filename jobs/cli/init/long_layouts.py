"""The keys that read a table with several rows for a subject: a long one, or one with a row for each visit."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from neurocohort.jobs.cli.init.page import QUESTION
from neurocohort.jobs.config.gaps import GAP
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.storage.errors import listed
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.ids import INDEX_NAME, id_candidates
from neurocohort.storage.readers.tables import Table

_VISIT = r"(session|ses|visit|event|wave|time ?point) ?(id|name)?"
_MOST_KEYS, _MOST_VISITS = 12, 8
# A visit is the one to take if this proportion of the subjects has it, and fewer have any other.
_NEARLY_ALL = 0.9


def long_layouts(table: Table, id_column: str | None) -> Iterator[tuple[str | None, dict[str, Any], list[str]]]:
    """Give each measure's name, keys and remarks, FA first. A table that is wide at each visit has no such name."""
    owner = table.levels(id_column)[1] if id_column else np.zeros(len(table.rows), dtype=int)
    subjects = np.int64(owner.max() + 1)
    keys = _row_keys(table, [name for name in id_candidates(table) if name != id_column], owner)
    values = [name for name in table.unique_names if name not in (*keys, id_column) and _is_measure(table, name, owner)]
    if not (keys and values):
        return
    where, remarks, metric = dict[str, list[str]](), [], None
    for name in keys:
        levels, level_of_row = table.levels(name)
        having = np.bincount(np.unique(level_of_row * subjects + owner) // subjects) / subjects
        is_few = len(keys) == 1 and len(levels) <= max(len(values), _MOST_VISITS // 2)
        is_uneven = len(levels) <= _MOST_VISITS and having.min() < _NEARLY_ALL
        is_named = re.fullmatch(_VISIT, fold(name))
        if "mean" in map(fold, levels):
            where[name] = [level for level in levels if fold(level) == "mean"]
        elif len(keys) > 1 and (any(map(is_fa, levels)) or fold(name).removesuffix("s") in ("metric", "measure")):
            metric = name
        elif id_column and (is_few or is_uneven or is_named):
            # Beside other keys, it could be a tract that was not always found.
            is_clear = (is_few or is_named) and having.max() >= _NEARLY_ALL and (having == having.max()).sum() == 1
            where[name] = [levels[having.argmax()] if is_clear else GAP]
            question = f"{QUESTION}{table.path.name} has a row for each `{name}`: {listed(levels)}. Which to analyse?"
            remarks += [] if is_clear else [f"{question} If they are parts of one scan, list it under `feature`."]
    feature = [name for name in keys if name not in where and name != metric]
    values.sort(key=lambda name: (not is_fa(name), not is_value(name)))
    layout: dict[str, Any] = {"where": where} if where else {}
    if not feature:
        yield None, layout, remarks
    elif metric:
        for level in sorted(table.levels(metric)[0], key=lambda level: (not is_fa(level), level)):
            yield level, {"feature": feature, "value": values[0], "where": where | {metric: [level]}}, remarks
    else:
        yield from ((value, {"feature": feature, "value": value, **layout}, remarks) for value in values)


def is_value(name: str) -> bool:
    return is_fa(name) or fold(name) in ("value", "mean", "average")


def _row_keys(table: Table, names: Sequence[str], owner: np.ndarray) -> list[str]:
    """Give the fewest columns that tell a subject's rows apart: text before numbers, and few levels before many."""
    codes = {name: table.levels(name)[1] for name in names}
    keys = sorted(names, key=lambda name: (is_number(table.cell(0, name)), codes[name].max()))[:_MOST_KEYS]
    whole = _count_distinct(owner, *map(codes.__getitem__, keys))
    for name in keys[::-1]:
        if _count_distinct(owner, *(codes[other] for other in keys if other != name)) == whole:
            keys.remove(name)
    return [name for name in names if name in keys]


def _count_distinct(combined: np.ndarray, *columns: np.ndarray) -> int:
    from pandas import factorize

    for codes in columns:
        combined = factorize(combined.astype(np.int64) * (codes.max() + 1) + codes)[0]
    return combined.max() + 1


def _is_measure(table: Table, name: str, owner: np.ndarray) -> bool:
    """Tell numbers that vary between a subject's rows from an age or a note."""
    rows = table.select(np.flatnonzero(owner == np.bincount(owner).argmax()))
    numbers = set(filter(is_number, rows.levels(name)[0]))
    return len(numbers) > 1 and not INDEX_NAME.fullmatch(fold(name))
