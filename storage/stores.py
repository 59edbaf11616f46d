"""Zarr stores that appear whole or not at all, each with a record of what made it."""

import json
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from neurocohort.storage.errors import InputError

FORMAT_VERSION = 1
COMPRESSORS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())

_LIBRARIES = (
    "neurocohort",
    "dask",
    "dask-ml",
    "dipy",
    "distributed",
    "nibabel",
    "nilearn",
    "numpy",
    "picsl-greedy",
    "scikit-learn",
    "scipy",
    "simpleitk",
    "tfce",
    "xarray",
    "zarr",
)


def provenance(*, key: str, settings: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Give the attributes that every store carries. ``key`` stands for its inputs and settings."""
    return {
        "format_version": FORMAT_VERSION,
        "key": key,
        "settings": settings,
        "seed": seed,
        "versions": _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def read_attrs(store: Path) -> dict[str, Any]:
    """Give a store's attributes, or none if it is absent or unreadable and so has to be made."""
    try:
        attrs: dict[str, Any] = json.loads((store / "zarr.json").read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError):
        return {}
    if attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{store} has format version {attrs['format_version']}, and this neurocohort reads up to "
            f"{FORMAT_VERSION}. Upgrade neurocohort."
        )
    return attrs


@contextmanager
def staged(target: Path, staging: Path) -> Iterator[Path]:
    """Give a path to write a store to, which replaces ``target`` if the block ends without an error."""
    draft = staging / uuid.uuid4().hex
    staging.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        publish(draft, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, target: Path) -> None:
    """Move a finished store into place."""
    with warnings.catch_warnings():
        # Format 3 has no consolidated metadata yet, but xarray.open_zarr warns on a store without it.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(draft)
    target.parent.mkdir(parents=True, exist_ok=True)
    replaced = draft.with_name(uuid.uuid4().hex)
    if target.exists():
        target.rename(replaced)
    draft.rename(target)
    shutil.rmtree(replaced, ignore_errors=True)
