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
from dask.delayed import Delayed, delayed

from neurocohort.jobs.analyses.grams import KeptGrams
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.analyses.core.backend import SLAB_SUBJECTS, imputed_blocks, in_blocks
from neurocohort.pipeline.analyses.core.sizes import IN_MEMORY_VALUES, block_width
from neurocohort.pipeline.learn.gram import blocks_of, sum_in_order
from neurocohort.pipeline.learn.imputation import Imputation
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
        self._packed_already: dict[str, tuple[np.ndarray, bool]] = {}  # the mean image, and whether a value is NaN

    def slabs(self, measure: str, rows: np.ndarray) -> da.Array:
        return open_slabs(self._out.cohort, measure, rows=rows, batch=SLAB_SUBJECTS)

    def images(self, measure: str, rows: np.ndarray, persist: Callable[..., Any]) -> tuple[Features, Any]:
        """Give the voxels in the mask, which are NaN where a subject lacks them, and the mean image."""
        key = key_of(measure, rows)
        if self._is_packed(rows):
            features = self._packed(measure, rows, key)
            return self._with_grams(features, measure, key), self._packed_already[key][0]
        features, mean = in_blocks(self.slabs(measure, rows), self.cohort["mask"].values, persist)
        return self._with_grams(features, measure, key), mean

    def imputed(
        self, features: Features, measure: str, rows: np.ndarray, design: np.ndarray, persist: Callable[..., Any]
    ) -> Features:
        """Complete what ``images`` gave, by an ``Imputation`` from this design (subject, column)."""
        key = key_of(measure, rows, design)
        if not self._is_packed(rows):
            return self._with_grams(imputed_blocks(features, design, persist), measure, key)
        shared = delayed(design)
        imputation = delayed(Imputation.joined)(
            [delayed(Imputation.fit)(block, shared) for block in blocks_of(features)]
        )
        return self._with_grams(self._packed(measure, rows, key, imputation), measure, key)

    def _is_packed(self, rows: np.ndarray) -> bool:
        return len(rows) * self.cohort["mask"].values.sum() > IN_MEMORY_VALUES or not is_held(len(rows))

    def _with_grams(self, features: Features, measure: str, key: str) -> Features:
        """Let a large cohort's Gram matrix be kept, whole or in tiles."""
        subjects = len(features.values)
        if not is_large(subjects):
            return features
        kept = KeptGrams(self._out, self.cohort.attrs["parts"], measure, key, self._workers)
        features = features._replace(gram=partial(kept.whole, features))
        if is_held(subjects):
            return features
        mean = self._packed_already[key][0][self.cohort["mask"].values]
        return features._replace(tiles=cache(partial(kept.tiles, self._out.staging / key, features.values.shape, mean)))

    def _packed(self, measure: str, rows: np.ndarray, key: str, imputation: Delayed | None = None) -> Features:
        mask = self.cohort["mask"].values
        store, shape, width = self._out.staging / key, (len(rows), int(mask.sum())), block_width(len(rows))
        if key not in self._packed_already:
            height = max(1, _PACKED_VALUES // shape[1])
            create_matrix(store, shape, (height, width), np.float32)
            inside = delayed(mask, name=f"mask-{key_of(mask)}")
            sums = [
                delayed(_pack)(
                    self._out.cohort, measure, rows[first : first + height], inside, store, first, imputation
                )
                for first in range(0, len(rows), height)
            ]
            tasks = [*map(delayed(type), sums), sum_in_order(sums)]
            total, count = self._workers.compute(f"Arranging `{measure}` in blocks", tasks)[-1]
            has_missing = imputation is None and bool((count[mask] < len(rows)).any())
            self._packed_already[key] = total / np.maximum(count, 1), has_missing
        read = partial(_read_block, store, width)
        values = da.map_blocks(
            partial(_of_block, read),
            name=f"block-{key_of(str(store), self.cohort.attrs['key'])}",
            chunks=da.core.normalize_chunks((-1, width), shape),
            meta=np.empty((0, 0), np.float32),
        )
        fits_a_worker = _COPIES * values.nbytes <= self._workers.worker_bytes
        return Features(values, self._packed_already[key][1], read_block=None if fits_a_worker else read)


def _pack(
    cohort: Place,
    measure: str,
    rows: Sequence[int],
    mask: np.ndarray,
    store: Place,
    first: int,
    imputation: Imputation | None,
) -> np.ndarray:
    """Write some subjects' voxels in the mask. Give (2, x, y, z): the sum of their known values, and their number."""
    packed = np.empty((len(rows), mask.sum()), np.float32)
    sums = np.zeros((2, *mask.shape))
    step = max(1, _PACKED_VALUES // 4 // mask.size)
    for start in range(0, len(rows), step):
        images = read_rows(cohort, measure, np.asarray(rows[start : start + step]))
        packed[start : start + step] = images.reshape(len(images), -1).compress(mask.ravel(), axis=1)
        missing = np.isnan(images)
        images[missing] = 0
        sums[0] += images.sum(axis=0, dtype=float)
        sums[1] += len(images) - missing.sum(axis=0, dtype=np.int32)
    write_rows(store, first, packed if imputation is None else imputation.fill(packed, first))
    return sums


def _read_block(store: Place, width: int, number: int) -> np.ndarray:
    return read_columns(store, slice(number * width, (number + 1) * width))


def _of_block(read: partial[np.ndarray], block_id: tuple[int, int]) -> np.ndarray:
    return read(block_id[1])
