"""`neurocohort forget`."""

import sys
from collections.abc import Iterator
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from neurocohort.jobs.cli.options import StudyFile, exit_status

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.outputs.forgetting import Plan


class By(StrEnum):
    scan = "scan"
    person = "person"


def forget(
    file: StudyFile,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Ids of scans, or values of the `person` column.")],
    by: Annotated[By | None, typer.Option(help="Which of the two they are, if a name could be either.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be removed.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first, in a terminal.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Let the next run take them in again.")] = False,
) -> None:
    """Remove people from a study's output, with all that was computed from them. Later runs leave them out."""
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.execution.runs.alarm import Alarm
    from neurocohort.jobs.execution.runs.journal import Journal
    from neurocohort.jobs.outputs.forgetting import carry_out, families_named_after, plan_for, still_holding
    from neurocohort.jobs.outputs.ownership import claim_finished_output
    from neurocohort.jobs.outputs.people import people_named
    from neurocohort.storage.errors import InputError, listed
    from neurocohort.storage.stores.forgotten import Forgotten

    with exit_status():
        study = load_study(file)
        claim_finished_output(study)
        people = people_named(study, ids, by)
        if undo:
            if not dry_run:
                Forgotten.of(study.out).without(people.keys).save(study.out)
            typer.echo(f"The next run {'would take' if dry_run else 'takes'} in {people} again.")
            return
        typer.echo("\n".join(_in_words(study, plan_for(study.out, people))))
        if dry_run:
            return
        if sys.stdin.isatty() and not yes:
            typer.confirm("Go on?", abort=True)
        with Journal(Alarm()).holding(study.out):
            # A run may have gone on while the question waited.
            carry_out(study, plan_for(study.out, people))
        typer.echo("Removed. Their input files, and any copies of the output or its models, are yours to remove.")
        left = []
        if kept := still_holding(study, people):
            left.append(f"These files are yours, and so are kept, but seem to hold those people: {listed(kept, 50)}.")
        if families := families_named_after(study, people):
            left.append(
                f"Other subjects are in a family named {listed(families)}. Rename it, or a run stores it again."
            )
        if left:
            raise InputError(*left)


def _in_words(study: "Study", plan: "Plan") -> Iterator[str]:
    from neurocohort.storage.errors import listed
    from neurocohort.storage.places import name_below

    yield f"To forget {plan.people}, this removes from {study.out.root}:"
    yield from (f"  {name_below(study.out.root, path)}" for path in plan.own_files)
    redone = []
    if plan.template:
        yield "  the template, which was built with them, and so everyone's transform and montage"
        redone += ["the template", "every registration"]
    if plan.cohort:
        yield "  the cohort, with its mask, any skeleton, and quality control"
        redone.append("the cohort")
    if plan.analyses:
        yield f"  the results, models, maps and tables of {listed(plan.analyses, 50)}"
        redone += [f"`{name}`" for name in plan.analyses if name in study.analyses]
    yield "  the report, the notes, unfinished work, and the logs that name them"
    yield f"The next run redoes {listed([*redone, 'the report'], 50)}. It preprocesses no other subject again."
    if lost := [name for name in plan.analyses if name not in study.analyses]:
        yield f"It does not redo {listed(lost, 50)}, which the study file no longer has."
