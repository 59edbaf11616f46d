"""`neurocohort init`: a first study file, guessed from a folder."""

from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import exit_status


def init(
    folder: Annotated[
        Path, typer.Argument(metavar="DATA_DIR", help="BIDS, QSIPrep, TBSS, or a table with scans or features.")
    ],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default DATA_DIR/study.yaml.")] = None,
    table: Annotated[Path | None, typer.Option(help="The table of participants; by default looked for.")] = None,
    id_column: Annotated[str | None, typer.Option("--id", metavar="COLUMN", help="Its id column.")] = None,
) -> None:
    """Write a commented study file for a folder, and say what was guessed."""
    import shlex

    from neurocohort.jobs.cli.init.writing import write_study

    with exit_status():
        file = output or folder / "study.yaml"
        typer.echo("\n".join(write_study(folder, file, table, id_column)))
        typer.echo(f"\nWrote {file}. Look it over, then run: neurocohort check {shlex.quote(str(file))}")
