"""Columns that behave like a person, a site or a clinical score. Only the user knows what they are."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from neurocohort.jobs.cli.init.columns import count_combinations, levels
from neurocohort.jobs.cli.init.tables import People
from neurocohort.jobs.validation.columns import with_persons_from_ids
from neurocohort.pipeline.inference.dependence import MOST_VISITS
from neurocohort.storage.readers.cells import fold, is_number
from neurocohort.storage.readers.ids import id_candidates

# Repeats times the signs that agree with them. Each is chance half of the time.
_FEWEST_REPEATS = 10
_FEWEST_PERSONS = 6
_FEWEST_AT_A_SITE, _MOST_SITES = 4, 100
# Of the features' variance, beyond chance.
_LEAST_EXPLAINED = 0.1


def possible_person(people: People, used: Sequence[str], traits: Sequence[str]) -> str | None:
    """Give a column, or a pattern of the ids, that parts the rows into small sets which agree in the ``traits``."""
    table = people.table
    patterns = [f"{{person}}{mark}*" for mark in "_-."]
    for name in [*(name for name in id_candidates(table) if name not in used), *patterns]:
        tied = with_persons_from_ids(table, people.id, name)
        counts = levels(tied, name)
        repeats = counts.total() - len(counts)
        is_text = not all(map(is_number, counts))
        signs = _FEWEST_REPEATS if name in patterns else len(traits) + is_text
        are_small = len(counts) >= max(_FEWEST_PERSONS, len(table.rows) / MOST_VISITS)
        is_filled = counts.total() > 0.9 * len(table.rows)
        if (
            are_small
            and is_filled
            and repeats * signs >= _FEWEST_REPEATS
            and count_combinations(tied, [name, *traits]) <= len(counts)
        ):
            return name
    return None


def unlike_the_rest(names: Sequence[str], values: np.ndarray) -> list[str]:
    """Name the columns of (subject, column) that are whole numbers among decimals, or of another size than most."""
    is_whole = ~(np.nan_to_num(values) % 1).any(axis=0)
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(values)), axis=0).filled(0)
    low, high = np.quantile(sizes, [0.25, 0.75])
    is_other_size = (high < 3 * low) & ((sizes < low / 5) | (sizes > 5 * high))
    return np.array(names)[(is_whole & (is_whole.mean() < 0.5)) | is_other_size].tolist()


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
