"""The command line. Commands import what they need, so that help comes at once."""

import gc
import io
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurocohort.jobs import cli_scans
from neurocohort.jobs.cli_shared import (
    ClusterFile,
    MemoryLimit,
    Scheduler,
    StudyFile,
    WorkerCount,
    exit_status,
    workers_for,
)

if TYPE_CHECKING:
    from neurocohort.jobs.runner import Outcome
    from neurocohort.jobs.study import Study

app = typer.Typer(
    help="Case/control studies of brain MRI: from scans to a cross-validated answer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Stage(StrEnum):
    native = "native"
    cohort = "cohort"


Until = Annotated[Stage | None, typer.Option(help="Stop after the subjects' stores, or the cohort's.")]
Only = Annotated[list[str] | None, typer.Option(metavar="NAME", help="Run only this analysis; repeatable.")]
NewTemplate = Annotated[bool, typer.Option("--new-template", help="Build the study's template again.")]


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    subjects: Annotated[int, typer.Option(min=12, max=999)] = 40,
    effect: Annotated[float, typer.Option(min=0, max=2, help="Size of the planted effect; 0 for none.")] = 1,
    voxel_size: Annotated[float, typer.Option(min=1, max=6, help="In mm, of scans and template.")] = 3,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    run_it: Annotated[bool, typer.Option("--run/--no-run", help="Or only write the scans and the study.")] = True,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Simulate a two-site DWI cohort, write DIR/study.yaml, and run it."""
    from neurocohort.jobs.demo import what_was_planted, write_demo
    from neurocohort.jobs.runner import run_study
    from neurocohort.jobs.study import load_study

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        pool.say("The demo's data is simulated: no scan is of a real person.")
        file = write_demo(folder.absolute(), pool, subjects=subjects, effect=effect, voxel_size=voxel_size, seed=seed)
        if run_it:
            study = load_study(file)
            _print_outcome(study, run_study(study, pool), None)
        typer.echo(f"\nThe data is simulated. {what_was_planted(effect)}")


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DATA_DIR", help="BIDS, QSIPrep, TBSS, or scans and a table.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default DATA_DIR/study.yaml.")] = None,
    table: Annotated[Path | None, typer.Option(help="The table of participants; by default looked for.")] = None,
    id_column: Annotated[str | None, typer.Option("--id", metavar="COLUMN", help="Its id column.")] = None,
) -> None:
    """Write a commented study file for a folder, and say what was guessed."""
    import shlex

    from neurocohort.jobs.starter.writing import write_study

    with exit_status():
        file = output or folder / "study.yaml"
        typer.echo("\n".join(write_study(folder, file, table, id_column)))
        typer.echo(f"\nWrote {file}. Look it over, then run: neurocohort check {shlex.quote(str(file))}")


@app.command()
def check(file: StudyFile, cluster: ClusterFile = None) -> None:
    """List every problem in a study's input, from tables and headers alone, and estimate disk and memory."""
    from neurocohort.jobs.estimate import estimate
    from neurocohort.jobs.study import load_study
    from neurocohort.jobs.survey import survey_study
    from neurocohort.storage.errors import merge_notes

    with exit_status():
        worker_bytes = _worker_bytes(cluster) if cluster else None
        survey = survey_study(load_study(file))
        for note in merge_notes(survey.notes):
            typer.echo(f"Note: {note}")
        survey.raise_failures()
        roster = survey.roster
        groups = (
            "" if roster.patient is None else f" ({roster.patient.sum()} patients, {(~roster.patient).sum()} controls)"
        )
        given = {"Measures": list(survey.study.measures), "Structures": list(survey.study.structures)}
        found = " ".join(f"{what}: {', '.join(names)}." for what, names in given.items() if names)
        typer.echo(f"No problem found in {len(roster.ids)} subjects{groups}. {found}")
        typer.echo("\n".join(estimate(survey).in_words(survey.study.out, worker_bytes)))


@app.command()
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
    from neurocohort.jobs.runner import run_study
    from neurocohort.jobs.study import load_study

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit, dashboard=dashboard) as pool:
        study = load_study(file)
        outcome = run_study(
            study, pool, until=until.value if until else None, only=only or (), new_template=new_template
        )
        _print_outcome(study, outcome, until)


