"""Preprocessing new people's scans, once each, and keeping what was noted of them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from dask.delayed import delayed

from neurocohort.jobs.execution.per_subject import attempt
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import read_subject
from neurocohort.jobs.validation.sources import Source
from neurocohort.storage.errors import InputError

if TYPE_CHECKING:
    from neurocohort.jobs.stages.subject.native import SubjectInputs


class Reading(NamedTuple):
    notes: list[str]
    quality: dict[str, float]
    fingerprints: dict[str, str]


def read_scans(
    workers: Workers, subjects: Mapping[str, dict[str, Source]], reduce: Callable[..., Any], *more: Any
) -> tuple[dict[str, Reading], list[Any]]:
    """Also give what ``reduce(inputs, *more)`` makes of each subject, which stays on the workers. It may add notes."""
    tasks = [delayed(attempt)(_read, sources, reduce, *more) for sources in subjects.values()]
    held = workers.client.persist(tasks, optimize_graph=False)
    found = workers.compute(f"Preprocessing {len(held)} scans", [delayed(_reading)(each) for each in held])
    failed = {name: each for name, each in zip(subjects, found, strict=True) if isinstance(each, InputError)}
    if failed:
        raise InputError(*(f"{name}: {text}" for name, error in failed.items() for text in error.problems))
    return dict(zip(subjects, found, strict=True)), [each[1] for each in held]


def _read(sources: dict[str, Source], reduce: Callable[..., Any], *more: Any) -> tuple[Reading, Any]:
    native: SubjectInputs = read_subject(sources)
    reduced = reduce(native, *more)
    return Reading(native.notes, native.quality, native.fingerprints), reduced


def _reading(outcome: tuple[Reading, Any] | InputError) -> Reading | InputError:
    return outcome if isinstance(outcome, InputError) else outcome[0]
