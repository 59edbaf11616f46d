"""Where an analysis gets its data, runs its tasks and keeps what they gave.

This one reads the Dataset, computes on the current Dask client or else on Dask's local scheduler, and keeps nothing
beyond the call. A study brings its own, which shows progress, reads the stores, and lets a stopped run go on.
"""

import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from neurocohort.pipeline.analyses.core.dataset import SPACE, contents_of, labels_of
from neurocohort.pipeline.analyses.core.identities import identities_in
from neurocohort.pipeline.analyses.core.native import Native, Outline, natives_in, outline_of
from neurocohort.pipeline.analyses.core.sizes import IN_MEMORY_VALUES, block_width
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.independence import Identities
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.design.measures import Contents
from neurocohort.pipeline.analyses.options.base import Options
from neurocohort.pipeline.datasets import variable
from neurocohort.pipeline.errors import CohortError, outcome_of
from neurocohort.pipeline.learn.calibration import Calibration
from neurocohort.pipeline.learn.deviation import Norm
from neurocohort.pipeline.learn.imputation import impute_block
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.spatial.masks import masked

T = TypeVar("T")

SLAB_SUBJECTS, _SLAB_VOXELS = 256, 2**15


class Batches(NamedTuple):
    tasks: Sequence[Delayed]  # each gives an array, or a tuple of them
    ignores: Sequence[str] = ()  # the options that have no bearing on them


Stages = Mapping[str, Batches | Delayed]


class FinalFit(NamedTuple):
    """A final model, with the design of its training scans."""

    design: Design
    model: Any
    calibration: Calibration | Norm | None


# Fits a final model again on those of its training scans that are marked in (scan,), given their design.
Refit = Callable[[np.ndarray, Design], FinalFit]


class Cache:
    """Holds arrays, or tuples of them, by name. What a worker saves here may be lost."""

    def __init__(self) -> None:
        self._held: dict[str, Any] = {}

    def load(self, *names: str) -> list[Any]:
        """Give None for each that is not there."""
        return list(map(self._held.get, names))

    def save(self, name: str, batch: Any) -> None:
        self._held[name] = batch

    def get(self, name: str, make: Callable[[], Any]) -> Any:
        if (batch := self.load(name)[0]) is None:
            self.save(name, batch := make())
        return batch

    def handle(self, name: str) -> Callable[[], Any]:
        """Give a way for another task to get what has just been saved."""
        return partial(tuple, self._held[name])

    def within(self, name: str, key: object = None) -> "Cache":
        """Give a part of it. What that held under another ``key`` goes."""
        return Cache()


