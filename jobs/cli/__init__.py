"""The command line. Commands import what they need, so that help comes at once."""

import gc
import io
import signal
import sys
from typing import Annotated

import typer

from neurocohort.jobs.cli import check, demo, detached, forget, fuse, init, predict, report, run, segment, track

app = typer.Typer(
    help="Case/control studies of brain MRI: from scans to a cross-validated answer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


_OF_STUDIES = demo.demo, init.init, check.check, run.run, detached.submit, detached.status, detached.cancel
for _command in (*_OF_STUDIES, predict.predict, report.report, forget.forget, fuse.fuse, segment.segment, track.track):
    app.command()(_command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        typer.echo(f"neurocohort {version('neurocohort')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    pass


def main() -> None:
    # Importing the scientific stack makes a million objects that live to the end. Searching them for garbage, over
    # and over and once more at exit, takes seconds.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A batch system ends a job with this, and the workers' jobs should end with it.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # So they should when the terminal closes, unless `nohup` says otherwise.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        app(prog_name="neurocohort")
    finally:
        gc.freeze()
