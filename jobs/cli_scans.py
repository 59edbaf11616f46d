"""The commands that work on one person's scans, without a study."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from neurocohort.jobs.cli_shared import (
    ClusterFile,
    MemoryLimit,
    Scheduler,
    WorkerCount,
    exit_status,
    workers_for,
)


class Model(StrEnum):
    cylinder = "cylinder"
    full = "full"


def track(
    dwi: Annotated[Path, typer.Argument(metavar="DWI", help="A diffusion-weighted scan.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The fibres: a .trk, .tck or .trx file.")],
    mask: Annotated[Path | None, typer.Option(help="The brain; by default found from the scan.")] = None,
    seeds: Annotated[Path | None, typer.Option(help="Start at this image's positive voxels, not everywhere.")] = None,
    bval: Annotated[Path | None, typer.Option(help="If it is not beside the scan.")] = None,
    bvec: Annotated[Path | None, typer.Option(help="If it is not beside the scan.")] = None,
    model: Annotated[Model, typer.Option(help="Full tensors also give mode1 and mode2.")] = Model.cylinder,
    qm: Annotated[float | None, typer.Option(help="Noise of the directions: 0.001, or 0.002 if full.")] = None,
    ql: Annotated[float | None, typer.Option(help="Noise of the diffusivities: 50.")] = None,
    rs: Annotated[float | None, typer.Option(help="Noise of the signal: 0.02, or 0.01 if full.")] = None,
    stop_fa: Annotated[float | None, typer.Option(help="Stop below this FA: 0.15.")] = None,
    stop_signal: Annotated[float | None, typer.Option(help="Stop below this share of the b0: 0.1.")] = None,
    max_seeds: Annotated[int | None, typer.Option(help="Use at most this many seeds, evenly spread.")] = None,
    cluster: ClusterFile = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Trace two-tensor fibres through one scan, with an unscented Kalman filter."""
    from neurocohort.jobs import tracking

    with exit_status(), workers_for(cluster, scheduler, workers, memory_limit) as pool:
        options = tracking.options_of(
            full=model == Model.full, qm=qm, ql=ql, rs=rs, stop_fa=stop_fa, stop_signal=stop_signal, max_seeds=max_seeds
        )
        source = tracking.source_of(path=dwi, mask=mask, bval=bval, bvec=bvec)
        done = tracking.track(pool, source, seeds and seeds.absolute(), options, output)
        typer.echo(f"{done.fibres:,} fibres of {done.points:,} points, from {done.seeds:,} seeds: {output}")
        typer.echo(f"At each point: {', '.join(done.measures)}." if done.measures else "TCK holds no measures.")
        if done.broken:
            typer.echo(f"The filter broke down {done.broken:,} times, each ending one half of a fibre.")


class Fusion(StrEnum):
    solve = "solve"
    average = "average"


class Contrast(StrEnum):
    t1 = "t1"
    t2 = "t2"


Bias = Annotated[bool, typer.Option(help="Even out the brightness with N4.")]


def fuse(
    scans: Annotated[
        list[Path], typer.Argument(metavar="SCAN...", help="Thick-slice scans; the first sets the frame.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .nii.gz file.")],
    voxel_size: Annotated[float | None, typer.Option(metavar="MM", help="By default the finest in a slice.")] = None,
    method: Fusion = Fusion.solve,
    slice_thickness: Annotated[float | None, typer.Option(metavar="MM", help="If the slices have gaps.")] = None,
    mask: Annotated[list[Path] | None, typer.Option(help="The brain, once for each scan, if more moves.")] = None,
    correct_bias: Bias = True,
) -> None:
    """Fuse scans of thick slices in several directions into one sharp volume."""
    from neurocohort.jobs import scan_commands

    with exit_status():
        keys = {"voxel_size": voxel_size, "slice_thickness": slice_thickness, "correct_bias": correct_bias}
        typer.echo("\n".join(scan_commands.fuse(scans, mask or [], output, fusion=method.value, **keys)))


def segment(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A T1 or T2, with or without the skull.")],
    contrast: Annotated[Contrast, typer.Option()],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .nii.gz file. One that was edited is kept.")],
    mask: Annotated[Path | None, typer.Option(help="The brain; by default found from the scan.")] = None,
    seeds: Annotated[Path | None, typer.Option(help="An image: 4 left, 43 right, any other label neither.")] = None,
    left: Annotated[list[str] | None, typer.Option(metavar="X,Y,Z", help="A seed, in RAS mm; repeatable.")] = None,
    right: Annotated[list[str] | None, typer.Option(metavar="X,Y,Z", help="The same on the right.")] = None,
    template: Annotated[bool, typer.Option(help="Also take seeds from the adult template.")] = True,
    correct_bias: Bias = True,
) -> None:
    """Segment the lateral ventricles: label 4 on the left, and 43 on the right."""
    from neurocohort.jobs import scan_commands

    with exit_status():
        points, keys = (left or [], right or []), {"kind": contrast.value, "correct_bias": correct_bias}
        typer.echo("\n".join(scan_commands.segment(scan, mask, output, seeds, points, template=template, **keys)))
