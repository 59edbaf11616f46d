"""Columns that behave like a person or a site, whatever their names. Only the user knows what they are."""

import os
import re
from collections.abc import Mapping, Sequence

import numpy as np

from neurocohort.jobs.cli.init.columns import count_combinations, levels
from neurocohort.jobs.cli.init.tables import People
from neurocohort.pipeline.inference.groupings import candidate_groupings
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.ids import id_candidates

_FEWEST_REPEATS = 8
_FEWEST_AT_A_SITE, _MOST_SITES = 4, 100
# Of the features' variance, beyond chance.
_LEAST_EXPLAINED = 0.1


def possible_person(people: People, used: Sequence[str], traits: Sequence[str]) -> str | None:
    """Give a column, or a pattern of the ids, that parts the rows into small sets which agree in the ``traits``."""
    table, ids = people.table, people.ids
    columns = {name: np.array(table.column(name)) for name in id_candidates(table) if name not in used}
    for column, labels, codes in candidate_groupings(ids, columns):
        if (codes < 0).mean() > 0.1 or len(codes) - len(set(labels)) < _FEWEST_REPEATS:
            continue
        tied = table.with_column("{person}", labels.tolist())
        is_pure = count_combinations(tied, ["{person}", *traits]) <= len(set(labels))
        if not is_pure or (not traits and column and is_number(labels[0])):
            continue
        if column:
            return column
        rests = [name.removeprefix(label) for name, label in zip(ids, labels, strict=True)]
        if joint := os.path.commonprefix(rests).rstrip("0123456789"):  # noqa: RUF071 (these are no paths)
            return f"{{person}}{joint}*"
    return None


def possible_site(
    people: People, used: Sequence[str], group: Sequence[str], features: Mapping[str, np.ndarray]
) -> str | None:
    """Give a column of labels by which the ``features`` differ widely, or that is named as their origin."""
    table = people.table
    values = np.array([features[name] for name in people.ids if name in features])
    for name in id_candidates(table):
        count = len(levels(table, name))
        if name in used or not 1 < count <= min(_MOST_SITES, len(table.rows) / _FEWEST_AT_A_SITE):
            continue
        if group and count_combinations(table, [name, *group]) <= count:
            continue  # A subtype or a medication tells the group.
        is_named = re.fullmatch(r"(data ?set|cohort|study|project|source)( ?(id|name))?", fold(name))
        if is_named or (features and _explained(values, table.levels(name)[1]) > _LEAST_EXPLAINED):
            return name
    return None


def _explained(values: np.ndarray, level: np.ndarray) -> float:
    """Give the median over (subject, feature) of the variance that the levels explain, less what chance would."""
    import pandas as pd

    ranks = pd.DataFrame(values[:, :: 1 + values.shape[1] // 200]).rank()
    explained = 1 - (ranks - ranks.groupby(level).transform("mean")).var() / ranks.var()
    return explained.median() - 3 * level.max() / len(level)
