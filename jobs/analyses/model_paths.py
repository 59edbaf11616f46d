"""A study's absolute paths name its author's folders. They stay with the result, and out of the model."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from neurocohort.jobs.config.inputs import PATH_KEYS
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.private_paths import fixed_folder
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.output import Output


class AbsolutePaths(NamedTuple):
    inputs: dict[str, dict[str, Any]]  # by input and key
    participants_folder: str  # empty unless it is absolute

    @classmethod
    def of(cls, study: Study) -> "AbsolutePaths":
        inputs = {}
        for name, entry in study.inputs.items():
            given = entry.model_dump(include=set(PATH_KEYS))
            if absolute := {key: value for key, value in given.items() if any(map(_is_absolute, _as_list(value)))}:
                inputs[name] = absolute
        return cls(inputs, _folder_as_written(study) if _is_absolute(study.participants) else "")

    @classmethod
    def beside(cls, model: Place) -> "AbsolutePaths":
        """Give those of a model's study, if the model still lies in its output."""
        result = read_attrs(Output(model.parent.parent).result(model.stem))
        is_its_result = "absolute_paths" in result and result["key"] == read_attrs(model).get("key")
        return cls(**result["absolute_paths"]) if is_its_result else cls({}, "")


def shareable_folder(study: Study) -> str:
    """Give the participants table's folder as the study file has it, unless that is absolute."""
    return "" if _is_absolute(study.participants) else _folder_as_written(study)


def shareable_entry(name: str, entry: Mapping[str, Any], study: Study) -> dict[str, Any]:
    """Let an input's absolute paths start from the participants table, or else from a stand-in for their folder."""
    table_folder = study.locate(study.participants).parent

    def shareable(pattern: str) -> str:
        if not _is_absolute(pattern):
            return pattern
        path, folder = study.locate(pattern), fixed_folder(pattern)
        if folder.is_relative_to(table_folder):
            return path.relative_to(table_folder).as_posix()
        return (Path(f"FOLDER_OF_{name}") / path.relative_to(folder)).as_posix()

    cleaned = dict(entry)
    for key in filter(entry.get, PATH_KEYS):
        cleaned[key] = list(map(shareable, entry[key])) if isinstance(entry[key], list) else shareable(entry[key])
    return cleaned


def _is_absolute(pattern: str) -> bool:
    return fixed_folder(pattern).is_absolute()


def _folder_as_written(study: Study) -> str:
    return os.path.dirname(study.participants)  # noqa: PTH120 (pathlib would drop a leading `./`)


def _as_list(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else value or []
