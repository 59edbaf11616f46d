"""Guessing the groups, the site and the covariates. Each guess is tried as `check` would try it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurocohort.jobs.analyses.registry import WholeStudy
from neurocohort.jobs.cli.init.columns import guess_covariates, guess_groups, guess_person, guess_site
from neurocohort.jobs.cli.init.layouts import Layout
from neurocohort.jobs.cli.init.page import Page
from neurocohort.jobs.cli.init.tables import Found
from neurocohort.jobs.validation.features import with_covariates_of_inputs
from neurocohort.jobs.validation.missing_codes import sure_codes
from neurocohort.jobs.validation.participants import read_participants
from neurocohort.jobs.validation.paths import SubjectPaths
from neurocohort.pipeline.analyses.design.feasibility import check_subjects
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.settings import as_written
from neurocohort.storage.errors import Problems, listed
from neurocohort.storage.readers.cells import as_codes, numbers_among
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.readers.tables import Table

# A covariate that more subjects lack is left off, rather than they.
_MOST_LOST = 0.05


def write_design(page: Page, people: Found, layout: Layout, inputs: dict[str, Any], file: Path) -> dict[str, Any]:
    """Give the keys that were set; `group` is not among them if its groups cannot be compared."""
    having = both_spellings(layout.subjects or people.ids)
    table = people.table.select([row for row, name in enumerate(people.ids) if name in having])
    page.lines.append("")
    keys, wanted = _group(page, table), {}
    if group := keys.get("group"):
        table = table.select(
            np.flatnonzero(table.among(group["column"], [group["patient"], group["control"]])).tolist()
        )
    if site := guess_site(table):
        wanted[site] = "site", "is taken as the site, whose effect is removed"
    if person := guess_person(table):
        wanted[person] = "person", "keeps one person's scans on one side of each split"
    wanted |= dict.fromkeys(guess_covariates(table), ("covariates", "is taken as a covariate"))
    if codes := sure_codes(numbers_among(table.column(name)) for name in wanted if name != person):
        page.say(f"{listed(codes)} is taken to stand for a missing value.")
        page.set("missing", keys.setdefault("missing", codes))
        table = replace(table, codes=as_codes(map(str, codes)))
    settings = {"participants": str(table.path), "id": people.id, "inputs": inputs}
    if layout.head_size:
        paths = SubjectPaths(WholeStudy.from_settings(as_written(settings | keys), file), table, frozenset(people.ids))
        table = with_covariates_of_inputs(paths, [layout.head_size])[0]
        wanted[layout.head_size] = "covariates", f"is taken as a covariate of the {' and '.join(layout.of_head_size)}"

    def fault(keys: dict[str, Any], table: Table) -> str | None:
        return _fault(settings | keys, table, file)

    if "group" in keys and (problem := fault(keys, table)):
        page.say(f"The groups are not compared, as {problem}")
        del keys["group"]
    complete = _add_columns(page, table, people.id, wanted, keys, fault)
    page.set("covariates", keys.get("covariates", ["age", "sex"]), used="covariates" in keys)
    lacking = [name for name in people.ids if name not in having]
    if len(complete.rows) < len(table.rows) or "" in lacking:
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


def _add_columns(
    page: Page,
    table: Table,
    id_column: str,
    wanted: dict[str, tuple[str, str]],
    keys: dict[str, Any],
    fault: Callable[[dict[str, Any], Table], str | None],
) -> Table:
    """Add to ``keys`` the columns that can be used, and give the rows that have them all."""
    most_lost = _MOST_LOST * len(table.rows)
    for name, (key, why) in wanted.items():
        gaps = np.array(table.gaps(name))
        more, rest = (
            {key: [*keys.get(key, ()), name] if key == "covariates" else name},
            table.select(np.flatnonzero(~gaps).tolist()),
        )
        if gaps.sum() > most_lost:
            problem: str | None = f"it is missing for {listed(np.array(table.column(id_column))[gaps], 4)}."
        # Without the person, accuracy would leak, so `check` is left to say what is wrong with it.
        elif not (problem := fault(keys | more, rest) if key != "person" else None):
            keys.update(more)
            table = rest
        page.say(f"`{name}` {why}." + (f" It is left off, as {problem}" if problem else ""))
        if key != "covariates":
            page.set(key, name, used=not problem)
    return table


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
