"""The disk and memory that a study will take, from its headers alone.

Disk is counted before compression, and the mask as the whole grid unless it is a file, so both err on the high side.
"""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.analyses.core.sizes import IN_MEMORY_VALUES, block_width
from neurocohort.pipeline.analyses.options.base import Comparison, Folds, Options, RandomSplits
from neurocohort.pipeline.analyses.options.classify import Classify
from neurocohort.pipeline.analyses.options.shapes import OfShapes
from neurocohort.storage.grids import Grid
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import MEASURES

# Measured: a process with the libraries loaded, and what each step adds to it.
_IDLE_BYTES = 450 * 2**20
_SCAN_COPIES = 5
_ANATOMY_BYTES = 900 * 2**20
_REGISTRATION_BYTES_A_VOXEL = 400
_GRAM_COPIES, _BLOCK_COPIES, _KERNEL_COPIES = 5, 3, 4
_CLIENT_BYTES_A_SUBJECT, _CLIENT_BYTES_A_SCORE, _STORED_BYTES_A_SCORE = 30_000, 60, 26
_MAPS_OF_AN_ANALYSIS = 50
_SHAPE_COPIES, _KEPT_STRUCTURE_BYTES = 4, 250_000
_STUDY_TEMPLATE_MM3 = 182 * 218 * 182
# Dask stops giving a worker tasks at this share of its limit.
_USABLE = 0.8


class Needs(NamedTuple):
    """In bytes."""

    disk: float
    worker: float
    client: float

    def in_words(self, out: Output, worker_bytes: int | None) -> Iterator[str]:
        yield f"Disk: up to {_size(self.disk)} in {out.root}."
        yield f"Memory: about {_size(self.worker)} for each worker, and {_size(self.client)} for the command itself."
        if isinstance(out.root, Path) and not out.cohort.exists():
            free = shutil.disk_usage(next(path for path in (out.root, *out.root.parents) if path.exists())).free
            if free < self.disk:
                yield f"Warning: only {_size(free)} is free there."
        if worker_bytes and worker_bytes < self.worker:
            yield f"Warning: the cluster's workers have {_size(worker_bytes)} each. Raise `memory_limit`, or use fewer."


def estimate(validated: ValidatedStudy) -> Needs:
    study, subjects, voxels = validated.study, len(validated.participants.ids), _common_voxels(validated)
    scans = [values for name in validated.images for values in _native_values(validated, name)]
    disk = 4 * (sum(scans) + subjects * voxels * (len(study.image_measures) + 3 * bool(study.registered_by)))
    worker = max(
        4 * _SCAN_COPIES * max(scans, default=0), _REGISTRATION_BYTES_A_VOXEL * voxels * bool(study.registered_by)
    )
    worker = max(worker, _ANATOMY_BYTES * bool(study.anatomies))
    client, rule, inside = 0.0, study.mask_rule, voxels
    if rule and rule.path:
        image = open_map(study.locate(rule.path))
        inside = min(voxels, voxels * (image.read() > 0).mean())
    shared: dict[tuple[str, bytes], float] = {}
    for analysis in study.analyses.values():
        rows = validated.participants.rows_where(analysis.where)
        measures = analysis.measures
        if isinstance(analysis, OfShapes):
            values = len(rows) * _shape_values(validated, analysis)
            disk += 12 * values + _KEPT_STRUCTURE_BYTES * len(rows) * (measures[0] in study.images)
            client = max(client, 16 * values + _CLIENT_BYTES_A_SCORE * _splits(analysis, validated) * len(rows))
            worker = max(worker, 4 * _SHAPE_COPIES * values + _to_analyse(analysis, len(rows), [values / len(rows)]))
            continue
        if analysis.is_native:
            worker = max(worker, 8 * _KERNEL_COPIES * (len(measures) + _GRAM_COPIES) * len(rows) ** 2)
            continue
        widths = [len(validated.tables[name].names) if name in validated.tables else inside for name in measures]
        for name, width in zip(measures, widths, strict=True):
            is_packed = len(rows) * width > IN_MEMORY_VALUES
            shared[name, rows.tobytes()] = 4 * len(rows) * width * is_packed + 8 * len(rows) ** 2
        maps, scores = 4 * _MAPS_OF_AN_ANALYSIS * voxels * len(measures), _splits(analysis, validated) * len(rows)
        disk += maps + _STORED_BYTES_A_SCORE * scores
        client = max(client, 2 * maps + _CLIENT_BYTES_A_SCORE * scores)
        worker = max(worker, _to_analyse(analysis, len(rows), widths))
    client += _IDLE_BYTES + _CLIENT_BYTES_A_SUBJECT * subjects
    return Needs(disk + sum(shared.values()), (_IDLE_BYTES + worker) / _USABLE, client)


def _to_analyse(analysis: Options, subjects: int, widths: list[float]) -> float:
    grams = _GRAM_COPIES + len(widths) - 1
    if isinstance(analysis, Classify) and (analysis.harmonize, analysis.standardize) != ("none", "none"):
        # A split and its inner folds each have their own: packed, summed and unpacked.
        grams += 12 * len(widths)
    values = subjects * sum(widths)
    block = subjects * min(block_width(subjects), max(widths))
    return 8 * (grams * subjects**2 + _BLOCK_COPIES * block) + 4 * values * (values <= IN_MEMORY_VALUES)


def _shape_values(validated: ValidatedStudy, analysis: OfShapes) -> int:
    entry = validated.study.structures[name := analysis.measures[0]]
    return (
        3 * analysis.vertices * len(entry.sides)
        if entry.kind != "landmarks"
        else validated.landmarks[name].points[0].size
    )


def _splits(analysis: Options, validated: ValidatedStudy) -> int:
    rule = analysis.requirements.splits if isinstance(analysis, Comparison) else None
    if isinstance(rule, Folds | RandomSplits):
        return rule.folds * rule.repeats if isinstance(rule, Folds) else rule.count
    return len(set(validated.participants.labels["site"])) if rule else 0


def _native_values(validated: ValidatedStudy, name: str) -> list[float]:
    entry = validated.study.images[name]
    if entry.kind != "dwi":
        return [math.prod(grid.shape) for grid, _ in validated.images[name].sizes]
    # With the measures, the principal direction and the mask.
    return [
        _voxels(grid, entry.voxel_size) * (volumes + len(MEASURES) + 4)
        for grid, volumes in validated.images[name].sizes
    ]


def _common_voxels(validated: ValidatedStudy) -> float:
    study, space = validated.study, validated.study.space
    if validated.aligned_grid or not study.registered_by:
        return math.prod(validated.aligned_grid.shape) if validated.aligned_grid else 0
    if space.template == "study":
        return _STUDY_TEMPLATE_MM3 / space.voxel_size**3
    return _voxels(open_map(study.locate(space.template)).grid, space.voxel_size)


def _voxels(grid: Grid, voxel_size: float | None) -> float:
    return math.prod(grid.shape) * (abs(np.linalg.det(grid.affine[:3, :3])) / voxel_size**3 if voxel_size else 1)


def _size(count: float) -> str:
    unit, scale = next((each for each in (("TiB", 2**40), ("GiB", 2**30)) if count >= each[1]), ("MiB", 2**20))
    return f"{count / scale:.1f} {unit}" if unit != "MiB" else f"{math.ceil(count / scale)} MiB"
