"""Opening stores as xarray datasets, and writing those as stores."""

import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.codecs import Crc32cCodec, ZstdCodec

from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, read_file, write_file
from neurocohort.storage.stores.atomic import COMPRESSORS, FLAT_KEYS, for_reading, for_writing, reading, staged
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.layout import layout_of
from neurocohort.storage.stores.shards import Files
from neurocohort.storage.stores.store_files import METADATA
from neurocohort.storage.stores.variables import describe

_LAST_FORM: dict[tuple[Any, ...], dict[str, Any]] = {}


def open_store(store: Place, *, group: str | None = None, lazy: bool = False) -> xr.Dataset:
    """Open a store; values are read when used. ``lazy`` gives Dask arrays, a chunk for each stored one."""
    if "format_version" not in read_attrs(store):
        raise InputError(f"{store} does not exist or is not a neurocohort store. Run the study first.")
    source: Any = for_reading(store)
    with reading(store):
        return xr.open_dataset(source, engine="zarr", group=group, chunks={} if lazy else None, consolidated=True)


def load_store(store: Place, *, group: str | None = None) -> xr.Dataset:
    """Read a store into memory, which checks every chunk."""
    with reading(store):
        return open_store(store, group=group).load()


def load_cohort_labels(store: Place) -> xr.Dataset:
    """Read all of a cohort store but its measures."""
    cohort = open_store(store)
    measures = [name for name, values in cohort.items() if values.ndim > 1 and "subject" in values.dims]
    with reading(store):
        return cohort.drop_vars(measures).load()


def write_dataset(dataset: xr.Dataset, store: Place, *, kind: str | None, group: str | None = None) -> None:
    """Add the variables and attributes of a dataset to a store. Workers write what is lazy.

    It is held to the registry of its ``kind``. A result has none here, as it comes with its variables described.
    """
    dataset = describe(dataset.drop_encoding(), kind) if kind else dataset.drop_encoding()
    encoding: dict[Hashable, dict[str, Any]] = {}
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT":
            # Fixed-width text has no specification in format 3; variable-length UTF-8 has.
            dataset[name] = variable.astype(object)
        if not variable.ndim or variable.dtype.kind in "UTO":
            encoding[name] = {"compressors": (ZstdCodec(), Crc32cCodec())}
        elif variable.chunks:
            encoding[name] = {"chunks": variable.data.chunksize, "compressors": COMPRESSORS}
        else:
            chunks, shards = layout_of(variable.shape)
            encoding[name] = {"chunks": chunks, "shards": shards, "compressors": COMPRESSORS}
        encoding[name]["chunk_key_encoding"] = FLAT_KEYS
    dataset.to_zarr(
        for_writing(store),
        group=group,
        mode="a",
        encoding=encoding,
        zarr_format=3,
        consolidated=False,
        write_empty_chunks=True,
    )


def save_dataset(dataset: xr.Dataset, target: Place, staging: Place, *, kind: str | None) -> None:
    with staged(target, staging) as draft:
        write_dataset(dataset, draft, kind=kind)


def save_like_earlier(dataset: xr.Dataset, target: Place, staging: Place, *, kind: str) -> None:
    """Save one of thousands of datasets of one form. Describing a small one takes longer than writing it.

    So xarray describes the first, and the others get its metadata with their own attributes.
    """
    form = kind, *((name, str(each.sizes), each.dtype, repr(each.attrs)) for name, each in dataset.variables.items())
    if not (isinstance(target, Path) and (root := _LAST_FORM.get(form))):
        save_dataset(dataset, target, staging, kind=kind)
        if isinstance(target, Path) and all(Files.of(target, str(name)) for name in dataset.variables):
            _LAST_FORM.clear()
            _LAST_FORM[form] = json.loads(read_file(target / METADATA) or "null")
        return
    with staged(target, staging, is_consolidated=True) as draft:
        for name, metadata in root["consolidated_metadata"]["metadata"].items():
            write_file(draft / name / METADATA, json.dumps(metadata).encode())
            Files(draft / name, metadata).write(0, dataset.variables[name].values)
        write_file(draft / METADATA, json.dumps(root | {"attributes": dataset.attrs}).encode())
