"""What an output holds beside the study as it is now: results that it would not give, and people who have left it."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from urllib.parse import unquote

from neurocohort.jobs.config.study import Study
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.places import Place, name_below, names_in, read_file, remove, write_file
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import open_store
from neurocohort.storage.stores.ledger import reject_users_files
from neurocohort.storage.stores.output import REPORT, SUBJECT_FILES, Output, exports_step, file_stem


def set_aside_outdated(out: Output, current: Collection[str], *, cohort_changed: bool) -> list[Note]:
    """Mark every result but the ``current`` ones, and move its maps and tables, and the report, to `earlier`.

    The notes name the files that stay where they are, as the user has changed them.
    """
    marked = set(names_in(out.outdated))
    outdated = {name for name in out.analysis_names() if name not in current}
    steps = [*map(exports_step, sorted(outdated)), *([REPORT] if cohort_changed or outdated - marked else [])]
    edited = [path for step in steps for path in _set_aside(out, step)]
    for name in outdated - marked:
        write_file(out.outdated / name, b"")
    for name in marked - outdated:
        remove(out.outdated / name)
    text = "out of date, and left where it is, as you have changed it."
    return [Note(name_below(out.root, path), text, "edited-leftover", "warning") for path in edited]


def _set_aside(out: Output, step: str) -> list[Place]:
    """Give the files that could not be moved, and are now the user's."""
    ledger = out.ledger(step)
    if all(out.earlier in path.parents for path in ledger.paths()):
        return []
    edited = ledger.in_the_way(ledger.paths())
    contents = {}
    for path in ledger.unchanged(ledger.paths()):
        target = path if out.earlier in path.parents else out.earlier / name_below(out.root, path)
        contents[target] = read_file(path) or b""
    reject_users_files(ledger.in_the_way(contents))
    ledger.replace_all(contents)
    return edited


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
    current = set(map(file_stem, subjects))
    others = [path for path in out.ledger(SUBJECT_FILES).paths() if subject_of(path) not in current]
    stems = {subject_of(path) for path in others if path.exists()}
    stems.update(file_stem(subject) for store in [out.template, *results.values()] for subject in subjects_in(store))
    if gone := sorted(map(unquote, stems - current)):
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
