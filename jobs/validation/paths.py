"""Filling a path pattern, such as ``{id}/fa.nii.gz``, from the participants table."""

import glob
import re
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

from neurocohort.jobs.config.inputs import AnyImage, ScanInput
from neurocohort.jobs.config.study import Study
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import is_missing
from neurocohort.storage.readers.ids import other_spelling
from neurocohort.storage.readers.images import find_scan
from neurocohort.storage.readers.tables import Table

_FIELD = re.compile(r"\{([^{}]+)\}")
# The id, perhaps with leading zeros up to a width: {id:03}.
_ID = re.compile(r"id(:0(?P<width>\d{1,2}))?")
_STAR = "\uf02a"  # stands for a wildcard while cells are filled in
# A subject may have fewer files than others, or no reverse scan.
_OPTIONAL = re.compile(r"(path|bval|bvec)\d+|reverse.*")


@dataclass(frozen=True)
class SubjectPaths:
    study: Study
    table: Table
    everyone: frozenset[str]  # the table's ids, with those that were left out
    forgotten: Container[str] = ()  # ids that no note may name

    @cached_property
    def ids(self) -> list[str]:
        return self.table.column(self.study.id)

    @property
    def others(self) -> list[str]:
        return sorted(self.everyone - set(self.ids))

    def check(self, pattern: str) -> None:
        for name in _columns_in(pattern):
            self.table.position(name)

    def is_per_subject(self, pattern: str) -> bool:
        return bool(_FIELD.search(pattern)) and not self.study.locate(pattern).exists()

    def of(self, settings: AnyImage, row: int) -> dict[str, Path]:
        """Give a subject's files for an input, by the keys of its patterns."""
        return {
            key: self.fill(pattern, row)
            for key, pattern in settings.patterns.items()
            if not (settings.kind == "dwi" and _OPTIONAL.fullmatch(key) and self._is_left_empty(pattern, row))
        }

    def fill(self, pattern: str, row: int) -> Path:
        """Give a subject's file. The id is also tried with or without BIDS's ``sub-``, unless that is another's id."""
        subject = self.ids[row]
        path = self._filled(pattern, row, subject)
        if find_scan(path) is None and other_spelling(subject) not in self.everyone:
            return find_scan(self._filled(pattern, row, other_spelling(subject))) or path
        return path

    def series(self, settings: AnyImage, row: int) -> dict[str, str]:
        """Give the DICOM series that a subject's input names. An empty cell leaves the choice open."""
        patterns = settings.series_patterns if isinstance(settings, ScanInput) else {}
        return {
            key: _FIELD.sub(lambda field: self.table.cell(row, field[1]), pattern)
            for key, pattern in patterns.items()
            if not self._is_left_empty(pattern, row)
        }

    def unclaimed(self, pattern: str, claimed: set[Path]) -> list[Path]:
        """Find the files that fit a pattern but belong to no subject."""
        if _FIELD.fullmatch(pattern):
            return []
        wild = "*".join(map(glob.escape, _FIELD.split(str(self.study.locate(pattern)))[::2]))
        return sorted({Path(name) for name in glob.glob(wild)} - claimed)  # noqa: PTH207 (the pattern is absolute)

    def _is_left_empty(self, pattern: str, row: int) -> bool:
        return any(is_missing(self.table.cell(row, name)) for name in _columns_in(pattern))

    def _filled(self, pattern: str, row: int, subject: str) -> Path:
        study, table = self.study, self.table

        def cell(field: re.Match[str]) -> str:
            as_id = _ID.fullmatch(field[1])
            if as_id or table.position(field[1]) == table.position(study.id):
                if re.search(r"[/\\]", subject) or subject in (".", "..") or subject.startswith("~"):
                    raise InputError(f"this id would lead `{pattern}` to another folder. Give the path in a column.")
                return subject.zfill(int(as_id["width"] or 0) if as_id else 0)
            if not (text := table.cell(row, field[1])):
                lack = f"{study.locate(study.scans)} has no scan for it" if study.scans else f"`{field[1]}` is empty"
                raise EmptyCellError(f"{table.path}, line {table.lines[row]}: {lack}.")
            return text

        text = _FIELD.sub(cell, pattern)
        path = study.locate(text)
        if "*" in _FIELD.sub("", pattern) and not path.exists():
            # Only the pattern's own stars are wildcards, and none in a cell.
            return _only_match(study.locate(_FIELD.sub(cell, re.sub(r"\*(?![^{}]*\})", _STAR, pattern)))) or path
        if "\\" in text and find_scan(path) is None:
            return study.locate(PureWindowsPath(text).as_posix())
        return path


def _columns_in(pattern: str) -> list[str]:
    return [name for name in _FIELD.findall(pattern) if not _ID.fullmatch(name)]


def _only_match(path: Path) -> Path | None:
    """Find the one file or folder that fits a path with wildcards. `.nii` and `.nii.gz` stand in for each other."""
    wild = glob.escape(str(path)).replace(_STAR, "*")
    endings = (".nii", ".nii.gz") if re.search(r"\.nii(\.gz)?$", wild) else ("",)
    stem = re.sub(r"\.nii(\.gz)?$", "", wild)
    matches = sorted(name for ending in endings for name in glob.glob(stem + ending))  # noqa: PTH207 (it is absolute)
    if len(matches) > 1:
        raise InputError(f"several files fit the path's `*`: {listed(matches, 3)}. Make the path narrower.")
    return Path(matches[0]) if matches else None


class EmptyCellError(InputError):
    """The table gives a subject no path."""
