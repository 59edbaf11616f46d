"""A large cohort's Gram matrix takes longer than most analyses of it, and no label changes it. So it is kept."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.analyses.core.sizes import KEPT_TILES, TILE_SIDE, block_width
from neurocohort.pipeline.learn.gram import gram_of_sums, partial_sums
from neurocohort.pipeline.learn.large_grams import Tiles, precision_for, tile_numbers, tile_span
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.storage.places import Place, keep_only
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.matrices import (
    create_tiles,
    missing_tiles,
    read_columns,
    read_tile,
    save_matrix,
    write_rows,
)
from neurocohort.storage.stores.output import Output

VERSION = 1
_FEATURES_AT_ONCE = 4096


class KeptGrams:
    """Of one measure and some subjects, for which ``key`` stands. Asking for it computes what is missing."""

    def __init__(self, out: Output, parts: Mapping[str, str], measure: str, key: str, workers: Workers) -> None:
        self._folder = out.work / "grams" / measure / versioned(key_of(parts[measure], parts["mask"]), VERSION)
        self._staging, self._label, self._key, self._workers = out.staging, f"Gram matrix of `{measure}`", key, workers

    def whole(self, features: Features) -> Delayed:
        if read_attrs(store := self._folder / f"{self._key}.zarr").get("key") != self._key:
            keep_only(self._folder.parent, [self._folder.name])
            sums = partial_sums(features)
            saved = delayed(save_matrix)(gram_of_sums(sums, len(features.values)), store, self._staging, self._key)
            # The bar counts the sums, which do not come to the client.
            self._workers.compute(self._label, [*map(delayed(len), sums), saved])
        return delayed(read_columns)(store, dask_key_name=f"gram-{key_of(str(store))}")

    def tiles(self, packed: Place, shape: tuple[int, ...], mean: np.ndarray) -> Delayed:
        """Take the ``packed`` subjects by features. A run that is stopped loses only the tiles in hand.

        Single precision halves the time and the room, and its tiles tell whether it is enough.
        """
        tiles = self._tiles(packed, shape, mean, np.float32)
        with self._workers.client.as_current():
            dtype = delayed(precision_for)(tiles).compute(optimize_graph=False)
        return tiles if dtype == np.float32 else self._tiles(packed, shape, mean, dtype)

    def _tiles(self, packed: Place, shape: tuple[int, ...], mean: np.ndarray, dtype: Any) -> Delayed:
        store, side = self._folder / f"{self._key}-{dtype.__name__}.zarr", min(TILE_SIDE, shape[0])
        places, label = (
            tile_numbers(shape[0], side),
            self._label + ("" if dtype == np.float32 else " in double precision"),
        )
        keep_only(self._folder.parent, [self._folder.name])
        create_tiles(store, len(places), side, dtype, self._key)
        if missing := missing_tiles(store, len(places)):
            if kept := len(places) - len(missing):
                self._workers.say(f"{label}: {kept:,} of {len(places):,} tiles are kept from an earlier run.")
            centre, width = delayed(mean.astype(dtype), name=f"mean-{key_of(str(store))}"), block_width(shape[0])
            self._workers.compute(
                label, [delayed(_write_tile)(packed, width, centre, store, side, n, places[n]) for n in missing]
            )
        room, read = KEPT_TILES * self._workers.worker_bytes, partial(_read, store, shape[0], side)
        return delayed(Tiles)(read, shape[0], side, room, dtype, dask_key_name=f"tiles-{key_of(str(store))}")


def _write_tile(
    packed: Place, width: int, mean: np.ndarray, store: Place, side: int, number: int, place: tuple[int, int]
) -> None:
    step, total = width * max(1, _FEATURES_AT_ONCE // width), np.zeros((1, side, side))
    for first in range(0, len(mean), step):
        columns = slice(first, first + step)
        blocks = [read_columns(packed, columns, tile_span(each, side)) - mean[columns] for each in dict.fromkeys(place)]
        total[0, : len(blocks[0]), : len(blocks[-1])] += blocks[0] @ blocks[-1].T
    write_rows(store, number, total.astype(mean.dtype))


def _read(store: Place, subjects: int, side: int, row: int, column: int) -> np.ndarray:
    return read_tile(store, row * (row + 1) // 2 + column)[: subjects - row * side, : subjects - column * side]
