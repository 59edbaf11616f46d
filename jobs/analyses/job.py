"""One analysis of a study: the key of its result, and the stores and checkpoints that its function works with."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.features import FeatureSource
from neurocohort.jobs.analyses.model_paths import AbsolutePaths
from neurocohort.jobs.analyses.outputs import Outputs
from neurocohort.jobs.analyses.registry import function_of, outputs_of
from neurocohort.jobs.analyses.sharing import save_models
from neurocohort.jobs.execution.backend import FileCache, OnWorkers
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.jobs.validation.identifiers import without_ids
from neurocohort.jobs.validation.independence import identities_of
from neurocohort.jobs.validation.study import FIX_OR_EXCLUDE
from neurocohort.pipeline.analyses.core.backend import Batches, Cache, FinalFit, Refit
from neurocohort.pipeline.analyses.core.native import Native, Outline, Reader
from neurocohort.pipeline.analyses.design.independence import Identities
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.design.measures import Contents, along_streamlines
from neurocohort.pipeline.analyses.options.base import Comparison, Options
from neurocohort.pipeline.analyses.options.predictive import Predictive
from neurocohort.pipeline.analyses.options.regions import Regions
from neurocohort.pipeline.datasets import ATLAS, GROUP_VALUE
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, keep_only
from neurocohort.storage.stores.attributes import provenance, read_each_attrs
from neurocohort.storage.stores.datasets import open_store
from neurocohort.storage.stores.keys import key_of, versioned
from neurocohort.storage.stores.subject_stores import read_map, read_volume
from neurocohort.storage.stores.variables import ALL_COVARIATES, COLUMN, NATIVE, WHOLE_SCAN

# With these a saved model finds the outcome of new people, and tells who is related.
OF_OUTCOME = "group", "person", "family"


class Job(OnWorkers):
    is_checked = True

    def __init__(self, name: str, subjects: Preprocessed, source: FeatureSource, workers: Workers) -> None:
        super().__init__(name, workers)
        self.subjects, self.source, self.cohort = subjects, source, source.cohort
        self._warnings: list[str] = []
        self.study, self.participants = subjects.validated.study, subjects.validated.participants
        self.options = self.study.analyses[name]
        self.rows, self._labels, _ = subjects.validated.selections[name]
        self.uses = self._parts_for(self.options)

    @cached_property
    def outputs(self) -> Outputs:
        return outputs_of(self.options.kind)

    @property
    def saves_model(self) -> bool:
        return bool(self.outputs.save_model and (self._labels.patient is not None or self.options.outcome))

    @cached_property
    def key(self) -> str:
        """A saved model also says how new people are read."""
        if not self.saves_model:
            return self._data_key()
        study, options = self.study, self.options
        needed = study.images if options.is_native else study.inputs_for(options.measures)
        inputs = {name: entry.model_dump(exclude={"harmonics"}) for name, entry in needed.items()}
        inputs |= {name: entry.model_dump() for name, entry in study.structures.items() if name in options.measures}
        key = key_of(
            self._data_key(),
            study.model_dump(include={"participants", "id", "site", "missing", "space", *OF_OUTCOME}),
            inputs,
        )
        return versioned(key, *(entry.version for name, entry in study.images.items() if name in needed))

    def _data_key(self, ignoring: Sequence[str] = ()) -> str:
        """Stand for all that the numbers depend on, but for some options. A new release may correct a result."""
        fields = type(self.options).model_fields
        rest = self.options.model_copy(update={name: fields[name].default for name in ignoring})
        parts, versions = self._parts_for(rest), (rest.version, version("neurocohort"))
        forms = {name: form for name, form in self.participants.forms.items() if name in parts}
        return key_of(rest.model_dump(mode="json"), parts, forms, self.rows, self.study.seed, versions)

    def _parts_for(self, options: Options) -> dict[str, str | None]:
        """Give the keys of the cohort's parts that the result depends on. A change to any other leaves it current."""
        study, names = self.study, options.all_measures
        if options.is_native:
            names = [
                WHOLE_SCAN if name in along_streamlines(options, study.contents) else NATIVE + name for name in names
            ]
        elif set(names) & set(study.image_measures):
            names += ["mask", ATLAS] if isinstance(options, Regions) else ["mask"]
        if isinstance(options, Comparison):
            # The control without scans takes every covariate.
            every = (
                [ALL_COVARIATES, *study.covariates] if options.adjust is None or isinstance(options, Predictive) else []
            )
            names += [
                "site",
                "person",
                "family",
                *every,
                *(options.adjust or ()),
                *(COLUMN + n for n in options.columns),
                *([GROUP_VALUE] if options.outcome else []),
            ]
        return {name: self.cohort.attrs["parts"].get(name) for name in ("subject", "group", *names)}

    def provenance(self) -> dict[str, Any]:
        settings = without_ids(self.options.model_dump(mode="json"), self.participants)
        return provenance(key=self.key, settings=settings, seed=self.study.seed)

    def run(self) -> xr.Dataset:
        """Call the kind's function. The workers write whatever of its result is lazy."""
        study, validated = self.study, self.subjects.validated
        cohort = self.cohort.assign_attrs(max_b=study.scan and study.scan.max_b)
        for name in self.options.all_measures:
            if name in validated.tables:
                cohort[name] = open_store(study.out.cohort, lazy=True)[name].variable
            elif found := validated.landmarks.get(name):
                cohort[name] = xr.DataArray(found.points, {"/landmark": found.names}, ("subject", "/landmark", "axis"))
        given = {name: getattr(self.options, name) for name in self.options.model_fields_set}
        try:
            result = function_of(self.options.kind)(cohort, seed=study.seed, _backend=self, **given)
        except CohortError as error:
            raise InputError(*(f"{study.file}: analysis `{self.name}`: {text}" for text in error.args)) from None
        result = result.assign_attrs(self.provenance(), cohort_key=self.cohort.attrs["key"], uses=self.uses)
        if self.saves_model:
            result.attrs["absolute_paths"] = AbsolutePaths.of(study)._asdict()
        return result.assign_attrs(warnings=self._warnings)

    def kept(self, name: str, stage: Batches) -> Cache:
        return FileCache(self.study.out.batches / self.name).within(
            name, [self._data_key(stage.ignores), len(stage.tasks)]
        )

    def shared(self, name: str, key_for: Callable[[Options], object]) -> Cache:
        keys = {
            n: key_of(key_for(each), each.version, version("neurocohort")) for n, each in self.study.analyses.items()
        }
        keep_only(self.study.out.work / name, keys.values())
        return FileCache(self.study.out.work / name / keys[self.name])

    def keep_model(self, fitted: FinalFit, p_value: float | None, refit: Refit | None = None) -> None:
        def save(store: Place, model: FinalFit, more_attrs: Mapping[str, Any]) -> None:
            assert self.outputs.save_model
            self.outputs.save_model(self, store, model, p_value, more_attrs)

        save_models(self.subjects.validated, self.name, fitted, refit, save, self.provenance())

    def failure(self, problems: Sequence[str]) -> Exception:
        for problem in problems:
            self.workers.journal.fail(problem)
        return InputError(*problems, FIX_OR_EXCLUDE)

    def warn(self, text: str) -> None:
        self._warnings.append(text)

    def finish(self, result: xr.Dataset) -> xr.Dataset:
        return result

    def labels(self, cohort: xr.Dataset, options: Options) -> tuple[np.ndarray, Labels]:
        return self.rows, self._labels

    def identities(self, cohort: xr.Dataset, options: Options, rows: np.ndarray) -> Identities:
        return identities_of(self.participants, self.subjects.validated.tables.values(), rows)

    def contents(self, cohort: xr.Dataset, options: Options) -> Contents:
        return self.study.contents

    def images(self, cohort: xr.Dataset, name: str, rows: np.ndarray, mask: np.ndarray) -> tuple[Features, Any]:
        return self.source.images(name, rows, self.persist)

    def imputed(self, features: Features, name: str, rows: np.ndarray, design: np.ndarray) -> Features:
        return self.source.imputed(features, name, rows, design, self.persist)

    def natives(self, cohort: xr.Dataset, names: Sequence[str], rows: np.ndarray) -> dict[str, Native]:
        ids, out = [self.participants.ids[row] for row in rows], self.study.out
        return {who: Native(partial(_open_stored, out.subject(who)), self.subjects.scan_keys[who]) for who in ids}

    def outlines(self, cohort: xr.Dataset, name: str) -> list[Outline]:
        stores = [self.study.out.subject(subject) for subject in self.participants.ids]
        found = zip(stores, read_each_attrs(stores), strict=True)
        return [Outline(partial(read_map, store, name), attrs["maps"][name]) for store, attrs in found]


def _open_stored(store: Place) -> Reader:
    return lambda name: Volume(*(read_volume if name in ("dwi", "mask", "bval", "bvec") else read_map)(store, name))
