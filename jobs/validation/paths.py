"""Filling a path pattern, such as ``{id}/fa.nii.gz``, from the participants table."""

import glob
import re
from pathlib import Path, PureWindowsPath

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.participants import Participants
from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.feature_tables import other_spelling
from neurocohort.storage.readers.images import find_image

_FIELD = re.compile(r"\{([^{}]+)\}")


def check_pattern(pattern: str, participants: Participants) -> None:
    for name in set(_FIELD.findall(pattern)) - {"id"}:
        participants.table.position(name)


def fill_pattern(pattern: str, study: Study, participants: Participants, row: int) -> Path:
    """Give a subject's file. The id is also tried with or without BIDS's ``sub-``, unless that is another's id."""
    subject = participants.ids[row]
    path = _filled(pattern, study, participants, row, subject)
    if find_image(path) is None and other_spelling(subject) not in participants.everyone:
        return find_image(_filled(pattern, study, participants, row, other_spelling(subject))) or path
    return path


def unclaimed_files(pattern: str, study: Study, claimed: set[Path]) -> list[Path]:
    """Find the files that fit a pattern but belong to no subject."""
    if _FIELD.fullmatch(pattern):
        return []
    wild = "*".join(map(glob.escape, _FIELD.split(str(study.locate(pattern)))[::2]))
    return sorted({Path(name) for name in glob.glob(wild)} - claimed)  # noqa: PTH207 (the pattern is absolute)


def _filled(pattern: str, study: Study, participants: Participants, row: int, subject: str) -> Path:
    def cell(field: re.Match[str]) -> str:
        position = None if field[1] == "id" else participants.table.position(field[1])
        if position is None or position == participants.table.position(study.id):
            if re.search(r"[/\\]", subject) or subject in (".", "..") or subject.startswith("~"):
                raise InputError(f"this id would lead `{pattern}` to another folder. Give the path in a column.")
            return subject
        text = participants.table.rows[row][position]
        if not text:
            raise InputError(f"{participants.table.path}, line {participants.table.lines[row]}: `{field[1]}` is empty.")
        return text

    text = _FIELD.sub(cell, pattern)
    path = study.locate(text)
    if "\\" in text and find_image(path) is None:
        return study.locate(PureWindowsPath(text).as_posix())
    return path
