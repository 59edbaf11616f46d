"""One analysis about to run: its subjects, their features, and the way back from features to maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.features import FeatureSource
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.spatial.masks import unmasked
from neurocohort.storage.errors import Note
from neurocohort.storage.stores.atomic import provenance
from neurocohort.storage.stores.keys import key_of

if TYPE_CHECKING:
    from neurocohort.jobs.analyses.base import Analysis
    from neurocohort.jobs.stages.s1_preprocess import Preprocessed


@dataclass
class Job:
    name: str
    subjects: "Preprocessed"
    cohort: xr.Dataset  # without its measures
    workers: Workers
    source: FeatureSource

    def __post_init__(self) -> None:
        self.validated, self.notes = self.subjects.validated, list[Note]()
        self.study, self.participants = self.validated.study, self.validated.participants
        self.analysis = analysis = self.study.analyses[self.name]
        self.rows = self.participants.rows_where(analysis.where)
        self.measures = analysis.chosen_measures(self.study)
        self.of_images = self.measures[0] in self.study.image_measures
        self.settings, self.uses = self._settings_of(analysis), self._parts_for(analysis)
        self.key = key_of(self.data_key(), analysis.records(self.study))
        self.work = self.study.out.batches / self.name

    def data_key(self, *, ignoring: Sequence[str] = ()) -> str:
        """Stand for all that the numbers depend on, but for some settings. A new version may correct a result."""
        fields = type(self.analysis).model_fields
        defaults = {name: fields[name].get_default(call_default_factory=True) for name in ignoring}
        rest = self.analysis.model_copy(update=defaults)
        parts = self._parts_for(rest)
        forms = {name: form for name, form in self.participants.forms.items() if name in parts}
        return key_of(self._settings_of(rest), parts, forms, self.rows, self.study.seed, version("neurocohort"))

    def _settings_of(self, analysis: "Analysis") -> dict[str, Any]:
        return analysis.model_dump(mode="json") | {"measures": self.measures}

    def _parts_for(self, analysis: "Analysis") -> dict[str, str | None]:
        return {name: self.cohort.attrs["parts"].get(name) for name in analysis.uses(self.study)}

    def provenance(self) -> dict[str, Any]:
        return provenance(key=self.key, settings=self.settings, seed=self.study.seed)

    @cached_property
    def mask(self) -> np.ndarray:
        return self.cohort["mask"].values

    def features(self, measures: Sequence[str]) -> list[Features]:
        images, source = self.study.image_measures, self.source
        return [(source.images if name in images else source.table)(name, self.rows) for name in measures]

    def labelled(self) -> xr.Dataset:
        """Give a dataset with the subjects, measures and groups that every result has."""
        result = xr.Dataset(coords={"subject": np.array(self.participants.ids)[self.rows], "measure": self.measures})
        if "group" in self.participants.labels:
            result["group"] = "subject", self.participants.labels["group"][self.rows]
        return result

    def new_result(self) -> xr.Dataset:
        """Give ``labelled``, with the features' names or their mask and backdrop."""
        result = self.labelled()
        if self.of_images:
            result["mask"] = ("x", "y", "z"), self.mask
            result["background"] = ("x", "y", "z"), self.source.mean_image(self.measures[0], self.rows)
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
