"""Computing an analysis's batches of splits or permutations, and keeping each as it comes, for a later run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dask.delayed import Delayed

from neurocohort.jobs.analyses.job import Job
from neurocohort.storage.places import Place, for_each, keep_only, names_in
from neurocohort.storage.stores.checkpoints import load_batch, save_batch
from neurocohort.storage.stores.keys import key_of


class Batches(NamedTuple):
    tasks: Sequence[Delayed]  # each gives an array, or a tuple of them
    ignores: Sequence[str] = ()  # the analysis's settings that have no bearing on them


Stages = Mapping[str, Batches | Delayed]


def compute_batches(job: Job, label: str, stages: Stages, *, meanwhile: Callable[[], object] = tuple) -> dict[str, Any]:
    """Run what is missing as one graph. Give a list for each stage of batches, and the result of each single task."""
    results: dict[str, list[Any]] = {}
    missing: list[tuple[str, int, Delayed, Place | None]] = []
    for name, stage in stages.items():
        if isinstance(stage, Delayed):
            results[name] = [None]
            missing.append((name, 0, stage, None))
            continue
        folder = job.work / name / key_of(job.data_key(ignoring=stage.ignores), len(stage.tasks))
        keep_only(folder.parent, [folder.name])
        files = [folder / f"{number}.npz" for number in range(len(stage.tasks))]
        results[name] = list(for_each(load_batch, files, at=folder)) if names_in(folder) else [None] * len(files)
        missing += [(name, n, stage.tasks[n], files[n]) for n, batch in enumerate(results[name]) if batch is None]
    total = sum(map(len, results.values()))
    if kept := total - len(missing):
        job.workers.say(f"{job.name}: {kept:,} of {total:,} batches are kept from an earlier run.")
    futures = job.workers.submit([task for _, _, task, _ in missing])
    for position, result in job.workers.finished(f"{job.name}: {label}", futures, meanwhile=meanwhile):
        name, number, _, file = missing[position]
        results[name][number] = result
        if file is not None:
            save_batch(file, result)
    return {name: found[0] if isinstance(stages[name], Delayed) else found for name, found in results.items()}
