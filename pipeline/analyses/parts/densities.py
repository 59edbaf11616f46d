"""Each subject's densities, of maps and along streamlines."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import delayed

from neurocohort.pipeline.analyses.core.backend import Backend, Cache
from neurocohort.pipeline.analyses.core.native import Native, Opener, Reader
from neurocohort.pipeline.density.densities import CELLS, SPANS, Span, bin_proportions, extent, in_brain, span_of
from neurocohort.pipeline.diffusion.fibres.options import STREAMLINE_MEASURES, FilterOptions
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.inference.subjects import Subjects

_TASKS_A_WORKER, _MOST_PARTS = 4, 64
# The groups' fields of view are unequal beyond this difference in the cut faces' mean area, in mm², and below this p.
_UNEQUAL_CUT, _UNEQUAL_BELOW = 1000, 0.05


class Recipe(NamedTuple):
    spans: dict[str, Span]  # by measure, in their order
    bins: int
    along_streamlines: list[str]
    options: FilterOptions | None
    max_b: float | None


class Densities(NamedTuple):
    proportions: np.ndarray  # (subject, measure, bin)
    tallies: np.ndarray | None  # (subject, 3): streamlines, their points, and breakdowns


def find_spans(backend: Backend, subjects: Mapping[str, Native], measures: Sequence[str]) -> dict[str, Span]:
    """Give a grid to maps whose range is not known beforehand."""
    arguments = {name: (each.open, measures) for name, each in subjects.items() if measures}
    extents = np.array(backend.for_subjects("ranges of the maps", _extents, arguments))
    return {name: span_of(extents[:, number]) for number, name in enumerate(measures)}


def check_fields_of_view(backend: Backend, scans: Mapping[str, Native], name: str, subjects: Subjects) -> None:
    """Reject groups whose scans are cut off unequally: a density of less anatomy differs by that alone.

    ``name`` is the image whose outline is judged.
    """
    arguments = {who: (scan.open, name) for who, scan in scans.items()}
    areas = np.array(backend.for_subjects("fields of view", _cut_area, arguments))
    model = LinearModel(subjects)
    observed = observe(model, areas[:, None])
    difference = observed.difference[0]
    if abs(difference) > _UNEQUAL_CUT and model.p(observed.fit.t)[0] < _UNEQUAL_BELOW:
        is_worse = (subjects.patient == (difference > 0)) & (areas > areas.mean())
        raise CohortError(
            f"the {'patients' if difference > 0 else 'controls'}' scans are cut off more than the others' "
            f"({listed(np.array(list(scans))[is_worse])}), which by itself makes their densities differ. Leave those "
            "out with `exclude` or `where`, or give a covariate that tells who is cut."
        )


def _cut_area(opener: Opener, name: str) -> float:
    from neurocohort.pipeline.spatial.field_of_view import cut_area

    return cut_area(opener()(name))


def _values(read: Reader, name: str) -> np.ndarray:
    if not (values := in_brain(read(name).data)).size:
        raise CohortError(f"`{name}` is zero or NaN everywhere, so it has no density.")
    return values


def _extents(opener: Opener, measures: Sequence[str]) -> np.ndarray:
    read = opener()
    return np.array([extent(_values(read, name)) for name in measures])


def _of_maps(opener: Opener, spans: Mapping[str, Span], bins: int) -> np.ndarray:
    read = opener()
    return bin_proportions(np.array([span.tally(_values(read, name)) for name, span in spans.items()]), bins)


def find_densities(backend: Backend, subjects: Mapping[str, Native], recipe: Recipe, kept: Cache) -> Densities:
    """``kept`` holds what each scan's streamlines gave, so that they are traced once."""
    proportions, tallies = dict[str, np.ndarray](), None
    if maps := {name: span for name, span in recipe.spans.items() if name not in recipe.along_streamlines}:
        arguments = {name: (each.open, maps, recipe.bins) for name, each in subjects.items()}
        found = np.array(backend.for_subjects("densities of the maps", _of_maps, arguments))
        proportions |= dict(zip(maps, found.swapaxes(0, 1), strict=True))
    if recipe.along_streamlines:
        found, tallies = _of_streamlines(backend, subjects, recipe, kept)
        proportions |= dict(zip(recipe.along_streamlines, found.swapaxes(0, 1), strict=True))
    return Densities(np.stack([proportions[name] for name in recipe.spans], axis=1), tallies)


def _of_streamlines(
    backend: Backend, subjects: Mapping[str, Native], recipe: Recipe, kept: Cache
) -> tuple[np.ndarray, np.ndarray]:
    rows = [STREAMLINE_MEASURES.index(name) for name in recipe.along_streamlines]
    done = {
        name: (bin_proportions(batch[0][rows], recipe.bins), batch[1])
        for name, each in subjects.items()
        if (batch := kept.load(each.key)[0]) is not None
    }
    missing = [name for name in subjects if name not in done]
    # Counts are whole numbers, so how a brain's seeds are shared out changes nothing.
    parts = (
        min(_MOST_PARTS, math.ceil(_TASKS_A_WORKER * max(1, backend.count_workers()) / len(missing))) if missing else 1
    )
    tasks = [
        delayed(backend.attempt)(_trace_part, subjects[name].open, recipe.options, recipe.max_b, part, parts)
        for name in missing
        for part in range(parts)
    ]
    arrived, problems = dict[str, list[tuple[np.ndarray, np.ndarray]]](), dict[str, str]()
    for number, result in backend.finished(f"tracking {len(missing)} scans", tasks):
        name = missing[number // parts]
        if isinstance(result, Exception):
            problems[name] = f"{name}: {result}"
            continue
        arrived.setdefault(name, []).append(result)
        if len(arrived[name]) == parts:
            counts, tally = (np.sum(each, axis=0) for each in zip(*arrived.pop(name), strict=True))
            if not tally[0]:
                problems[name] = (
                    f"{name}: the scan gave no streamline: from each of its seeds, tracking stopped at once."
                )
                continue
            kept.save(subjects[name].key, (counts.astype(np.uint32), tally))
            done[name] = bin_proportions(counts[rows], recipe.bins), tally
    if problems:
        raise backend.failure([problems[name] for name in missing if name in problems])
    return np.array([done[name][0] for name in subjects]), np.array([done[name][1] for name in subjects])


def _trace_part(
    opener: Opener, options: FilterOptions, max_b: float | None, part: int, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the measures of a proportion of the streamlines, a batch at a time."""
    from neurocohort.pipeline.diffusion.fibres.field import Field
    from neurocohort.pipeline.diffusion.fibres.tracking import count_batches, find_starts, trace

    read = opener()
    field = Field.of(
        read("dwi"), *(read(name).data for name in ("mask", "bval", "bvec")), full=options.full, max_b=max_b
    )
    starts, counts, tally = (
        find_starts(field, options),
        np.zeros((len(STREAMLINE_MEASURES), CELLS), int),
        np.zeros(3, int),
    )
    for batch in range(part, count_batches(starts), parts):
        fibres = trace(field, starts, options, batch)
        tally += len(fibres.lengths), len(fibres.points), fibres.broken
        for name, values in fibres.measures(full=options.full).items():
            counts[STREAMLINE_MEASURES.index(name)] += SPANS[name].tally(values)
    return counts, tally
