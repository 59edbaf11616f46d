"""Each subject's densities, made on the workers from a subject's store or from a new person's files."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import delayed

from neurocohort.jobs.execution.per_subject import attempt, for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import read_subject
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.density.densities import CELLS, SPANS, Span, bin_shares, extent, in_brain, span_of
from neurocohort.pipeline.diffusion.fibres.options import Options
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place
from neurocohort.storage.stores.checkpoints import load_batch, save_batch
from neurocohort.storage.stores.subject_stores import read_map, read_volume
from neurocohort.storage.stores.variables import FIBRE_MEASURES

# Gives a subject's arrays by name. Opening one may take as long as a tensor fit.
Reader = Callable[[str], Volume]
Opener = Callable[[], Reader]

_TASKS_A_WORKER, _MOST_PARTS = 4, 64


def open_stored(store: Place) -> Reader:
    return lambda name: Volume(*(read_volume if name in ("dwi", "mask", "bval", "bvec") else read_map)(store, name))


def open_raw(sources: dict[str, Source]) -> Reader:
    return read_subject(sources).volumes.__getitem__


class Recipe(NamedTuple):
    spans: dict[str, Span]  # by measure, in their order
    bins: int
    along_fibres: list[str]
    options: Options | None
    max_b: float | None


class Densities(NamedTuple):
    shares: np.ndarray  # (subject, measure, bin)
    tallies: np.ndarray | None  # (subject, 3): fibres, their points, and breakdowns


def _each(
    workers: Workers, label: str, work: Callable[..., np.ndarray], subjects: Mapping[str, Opener], *more: object
) -> np.ndarray:
    results, problems = for_subjects(workers, label, work, {name: (each, *more) for name, each in subjects.items()})
    if problems:
        raise InputError(*problems)
    return np.array(list(results.values()))


def find_spans(
    workers: Workers, label: str, subjects: Mapping[str, Opener], measures: Sequence[str]
) -> dict[str, Span]:
    """Give a grid to maps whose range is not known beforehand."""
    if not measures:
        return {}
    extents = _each(workers, f"{label}: ranges of the maps", _extents, subjects, measures)
    return {name: span_of(extents[:, number]) for number, name in enumerate(measures)}


def _values(read: Reader, name: str) -> np.ndarray:
    if not (values := in_brain(read(name).data)).size:
        raise InputError(f"`{name}` is zero or NaN everywhere, so it has no density.")
    return values


def _extents(opener: Opener, measures: Sequence[str]) -> np.ndarray:
    read = opener()
    return np.array([extent(_values(read, name)) for name in measures])


def _of_maps(opener: Opener, spans: Mapping[str, Span], bins: int) -> np.ndarray:
    read = opener()
    return bin_shares(np.array([span.tally(_values(read, name)) for name, span in spans.items()]), bins)


def find_densities(
    workers: Workers,
    label: str,
    subjects: Mapping[str, Opener],
    recipe: Recipe,
    kept: Mapping[str, Place] | None = None,
) -> Densities:
    """``kept`` gives each subject a file for what their fibres gave, so that they are traced once."""
    shares, tallies = dict[str, np.ndarray](), None
    if maps := {name: span for name, span in recipe.spans.items() if name not in recipe.along_fibres}:
        found = _each(workers, f"{label}: densities of the maps", _of_maps, subjects, maps, recipe.bins)
        shares |= dict(zip(maps, found.swapaxes(0, 1), strict=True))
    if recipe.along_fibres:
        found, tallies = _of_fibres(workers, label, subjects, recipe, kept or {})
        shares |= dict(zip(recipe.along_fibres, found.swapaxes(0, 1), strict=True))
    return Densities(np.stack([shares[name] for name in recipe.spans], axis=1), tallies)


def _of_fibres(
    workers: Workers, label: str, subjects: Mapping[str, Opener], recipe: Recipe, kept: Mapping[str, Place]
) -> tuple[np.ndarray, np.ndarray]:
    rows = [list(FIBRE_MEASURES).index(name) for name in recipe.along_fibres]
    done = {
        name: (bin_shares(batch[0][rows], recipe.bins), batch[1])
        for name, file in kept.items()
        if (batch := load_batch(file)) is not None
    }
    missing = [name for name in subjects if name not in done]
    # Counts are whole numbers, so how a brain's seeds are shared out changes nothing.
    parts = min(_MOST_PARTS, math.ceil(_TASKS_A_WORKER * max(1, workers.most_workers) / len(missing))) if missing else 1
    tasks = [
        delayed(attempt)(_trace_part, subjects[name], recipe.options, recipe.max_b, part, parts)
        for name in missing
        for part in range(parts)
    ]
    arrived, problems = dict[str, list[tuple[np.ndarray, np.ndarray]]](), dict[str, str]()
    for number, result in workers.finished(f"{label}: tracking {len(missing)} scans", workers.submit(tasks)):
        name = missing[number // parts]
        if isinstance(result, InputError):
            problems[name] = f"{name}: {result}"
            continue
        arrived.setdefault(name, []).append(result)
        if len(arrived[name]) == parts:
            counts, tally = (np.sum(each, axis=0) for each in zip(*arrived.pop(name), strict=True))
            if not tally[0]:
                problems[name] = f"{name}: the scan gave no fibre: from each of its seeds, tracking stopped at once."
                continue
            if name in kept:
                save_batch(kept[name], (counts.astype(np.uint32), tally))
            done[name] = bin_shares(counts[rows], recipe.bins), tally
    if problems:
        raise InputError(*(problems[name] for name in missing if name in problems))
    return np.array([done[name][0] for name in subjects]), np.array([done[name][1] for name in subjects])


def _trace_part(
    opener: Opener, options: Options, max_b: float | None, part: int, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the measures of a share of the fibres, a batch at a time."""
    from neurocohort.pipeline.diffusion.fibres.field import Field
    from neurocohort.pipeline.diffusion.fibres.tracking import count_batches, find_starts, trace

    read = opener()
    field = Field.of(
        read("dwi"), *(read(name).data for name in ("mask", "bval", "bvec")), full=options.full, max_b=max_b
    )
    starts, counts, tally = find_starts(field, options), np.zeros((len(FIBRE_MEASURES), CELLS), int), np.zeros(3, int)
    for batch in range(part, count_batches(starts), parts):
        fibres = trace(field, starts, options, batch)
        tally += len(fibres.lengths), len(fibres.points), fibres.broken
        for name, values in fibres.measures(full=options.full).items():
            counts[list(FIBRE_MEASURES).index(name)] += SPANS[name].tally(values)
    return counts, tally
