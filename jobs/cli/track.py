"""`neurocohort track`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli.options import ClusterFile, MemoryLimit, Scheduler, WorkerCount, exit_status, workers_for


class Model(StrEnum):
    cylinder = "cylinder"
    full = "full"


def track(
    dwi: Annotated[Path, typer.Argument(metavar="DWI", help="A diffusion-weighted scan.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The streamlines: .trk, .tck or .trx. A file of your own is kept.")
    ],
    mask: Annotated[Path | None, typer.Option(help="The brain; by default found from the scan.")] = None,
    seeds: Annotated[Path | None, typer.Option(help="Start at this image's positive voxels, not everywhere.")] = None,
    bval: Annotated[Path | None, typer.Option(help="If it is not beside the scan.")] = None,
    bvec: Annotated[Path | None, typer.Option(help="If it is not beside the scan.")] = None,
    model: Annotated[Model, typer.Option(help="Full tensors also give mode1 and mode2.")] = Model.cylinder,
    qm: Annotated[float | None, typer.Option(help="Noise of the directions: 0.001, or 0.002 if full.")] = None,
    ql: Annotated[float | None, typer.Option(help="Noise of the diffusivities: 50.")] = None,
    rs: Annotated[float | None, typer.Option(help="Noise of the signal: 0.02, or 0.01 if full.")] = None,
    stop_fa: Annotated[float | None, typer.Option(help="Stop below this FA: 0.15.")] = None,
    stop_signal: Annotated[float | None, typer.Option(help="Stop below this proportion of the b0: 0.1.")] = None,
    max_seeds: Annotated[int | None, typer.Option(help="Use at most this many seeds, evenly spread.")] = None,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Trace two-tensor streamlines through one scan, with an unscented Kalman filter."""
    from neurocohort.jobs.cli.scans import tractography

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        options = tractography.options_of(
            full=model == Model.full, qm=qm, ql=ql, rs=rs, stop_fa=stop_fa, stop_signal=stop_signal, max_seeds=max_seeds
        )
        source = tractography.source_of(path=dwi, mask=mask, bval=bval, bvec=bvec)
        done = tractography.track(pool, source, seeds and seeds.absolute(), options, output)
        typer.echo(f"{done.fibres:,} streamlines of {done.points:,} points, from {done.seeds:,} seeds: {output}")
        typer.echo(f"At each point: {', '.join(done.measures)}." if done.measures else "TCK holds no measures.")
        if done.broken:
            typer.echo(f"The filter broke down {done.broken:,} times, each ending one half of a streamline.")
