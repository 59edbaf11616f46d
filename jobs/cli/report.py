"""`neurocohort report`."""

from enum import StrEnum
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import StudyFile, exit_status


class FigureFormat(StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


def report(
    file: StudyFile, figures: Annotated[FigureFormat, typer.Option(help="Also save them so.")] = FigureFormat.png
) -> None:
    """Write the report again from the stored results."""
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.analyses.reporting import edits_since_run, write_report
    from neurocohort.jobs.outputs.ownership import claim_finished_output

    with exit_status():
        study = load_study(file)
        claim_finished_output(study)
        edits = edits_since_run(study)
        write_report(study, *edits, figure_format=figures.value)
        for note in edits:
            typer.echo(f"Note: {note}", err=True)
        typer.echo(f"Report: {study.out.report}")