class Backend:
    is_checked = False  # whether the design is known to be feasible
    attempt: Callable[..., Any] = staticmethod(outcome_of)

    def count_workers(self) -> int:
        return CPU_COUNT

    @contextmanager
    def running(self) -> Iterator[None]:
        # Dask gives each task a core. BLAS would take them all, and round differently for it.
        with threadpool_limits(1), dask.config.set({"array.rechunk.method": "tasks"}):
            yield

    def stage(self, label: str) -> AbstractContextManager[object]:
        """Mark a step that calls Dask by itself."""
        return nullcontext()

    def persist(self, *collections: Any) -> Sequence[Any]:
        return dask.persist(*collections)

    def finished(
        self, label: str, tasks: Sequence[Delayed], meanwhile: Callable[[], object] = tuple
    ) -> Iterator[tuple[int, Any]]:
        """Run tasks as one graph, and yield each one's number and result."""
        return enumerate(dask.compute(*tasks, optimize_graph=False))

    def compute(self, label: str, tasks: Sequence[Delayed]) -> list[Any]:
        return [result for _, result in sorted(self.finished(label, tasks), key=lambda pair: pair[0])]

    def batches(self, label: str, stages: Stages, meanwhile: Callable[[], object] = tuple) -> dict[str, Any]:
        """Run what is missing. Give a list for each stage of batches, and the result of each single task."""
        results, missing = dict[str, list[Any]](), list[tuple[str, int, Delayed, Cache]]()
        for name, stage in stages.items():
            tasks, kept = ([stage], Cache()) if isinstance(stage, Delayed) else (stage.tasks, self.kept(name, stage))
            results[name] = kept.load(*map(str, range(len(tasks))))
            missing += [(name, n, tasks[n], kept) for n, batch in enumerate(results[name]) if batch is None]
        if (total := sum(map(len, results.values()))) > len(missing):
            self.say(f"{total - len(missing):,} of {total:,} batches are kept from an earlier run.")
        for position, result in self.finished(label, [task for _, _, task, _ in missing], meanwhile):
            name, number, _, kept = missing[position]
            results[name][number] = result
            kept.save(str(number), result)
        return {name: found[0] if isinstance(stages[name], Delayed) else found for name, found in results.items()}

    def failure(self, problems: Sequence[str]) -> Exception:
        """Give the error to raise for problems of single subjects."""
        return CohortError(*problems)

    def for_subjects(self, label: str, work: Callable[..., T], arguments: Mapping[str, tuple[Any, ...]]) -> list[T]:
        found = self.compute(label, [delayed(self.attempt)(work, *each) for each in arguments.values()])
        if problems := [f"{who}: {e}" for who, e in zip(arguments, found, strict=True) if isinstance(e, Exception)]:
            raise self.failure(problems)
        return found

    def kept(self, name: str, stage: Batches) -> Cache:
        return Cache()

    def shared(self, name: str, key_for: Callable[[Options], object]) -> Cache:
        """Give what is common to the analyses for whose options ``key_for`` gives the same."""
        return Cache()

    def keep_model(self, fitted: FinalFit, p_value: float | None, refit: Refit | None = None) -> None:
        """Only a study can save one: it names the preprocessing that new scans need."""

    def say(self, text: str) -> None:
        """Tell of progress."""

    def warn(self, text: str) -> None:
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
        warnings.warn(
            text, stacklevel=1 + sum(1 for _ in takewhile(lambda name: name.startswith("neurocohort."), callers))
        )

    def finish(self, result: xr.Dataset) -> xr.Dataset:
        return result.compute(optimize_graph=False)

    def labels(self, cohort: xr.Dataset, options: Options) -> tuple[np.ndarray, Labels]:
        """Give the analysis's rows of the cohort, and their labels."""
        return labels_of(cohort, options, self.warn)

    def identities(self, cohort: xr.Dataset, options: Options, rows: np.ndarray) -> Identities:
        """Give the columns that may name the persons or families of these rows."""
        return identities_in(cohort, options, rows)

    def contents(self, cohort: xr.Dataset, options: Options) -> Contents:
        return contents_of(cohort, options)

    def images(self, cohort: xr.Dataset, name: str, rows: np.ndarray, mask: np.ndarray) -> tuple[Features, Any]:
        """Give the voxels in the mask, which are NaN where a subject lacks them, and the mean image."""
        return in_blocks(slabs_of(cohort, name, rows), mask, self.persist)

    def imputed(self, features: Features, name: str, rows: np.ndarray, design: np.ndarray) -> Features:
        """Complete what ``images`` gave, by an ``Imputation`` from this design (subject, column)."""
        return imputed_blocks(features, design, self.persist)

    def natives(self, cohort: xr.Dataset, names: Sequence[str], rows: np.ndarray) -> dict[str, Native]:
        return natives_in(cohort, names, rows)

    def outlines(self, cohort: xr.Dataset, name: str) -> list[Outline]:
        """Give everyone's."""
        natives = natives_in(cohort, [name], np.arange(cohort.sizes["subject"]))
        found = self.for_subjects(
            "", outline_of, {who: (each, name, cohort[name].attrs) for who, each in natives.items()}
        )
        for who, (_, notes) in zip(natives, found, strict=True):
            for text in notes:
                self.warn(f"{who}: {text}")
        return [outline for outline, _ in found]


def slabs_of(cohort: xr.Dataset, name: str, rows: np.ndarray | slice = slice(None)) -> da.Array:
    """Give (subject, x, y, z) in single precision and in thin slabs along x, as a cohort store has it."""
    values = variable(cohort, name, "subject", *SPACE)[rows]
    thickness = max(1, _SLAB_VOXELS // (values.shape[2] * values.shape[3]))
    return values.chunk({"subject": SLAB_SUBJECTS, "x": thickness, "y": -1, "z": -1}).data.astype(np.float32)


def in_blocks(slabs: da.Array, mask: np.ndarray, persist: Callable[..., Sequence[Any]]) -> tuple[Features, Any]:
    """Give the voxels in the mask, held in memory unless they are many; and the mean image."""
    values = masked(slabs, mask).rechunk((-1, block_width(len(slabs))), method="tasks")
    known = da.isfinite(slabs)
    mean = da.where(known, slabs, 0).sum(axis=0) / da.maximum(known.sum(axis=0), 1).astype(slabs.dtype)
    lazy = values.map_blocks(_nan_unless_finite, meta=values._meta), mean
    values, mean = persist(*lazy) if values.size <= IN_MEMORY_VALUES else lazy
    return Features(values, bool(da.isnan(values).any().compute())), mean


def _nan_unless_finite(block: np.ndarray) -> np.ndarray:
    is_infinite = np.isinf(block)
    return np.where(is_infinite, np.nan, block) if is_infinite.any() else block


def imputed_blocks(features: Features, design: np.ndarray, persist: Callable[..., Sequence[Any]]) -> Features:
    """Complete the voxels of ``in_blocks``, and hold them as that does."""
    values = features.values.map_blocks(impute_block, design=delayed(design), meta=features.values._meta)
    return Features(persist(values)[0] if values.size <= IN_MEMORY_VALUES else values)
