"""Keeping the ids that a study file lists out of what is shared: saved models, and the Methods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neurocohort.jobs.validation.participants import Participants
from neurocohort.pipeline.analyses.design.exposure import FEWEST_PERSONS
from neurocohort.storage.readers.cells import is_number

# Values that so few persons each have, on average, pick out individuals.
_MOST_PERSONS_A_VALUE = 2


def without_ids(settings: Mapping[str, Any], participants: Participants) -> dict[str, Any]:
    """Give a study's or an analysis's keys, with a count in place of each list of individuals."""

    def shown(column: str, values: Sequence[str]) -> list[str]:
        return _counted(values) if _identifies(column, participants) else list(values)

    cleaned = dict(settings)
    for key in ("where", "train_on"):
        if subgroup := settings.get(key):
            cleaned[key] = {column: shown(column, values) for column, values in subgroup.items()}
    if group := settings.get("group"):
        cleaned["group"] = group | {side: shown(group["column"], group[side]) for side in ("patient", "control")}
    if settings.get("template"):
        cleaned["template"] = "a named subject"
    return cleaned


def rows_without_ids(where: Mapping[str, Sequence[str]], participants: Participants) -> dict[str, list[str]]:
    """The same for a table input's `where`, whose columns are its own: several values that each hold an id."""
    words = {subject for subject in participants.ids if not is_number(subject)}

    def lists_subjects(values: Sequence[str]) -> bool:
        named = [value for value in values if any(subject in value for subject in words)]
        return len(named) >= FEWEST_PERSONS

    return {column: _counted(values) if lists_subjects(values) else list(values) for column, values in where.items()}


def _counted(values: Sequence[str]) -> list[str]:
    return [f"one of {len(values):,} listed values" if len(values) > 1 else "a listed value"]


def _identifies(column: str, participants: Participants) -> bool:
    """Tell a column of ids, persons or families, or one that is like those, such as a hospital's record numbers."""
    study = participants.paths.study
    table = participants.table
    if not table.has(column):
        return False
    named = [table.position(name) for name in (study.id, study.person, study.family) if name and table.has(name)]
    if table.position(column) in named:
        return True
    known = ~np.array(table.gaps(column))
    pairs = set(zip(np.array(table.column(column))[known], participants.person_codes[known], strict=True))
    return len(pairs) <= _MOST_PERSONS_A_VALUE * len({value for value, _ in pairs})
