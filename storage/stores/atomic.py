"""Zarr stores that appear whole or not at all, each with a record of what made it."""

import json
import re
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from neurocohort.storage.errors import DamagedError, InputError
from neurocohort.storage.places import (
    Place,
    copy_files,
    files_below,
    for_each,
    names_in,
    read_file,
    refresh,
    remove,
    write_file,
)
from neurocohort.storage.stores.versions import library_versions

FORMAT_VERSION = 1
# Models have splines and thresholds by site, which a reader of format 1 would miss. Those of format 1 have neither.
MODEL_FORMAT_VERSION = 2
# A regression that includes the site and covariates, or whose norm is a spline. A reader of format 2 knows neither.
JOINT_MODEL_FORMAT_VERSION = 3
# Blosc's own blocks, of 32 kB, compress slower and less.
COMPRESSORS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=2**20), Crc32cCodec())
# Chunks lie beside their array's metadata. By default each axis adds a level of folders, and each of those an inode.
FLAT_KEYS: Any = {"name": "default", "separator": "."}
METADATA = "zarr.json"

_CHUNK = re.compile(r"(^|/)c([/.]\d+)*$")
_OPEN = ".open"
# NFS shows what another machine wrote after a minute at the latest.
_VISIBLE_SECONDS = 90


def provenance(*, key: str, settings: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Give the attributes that every store carries. ``key`` stands for its inputs and settings."""
    return {
        "format_version": FORMAT_VERSION,
        "key": key,
        "settings": settings,
        "seed": seed,
        "versions": library_versions(),
    }


def read_attrs(store: Place) -> dict[str, Any]:
    """Give a store's attributes, or none if it is absent or unreadable and so has to be made."""
    try:
        attrs: dict[str, Any] = json.loads(read_file(store / METADATA) or "{}")["attributes"]
    except (ValueError, KeyError):
        return {}
    if attrs.get("format_version", 0) > JOINT_MODEL_FORMAT_VERSION:
        raise InputError(
            f"{store} has format version {attrs['format_version']}, and this neurocohort reads up to "
            f"{JOINT_MODEL_FORMAT_VERSION}. Upgrade neurocohort."
        )
    return attrs


def read_each_attrs(stores: Sequence[Place]) -> Iterator[dict[str, Any]]:
    return for_each(read_attrs, stores, at=stores[0] if stores else Path())


def written_attrs(stores: Sequence[Place], keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Give the attributes of stores that workers have written with these keys, as soon as this machine sees them."""
    end = time.monotonic() + _VISIBLE_SECONDS
    for store, key, attrs in zip(stores, keys, read_each_attrs(stores), strict=True):
        while attrs.get("key") != key:
            refresh(store)
            if (attrs := read_attrs(store)).get("key") != key:
                if time.monotonic() > end:
                    raise InputError(
                        f"{store} was written, but cannot be seen here after {_VISIBLE_SECONDS} s. It was deleted, or "
                        "the workers have another folder of that name, or the file system is slow. Run the study again."
                    )
                time.sleep(0.5)
        yield attrs


def for_writing(store: Place) -> Store:
    if isinstance(store, Path):
        return LocalStore(store)
    return FsspecStore.from_url(str(store), dict(store.storage_options))


def for_reading(store: Place) -> Store:
    return _EveryChunk(for_writing(store).with_read_only(True))


class _EveryChunk(WrapperStore[Store]):
    """Zarr reads a missing chunk as the fill value. We write every chunk, so a missing or empty one is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        if found is None and isinstance(self._store, LocalStore):
            refresh(self._store.root / key)
            found = await self._store.get(key, prototype, byte_range)
        if not found and _CHUNK.search(key):
            raise ValueError(f"chunks are missing, such as {key}")
        return found


@contextmanager
def reading(store: Place, remedy: str = "Delete it and run again.") -> Iterator[None]:
    """Name the store if a chunk is missing or fails its checksum."""
    try:
        yield
    except (ValueError, RuntimeError, KeyError, FileNotFoundError) as error:
        raise DamagedError(f"{store} is damaged ({error}).", remedy) from None


@contextmanager
def staged(target: Place, staging: Place, *, is_consolidated: bool = False) -> Iterator[Place]:
    """Give a place to write a store to, which replaces ``target`` if the block ends without an error."""
    draft = staging / uuid.uuid4().hex
    mark = draft.with_suffix(_OPEN)
    write_file(mark, b"")
    try:
        yield draft
        # A worker can outlive its run, and the next run may have cleared away half of what it wrote.
        if not mark.exists():
            raise InputError(f"{target} was not written, as another run has taken over its output.")
        publish(draft, target, is_consolidated=is_consolidated)
    finally:
        remove(draft)
        remove(mark)


def clear_staging(staging: Place) -> None:
    for name in names_in(staging):
        if name.endswith(_OPEN):
            remove(staging / name)
    remove(staging)


def publish(draft: Place, target: Place, *, is_consolidated: bool = False) -> None:
    """Put a finished store in place. What is left of the draft is the caller's to remove."""
    if not is_consolidated:
        with warnings.catch_warnings():
            # Format 3 has no consolidated metadata yet, but xarray.open_zarr warns on a store without it.
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            zarr.consolidate_metadata(for_writing(draft))
    if isinstance(draft, Path) and isinstance(target, Path):
        _move(draft, target)
    else:
        _copy_in_order(draft, target)


def _move(draft: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    replaced = draft.with_name(uuid.uuid4().hex)
    with suppress(FileNotFoundError):
        target.rename(replaced)
    draft.rename(target)
    remove(replaced)


def _copy_in_order(draft: Place, target: Place) -> None:
    """Do without a rename. Nothing opens without its metadata, so that goes first and comes back last."""
    if old := files_below(target):
        for name in sorted((name for name in old if name.endswith(METADATA)), key=_rank, reverse=True):
            remove(target / name)
        remove(target)
    names = files_below(draft)
    for rank in sorted(set(map(_rank, names))):
        copy_files({target / name: draft / name for name in names if _rank(name) == rank})


def _rank(name: str) -> tuple[bool, int]:
    """Order chunks before arrays, and those before their groups."""
    return (True, -name.count("/")) if name.endswith(METADATA) else (False, 0)
