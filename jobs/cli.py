"""The command line. Commands import what they need, so that help comes at once."""

import errno
import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from neurocohort.jobs.runner import Outcome
    from neurocohort.jobs.study import Study
    from neurocohort.jobs.workers import Workers

app = typer.Typer(
    help="Case/control studies of brain MRI: from scans to a cross-validated answer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
WorkerCount = Annotated[int | None, typer.Option("--workers", min=1, help="Local workers; by default one per core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask scheduler.")]
MemoryLimit = Annotated[str | None, typer.Option(metavar="SIZE", help="Memory per local worker, such as 2GiB.")]


class Stage(StrEnum):
    native = "native"
    cohort = "cohort"


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    subjects: Annotated[int, typer.Option(min=12, max=999)] = 40,
    effect: Annotated[float, typer.Option(min=0, max=2, help="Size of the planted effect; 0 for none.")] = 1,
    voxel_size: Annotated[float, typer.Option(min=1, max=6, help="In mm, of scans and template.")] = 3,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Simulate a two-site DWI cohort, write DIR/study.yaml, and run it."""
    from neurocohort.jobs.demo import what_was_planted, write_demo
    from neurocohort.jobs.runner import run_study
    from neurocohort.jobs.study import load_study

    with _exit_status(), _workers(workers, scheduler, memory_limit) as pool:
        pool.say("The demo's data is simulated: no scan is of a real person.")
        file = write_demo(folder.absolute(), pool, subjects=subjects, effect=effect, voxel_size=voxel_size, seed=seed)
        study = load_study(file)
        _print_outcome(study, run_study(study, pool), None)
        typer.echo(f"\nThe data is simulated. {what_was_planted(effect)}")


@app.command()
def check(file: StudyFile) -> None:
    """List every problem in a study's input, from tables and headers alone."""
    from neurocohort.jobs.study import load_study
    from neurocohort.jobs.survey import survey_study
    from neurocohort.storage.errors import merge_notes

    with _exit_status():
        survey = survey_study(load_study(file))
        for note in merge_notes(survey.notes):
            typer.echo(f"Note: {note}")
        survey.raise_failures()
        roster = survey.roster
        groups = (
            "" if roster.patient is None else f" ({roster.patient.sum()} patients, {(~roster.patient).sum()} controls)"
        )
        typer.echo(
            f"No problem found in {len(roster.ids)} subjects{groups}. Measures: {', '.join(survey.study.measures)}."
        )


@app.command()
def run(
    file: StudyFile,
    until: Annotated[Stage | None, typer.Option(help="Stop after the subjects' stores, or the cohort's.")] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Run only this analysis; repeatable.")] = None,
    new_template: Annotated[bool, typer.Option("--new-template", help="Build the study's template again.")] = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Run a study, doing only what is missing or changed."""
    from neurocohort.jobs.runner import run_study
    from neurocohort.jobs.study import load_study

    with _exit_status(), _workers(workers, scheduler, memory_limit) as pool:
        study = load_study(file)
        outcome = run_study(
            study, pool, until=until.value if until else None, only=only or (), new_template=new_template
        )
        _print_outcome(study, outcome, until)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A store such as out/models/main.zarr.")],
    participants: Annotated[Path, typer.Argument(metavar="PARTICIPANTS", help="A table of the new people.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table of scores to write.")],
    prevalence: Annotated[float, typer.Option(help="The share of patients among people like these.")] = 0.5,
    center_new_sites: Annotated[
        bool, typer.Option("--center-new-sites", "--centre-new-sites", help="Centre an unseen site on its own scans.")
    ] = False,
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="NAME=PATTERN", help="Where an input lies; repeatable.")
    ] = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Score new people with a saved model. For research, not diagnosis."""
    from neurocohort.jobs.prediction import NOTICE, check_target, predict_on, write_scores
    from neurocohort.storage.errors import InputError

    with _exit_status(), _workers(workers, scheduler, memory_limit) as pool:
        if wrong := [text for text in inputs or () if "=" not in text]:
            raise InputError(f"--input takes NAME=PATTERN, not {wrong[0]!r}.")
        check_target(output)
        patterns = dict(text.split("=", 1) for text in inputs or ())
        scores = predict_on(pool, model, participants, patterns, prevalence=prevalence, centre=center_new_sites)
        write_scores(output, scores)
        typer.echo(f"Scores: {output}")
        typer.echo(f"Probabilities assume a prevalence of {prevalence:g}. {NOTICE}")


@app.command()
def report(file: StudyFile) -> None:
    """Write the report again from the stored results."""
    from neurocohort.jobs.report.page import edits_since_run, write_report
    from neurocohort.jobs.study import load_study

    with _exit_status():
        study = load_study(file)
        edits = edits_since_run(study)
        write_report(study, *edits)
        for note in edits:
            typer.echo(f"Note: {note}", err=True)
        typer.echo(f"Report: {study.out.report}")


def main() -> None:
    # Importing the scientific stack makes a million objects that live to the end. Searching them for garbage, over
    # and over and once more at exit, takes seconds.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="neurocohort")
    finally:
        gc.freeze()


def _workers(count: int | None, scheduler: str | None, memory_limit: str | None) -> "Workers":
    from neurocohort.jobs.cluster import ClusterChoice
    from neurocohort.jobs.workers import Workers

    return Workers(ClusterChoice(scheduler=scheduler, workers=count, memory_limit=memory_limit))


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
        folders = {name.capitalize(): out.root / name for name in ("results", "models", "maps", "tables")}
        places = {"Report": out.report, **folders, **places}
    typer.echo(f"\nDone: {outcome.subjects} subjects.")
    for label, path in places.items():
        if path.exists():
            typer.echo(f"  {label + ':':9} {path}")


@contextmanager
def _exit_status() -> Iterator[None]:
    """Exit 2 on a problem in the input, and 1 on a lack of memory or disk, with a message and no traceback."""
    from neurocohort.storage.errors import InputError

    try:
        yield
    except InputError as error:
        typer.echo(str(error), err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        typer.echo("\nInterrupted. Finished work is kept, and the same command goes on from there.", err=True)
        raise typer.Exit(130) from None
    except MemoryError as error:
        typer.echo(f"Out of memory: {error} Finished work is kept.", err=True)
        raise typer.Exit(1) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS):
            raise
        typer.echo(f"{error.filename or 'The output'}: {error.strerror}. Finished work is kept.", err=True)
        raise typer.Exit(1) from None
