"""`neurocohort predict`."""

from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import ClusterFile, MemoryLimit, Scheduler, WorkerCount, exit_status, workers_for


def predict(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A store such as out/models/main.zarr.")],
    participants: Annotated[Path, typer.Argument(metavar="PARTICIPANTS", help="A table of the new people.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table of scores to write.")],
    prevalence: Annotated[float, typer.Option(help="The proportion of patients among people like these.")] = 0.5,
    center_new_sites: Annotated[
        bool, typer.Option("--center-new-sites", "--centre-new-sites", help="Centre an unseen site on its own scans.")
    ] = False,
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="NAME=PATTERN", help="Where an input lies; repeatable.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The groups, if not where the study had them.")
    ] = None,
    patient: Annotated[list[str] | None, typer.Option(metavar="VALUE", help="The patients' value; repeatable.")] = None,
    control: Annotated[list[str] | None, typer.Option(metavar="VALUE", help="The controls' value; repeatable.")] = None,
    target: Annotated[str | None, typer.Option(metavar="COLUMN", help="A regression's target, likewise.")] = None,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Score new people with a saved model, and validate it if their outcome is known. For research, not diagnosis."""
    from neurocohort.jobs.prediction.files import check_target, write_scores
    from neurocohort.jobs.prediction.scores import NOTICE, predict_on
    from neurocohort.storage.errors import InputError

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        if wrong := [text for text in inputs or () if "=" not in text]:
            raise InputError(f"--input takes NAME=PATTERN, not {wrong[0]!r}.")
        check_target(output)
        patterns = dict(text.split("=", 1) for text in inputs or ())
        given = {"column": group, "patient": patient, "control": control}
        outcome = {"group": {key: value for key, value in given.items() if value}, "target": target}
        scores = predict_on(
            pool, model, participants, patterns, prevalence=prevalence, centre=center_new_sites, outcome=outcome
        )
        for line in write_scores(output, scores, Path(model).stem, [participants.absolute().parent, Path.cwd()]):
            typer.echo(line)
        typer.echo(
            f"Probabilities assume a prevalence of {prevalence:g}. {NOTICE}" if "probability" in scores else NOTICE
        )
