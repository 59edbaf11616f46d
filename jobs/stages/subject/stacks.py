"""Reading each gzipped 4-D file once, for all the subjects who have a volume in it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dask.delayed import delayed

from neurocohort.jobs.execution.per_subject import attempt
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.validation.sources import Source
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import Place, remove
from neurocohort.storage.readers.images import find_image, open_image
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.unpacked import unpack


@contextmanager
def unpacked_volumes(
    subjects: Mapping[str, dict[str, Source]], out: Output, workers: Workers
) -> Iterator[dict[str, dict[str, Source]]]:
    """Give the subjects' sources, pointed at their unpacked volumes for as long as the block lasts."""
    numbers: dict[Path, set[int]] = {}
    for source in (source for sources in subjects.values() for source in sources.values()):
        if source.volume is not None:
            numbers.setdefault(source.paths["path"], set()).add(source.volume)
    folder = out.work / "unpacked"
    stores = {path: folder / key_of(str(path)) for path, own in numbers.items() if len(own) > 1 and _is_packed(path)}
    tasks = [delayed(attempt)(_unpack, path, sorted(numbers[path]), store) for path, store in stores.items()]
    try:
        for outcome in workers.compute(f"Unpacking {listed(path.name for path in stores)}", tasks):
            if isinstance(outcome, InputError):
                raise outcome
        yield {
            subject: {
                name: replace(each, unpacked=stores.get(each.paths["path"])) if each.volume is not None else each
                for name, each in sources.items()
            }
            for subject, sources in subjects.items()
        }
    finally:
        if stores:
            remove(folder)


def _is_packed(path: Path) -> bool:
    return (find_image(path) or path).suffix.lower() != ".nii"


def _unpack(path: Path, numbers: list[int], store: Place) -> None:
    unpack(open_image(path, by_volume=True), numbers, store)
