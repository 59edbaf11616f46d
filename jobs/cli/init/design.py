"""Guessing the groups, the site and the covariates.

A column that is recognised is never left off: without it the study would run, and be confounded. `check` is left to ask
about what is wrong with it.
"""

from pathlib import Path
from typing import Any

import numpy as np

from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli.init.codes import sure_codes
from neurocohort.jobs.cli.init.columns import (
    guess_covariates,
    guess_family,
    guess_groups,
    guess_person,
    guess_sites,
    repeated_design_columns,
)
from neurocohort.jobs.cli.init.layouts import Layout
from neurocohort.jobs.cli.init.page import Page
from neurocohort.jobs.cli.init.tables import Found
from neurocohort.jobs.validation.features import with_covariates_of_inputs
from neurocohort.jobs.validation.participants import read_participants
from neurocohort.jobs.validation.paths import SubjectPaths
from neurocohort.pipeline.analyses.design.feasibility import check_subjects
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.settings import as_written
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.readers.cells import numbers_among
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.readers.tables import Table

# If more subjects than this lack a site or covariate, leaving them out is for the user to decide.
_MOST_LOST = 0.25


def write_design(page: Page, people: Found, layout: Layout, inputs: dict[str, Any], file: Path) -> dict[str, Any]:
    """Give the keys that were set; `group` is not among them if its groups cannot be compared."""
    if repeated := repeated_design_columns(people.table):
        raise InputError(f"{people.table.path} has several columns named `{repeated[0]}`. Rename all but one.")
    having = both_spellings(layout.subjects or people.ids)
    table = people.table.select([row for row, name in enumerate(people.ids) if name in having])
    page.lines.append("")
    keys = _group(page, table)
    if group := keys.get("group"):
        table = table.select(
            np.flatnonzero(table.among(group["column"], [group["patient"], group["control"]])).tolist()
        )
    settings = {"participants": str(table.path), "id": people.id, "inputs": inputs}
    if "group" in keys and (problem := _fault(settings | keys, table, file)):
        page.say(f"The groups are not compared, as {problem}")
        del keys["group"]

    paths = SubjectPaths(WholeStudy.from_settings(as_written(settings), file), table, frozenset(people.ids))
    joined = with_covariates_of_inputs(paths, [*layout.design_columns, *filter(None, [layout.head_size])])[0]
    keys |= _columns(page, joined, people.id, layout)
    required = [*filter(None, [keys.get("site")]), *keys.get("covariates", ())]
    if codes := sure_codes({name: numbers_among(joined.column(name)) for name in required}, has_other_columns=True):
        page.say("These numbers are taken to stand for a missing value.")
        page.set("missing", keys.setdefault("missing", codes))
        joined = joined.with_missing(as_written(codes))
    incomplete = np.any([joined.gaps(name) for name in required], axis=0)
    leaves_out = 0 < incomplete.mean() <= _MOST_LOST
    if problem := _fault(settings | keys | {"exclude_incomplete": leaves_out}, table, file):
        page.say(f"Still to be settled, as `check` will tell: {problem}")
    lacking = [name for name in people.ids if name not in having]
    if leaves_out or "" in lacking:
        page.say("Subjects who lack an id, the site or a covariate are left out, and `check` lists them.")
        page.set("exclude_incomplete", True)
    if lacking := list(filter(None, lacking)):
        page.say(f"{len(lacking)} of the table's {len(people.ids)} rows have no data, and are excluded.")
        page.set("exclude", list(dict.fromkeys(lacking)))
    known = both_spellings(people.ids)
    if spare := [name for name in dict.fromkeys(layout.subjects or ()) if name not in known]:
        page.say(f"These have data, but no row in the table: {listed(spare)}.")
    return keys


def _group(page: Page, table: Table) -> dict[str, Any]:
    groups = guess_groups(table)
    if not (groups and groups.patient):
        found = (
            f"`{groups.column}` holds {listed(groups.counts)}, but which are patients and controls?"
            if groups
            else "No column looks like the diagnosis."
        )
        page.say(f"{found} Fill in `group` to compare groups.")
        column = groups.column if groups else "diagnosis"
        page.set("group", {"column": column, "patient": "FILL_IN", "control": "FILL_IN"}, used=False)
        return {}
    counts = listed(f"{value} ({count})" for value, count in groups.counts.most_common())
    page.say(
        f"`{groups.column}` holds {counts}. Taken as the patients: {groups.patient}; as the controls: {groups.control}."
    )
    if groups.is_by_scores:
        page.say(
            f"That is a guess, from the columns that are filled in for {groups.patient} alone. Check the codebook."
        )
    page.set("group", group := {"column": groups.column, "patient": groups.patient, "control": groups.control})
    return {"group": group}


def _columns(page: Page, table: Table, id_column: str, layout: Layout) -> dict[str, Any]:
    """Write, and give, the keys that name columns."""
    sites = guess_sites(table)
    roles = {
        "site": (next(iter(sites), None), "is taken as the site, whose effect is removed"),
        "person": (guess_person(table), "keeps one person's scans on one side of each split"),
        "family": (guess_family(table), "keeps relatives on one side of each split"),
    }
    keys: dict[str, Any] = {}
    for key, (name, why) in roles.items():
        if name and name != id_column:
            page.say(f"`{name}` {why}.")
            page.set(key, keys.setdefault(key, name))

    covariates = dict.fromkeys(guess_covariates(table), "")
    covariates |= dict.fromkeys(sites[1:], ", as it divides the sites further")
    if layout.head_size:
        covariates[layout.head_size] = f" of the {' and '.join(layout.of_head_size)}"
    for name, why in covariates.items():
        page.say(f"`{name}` is taken as a covariate{why}.")
    page.set("covariates", list(covariates) or ["age", "sex"], used=bool(covariates))
    return keys | ({"covariates": list(covariates)} if covariates else {})


def _fault(settings: dict[str, Any], table: Table, file: Path) -> str | None:
    problems = Problems()
    with problems.gather():
        study = WholeStudy.from_settings(as_written(settings | {"analyses": {"main": {"kind": "classify"}}}), file)
        participants = read_participants(study, problems, whole=table)
        try:
            if study.group and not problems.found:
                check_subjects(study.analyses["main"], participants, participants.ids, study.seed)
        except CohortError as error:
            return str(error.args[0])
    return problems.found[0].removeprefix(f"{table.path}: ").removeprefix(f"{file}: ") if problems.found else None
