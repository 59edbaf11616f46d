"""The table of scores, and beside it the notes and the files of an external validation."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from neurocohort.jobs.report.private_paths import without_folders
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place
from neurocohort.storage.stores.ledger import Ledger, reject_users_files
from neurocohort.storage.stores.migrations import is_released_prediction
from neurocohort.storage.writers.tables import table_text

_TABLES = "metrics", "roc", "calibration"
_NOTES = "notes.txt"
_REPORT = "report.html"


def check_target(path: Path) -> None:
    """Reject to write scores over anything but earlier scores that are unchanged."""
    if path.suffix.lower() in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{path}: scores are written as text. Give a name that ends in .tsv or .csv.")
    if not (folder := next(parent for parent in path.absolute().parents if parent.exists())).is_dir():
        raise InputError(f"{path} cannot be written, as {folder} is a file.")
    reject_users_files(_ledger(path).in_the_way([path]))


def write_scores(path: Path, scores: xr.Dataset, model: str, folders: Sequence[Path]) -> Iterator[str]:
    """Write all files, and take away those that earlier scores left. Yield what to tell of them.

    The report names no file by more than its place in one of the ``folders``.
    """
    count, validation = scores.sizes["subject"], scores.attrs.get("validation", {})
    columns = {"participant_id": scores["subject"].values, **{str(name): scores[name].values for name in scores}}
    last = {name: columns.pop(name) for name in ["in_training"] if name in columns}
    constant = {name: np.full(count, scores.attrs[name]) for name in ("prevalence", "notice") if name in scores.attrs}
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    texts = {name: table_text(validation[name], separator) for name in _TABLES if name in validation}
    findings = []
    if notes := scores.attrs["warnings"]:
        texts[_NOTES] = "\n".join([f"Notes on the scores in {path.name}", *notes, ""])
    if validation:
        from neurocohort.jobs.prediction.report import summary, validation_page

        shown = scores.assign_attrs(warnings=[without_folders(note, folders) for note in notes])
        texts[_REPORT] = validation_page(shown, model)
        findings = summary(scores)
    contents: dict[Place, bytes] = {_beside(path, name): text.encode() for name, text in texts.items()}
    contents[path] = table_text(columns | constant | last, separator).encode()
    ledger = _ledger(path)
    ledger.remove([file for file in _files_of(path) if file not in contents])
    reject_users_files(ledger.write_all(contents))
    yield f"Scores: {path}"
    yield from findings
    for name in texts:
        yield f"{name.partition('.')[0].capitalize().replace('Roc', 'ROC')}: {_beside(path, name)}"


def _beside(scores: Path, name: str) -> Path:
    return scores.with_name(f"{scores.stem}_{name}{'' if '.' in name else scores.suffix or '.tsv'}")


def _files_of(scores: Path) -> list[Path]:
    return [scores, *(_beside(scores, name) for name in (*_TABLES, _NOTES, _REPORT))]


def _ledger(scores: Path) -> Ledger:
    """`scores.tsv` and `scores.csv` have the same notes and report, and so one ledger."""
    ledger = Ledger.beside(scores.with_suffix(""), "predict")
    if not ledger.file.exists():
        ledger.adopt(file for file in _files_of(scores) if is_released_prediction(file))
    return ledger
