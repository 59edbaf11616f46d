"""Getting the cohort store's images to the workers, as matrices of subjects by features.

A small matrix stays in the workers' memory. A large one is written out again in blocks of features, which tasks read as
they need them. Blocks follow from the study alone, so results do not depend on the cluster.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.jobs.analyses.grams import KeptGrams
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.analyses.core.backend import SLAB_SUBJECTS, in_blocks
from neurocohort.pipeline.analyses.core.sizes import IN_MEMORY_VALUES, block_width
from neurocohort.pipeline.learn.gram import sum_in_order
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.ways import is_held, is_large
from neurocohort.storage.places import Place
from neurocohort.storage.stores.cohort_rows import open_slabs, read_rows
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.matrices import create_matrix, read_columns, write_rows
from neurocohort.storage.stores.output import Output

_PACKED_VALUES = 2**24
# Shaving and pruning hold a matrix twice over while they turn it, and need room to work in.
_COPIES = 3


class FeatureSource:
    """Serves all analyses of a run, which share what it has written."""

    def __init__(self, out: Output, cohort: xr.Dataset, workers: Workers) -> None:
        self._out, self.cohort, self._workers = out, cohort, workers
        self._means: dict[str, np.ndarray] = {}

    def slabs(self, measure: str, rows: np.ndarray) -> da.Array:
        return open_slabs(self._out.cohort, measure, rows=rows, batch=SLAB_SUBJECTS)

    def images(self, measure: str, rows: np.ndarray, persist: Callable[..., Any]) -> tuple[Features, Any]:
        """Give the voxels in the mask, and the mean image."""
        mask, key = self.cohort["mask"].values, key_of(measure, rows)
        if len(rows) * mask.sum() > IN_MEMORY_VALUES or not is_held(len(rows)):
            features, mean = self._packed(measure, rows, mask, key), self._means[key]
        else:
            features, mean = in_blocks(self.slabs(measure, rows), mask, persist)
        if is_large(len(rows)):
            kept = KeptGrams(self._out, self.cohort.attrs["parts"], measure, key, self._workers)
            features = features._replace(gram=partial(kept.whole, features))
            if not is_held(len(rows)):
                tiles = cache(partial(kept.tiles, self._out.staging / key, features.values.shape, mean[mask]))
                features = features._replace(tiles=tiles)
        return features, mean

    def _packed(self, measure: str, rows: np.ndarray, mask: np.ndarray, key: str) -> Features:
        store, shape, width = self._out.staging / key, (len(rows), int(mask.sum())), block_width(len(rows))
        if key not in self._means:
            height = max(1, _PACKED_VALUES // shape[1])
            create_matrix(store, shape, (height, width), np.float32)
            inside = delayed(mask, name=f"mask-{key_of(mask)}")
            sums = [
                delayed(_pack)(self._out.cohort, measure, rows[first : first + height], inside, store, first)
                for first in range(0, len(rows), height)
            ]
            tasks = [*map(delayed(type), sums), sum_in_order(sums)]
            self._means[key] = self._workers.compute(f"Arranging `{measure}` in blocks", tasks)[-1] / len(rows)
        read = partial(_read_block, store, width)
        values = da.map_blocks(
            partial(_of_block, read),
            name=f"block-{key_of(str(store), self.cohort.attrs['key'])}",
            chunks=da.core.normalize_chunks((-1, width), shape),
            meta=np.empty((0, 0), np.float32),
        )
        return Features(values, read_block=read if _COPIES * values.nbytes > self._workers.worker_bytes else None)


def _pack(cohort: Place, measure: str, rows: Sequence[int], mask: np.ndarray, store: Place, first: int) -> np.ndarray:
    """Write some subjects' voxels in the mask, and give the sum of their images."""
    packed, total = np.empty((len(rows), mask.sum()), np.float32), np.zeros(mask.shape)
    step = max(1, _PACKED_VALUES // 4 // mask.size)
    for start in range(0, len(rows), step):
        images = read_rows(cohort, measure, np.asarray(rows[start : start + step]))
        packed[start : start + step] = images.reshape(len(images), -1).compress(mask.ravel(), axis=1)
        total += np.nan_to_num(images, copy=False).sum(axis=0, dtype=float)
    write_rows(store, first, packed)
    return total


def _read_block(store: Place, width: int, number: int) -> np.ndarray:
    return read_columns(store, slice(number * width, (number + 1) * width))


def _of_block(read: partial[np.ndarray], block_id: tuple[int, int]) -> np.ndarray:
    return read(block_id[1])
