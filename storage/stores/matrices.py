"""Large working matrices, which workers write and read a piece at a time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from neurocohort.storage.places import Place, names_in
from neurocohort.storage.stores.atomic import FLAT_KEYS, for_writing, reading, staged
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.shards import read_part, write_part

_NAME = "values"
_CHUNK_VALUES = 2**21


def create_matrix(
    store: Place, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any, attrs: Mapping[str, Any] | None = None
) -> None:
    group = zarr.create_group(for_writing(store), attributes=dict(attrs or {}), overwrite=True)
    # Noise hardly compresses, and these are read many times.
    group.create_array(
        _NAME,
        shape=shape,
        chunks=chunks,
        shards=(chunks[0], chunks[1] * math.ceil(shape[1] / chunks[1])) if chunks[1] < shape[1] else None,
        chunk_key_encoding=FLAT_KEYS,
        dtype=dtype,
        compressors=Crc32cCodec(),
    )


def write_rows(store: Place, first: int, values: np.ndarray) -> None:
    """Write rows that fill whole chunks."""
    write_part(store, _NAME, first, values)


def read_columns(store: Place, columns: slice = slice(None), rows: slice = slice(None)) -> np.ndarray:
    with reading(store):
        return read_part(store, _NAME, rows, columns)


def create_tiles(store: Place, count: int, side: int, dtype: Any, key: str) -> None:
    """Make room for square tiles, a file each, unless a run has begun to write these."""
    if read_attrs(store / _NAME).get("key") != key:
        zarr.create_group(for_writing(store), overwrite=True).create_array(
            _NAME,
            shape=(count, side, side),
            chunks=(1, side, side),
            chunk_key_encoding=FLAT_KEYS,
            dtype=dtype,
            compressors=Crc32cCodec(),
            attributes={"key": key},
        )


def missing_tiles(store: Place, count: int) -> list[int]:
    written = set(names_in(store / _NAME))
    return [number for number in range(count) if f"c.{number}.0.0" not in written]


def read_tile(store: Place, number: int) -> np.ndarray:
    with reading(store):
        return np.asarray(read_part(store, _NAME, slice(number, number + 1))[0])


def save_matrix(values: np.ndarray, target: Place, staging: Place, key: str) -> None:
    rows = max(1, _CHUNK_VALUES // values.shape[1])
    with staged(target, staging) as draft:
        create_matrix(draft, values.shape, (rows, values.shape[1]), values.dtype, {"key": key})
        for first in range(0, len(values), rows):
            write_rows(draft, first, values[first : first + rows])