@app.command()
def submit(
    file: StudyFile,
    until: Until = None,
    only: Only = None,
    new_template: NewTemplate = False,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Start a run that outlives this terminal."""
    from neurocohort.jobs.runs.control import detach
    from neurocohort.jobs.runs.records import Run
    from neurocohort.jobs.study import load_study

    values = {
        "until": until,
        "cluster": cluster,
        "workers": workers,
        "scheduler": scheduler,
        "memory-limit": memory_limit,
    }
    options = [f"--{name}={value}" for name, value in values.items() if value is not None]
    options += [*(f"--only={name}" for name in only or ()), *["--new-template"] * new_template]
    with exit_status():
        study = load_study(file)
        started = detach(["run", str(study.file), "--dashboard", *options], study.out)
    if not isinstance(started, Run):
        typer.echo(started.stdout.rstrip(), err=True)
        raise typer.Exit(started.returncode if started.returncode > 0 else 1)
    typer.echo(f"Run {started.number} has started. `neurocohort status` follows it, and `neurocohort cancel` stops it.")
    typer.echo(f"Log: {started.log}")


@app.command()
def status(file: StudyFile) -> None:
    """Show the last run's stages, progress, failed subjects and dashboard."""
    from neurocohort.jobs.runs import control

    with exit_status():
        typer.echo("\n".join(control.describe(control.last_run(control.output_of(file)))))


@app.command()
def cancel(file: StudyFile) -> None:
    """Stop the run, and its workers. Finished work is kept."""
    from neurocohort.jobs.runs import control

    with exit_status():
        typer.echo(control.cancel(control.last_run(control.output_of(file))))


@app.command()
def predict(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A store such as out/models/main.zarr.")],
    participants: Annotated[Path, typer.Argument(metavar="PARTICIPANTS", help="A table of the new people.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table of scores to write.")],
    prevalence: Annotated[float, typer.Option(help="The share of patients among people like these.")] = 0.5,
    center_new_sites: Annotated[
        bool, typer.Option("--center-new-sites", "--centre-new-sites", help="Centre an unseen site on its own scans.")
    ] = False,
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="NAME=PATTERN", help="Where an input lies; repeatable.")
    ] = None,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Score new people with a saved model. For research, not diagnosis."""
    from neurocohort.jobs.prediction import NOTICE, check_target, predict_on, write_scores
    from neurocohort.storage.errors import InputError

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        if wrong := [text for text in inputs or () if "=" not in text]:
            raise InputError(f"--input takes NAME=PATTERN, not {wrong[0]!r}.")
        check_target(output)
        patterns = dict(text.split("=", 1) for text in inputs or ())
        scores = predict_on(pool, model, participants, patterns, prevalence=prevalence, centre=center_new_sites)
        write_scores(output, scores)
        typer.echo(f"Scores: {output}")
        typer.echo(f"Probabilities assume a prevalence of {prevalence:g}. {NOTICE}")


class FigureFormat(StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


@app.command()
def report(
    file: StudyFile, figures: Annotated[FigureFormat, typer.Option(help="Also save them so.")] = FigureFormat.png
) -> None:
    """Write the report again from the stored results."""
    from neurocohort.jobs.report.page import edits_since_run, write_report
    from neurocohort.jobs.study import load_study

    with exit_status():
        study = load_study(file)
        edits = edits_since_run(study)
        write_report(study, *edits, figure_format=figures.value)
        for note in edits:
            typer.echo(f"Note: {note}", err=True)
        typer.echo(f"Report: {study.out.report}")


for _command in (cli_scans.fuse, cli_scans.segment, cli_scans.track):
    app.command()(_command)


def main() -> None:
    # Importing the scientific stack makes a million objects that live to the end. Searching them for garbage, over
    # and over and once more at exit, takes seconds.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A batch system ends a job with this, and the workers' jobs should end with it.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="neurocohort")
    finally:
        gc.freeze()


def _worker_bytes(file: Path) -> int | None:
    from neurocohort.jobs.cluster.checks import check_cluster
    from neurocohort.jobs.cluster.settings import Running, load_cluster

    check_cluster(cluster := load_cluster(file))
    return None if isinstance(cluster, Running) else cluster.worker_bytes


def _print_outcome(study: "Study", outcome: "Outcome", until: Stage | None) -> None:
    for name, result in outcome.results.items():
        typer.echo("\n  ".join([f"\n{name}", *study.analyses[name].summary(result)]))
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
