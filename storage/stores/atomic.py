"""Zarr stores that appear whole or not at all."""

import errno
import shutil
import uuid
import warnings
from collections.abc import Iterator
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
    names_in,
    refresh,
    remove,
    write_file,
)
from neurocohort.storage.stores.store_files import (
    CHUNK,
    draft_beside,
    remove_store,
    split_files,
    writing_rank,
)

# Blosc's own blocks, of 32 kB, compress slower and less.
COMPRESSORS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=2**20), Crc32cCodec())
# Chunks lie beside their array's metadata. By default each axis adds a level of folders, and each of those an inode.
FLAT_KEYS: Any = {"name": "default", "separator": "."}

_OPEN = ".open"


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
        if not found and CHUNK.search(key):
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
        _move(draft, target.resolve())
    else:
        _copy_in_order(draft, target)


def _move(draft: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    _, strays = split_files(target)
    copy_files({draft / name: target / name for name in strays})
    try:
        _swap(draft, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # A link has put the target on another file system, which no rename reaches.
        beside = draft_beside(target)
        remove(beside)
        _swap(shutil.copytree(draft, beside / draft.name), target)
        remove(beside)


def _swap(draft: Path, target: Path) -> None:
    replaced = draft.with_name(uuid.uuid4().hex)
    with suppress(FileNotFoundError):
        target.rename(replaced)
    draft.rename(target)
    remove(replaced)


def _copy_in_order(draft: Place, target: Place) -> None:
    """Do without a rename. Nothing opens without its metadata, so that goes first and comes back last."""
    remove_store(target)
    names = files_below(draft)
    for rank in sorted(set(map(writing_rank, names))):
        copy_files({target / name: draft / name for name in names if writing_rank(name) == rank})
