"""BIDS's file names, and its inheritance principle: which gradient tables and sidecars apply to a scan."""

import json
import os
import re
import time
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.text import read_text

MAX_SIDECAR_BYTES = 2**24

_NAME = re.compile(r"((?:[a-z0-9]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)(\..+)")
_INHERITED = ".json", ".bval", ".bvec"
# A folder that changed this recently may change again without a new time stamp.
_SETTLED_NS = 2 * 10**9


class BidsName(NamedTuple):
    entities: dict[str, str]
    suffix: str
    extension: str


def parse_name(name: str) -> BidsName | None:
    if not (found := _NAME.fullmatch(name)):
        return None
    return BidsName(dict(pair.split("-") for pair in found[1].split("_")[:-1]), found[2], found[3])


def applicable(scan: Path, extension: str) -> list[Path]:
    """Give the files that apply to a scan, the nearest last. Outside a BIDS tree there are none.

    A file applies if it lies in the scan's folder or above, has its suffix, and has no entity that the scan lacks.
    """
    if not ((own := parse_name(scan.name)) and (root := root_of(scan))):
        return []
    found, folders = [], Path(os.path.normpath(scan.absolute())).parents
    for folder in reversed(folders[: folders.index(root) + 1]):
        level = [
            (name, other.entities)
            for name, other in _metadata_in(folder)
            if (other.suffix, other.extension) == (own.suffix, extension)
            and all(_is_same(key, value, own.entities.get(key)) for key, value in other.entities.items())
        ]
        # BIDS allows one for each folder. Where there are more, the more specific is surely meant.
        level.sort(key=lambda each: (len(each[1]), each[0]))
        if extension != ".json" and any(entities.keys() - level[-1][1].keys() for _, entities in level):
            rival = next(name for name, entities in level if entities.keys() - level[-1][1].keys())
            raise InputError(f"both {folder / rival} and {level[-1][0]} apply to {scan.name}. BIDS allows only one.")
        found += [folder / name for name, _ in level]
    return found


def root_of(scan: Path) -> Path | None:
    """Find the top of the BIDS tree, which holds the subject's folder."""
    if not ((own := parse_name(scan.name)) and "sub" in own.entities):
        return None
    folders = Path(os.path.normpath(scan.absolute())).parents[:3]
    return next((folder.parent for folder in folders if folder.name == f"sub-{own.entities['sub']}"), None)


def read_json(path: Path, notes: list[Note]) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path, notes, limit=MAX_SIDECAR_BYTES)))
    except (InputError, ValueError, TypeError, RecursionError):
        notes.append(Note(str(path), f"its sidecar {path.name} is no readable JSON, and is not used.", "sidecar"))
        return {}


def _is_same(key: str, value: str, other: str | None) -> bool:
    return value == other or (key in ("run", "echo") and other is not None and value.lstrip("0") == other.lstrip("0"))


def _metadata_in(folder: Path) -> list[tuple[str, BidsName]]:
    """The top folder lists every subject, so listing it for each scan would take quadratic time."""
    try:
        changed = folder.stat().st_ctime_ns
        is_settled = abs(time.time_ns() - changed) > _SETTLED_NS
        return (_list_metadata if is_settled else _list_metadata.__wrapped__)(folder, changed)
    except OSError:
        return []


@lru_cache(maxsize=16)
def _list_metadata(folder: Path, changed: int) -> list[tuple[str, BidsName]]:
    names = [name for name in os.listdir(folder) if name.endswith(_INHERITED)]  # noqa: PTH208 (much faster)
    return [(name, parsed) for name in names if (parsed := parse_name(name))]
