"""How long each analysis of a study will take, and which of its settings that is mostly for.

Each part is a count of operations times a cost that ``benchmarks.estimates`` holds against real runs.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.validation.estimate import REGIONS, common_voxels, count_splits, task_of
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.analyses.core.sizes import IN_MEMORY_VALUES
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.measures import along_streamlines
from neurocohort.pipeline.analyses.options.base import Comparison, RandomSplits
from neurocohort.pipeline.analyses.options.biomarkers import Biomarkers
from neurocohort.pipeline.analyses.options.predictive import Classify, Regress
from neurocohort.pipeline.analyses.options.regions import Discriminating, Regions, Shave, Voxelwise
from neurocohort.pipeline.analyses.options.shapes import OfShapes, Shape
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.draws import Layout
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.learn.costs import DOUBLE, PASSES, SINGLE, Cost, cost_of, eigenpairs
from neurocohort.pipeline.learn.splits import INNER_FOLDS
from neurocohort.pipeline.learn.ways import MOST_AUTO_COMPONENTS, Task, is_held, is_large
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.images import open_map

SIZE, SPLITS, PERMUTATIONS = "the size of the cohort", "`splits`", "`permutations`"

_START_SECONDS, _SAMPLED_MAPS = 3, 5
# What a mask by FA holds of an adult's brain.
_WHITE_MATTER_MM3 = 600_000
# In seconds: TFCE of a voxel; tracking for each voxel of a scan's grid; fitting a side's surface; a shape template.
_TFCE, _TRACKING, _SURFACE, _TEMPLATE = 3e-7, 2e-4, 1.3, 80
# Setting up a linear model; the confidence interval of a d; drawing a person's place and sign.
_MODEL, _INTERVAL, _DRAWING, _COLUMNS_A_MODEL = 0.01, 5e-5, 6e-8, 50


class Part(NamedTuple):
    cause: str
    seconds: float  # of one core
    pieces: float = math.inf  # the most workers that can share it


def durations(validated: ValidatedStudy, workers: int) -> dict[str, dict[str, float]]:
    """Give each analysis's seconds by their cause, if it were the only one and the cohort were ready."""
    found, voxels = {}, _masked_voxels(validated)
    for name in validated.study.analyses:
        seconds = found[name] = {SIZE: float(_START_SECONDS)}
        for cause, work, pieces in _parts(validated, name, voxels):
            seconds[cause] = seconds.get(cause, 0) + work / max(1, min(workers, pieces))
    return found


def durations_in_words(validated: ValidatedStudy, workers: int) -> Iterator[str]:
    if found := durations(validated, workers):
        cores = "1 core" if workers == 1 else f"{workers:,} cores"
        yield f"Time on {cores}, once the scans are in the cohort; it may be a third of this, or three times:"
    for name, seconds in found.items():
        yield f"  {name}: {in_time_units(sum(seconds.values()))}, mostly for {max(seconds, key=seconds.__getitem__)}."


def in_time_units(seconds: float) -> str:
    unit, length = next(
        each for each in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * each[1]
    )
    return f"{float(f'{seconds / (length or 1):.2g}'):,.0f} {unit}"


def _masked_voxels(validated: ValidatedStudy) -> float:
    """Without a mask file, a few aligned maps stand for all."""
    study, rule, voxels = validated.study, validated.study.mask_rule, common_voxels(validated)
    if rule and rule.path:
        return min(voxels, voxels * (open_map(study.locate(rule.path)).read() > 0).mean())
    name = rule.measure if rule else next(iter(study.aligned_measures), None)
    if name not in study.aligned_measures or not validated.sources:
        return min(voxels, _WHITE_MATTER_MM3 * (1 if rule else 2.5) / study.space.voxel_size**3)
    counts = []
    for sources in list(validated.sources.values())[:: math.ceil(len(validated.sources) / _SAMPLED_MAPS)]:
        with suppress(InputError):
            values = np.abs(sources[name].open().image.read())
            if (values := values[np.isfinite(values) & (values > 0)]).size:
                # FA may be stored as whole numbers.
                scale = level / 0.6 if (level := np.quantile(values, 0.95)) > 20 and is_fa(name) else 1
                counts.append(np.count_nonzero(values > (rule.above * scale if rule else 0)))
    return max(1, float(np.median(counts))) if counts else voxels


