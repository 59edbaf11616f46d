"""Writing the groups, the site, the persons and the covariates.

A column that is recognised is never left off: without it the study would run, and be confounded. `check` is left to ask
about what is wrong with it.
"""

from typing import Any

import numpy as np

from neurocohort.jobs.cli.init import columns
from neurocohort.jobs.cli.init.layouts import Layout
from neurocohort.jobs.cli.init.page import QUESTION, Page
from neurocohort.jobs.cli.init.questions import possible_person, possible_site
from neurocohort.jobs.cli.init.tables import People
from neurocohort.jobs.config.gaps import GAP
from neurocohort.jobs.validation.columns import with_persons_from_ids
from neurocohort.pipeline.inference.missing_codes import sure_codes
from neurocohort.pipeline.settings import as_written
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import as_code, is_number
from neurocohort.storage.readers.ids import both_spellings
from neurocohort.storage.readers.tables import Table

# If more subjects than this lack a site or covariate, leaving them out is for the user to decide.
_MOST_LOST = 0.25
_FEWEST_IN_A_GROUP = 5
_BIDS_PERSON = "{person}_ses-*"
_ROLES = {
    "site": "is taken as the site, whose effect is removed",
    "person": "keeps one person's scans on one side of each split",
    "family": "keeps relatives on one side of each split",
}


def write_design(page: Page, people: People, layout: Layout) -> dict[str, Any]:
    """Give the keys that were set; `group` is not among them if there are no groups to compare."""
    table = people.table
    for name, cells in layout.columns.items():
        if not table.has(name):
            table = table.with_column(name, [cells.get(subject, "") for subject in people.ids])
    having = both_spellings(layout.subjects)
    table = table.select([row for row, name in enumerate(people.ids) if name in having])
    lacking = len(people.ids) - len(table.rows)
    if not len(table.rows):
        examples = f"{listed(people.ids, 3)}, against {listed(layout.subjects, 3)}"
        raise InputError(f"No id in {table.path} is that of a scan: {examples}. Ids are compared as text.")

    page.lines.append("")
    keys = _write_group(page, table)
    if (group := keys.get("group")) and GAP not in group.values():
        table = table.select(np.flatnonzero(table.among(group["column"], [group["patient"], group["control"]])))
    keys |= _write_columns(page, People(table, people.id), layout, [group["column"]] if group else [])
    required = [name for name in (keys.get("site", GAP), *keys.get("covariates", ())) if name != GAP]
    _write_missing(page, table, required, lacking)
    known = both_spellings(people.ids)
    if spare := [name for name in dict.fromkeys(layout.subjects) if name not in known]:
        page.say(f"These have data, but no row in the table: {listed(spare)}.")
    return keys


def _write_group(page: Page, table: Table) -> dict[str, Any]:
    groups = columns.guess_groups(table)
    if not groups:
        page.say("No column looks like the diagnosis. Fill in `group` to compare groups.")
        page.set("group", {"column": "diagnosis", "patient": GAP, "control": GAP}, used=False)
        return {}
    group = {"column": groups.column, "patient": groups.patient or GAP, "control": groups.control or GAP}
    counts = f"`{groups.column}` holds {listed(f'{value} ({count})' for value, count in groups.counts.most_common())}"
    sizes = [groups.counts[groups.patient], groups.counts[groups.control or ""]] if groups.patient else None
    is_compared = min(sizes or sorted(groups.counts.values())[-2:]) >= _FEWEST_IN_A_GROUP
    if not is_compared:
        page.say(f"{counts}: too few to compare.")
    elif groups.patient:
        page.say(f"{counts}. Taken as the patients: {groups.patient}; as the controls: {groups.control}.")
        if groups.scores:
            page.say(f"That is because {listed(groups.scores, 3)} are filled in for {groups.patient} alone.")
    else:
        page.say(f"{QUESTION}{counts}. Which are the patients, and which the controls? Several go in a list: [A, B].")
    page.set("group", group, used=is_compared)
    return {"group": group} if is_compared else {}


def _write_columns(page: Page, people: People, layout: Layout, group: list[str]) -> dict[str, Any]:
    """Write, and give, the keys that name columns. ``group`` holds the column of the groups, if there is one."""
    table = people.table
    sites = columns.guess_sites(table)
    keys: dict[str, Any] = ({"site": sites[0]} if sites else {}) | columns.guess_ties(table)
    persons = with_persons_from_ids(table, people.id, _BIDS_PERSON).column(_BIDS_PERSON)
    if len(set(persons)) < len(set(people.ids)):
        keys.setdefault("person", _BIDS_PERSON)
    for key, name in keys.items():
        page.say(f"`{name}` {_ROLES[key]}.")
        page.set(key, name)

    covariates = dict.fromkeys(columns.guess_covariates(table), "")
    covariates |= dict.fromkeys(sites[1:], ", as it divides the sites further")
    covariates |= {layout.head_size: " of volumes and areas"} if layout.head_size else {}
    used = [people.id, *group, *keys.values(), *covariates]
    traits = [*group, *columns.named(table, columns.SEX)]
    if not {"person", "family"} & keys.keys() and (name := possible_person(people, used, traits)):
        page.say(f'{QUESTION}Is "{name}" the person, or the `family`? If so, write it. If neither, write {people.id}.')
        page.set("person", keys.setdefault("person", GAP))
    if not sites and (name := possible_site(people, used, group, layout.features)):
        page.say(f"{QUESTION}Is `{name}` the site or scanner? If so, write it here. If not, delete the line.")
        page.set("site", keys.setdefault("site", GAP))

    for name, why in covariates.items():
        page.say(f"`{name}` is taken as a covariate{why}.")
    page.set("covariates", list(covariates) or ["age", "sex"], used=bool(covariates))
    if unused := [name for name in table.unique_names if name not in used]:
        page.say(f"Not used: {listed(unused, 20)}. Add any site or covariate that is among them.")
    return keys | {"covariates": list(covariates)}


def _write_missing(page: Page, table: Table, required: list[str], lacking: int) -> None:
    """Declare the codes in the ``required`` columns, and leave out who lacks one. Other rows are ``lacking`` data."""
    numbers = [[as_code(cell) if is_number(cell) else np.nan for cell in table.column(name)] for name in required]
    if required and (codes := sure_codes(required, np.transpose(numbers))):
        page.say("These numbers cannot be values of their columns, and are taken to stand for a missing value.")
        page.set("missing", codes)
        table = table.with_missing(as_written(codes))
    incomplete = np.any([table.gaps(name) for name in required], axis=0).mean()
    if lacking:
        page.say(f"{lacking} of the table's rows have no data.")
    if lacking and incomplete > _MOST_LOST:
        page.say(f"{QUESTION}Leave out those, and the {incomplete:.0%} who lack a site or covariate: true or false?")
        page.set("exclude_incomplete", GAP)
    elif lacking or 0 < incomplete <= _MOST_LOST:
        page.say("Subjects who lack an id, data, the site or a covariate are left out, and `check` lists them.")
        page.set("exclude_incomplete", True)
