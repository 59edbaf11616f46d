"""`neurocohort init`: a first study file, from what a folder holds."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import exit_status

ImageKind = StrEnum("ImageKind", ["map", "t1", "t2"])


def init(
    folder: Annotated[
        Path, typer.Argument(metavar="DATA_DIR", help="BIDS, QSIPrep, TBSS, or a table with scans or features.")
    ],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default DATA_DIR/study.yaml.")] = None,
    table: Annotated[Path | None, typer.Option(help="The table of participants; by default looked for.")] = None,
    id_column: Annotated[str | None, typer.Option("--id", metavar="COLUMN", help="Its id column.")] = None,
    kind: Annotated[ImageKind | None, typer.Option(help="What the images are; by default judged.")] = None,
) -> None:
    """Write a commented study file for a folder, with a question wherever its files do not decide."""
    import shlex

    from neurocohort.jobs.cli.init.page import QUESTION
    from neurocohort.jobs.cli.init.writing import write_study

    with exit_status():
        file = output or folder / "study.yaml"
        comments = write_study(folder, file, table, id_column, kind and kind.value)
        has_questions = any(text.startswith(QUESTION) for text in comments)
        step = "Answer each question in place of its FILL_IN" if has_questions else "Look it over"
        typer.echo("\n".join(comments))
        typer.echo(f"\nWrote {file}. {step}, then run: neurocohort check {shlex.quote(str(file))}")
