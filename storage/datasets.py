"""Opening stores as xarray datasets, and writing those as stores."""

import math
from pathlib import Path

import xarray as xr

from neurocohort.storage.errors import InputError
from neurocohort.storage.stores import COMPRESSORS, read_attrs, staged
from neurocohort.storage.variables import describe

_CHUNK_VALUES = 2**20


def open_store(store: Path, *, group: str | None = None, lazy: bool = False) -> xr.Dataset:
    """Open a store; values are read when used. ``lazy`` gives Dask arrays, a chunk for each stored one."""
    if "format_version" not in read_attrs(store):
        raise InputError(f"{store} does not exist or is not a neurocohort store. Run the study first.")
    return xr.open_dataset(store, engine="zarr", group=group, chunks={} if lazy else None, consolidated=False)


def write_dataset(dataset: xr.Dataset, store: Path, *, kind: str, group: str | None = None) -> None:
    """Add the variables and attributes of a dataset to a store of a registered ``kind``. Workers write what is lazy."""
    dataset = describe(dataset.drop_encoding(), kind)
    encoding = {}
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT":
            # Fixed-width text has no specification in format 3; variable-length UTF-8 has.
            dataset[name] = variable.astype(object)
        elif variable.ndim and variable.dtype.kind != "O":
            chunks = variable.data.chunksize if variable.chunks else _chunks(variable.shape)
            encoding[name] = {"chunks": chunks, "compressors": COMPRESSORS}
    dataset.to_zarr(
        store,
        group=group,
        mode="a",
        encoding=encoding,
        zarr_format=3,
        consolidated=False,
        write_empty_chunks=True,
    )


def save_dataset(dataset: xr.Dataset, target: Path, staging: Path, *, kind: str) -> None:
    with staged(target, staging) as draft:
        write_dataset(dataset, draft, kind=kind)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Cut along the leading axes, to about ``_CHUNK_VALUES`` values a chunk."""
    return tuple(max(1, min(n, _CHUNK_VALUES // max(1, math.prod(shape[axis + 1 :])))) for axis, n in enumerate(shape))