def _parts(validated: ValidatedStudy, name: str, voxels: float) -> Iterator[Part]:
    tables = validated.tables
    (rows, labels, _), options = validated.selections[name], validated.options_so_far(name)
    n, splits = len(rows), count_splits(options, validated)
    design = None
    if isinstance(options, Comparison) and (labels.patient is not None or options.outcome):
        design = Design.of(options, labels, validated.study.seed)
    if isinstance(options, OfShapes):
        yield from _of_shapes(validated, options, design, n, splits)
        return
    if isinstance(options, Biomarkers):
        yield from _of_biomarkers(validated, options, n)
        return
    if isinstance(options, Regions) and design:
        yield from _of_region_means(validated, options, design, rows)
        return
    widths = {name: len(tables[name].names) if name in tables else int(voxels) for name in options.all_measures}
    for name, p in widths.items():
        grid = p if name in tables else common_voxels(validated)
        yield Part(SIZE, n * (grid * (2 if n * p > IN_MEMORY_VALUES else 4) + 10 * p) / PASSES)
        if not isinstance(options, Voxelwise):
            is_tall = Task(n, p, 1).way == "tall"
            yield Part(SIZE, n * p * (p if is_tall else n) / (DOUBLE if is_held(n) else SINGLE))
    width = sum(widths[name] for name in options.measures)
    if design is None:
        yield Part(SIZE, (0 if is_large(n) else 6 * n**2 * width / DOUBLE) + 40 * width * 10 / PASSES)
    elif isinstance(options, Voxelwise):
        yield Part(PERMUTATIONS, options.permutations * width * _of_a_draw(design, _TFCE))
    elif isinstance(options, Discriminating):
        yield from _of_regions(options, design, width, splits)
    elif isinstance(options, Classify | Regress):
        missing = {name for name in widths if name in tables and np.isnan(tables[name].values[rows]).any()}
        yield from _of_linear_models(options, design, widths, missing, splits)


def _of_a_draw(design: Design, more: float) -> float:
    """Give the seconds for each voxel, with so much ``more`` for each scheme."""
    try:
        model = LinearModel(design.subjects)
    except DataError:
        return 0
    n, total = len(model.unit), 0.0
    for scheme in model.schemes:
        rows = Layout(model, scheme).rows
        total += more + (2.6 * n * rows / SINGLE if is_large(n) else rows * (2 * n / DOUBLE + 1 / PASSES))
    return total * (1 + len(design.effect.pairs if design.effect else ()))


def _of_region_means(validated: ValidatedStudy, options: Regions, design: Design, rows: np.ndarray) -> Iterator[Part]:
    n, columns = len(rows), 0
    for name in options.measures:
        if name in validated.tables:
            columns += len(validated.tables[name].names)
        else:
            columns += REGIONS
            yield Part(SIZE, 6 * n * common_voxels(validated) / PASSES)
    yield Part(SIZE, (_MODEL + columns * _INTERVAL) * (1 + len(design.sites)))
    # Drawing for a model costs as much as some columns do, however few it has.
    draw = (columns + _COLUMNS_A_MODEL) * _of_a_draw(design, 0)
    yield Part(PERMUTATIONS, options.permutations * (draw + n * _DRAWING))


def _resampling(task: Task, design: Design, splits: int, *, measures: int = 1, permuted: bool = True) -> Iterator[Part]:
    """The splits of one measure and, if ``permuted``, its permutation test."""
    rule, needs = design.requirements.splits, design.requirements
    by_folds = task.components == "ridge" and len(np.unique(design.unit)) < len(design.unit)
    is_auto = task.components == MOST_AUTO_COMPONENTS and not needs.components
    sets = 1 + INNER_FOLDS * (by_folds or is_auto or measures > 1 or design.out_of_fold)
    held_out = 1 - rule.train if isinstance(rule, RandomSplits) else 1 / getattr(rule, "folds", splits)
    columns = design.subjects.confounds.whole_design().shape[1]
    curves = sum(design.subjects.confounds.splines.values())

    def cost(own: Task, labellings: int) -> Cost:
        return cost_of(
            own,
            held_out=held_out,
            sets=sets,
            labellings=labellings,
            columns=columns,
            curves=curves,
            by_folds=by_folds,
            combat=needs.combat,
        )

    one = cost(task, 1)
    yield Part(SIZE, one.worker + one.split, 1)
    yield Part(SPLITS, splits * one.split, splits)
    if permuted and needs.permutations:
        tests = len(design.test_splits().repeat)
        # A target gets sign flips too.
        labellings = 1 + needs.permutations * (2 if design.effect else 1)
        persons = task._replace(subjects=int(design.person.max() + 1), is_weighted=False)
        each = cost(persons, 1 if needs.pooled else labellings)
        yield Part(
            PERMUTATIONS,
            tests * each.split * (labellings if needs.pooled else 1) + min(4, tests) * each.batch,
            tests * (labellings if needs.pooled else 1),
        )


