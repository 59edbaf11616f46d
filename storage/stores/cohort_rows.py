"""The cohort's image arrays, in which each subject owns one shard and so has one writer."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize

from neurocohort.storage.places import Place, copy_files
from neurocohort.storage.stores.atomic import COMPRESSORS, FLAT_KEYS, for_reading, for_writing, reading
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.shards import read_part, write_part
from neurocohort.storage.stores.variables import measure_attrs

# Thin slabs along x.
_SLAB_VOXELS = 2**15
_REMEDY = "Delete it and run again: it is rebuilt from the subjects' stores."


def create_rows(store: Place, measure: str, *, subjects: int, shape: tuple[int, ...]) -> None:
    thickness = max(1, min(shape[0], _SLAB_VOXELS // math.prod(shape[1:])))
    zarr.open_group(for_writing(store), mode="a", zarr_format=3).create_array(
        measure,
        shape=(subjects, *shape),
        chunks=(1, thickness, *shape[1:]),
        shards=(1, thickness * math.ceil(shape[0] / thickness), *shape[1:]),
        chunk_key_encoding=FLAT_KEYS,
        dtype="float32",
        fill_value=np.nan,
        compressors=COMPRESSORS,
        dimension_names=("subject", "x", "y", "z"),
        attributes={**measure_attrs(measure)},
    )


def write_row(store: Place, measure: str, row: int, values: np.ndarray) -> None:
    write_part(store, measure, row, values[None])


def carry_rows(source: Place, target: Place, measure: str, rows: Sequence[tuple[int, int]]) -> None:
    """Take shards over from an earlier cohort store without decoding them; ``rows`` pairs the old with the new."""
    shard = f"{measure}/c.{{}}.0.0.0".format
    with reading(source, _REMEDY):
        copy_files({target / shard(new): source / shard(old) for old, new in rows})


def open_slabs(store: Place, measure: str, *, rows: np.ndarray | None = None, batch: int = -1) -> da.Array:
    """Give a measure as (subject, x, y, z), perhaps only of ``rows``.

    A block holds one stored slab, of every subject or of a ``batch`` of them.
    """
    with reading(store, _REMEDY):
        array = zarr.open_array(for_reading(store), path=measure, mode="r", zarr_format=3)
    rows = np.arange(array.shape[0]) if rows is None else rows
    chunks = da.core.normalize_chunks((batch, *array.chunks[1:]), (len(rows), *array.shape[1:]))
    name = f"read-{tokenize(str(store), measure, rows, batch, read_attrs(store).get('key'))}"
    meta = np.empty((0,) * 4, "f4")
    return da.map_blocks(_read_slab, store=store, measure=measure, rows=rows, name=name, chunks=chunks, meta=meta)


def read_rows(store: Place, measure: str, rows: np.ndarray, along_x: slice = slice(None)) -> np.ndarray:
    with reading(store, _REMEDY):
        return read_part(store, measure, rows, along_x)


def _read_slab(store: Place, measure: str, rows: np.ndarray, block_info: dict) -> np.ndarray:
    subjects, along_x, *_ = (slice(*bounds) for bounds in block_info[None]["array-location"])
    return read_rows(store, measure, rows[subjects], along_x)
