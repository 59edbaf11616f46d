"""The cohort's image arrays, in which each subject owns whole chunks and so has one writer."""

import math
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize

from neurocohort.storage.errors import InputError
from neurocohort.storage.stores import COMPRESSORS, read_attrs
from neurocohort.storage.variables import measure_attrs

# Thin slabs along x: a slab of 5,000 subjects is still under 1 GiB.
_SLAB_VOXELS = 2**15


def create_rows(store: Path, measure: str, *, subjects: int, shape: tuple[int, ...]) -> None:
    thickness = max(1, min(shape[0], _SLAB_VOXELS // math.prod(shape[1:])))
    zarr.open_group(store, mode="a").create_array(
        measure,
        shape=(subjects, *shape),
        chunks=(1, thickness, *shape[1:]),
        dtype="float32",
        fill_value=np.nan,
        compressors=COMPRESSORS,
        dimension_names=("subject", "x", "y", "z"),
        attributes={**measure_attrs(measure)},
    )


def write_row(store: Path, measure: str, row: int, values: np.ndarray) -> None:
    zarr.open_array(store / measure, mode="r+").with_config({"write_empty_chunks": True})[row] = values


def carry_row(source: Path, source_row: int, target: Path, target_row: int, measure: str) -> None:
    """Take a subject's chunks over from an earlier cohort store without decoding them."""
    chunks = source / measure / "c" / str(source_row)
    if chunks.exists():
        shutil.copytree(chunks, target / measure / "c" / str(target_row), copy_function=_link, dirs_exist_ok=True)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def open_slabs(store: Path, measure: str, *, rows: np.ndarray | None = None, batch: int = -1) -> da.Array:
    """Give a measure as (subject, x, y, z), perhaps only of ``rows``.

    A block holds one stored slab, of every subject or of a ``batch`` of them.
    """
    array = zarr.open_array(store / measure, mode="r")
    rows = np.arange(array.shape[0]) if rows is None else rows
    chunks = da.core.normalize_chunks((batch, *array.chunks[1:]), (len(rows), *array.shape[1:]))
    name = f"read-{tokenize(str(store), measure, rows, batch, read_attrs(store).get('key'))}"
    meta = np.empty((0,) * 4, "f4")
    return da.map_blocks(_read_slab, store=store, measure=measure, rows=rows, name=name, chunks=chunks, meta=meta)


def _read_slab(store: Path, measure: str, rows: np.ndarray, block_info: dict) -> np.ndarray:
    subjects, along_x, *_ = (slice(*bounds) for bounds in block_info[None]["array-location"])
    rows, slab = rows[subjects], block_info[None]["chunk-location"][1]
    try:
        array = zarr.open_array(store / measure, mode="r")
        if not all((store / measure / f"c/{row}/{slab}/0/0").exists() for row in rows):
            raise ValueError("chunks are missing")
        is_run = rows[-1] - rows[0] + 1 == len(rows)
        return np.asarray(array[rows[0] : rows[-1] + 1, along_x] if is_run else array.oindex[rows, along_x])
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"{store / measure} is damaged ({error}). Delete {store} and run again: it is rebuilt from the "
            "subjects' stores."
        ) from None
