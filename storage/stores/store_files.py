"""Telling a store's own files from those that a user has put inside it. None of this needs zarr imported."""

import json
import re
from pathlib import Path

from neurocohort.storage.places import Place, files_below, for_each, names_in, read_file, remove

METADATA = "zarr.json"
CHUNK = re.compile(r"(^|/)c([/.]\d+)*$")


def is_store(path: Place) -> bool:
    return path.name.endswith(".zarr")


def split_files(store: Place) -> tuple[list[str], list[str]]:
    """Give the relative names of a store's metadata and chunks, and those of any other files in it."""
    nodes = _listed_nodes(store)
    own: list[str] = []
    strays: list[str] = []
    for name in files_below(store):
        folder, _, file = name.rpartition("/")
        node = folder if file == METADATA else CHUNK.sub("", name)
        is_zarr = file == METADATA or node != name
        (own if is_zarr and (nodes is None or node in nodes) else strays).append(name)
    return own, strays


def _listed_nodes(store: Place) -> set[str] | None:
    """Give the groups and arrays that a store's root lists, or None if it was only half written."""
    try:
        return {"", *json.loads(read_file(store / METADATA) or "")["consolidated_metadata"]["metadata"]}
    except (ValueError, KeyError, TypeError):
        return None


def holds_arrays(store: Place) -> bool:
    """Tell a part of a store, or one of Zarr's format 2, from a folder that is empty but for stray files."""
    names = names_in(store)
    return bool(names) and (not {".zgroup", ".zarray"}.isdisjoint(names) or bool(split_files(store)[0]))


def writing_rank(name: str) -> tuple[bool, int]:
    """Order chunks before arrays, and those before their groups: nothing opens without its metadata."""
    return (True, -name.count("/")) if name.endswith(METADATA) else (False, 0)


def draft_beside(store: Path) -> Path:
    """Give the place where a store is put together if it lies on another file system than the staging folder."""
    return store.with_name(f".{store.name}.draft")


def remove_store(store: Place) -> None:
    """Remove a store, from its root's metadata down, and leave any stray file where it is."""
    if isinstance(store, Path):
        store = store.resolve()
        remove(draft_beside(store))
    own, strays = split_files(store)
    metadata = [name for name in own if name.endswith(METADATA)]
    for name in sorted(metadata, key=writing_rank, reverse=True):
        remove(store / name)
    if not strays:
        remove(store)
        return
    for folder in {name.partition("/")[0] for name in own} - {name.partition("/")[0] for name in strays}:
        remove(store / folder)
    list(for_each(remove, [store / name for name in own], at=store))
