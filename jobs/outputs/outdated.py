"""What an output holds beside the study as it is now: results that it would not give, and people who have left it."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from urllib.parse import unquote

from neurocohort.jobs.config.study import Study
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.places import Place, name_below, names_in, read_file, remove, write_file
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import open_store
from neurocohort.storage.stores.output import REPORT, SUBJECT_FILES, Output, exports_step, file_stem


def set_aside_outdated(out: Output, current: Collection[str], *, cohort_changed: bool) -> None:
    """Mark every result but the ``current`` ones, and move its maps and tables, and the report, to `earlier`."""
    marked = set(names_in(out.outdated))
    outdated = {name for name in out.analysis_names() if name not in current}
    for name in sorted(outdated):
        _set_aside(out, exports_step(name))
    if cohort_changed or outdated - marked:
        _set_aside(out, REPORT)
    for name in outdated - marked:
        write_file(out.outdated / name, b"")
    for name in marked - outdated:
        remove(out.outdated / name)


def _set_aside(out: Output, step: str) -> None:
    ledger = out.ledger(step)
    if all(out.earlier in path.parents for path in ledger.paths()):
        return
    contents = {}
    for path in ledger.unchanged(ledger.paths()):
        target = path if out.earlier in path.parents else out.earlier / name_below(out.root, path)
        contents[target] = read_file(path) or b""
    ledger.replace_all(contents)


def leftover_notes(study: Study, subjects: Collection[str]) -> Iterator[Note]:
    """Name the outdated results, and the people whose data is in the output and who are not among the ``subjects``."""
    out = study.out
    results = {name: out.result(name) for name in names_in(out.outdated) if read_attrs(out.result(name))}
    for name in results:
        if name in study.analyses:
            text = "out of date, with its model. Its maps and tables are in `earlier`. Run it again."
            yield Note(f"result `{name}`", text, "stale-result", "warning")
        else:
            text = "no longer in the study file. It is kept with its model, and its maps and tables are in `earlier`."
            yield Note(f"result `{name}`", text, "leftover-result", "warning")
    stems = {subject_of(path) for path in out.ledger(SUBJECT_FILES).paths() if path.exists()}
    stems.update(file_stem(subject) for store in [out.template, *results.values()] for subject in subjects_in(store))
    if gone := sorted(map(unquote, stems - set(map(file_stem, subjects)))):
        text = (
            f"it holds data of people who are no longer in the study: {listed(gone, 50)}. If they have withdrawn, "
            "`neurocohort forget` removes it."
        )
        yield Note("output", text, "leftover-subjects")


def subject_of(path: Place) -> str:
    """Give the ``file_stem`` of the subject whose store, montage or segmentation this is."""
    return next(path.name.removesuffix(end) for end in (".zarr", ".jpg", ".nii.gz", "") if path.name.endswith(end))


def subjects_in(store: Place) -> list[str]:
    """Give the ids that a store holds, or that a template was built from; none if it is absent or damaged."""
    with suppress(InputError, ValueError, KeyError):
        dataset = open_store(store)
        return list(dataset.attrs["subjects"] if "template" in dataset else dataset["subject"].values.tolist())
    return []
