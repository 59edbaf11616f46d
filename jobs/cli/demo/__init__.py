"""`neurocohort demo`."""

from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import ClusterFile, MemoryLimit, Scheduler, WorkerCount, exit_status, workers_for
from neurocohort.jobs.cli.run import print_outcome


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
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.cli.demo.simulation import what_was_planted, write_demo
    from neurocohort.jobs.runner import run_study

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        pool.say("The demo's data is simulated: no scan is of a real person.")
        file = write_demo(folder.absolute(), pool, subjects=subjects, effect=effect, voxel_size=voxel_size, seed=seed)
        if run_it:
            study = load_study(file)
            print_outcome(study, run_study(study, pool), None)
        typer.echo(f"\nThe data is simulated. {what_was_planted(effect)}")
