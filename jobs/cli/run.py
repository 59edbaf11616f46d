"""`neurocohort run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from neurocohort.jobs.cli.options import (
    ClusterFile,
    MemoryLimit,
    NewTemplate,
    Only,
    Scheduler,
    Stage,
    StudyFile,
    Until,
    WorkerCount,
    exit_status,
    workers_for,
)

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.runner import Outcome


def run(
    file: StudyFile,
    until: Until = None,
    only: Only = None,
    new_template: NewTemplate = False,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve the local cluster's dashboard.")] = False,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Run a study, doing only what is missing or changed."""
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.runner import run_study

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit, dashboard=dashboard) as pool:
        study = load_study(file)
        outcome = run_study(
            study, pool, until=until.value if until else None, only=only or (), new_template=new_template
        )
        print_outcome(study, outcome, until)


def print_outcome(study: "Study", outcome: "Outcome", until: Stage | None) -> None:
    from neurocohort.jobs.analyses.registry import outputs_of

    for name, result in outcome.results.items():
        typer.echo("\n  ".join([f"\n{name}", *outputs_of(result.attrs["kind"]).lines(result)]))
    if outcome.notes:
        typer.echo(f"\nNotes on the input: {len(outcome.notes)}, printed above.")
    out = study.out
    places = {"Subjects": out.root / "subjects"}
    if until != Stage.native:
        places = {"Cohort": out.cohort}
    if not until:
        folders = {name.capitalize(): out.root / name for name in ("results", "models", "maps", "tables", "figures")}
        places = {"Report": out.report, **folders, **places}
    typer.echo(f"\nDone: {outcome.subjects} subjects.")
    for label, path in places.items():
        if path.exists():
            typer.echo(f"  {label + ':':9} {path}")
