"""Taking the author's folders out of text that others will read."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from neurocohort.jobs.config.inputs import PATH_KEYS
from neurocohort.jobs.config.study import Study

# The folders of an absolute path, on any system, if they have no spaces.
_FOLDERS = re.compile(r"""(?:^|(?<=[\s(`'"]))(?:[A-Za-z]:|~|\\)?[/\\](?:[^\s/\\]+[/\\])+""")


def without_folders(text: str, folders: Iterable[Path]) -> str:
    """Let each path start from the innermost of these ``folders`` that holds it. Of any other, keep the file's name."""
    prefixes = {f"{folder}{os.sep}" for folder in folders if folder.is_absolute() and folder != folder.parent}
    for prefix in sorted(prefixes, key=len, reverse=True):
        text = text.replace(prefix, "")
    return _FOLDERS.sub("", text)


def folders_of(study: Study) -> list[Path]:
    """Give the study's folder, and those of the files that it names outside that."""
    settings = study.model_dump()
    entries = [*settings["inputs"].values(), settings["mask"] or {}, settings["atlas"] or {}]
    patterns = [study.participants, study.space.template, str(study.space.skeleton)]
    for entry in entries:
        for value in filter(None, map(entry.get, (*PATH_KEYS, "names"))):
            patterns += value if isinstance(value, list) else [value]
    outside = [fixed_folder(pattern) for pattern in patterns]
    return [study.file.parent, *(folder for folder in outside if not folder.is_relative_to(study.file.parent))]


def fixed_folder(pattern: str) -> Path:
    """Give the folder that a pattern names before its first `{column}` or `*`, with any `~` expanded."""
    return Path(os.path.expanduser(re.split("[{*]", pattern)[0]) + "x").parent  # noqa: PTH111
