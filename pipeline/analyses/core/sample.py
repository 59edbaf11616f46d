"""One analysis about to run: its subjects, their features, and the way back from features to maps."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.backend import Backend, slabs_of
from neurocohort.pipeline.analyses.core.dataset import SPACE, ids_of
from neurocohort.pipeline.analyses.core.own_maps import check_units, with_holes_as_nan
from neurocohort.pipeline.analyses.core.screened import sampled_measures, screened
from neurocohort.pipeline.analyses.core.sizes import block_width
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.feasibility import check_subjects
from neurocohort.pipeline.analyses.design.independence import check_scans
from neurocohort.pipeline.analyses.design.measures import check_measures, settled
from neurocohort.pipeline.analyses.options.base import FA_ABOVE, Comparison, Options
from neurocohort.pipeline.analyses.options.regions import Regions, Zeros
from neurocohort.pipeline.datasets import BACKGROUND, affine_of, names_along, shared_image, variable
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.learn.imputation import LEAST_COVERAGE, imputed_proportion, without_zeros
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.measure_names import fa_among
from neurocohort.pipeline.spatial.map_values import thinned, zeros_are_values
from neurocohort.pipeline.spatial.masks import check_coverage, covered_part, mean_above, survey, unmasked, varying


class Sample:
    def __init__(self, cohort: xr.Dataset, options: Options, seed: int, backend: Backend) -> None:
        self.cohort, self.seed, self.backend = cohort, seed, backend
        self.everyone = ids_of(cohort)
        self.rows, self.labels = backend.labels(cohort, options)
        self.contents = backend.contents(cohort, options)
        self.options = settled(options, self.contents)
        self.measures = self.options.measures
        self._means: dict[str, Any] = {}
        self.incomplete = set[str]()  # the tables that have been read, and have missing values
        self.missing_zeros = set[str]()  # the images that have been read, and in which 0 is no value
        self._is_from_a_study = backend.is_checked or "mask_key" in cohort.attrs
        if not backend.is_checked:
            check_measures(self.options, self.contents)
            for text in check_subjects(self.options, self.labels, self.everyone, seed):
                backend.warn(text)
            self.cohort = screened(cohort, self.options, self.rows, self.labels, backend.warn)
            for name, values in sampled_measures(self.cohort, self.options, self.contents, self.rows):
                self.check_scans(name, values)
        if not self._is_from_a_study:
            self._look_over_images()
        self.of_images = self.measures[0] in self.contents.images

    def check_scans(self, measure: str, values: np.ndarray) -> None:
        """Reject copies, and repeat scans or relatives that are not stated, by ``values`` (subject, feature)."""
        check_scans(measure, values, self.labels, self.backend.identities(self.cohort, self.options, self.rows))

    def _look_over_images(self) -> None:
        """Look over the images that the analysis takes, and the FA that would give its mask."""
        names = [name for name in self.options.all_measures if name in self.contents.images and name in self.cohort]
        if self.options.is_native:
            for name in names:
                check_units(self.cohort, name)
            return
        mask = self.mask if names and "mask" in self.cohort else None
        if names and mask is None and (fa := fa_among(self.contents.images)):
            names.append(fa)
        keeps_zeros = isinstance(self.options, Regions) and self.options.zeros == "value"
        for name in dict.fromkeys(names):
            check_units(self.cohort, name)
            if not keeps_zeros:
                self.cohort = with_holes_as_nan(self.cohort, name, mask)

    @cached_property
    def design(self) -> Design:
        assert isinstance(self.options, Comparison)
        return Design.of(self.options, self.labels, self.seed)

    @cached_property
    def mask(self) -> np.ndarray:
        """The Dataset's, or else a study's default: where the mean FA is high, or without FA all that varies."""
        affine_of(self.cohort)
        if "mask" in self.cohort:
            # Selecting subjects with ``where`` gives each a copy.
            more = ["subject"] if "subject" in self.cohort["mask"].dims else []
            if not (mask := (variable(self.cohort, "mask", *SPACE, *more) > 0).all(more).values).any():
                raise CohortError("`mask` is empty; expected a positive value in each voxel to analyse.")
            return mask
        images = {name: slabs_of(self.cohort, name) for name in self.contents.images}
        surveys = survey(images)
        if fa := fa_among(images):
            wanted = mean_above(surveys[fa], fa, FA_ABOVE, self.backend.warn)
            empty = f"the mean of `{fa}` is nowhere above {FA_ABOVE:g}"
        else:
            wanted, empty = varying(list(surveys.values())), "no voxel varies"
        return covered_part(wanted, surveys, images, self.everyone, self.backend.warn, empty=empty)[0]

    def features(self, measures: Sequence[str] | None = None, of: np.ndarray | None = None) -> list[Features]:
        """Give the analysis's measures, or others, each as (subject, feature); of all its subjects, or ``of`` some.

        They are for a model of all features at once, so the voxels that a few subjects lack are imputed.
        """
        chosen = np.ones(len(self.rows), dtype=bool) if of is None else of
        rows = self.rows[chosen]
        found = []
        for name in self.measures if measures is None else measures:
            features = self._read(name, rows, "auto")
            if features.has_missing and name in self.contents.images:
                features = self.backend.imputed(features, name, rows, self._confounds()[chosen])
            found.append(features)
        return found

    def features_with_gaps(self, zeros: Zeros = "auto") -> list[Features]:
        """Give the analysis's measures as (subject, feature), with NaN where a subject has no value."""
        return [self._read(name, self.rows, zeros) for name in self.measures]

    def imputed_proportion(self) -> np.ndarray:
        """Give (subject,): how much of a measure's features a model imputes for them, in the measure they lack most."""
        proportion = np.zeros(len(self.rows))
        for features in self.features_with_gaps():
            if features.has_missing:
                of_measure = imputed_proportion(features.values, LEAST_COVERAGE if self.of_images else 0)
                proportion = np.maximum(proportion, of_measure.compute())
        return proportion

    def _confounds(self) -> np.ndarray:
        """Give the design (subject, column) of the site and all covariates; the intercept alone, if it has none."""
        if not isinstance(self.options, Comparison):
            return np.ones((len(self.rows), 1))
        return self.design.confound_matrix

    def _read(self, name: str, rows: np.ndarray, zeros: Zeros) -> Features:
        if name not in self.contents.images:
            return self._table(name, rows)
        features, mean = self.backend.images(self.cohort, name, rows, self.mask)
        self._means.setdefault(name, mean)
        # What a study has left as 0 is no hole. Only a region's mean minds such a lone 0.
        if self._is_from_a_study and not isinstance(self.options, Regions):
            return features

        sample, has_zeros = dask.compute(thinned(features.values), (features.values == 0).any())
        if zeros == "missing" or (zeros == "auto" and not zeros_are_values(name, sample)):
            self.missing_zeros.add(name)
            features = without_zeros(features) if has_zeros else features
        if features.has_missing and not self._is_from_a_study:
            has_a_voxel = da.isfinite(features.values).any(axis=1).compute()
            check_coverage(has_a_voxel, [self.everyone[row] for row in rows])
        return features

    def _columns(self, name: str) -> Hashable:
        return next(dim for dim in self.cohort[name].dims if dim != "subject")

    def _table(self, name: str, rows: np.ndarray) -> Features:
        table = variable(self.cohort, name, "subject", self._columns(name))[rows].chunk().data.astype(float)
        (values,) = self.backend.persist(table.rechunk((-1, block_width(len(table))), method="tasks"))
        has_missing, spoiled = dask.compute(
            da.isnan(values).any(), da.isinf(values).any(axis=1) | da.isnan(values).all(axis=1)
        )
        if spoiled.any():
            who = listed(np.array(self.everyone)[rows[spoiled]])
            raise CohortError(
                f"`{name}` is infinite, or NaN throughout, for {who}; expected numbers, or NaN for a few."
            )
        if has_missing:
            self.incomplete.add(name)
        return Features(values, bool(has_missing))

    def labelled(self) -> xr.Dataset:
        """Give a dataset with the subjects, measures and groups that every result has."""
        ids = names_along(self.cohort, "subject")
        result = xr.Dataset(coords={"subject": [ids[row] for row in self.rows], "measure": self.measures})
        if (groups := self.labels.groups) is not None:
            result["group"] = "subject", groups
        return result

    def on_grid(self, mask: np.ndarray, mean: Any) -> xr.Dataset:
        """Give ``labelled``, with a mask and a backdrop. A skeleton alone would make a poor one."""
        background = np.asarray(
            shared_image(self.cohort, BACKGROUND) if BACKGROUND in self.cohort else mean, np.float32
        )
        result = self.labelled().assign(mask=(SPACE, mask), background=(SPACE, background))
        result = result.assign_coords({dim: self.cohort[dim].variable for dim in SPACE if dim in self.cohort.coords})
        return result.assign_attrs(affine=affine_of(self.cohort).tolist())

    def new_result(self) -> xr.Dataset:
        """Give ``labelled``, with the features' names or their mask and backdrop. It comes after ``features``."""
        if self.of_images:
            return self.on_grid(self.mask, self._means[self.measures[0]])
        names = [
            f"{measure}:{name}" if len(self.measures) > 1 else name
            for measure in self.measures
            for name in names_along(self.cohort, self._columns(measure))
        ]
        return self.labelled().assign_coords(feature=names)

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
