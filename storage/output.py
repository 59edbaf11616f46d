"""Where things lie in a study's output folder, and opening them."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from neurocohort.storage.errors import InputError, listed

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Output:
    root: Path

    def subject(self, subject: str) -> Path:
        return self.root / "subjects" / _store_name(subject)

    def transform(self, subject: str) -> Path:
        return self.root / "transforms" / _store_name(subject)

    def result(self, name: str) -> Path:
        return self.root / "results" / _store_name(name)

    def model(self, name: str) -> Path:
        return self.root / "models" / _store_name(name)

    @property
    def template(self) -> Path:
        return self.root / "template.zarr"

    @property
    def cohort(self) -> Path:
        return self.root / "cohort.zarr"

    @property
    def maps(self) -> Path:
        return self.root / "maps"

    @property
    def tables(self) -> Path:
        return self.root / "tables"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def notes(self) -> Path:
        """What the last run assumed or set aside, a note to a line."""
        return self.root / "notes.txt"

    @property
    def staging(self) -> Path:
        """Where stores are written before they are moved into place."""
        return self.root / ".staging"

    @property
    def lock(self) -> Path:
        return self.root / ".lock"

    def check_is_ours(self) -> None:
        """Refuse a folder in which a run would overwrite, or write among, someone else's files."""
        existing = next(path for path in (self.root, *self.root.parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"`output` has to be a folder, but {existing} is a file.")
        if any(self.root.glob("subjects/*.zarr")) or self.cohort.exists():
            return
        if taken := [path.name for path in (self.report, self.notes, self.maps, self.tables) if path.exists()]:
            raise InputError(
                f"The output folder {self.root} holds {listed(taken)}, but no study that was run. Set another `output`."
            )


def _store_name(text: str) -> str:
    """Percent-encode text into one visible file name."""
    name = quote(text, safe="")
    if name.startswith("."):
        name = "%2E" + name[1:]
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 20]}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return f"{name}.zarr"


def open_cohort(output: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a study's measures in the common space, lazily, given its output folder."""
    from neurocohort.storage.datasets import open_store

    return open_store(Output(Path(output)).cohort, lazy=True)


def open_results(output: str | os.PathLike[str]) -> "xr.DataTree":
    """Read every result in a study's output folder, a child per analysis, so that a later run cannot change them."""
    import xarray as xr

    from neurocohort.storage.datasets import open_store

    if not Path(output).is_dir():
        raise InputError(f"{output} is not a folder. Give the `output` of a study that has been run.")
    stores = sorted(Path(output, "results").glob("*.zarr"))
    return xr.DataTree.from_dict({store.stem: open_store(store).load() for store in stores})
