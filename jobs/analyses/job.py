"""One analysis about to run: its subjects, their features, and the way back from features to maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.jobs.roster import Roster
from neurocohort.jobs.workers import Workers
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.spatial.masks import masked, unmasked
from neurocohort.storage.cohort_rows import open_slabs
from neurocohort.storage.datasets import open_store
from neurocohort.storage.keys import key_of
from neurocohort.storage.stores import provenance

if TYPE_CHECKING:
    from neurocohort.jobs.study import Study

_BLOCK_VALUES = 2**21


@dataclass
class Job:
    name: str
    study: "Study"
    roster: Roster
    cohort: xr.Dataset
    workers: Workers

    def __post_init__(self) -> None:
        analysis = self.study.analyses[self.name]
        self.rows = self.roster.rows_where(analysis.where)
        self.measures = analysis.chosen_measures(self.study)
        self.of_images = self.measures[0] in self.study.image_measures
        self.settings = analysis.model_dump(mode="json") | {"measures": self.measures}
        # A saved model also records how its study's files are found, and a new version may correct a result.
        reading = self.study.model_dump(include={"participants", "id", "site", "inputs", "space"})
        self.key = key_of(
            self.settings, self.study.seed, self.cohort.attrs["key"], self.rows, reading, version("neurocohort")
        )
        self._background: da.Array | None = None

    def provenance(self) -> dict[str, Any]:
        return provenance(key=self.key, settings=self.settings, seed=self.study.seed)

    @cached_property
    def mask(self) -> np.ndarray:
        return self.cohort["mask"].values

    def features(self, measures: Sequence[str]) -> list[Features]:
        """Start loading measures into the workers' memory, which spills to disk if they do not fit."""
        return [self._images(name) if name in self.study.image_measures else self._table(name) for name in measures]

    def _images(self, measure: str) -> Features:
        slabs = open_slabs(self.study.out.cohort, measure, rows=self.rows)
        values = masked(slabs, self.mask).rechunk((-1, self._block_width), method="tasks")
        if measure == self.measures[0]:
            values, self._background = self.workers.client.persist([values, da.nan_to_num(slabs).mean(axis=0)])
            return Features(values)
        return Features(self.workers.client.persist(values))

    def _table(self, measure: str) -> Features:
        stored = open_store(self.study.out.cohort, lazy=True)[measure].data
        values = self.workers.client.persist(stored[self.rows].rechunk((-1, self._block_width), method="tasks"))
        return Features(values, bool(da.isnan(values).any().compute()))

    @property
    def _block_width(self) -> int:
        # No narrower than it is tall, or a block's Gram matrix would be larger than the block.
        return max(_BLOCK_VALUES // len(self.rows), 2 * len(self.rows))

    def new_result(self) -> xr.Dataset:
        """Give a dataset with the coordinates, groups and backdrop that every result has."""
        result = xr.Dataset(coords={"subject": np.array(self.roster.ids)[self.rows], "measure": self.measures})
        if "group" in self.roster.labels:
            result["group"] = "subject", self.roster.labels["group"][self.rows]
        if self.of_images:
            result["mask"] = ("x", "y", "z"), self.mask
            result["background"] = ("x", "y", "z"), np.asarray(self._background, dtype=np.float32)
            return result.assign_attrs(affine=self.cohort.attrs["affine"])
        names = [
            f"{measure}:{name}" if len(self.measures) > 1 else name
            for measure in self.measures
            for name in self.cohort[f"{measure}_feature"].values.tolist()
        ]
        return result.assign_coords(feature=names)

    def spread_out(self, values: Any, *leading: str) -> xr.Variable:
        """Label an array whose last axis is the features of all measures, side by side. Lazy if it is."""
        if not self.of_images:
            return xr.Variable((*leading, "feature"), values)
        dims, shape = (*leading, "measure", "x", "y", "z"), (*values.shape[:-1], len(self.measures), -1)
        if isinstance(values, np.ndarray):
            return xr.Variable(dims, unmasked(values.reshape(shape), self.mask))
        voxels = values.astype(np.float32).rechunk((*[1] * len(leading), int(self.mask.sum())), method="tasks")
        rows = da.stack([voxels.blocks[..., number] for number in range(len(self.measures))], axis=-2)
        axes = "abcdefgh"[: rows.ndim - 1]
        mask = da.from_array(self.mask, chunks=-1)
        maps = da.blockwise(
            unmasked,
            axes + "xyz",
            rows,
            axes + "v",
            mask,
            "xyz",
            concatenate=True,
            dtype=np.float32,
            meta=np.empty((0,) * len(dims), np.float32),
        )
        return xr.Variable(dims, maps)
