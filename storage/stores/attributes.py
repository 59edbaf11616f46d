"""A store's record of what made it. Reading that does not need zarr imported."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, for_each, read_file, refresh
from neurocohort.storage.stores.store_files import METADATA
from neurocohort.storage.stores.versions import library_versions

FORMAT_VERSION = 1
# Models have splines and thresholds by site, which a reader of format 1 would miss. Those of format 1 have neither.
MODEL_FORMAT_VERSION = 2
# A regression that includes the site and covariates, or whose norm is a spline. A reader of format 2 knows neither.
JOINT_MODEL_FORMAT_VERSION = 3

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
    except (ValueError, KeyError, TypeError):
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
