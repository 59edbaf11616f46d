"""New people's scores from a model of ``classify`` or ``regress``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed

from neurocohort.jobs.analyses.linear.saved_model import SavedModel, load_model
from neurocohort.jobs.analyses.new_scans import Reading, read_scans
from neurocohort.jobs.analyses.new_subjects import Assessment, NewSubjects
from neurocohort.jobs.analyses.new_values import reject_impossible_features
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.common_space import CommonSpace
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.holes import holes_in
from neurocohort.storage.errors import InputError
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.places import Place
from neurocohort.storage.stores.store_files import METADATA

if TYPE_CHECKING:
    from neurocohort.jobs.stages.subject.native import SubjectInputs

_ROUNDING_ERROR = 1e-10  # of the largest weight


def assess_features(workers: Workers, store: Place, look_over: Callable[..., NewSubjects]) -> Assessment:
    model = load_model(store)
    grid = Grid(model.mask.shape, model.mask.affine) if model.mask else None
    people = look_over(model, grid=grid, feature_names=model.feature_names)
    if people.tables:
        reject_impossible_features(model, model.measures, people.validated)
        return assess_values(
            model, people, {}, {name: da.from_array(each) for name, each in people.tables.items()}, "sync"
        )
    return assess_values(model, people, *_image_features(workers, store, model, people), workers.client)


def assess_values(
    model: SavedModel, people: NewSubjects, readings: dict[str, Reading], features: dict[str, da.Array], scheduler: Any
) -> Assessment:
    """Each measure is (subject, feature)."""
    confounds = people.confounds(model, readings)
    # A new site is centred on its own scans, and has no threshold of its own.
    by_site = np.pad(model.site_offset, (0, people.site.max() + 1))
    score = -model.offset - by_site[people.site]
    distance = np.zeros(len(people.site))
    unscanned = np.zeros((2, len(people.site)))
    if model.confound_weights:
        score = score + confounds.design(model.moments) @ model.confound_weights
    for (name, part), limit in zip(model.measures.items(), model.far_out, strict=True):
        lazy = part.assess(
            features[name],
            people.site,
            confounds,
            model.moments,
            known_sites=len(model.sites),
            centre_on=people.outcome.reference,
        )
        gaps = () if people.tables else _unscanned(features[name], part.weight)
        (own_score, own_distance), gaps = dask.compute(lazy, gaps, scheduler=scheduler)
        if gaps:
            unscanned = np.maximum(unscanned, gaps)
        score, distance = score + own_score, np.maximum(distance, own_distance / limit)
    return Assessment(model, people, readings, score, model.scale, distance, *unscanned)


def _is_used(weight: np.ndarray) -> np.ndarray:
    """Mark a model's voxels. One that too many of the training scans lacked is in the mask, but has no weight."""
    return np.asarray(np.abs(weight) >= _ROUNDING_ERROR * np.abs(weight).max())


def _unscanned(values: da.Array, weight: np.ndarray) -> tuple[da.Array, da.Array]:
    """Give the proportions (subject,) of a model's voxels, and of its squared weights, that (subject, voxel) lacks."""
    is_missing = da.isnan(values)
    squares = np.square(weight)
    return is_missing.sum(axis=1) / _is_used(weight).sum(), (is_missing * squares).sum(axis=1) / (squares.sum() or 1)


def _image_features(
    workers: Workers, store: Place, model: SavedModel, people: NewSubjects
) -> tuple[dict[str, Reading], dict[str, da.Array]]:
    """Give each measure as a lazy (subject, voxel), from rows that stay on the workers."""
    assert model.mask
    validated, study = people.validated, people.validated.study
    space = CommonSpace(model.mask.shape, model.mask.affine, study.aligned_measures, study.space)
    workers.will_need([store / METADATA, *validated.sample_of_files()])
    readings, rows = read_scans(
        workers, validated.sources, _masked_maps, delayed(load_model)(store), space, study.registered_by
    )
    shape = (int(model.mask.data.sum()),)
    return readings, {
        name: da.stack([da.from_delayed(row[name], shape, np.float32) for row in rows]) for name in model.measures
    }


def _masked_maps(
    native: "SubjectInputs", model: SavedModel, space: CommonSpace, registered_by: str | None
) -> dict[str, np.ndarray]:
    assert model.mask
    maps = native.volumes
    transform = None
    if model.template and registered_by:
        from neurocohort.pipeline.spatial.registration import register

        transform = register(model.template, maps[registered_by], space.settings)
    holes, names = {}, list(dict.fromkeys(filter(None, [model.skeleton_from, *model.measures])))
    for name in set(names) & set(model.whole_maps):
        own = reorder(maps[name].data, Grid(maps[name].shape, maps[name].affine), space.grid)
        is_never_zero = is_fa(name) or name in model.never_zero_maps
        holes[name] = model.mask.data if is_never_zero else holes_in(own, model.mask.data, model.mask.voxel_sizes)
    brought = space.bring(((name, maps[name], native.links.get(name)) for name in names), transform, holes)
    if model.skeleton:
        brought = space.project(brought, model.skeleton)
    rows, mask = {}, model.mask.data
    for name, values in brought:
        if np.isnan(values[mask]).all():
            raise InputError(f"none of the model's mask lies in the field of view of `{name}`.")
        rows[name] = values[mask]
    for name, part in model.measures.items():
        # The other voxels were made constant in training, and would count as a scan's distance from it.
        rows[name] = np.where(_is_used(part.weight), rows[name], part.cleaning.means).astype(np.float32)
    return rows