def _of_linear_models(
    options: Classify | Regress, design: Design, widths: dict[str, int], missing: set[str], splits: int
) -> Iterator[Part]:
    n, is_weighted = len(design.ids), design.subjects.confounds.weights is not None
    for name, width in widths.items():
        task = task_of(options, n, width)
        task = task._replace(changes_features=task.changes_features or name in missing, is_weighted=is_weighted)
        is_main = name in options.measures
        setting = " with `harmonize`" if options.harmonize != "none" else ""
        if task.way == "own" and not setting and options.standardize != "none":
            setting = " with `standardize`"
        elif not setting and options.method.startswith("pca") and options.components == "auto":
            setting = " with `components: auto`"
        elif not setting and design.out_of_fold:
            setting = " with an out-of-fold `decision_threshold`"
        for part in _resampling(
            task, design, splits, measures=len(options.measures) if is_main else 1, permuted=is_main
        ):
            cause = part.cause + setting if is_main else "`control_measures`"
            yield part if part.cause == SIZE else part._replace(cause=cause)
    sampled = min(n, 1500) if isinstance(options, Classify) else 0
    yield Part(SIZE, (len(design.sites) > 1) * 10 * 60 * sampled**2 / PASSES, 10)
    yield Part(SPLITS, splits * n * 40 / PASSES, 1)
    if design.confounds:
        yield Part(SPLITS, splits * (1 + INNER_FOLDS * design.out_of_fold) * (4e-4 + n * 150 / PASSES))


def _of_regions(options: Discriminating, design: Design, width: int, splits: int) -> Iterator[Part]:
    n, count = len(design.ids), design.requirements.components
    fit = 3e-4 + 3 * n**2 / PASSES + eigenpairs(0.8 * n, count or min(n, MOST_AUTO_COMPONENTS))
    # A shaving takes some 25 steps, which together go over the voxels four times.
    passes = width * (n**2 / DOUBLE + (1.5 * n + 100) / PASSES)
    if isinstance(options, Shave):
        shaving = passes + 25 * fit
        yield Part(SPLITS, splits * (1 + INNER_FOLDS) * shaving)
        yield Part(SIZE, (design.person.max() + 1) * shaving)
        yield Part(PERMUTATIONS, bool(options.permutations) * (1 + options.permutations) * INNER_FOLDS * shaving)
        return
    sets = 1 + INNER_FOLDS * design.out_of_fold
    yield Part(SPLITS, splits * (sets * (passes + 20 * fit) + 200 * fit))
    yield from list(_resampling(task_of(options, n, width), design, splits))[2:]


def _of_biomarkers(validated: ValidatedStudy, options: Biomarkers, n: int) -> Iterator[Part]:
    study, split = validated.study, (1 + n / 25 + (n / 60) ** 2 + (n / 200) ** 3) * 6e-4
    yield Part(SIZE, 10, 1)
    yield Part(SIZE, 0.1 * n)
    yield Part(SPLITS, len(options.splits.train) * options.splits.count * split)
    yield Part(PERMUTATIONS, 50 * options.permutations * split / 4)
    if along_streamlines(options, study.contents):
        name = next(name for name, entry in study.images.items() if entry.kind == "dwi")
        grids = [math.prod(grid.shape) for grid, _ in validated.images[name].sizes]
        seconds = _TRACKING * min(np.mean(grids), 8 * (options.tracking.max_seeds or math.inf))
        yield Part("`tracking`", 10, 1)
        yield Part("`tracking`", n * seconds, n)


def _of_shapes(
    validated: ValidatedStudy, options: OfShapes, design: Design | None, n: int, splits: int
) -> Iterator[Part]:
    entry = validated.study.structures[name := options.measures[0]]
    if entry.kind == "landmarks":
        width = validated.landmarks[name].points[0].size
    else:
        width = 3 * options.vertices * len(entry.sides)
        yield Part("`template_rounds`", _TEMPLATE * (1 + options.template_rounds) / 3, 4)
        yield Part(SIZE, n * len(entry.sides) * _SURFACE, n)
    yield Part(PERMUTATIONS, options.permutations * (3e-4 + width * (10 / PASSES + 20 * n / DOUBLE)))
    if design and isinstance(options, Shape):
        yield from _resampling(task_of(options, n, width), design, splits)
