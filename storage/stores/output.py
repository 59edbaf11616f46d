"""Where things lie in a study's output folder, and opening them."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, as_place, names_in
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.ledger import Ledger
from neurocohort.storage.stores.store_files import METADATA

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_NAME = 200

# The steps that keep a ledger, beside ``exports_step``. The first has every file that is named after a subject.
SUBJECT_FILES = "subjects"
STORES = "stores"
QUALITY_TABLES = "quality-tables"
COHORT_MAPS = "cohort-maps"
NOTES = "notes"
REPORT = "report"
FOLDERS = (
    "subjects",
    "transforms",
    "segmentations",
    "results",
    "models",
    "private",
    "maps",
    "tables",
    "figures",
    "earlier",
)


def exports_step(analysis: str) -> str:
    return f"exports.{analysis}"


@dataclass(frozen=True)
class Output:
    root: Place

    def subject(self, subject: str) -> Place:
        return self.root / "subjects" / _store_name(subject)

    def transform(self, subject: str) -> Place:
        return self.root / "transforms" / _store_name(subject)

    def result(self, name: str) -> Place:
        return self.root / "results" / _store_name(name)

    def model(self, name: str) -> Place:
        return self.root / "models" / _store_name(name)

    def private_model(self, name: str) -> Place:
        """Where the whole model lies, if it would give away too much of some person to be shared."""
        return self.root / "private" / _store_name(name)

    def segmentation(self, subject: str, name: str) -> Place:
        """Where labels that the user may correct lie, or the scan that they were made from."""
        return self.root / "segmentations" / name / f"{file_stem(subject)}.nii.gz"

    def montage(self, subject: str) -> Place:
        return self.montages / f"{file_stem(subject)}.jpg"

    @property
    def montages(self) -> Place:
        return self.figures / "qc"

    @property
    def quality(self) -> Place:
        return self.root / "quality.zarr"

    @property
    def template(self) -> Place:
        return self.root / "template.zarr"

    @property
    def skeleton(self) -> Place:
        return self.root / "skeleton.zarr"

    @property
    def cohort(self) -> Place:
        return self.root / "cohort.zarr"

    @property
    def maps(self) -> Place:
        return self.root / "maps"

    @property
    def tables(self) -> Place:
        return self.root / "tables"

    @property
    def figures(self) -> Place:
        return self.root / "figures"

    @property
    def report(self) -> Place:
        return self.root / "report.html"

    @property
    def methods(self) -> Place:
        return self.root / "report_methods.txt"

    @property
    def bibliography(self) -> Place:
        return self.root / "report_references.bib"

    @property
    def notes(self) -> Place:
        """What the last run assumed or set aside, a note to a line."""
        return self.root / "notes.txt"

    @property
    def notes_with_codes(self) -> Place:
        return self.root / "notes.json"

    @property
    def earlier(self) -> Place:
        """Where maps, tables and the report go once they no longer show the study as it is."""
        return self.root / "earlier"

    @property
    def records(self) -> Place:
        """What the output knows of itself: its study, its files, and whom it is to forget."""
        return self.root / ".neurocohort"

    @property
    def outdated(self) -> Place:
        """Holds an empty file for each result that the study, at its last run, would not have given."""
        return self.records / "outdated"

    def ledger(self, step: str) -> Ledger:
        return Ledger(self.root, self.records / "written" / f"{step}.json")

    def steps(self) -> list[str]:
        """Name the steps that have a ledger."""
        return [name.removesuffix(".json") for name in names_in(self.records / "written") if name.endswith(".json")]

    @property
    def staging(self) -> Place:
        """Where stores are written before they are moved into place."""
        return self.root / ".staging"

    @property
    def work(self) -> Place:
        """What lets a run go on where another stopped. Deleting it between runs loses nothing but time."""
        return self.root / ".work"

    @property
    def batches(self) -> Place:
        """Each analysis's finished batches of splits and permutations."""
        return self.work / "batches"

    @property
    def runs(self) -> Place:
        """Each run's record and log."""
        return self.root / "runs"

    def result_names(self) -> list[str]:
        """Name the results that are whole."""
        return self._stores_in("results")

    def _stores_in(self, folder: str) -> list[str]:
        stores = [name for name in names_in(self.root / folder) if name.endswith(".zarr")]
        return [name.removesuffix(".zarr") for name in stores if (self.root / folder / name / METADATA).exists()]

    def analysis_names(self) -> list[str]:
        """Name the analyses of which there is a result, a model, or any exported file."""
        prefix = exports_step("")
        exported = [step.removeprefix(prefix) for step in self.steps() if step.startswith(prefix)]
        return sorted({*self.result_names(), *self._stores_in("models"), *exported})

    def check_reachable(self) -> None:
        """Reject an output, or a folder of one, that is a file or a dangling link; and a bucket out of reach."""
        if isinstance(self.root, Path):
            for folder in (self.root, *(self.root / name for name in (*FOLDERS, self.runs.name))):
                _check_folder(folder)
            return
        try:
            # A wrong address should be told soon.
            names_in(as_place(self.root, attempts=3))
        except Exception as error:  # noqa: BLE001 (each object store's library has exceptions of its own)
            raise InputError(
                f"{self.root} cannot be reached ({error}). Check the credentials and the server's address."
            ) from None


def _check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.parents) if path.is_symlink() or path.exists())
    if not nearest.exists():
        raise InputError(
            f"{nearest} is a link to {nearest.readlink()}, which does not exist. Mount or make that folder, or set "
            "another `output`."
        )
    if not nearest.is_dir():
        raise InputError(f"`output` needs a folder, but {nearest} is a file.")


def _store_name(text: str) -> str:
    return f"{file_stem(text)}.zarr"


def file_stem(text: str) -> str:
    """Percent-encode text into one visible file name."""
    name = quote(text, safe="")
    if name.startswith("."):
        name = "%2E" + name[1:]
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 20]}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return name


def open_cohort(output: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a study's measures in the common space lazily, and read its labels and mask, given its output folder."""
    from neurocohort.storage.stores.datasets import load_cohort_labels, open_store

    store = Output(as_place(output, Path.cwd())).cohort
    # Selecting subjects with ``where`` copies a variable for each, so the other images stay lazy.
    labels = {
        name: each for name, each in load_cohort_labels(store).variables.items() if each.ndim < 3 or name == "mask"
    }
    # xarray's ``where`` cannot take NumPy's text of variable width.
    fixed = {name: each.copy(data=each.values.tolist()) for name, each in labels.items() if each.dtype.kind == "T"}
    cohort = open_store(store, lazy=True).assign({**labels, **fixed})
    # By this an analysis can tell that the images were cropped, and the affine no longer holds.
    return cohort.assign_attrs(grid_shape=list(cohort["mask"].shape)) if "affine" in cohort.attrs else cohort


def open_results(output: str | os.PathLike[str], *, outdated: bool = False) -> "xr.DataTree":
    """Read the results in a study's output folder, a child per analysis, so that a later run cannot change them.

    ``outdated`` adds those that the last run found out of date, or no longer in the study file.
    """
    import xarray as xr

    from neurocohort.storage.stores.datasets import load_store

    out = Output(as_place(output))
    if not out.root.is_dir():
        raise InputError(f"{output} is not a folder. Give the `output` of a study that has been run.")
    hidden = [] if outdated else names_in(out.outdated)
    stores = {name: out.result(name) for name in out.result_names() if name not in hidden}
    return xr.DataTree.from_dict(
        {name: load_store(store) for name, store in stores.items() if "key" in read_attrs(store)}
    )
