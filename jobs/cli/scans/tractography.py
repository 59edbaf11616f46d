"""The `track` command: one scan's streamlines, with the batches of seeds spread over the workers."""

from collections import deque
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dask.delayed import delayed
from pydantic import ValidationError

from neurocohort.jobs.cli.scans.output_file import writing
from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.subject.diffusion import read_scan
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.analyses.options.biomarkers import Tracking
from neurocohort.pipeline.diffusion.fibres.field import Field
from neurocohort.pipeline.diffusion.fibres.options import FilterOptions, filter_volumes
from neurocohort.pipeline.diffusion.fibres.tracing import Starts
from neurocohort.pipeline.diffusion.fibres.tracking import count_batches, find_starts, trace
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.settings import explain
from neurocohort.pipeline.spatial.volume import apply_affine
from neurocohort.storage.errors import InputError, merge_notes
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.writers.tractograms import TractogramWriter

_BATCHES_A_WORKER = 3


class Tracked(NamedTuple):
    seeds: int
    fibres: int
    points: int
    broken: int
    measures: list[str]


def options_of(*, full: bool, **flags: float | None) -> FilterOptions:
    """Hold the flags to the same limits as a study's keys."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return FilterOptions(full, **Tracking.model_validate(given).model_dump())
    except ValidationError as error:
        raise InputError(*(f"--{text.replace('`', '').replace('_', '-')}" for text in explain(error, given))) from None


def source_of(**paths: Path | None) -> Source:
    given = {key: path.absolute() for key, path in paths.items() if path}
    return Source(DwiInput(kind="dwi", path=str(given["path"])), given)


def track(workers: Workers, source: Source, seeds: Path | None, options: FilterOptions, output: Path) -> Tracked:
    headers, seed_image = source.open(), open_map(seeds) if seeds else None
    assert headers.gradients
    for note in merge_notes([*headers.notes, *(seed_image.notes if seed_image else ())]):
        workers.say(f"Note: {note}")
    try:
        filter_volumes(headers.gradients.bval, headers.gradients.bvec, full=options.full)
        with TractogramWriter(output, headers.image.grid) as writer:
            workers.will_need([*headers.files, *(seed_image.files if seed_image else ())])
            tracked = _track(workers, source, seeds, options, writer)
            with writing(output, "track") as file:
                writer.finish(file)
            return tracked
    except DataError as error:
        raise InputError(f"{headers.image.path} {error}") from None


def _track(
    workers: Workers, source: Source, seeds: Path | None, options: FilterOptions, writer: TractogramWriter
) -> Tracked:
    prepared = workers.client.persist(delayed(_prepare)(source, seeds, options))
    ((count, batches, notes),) = workers.compute("Finding the seeds", [delayed(_sizes)(prepared)])
    for note in notes:
        workers.say(f"Note: {note}")
    # Only a few batches are under way at a time, so that none waits in memory for its turn to be written.
    futures = (workers.submit([delayed(_trace)(prepared, options, batch)])[0] for batch in range(batches))
    fibres = points = broken = 0
    with workers.stage(f"Tracking from {count:,} seeds", batches) as advance:
        pending = deque(islice(futures, _BATCHES_A_WORKER * max(1, workers.most_workers)))
        while pending:
            lengths, positions, measures, breakdowns = pending.popleft().result()
            pending.extend(islice(futures, 1))
            writer.add(lengths, positions, measures)
            fibres, points, broken = fibres + len(lengths), points + len(positions), broken + breakdowns
            advance(1)
    if not fibres:
        raise DataError(f"gave no streamline: from each of its {count:,} seeds, tracking stopped at once.")
    return Tracked(count, fibres, points, broken, list(measures) if writer.holds_measures else [])


class _Prepared(NamedTuple):
    field: Field
    starts: Starts
    notes: list[str]


def _prepare(source: Source, seeds: Path | None, options: FilterOptions) -> _Prepared:
    points, notes = None, list[str]()
    if seeds:
        image = open_map(seeds)
        points = apply_affine(image.grid.affine, np.argwhere(image.read()[..., 0] > 0))
        if not len(points):
            raise InputError(f"{image.path} holds no seed: none of its voxels is positive.")
    assert isinstance(source.settings, DwiInput)
    scan = read_scan(source.settings, source.open(), notes)
    field = Field.of(scan.dwi, scan.mask, scan.bval, scan.bvec, full=options.full)
    return _Prepared(field, find_starts(field, options, points), notes)


def _sizes(prepared: _Prepared) -> tuple[int, int, list[str]]:
    return len(prepared.starts.position), count_batches(prepared.starts), prepared.notes


def _trace(
    prepared: _Prepared, options: FilterOptions, batch: int
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], int]:
    fibres = trace(prepared.field, prepared.starts, options, batch)
    measures = {name: values.astype(np.float32) for name, values in fibres.measures(full=options.full).items()}
    return fibres.lengths, fibres.points, measures, fibres.broken
