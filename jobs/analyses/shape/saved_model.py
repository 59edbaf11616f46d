"""A ``shape`` model: the template and the frame that give a new structure's points, and the classifier of those."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.linear import saved_model as linear
from neurocohort.jobs.analyses.linear.scoring import assess_values
from neurocohort.jobs.analyses.new_scans import Reading, read_scans
from neurocohort.jobs.analyses.new_subjects import Assessment, NewSubjects
from neurocohort.jobs.analyses.trained import reading_model
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.analyses.core.backend import FinalFit
from neurocohort.pipeline.analyses.core.native import Outline
from neurocohort.pipeline.analyses.parts.population import Recipe, new_shape
from neurocohort.pipeline.errors import IN_DOUBT
from neurocohort.pipeline.morphometry.correspondence import Method, Template
from neurocohort.pipeline.morphometry.crest_lines import CrestLines
from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.pipeline.morphometry.model import Frame
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import Place
from neurocohort.storage.stores.datasets import load_store
from neurocohort.storage.stores.store_files import METADATA

if TYPE_CHECKING:
    from neurocohort.jobs.stages.subject.native import SubjectInputs

_GROUP, _POINTS = "shape", ("vertex", "axis")
_TEMPLATE = {
    "template_points": _POINTS,
    "template_faces": ("face", "corner"),
    "crest_points": ("crest_point", "axis"),
    "crest_line": ("crest_point",),
}


class ShapeModel(NamedTuple):
    classifier: linear.SavedModel
    recipe: Recipe


def save_model(job: Job, store: Place, fitted: FinalFit, p_value: float | None, more_attrs: Mapping[str, Any]) -> None:
    recipe, model = fitted.model
    name = job.options.measures[0]
    frame, template = recipe.frame, recipe.template
    attrs = {"scale": frame.scale, "method": list(recipe.method), "join_within": recipe.join_within}
    dataset = xr.Dataset(attrs=attrs | {"landmarks": recipe.landmarks})
    dataset = dataset.assign(
        upright=(_POINTS, frame.upright), mean=(_POINTS, frame.mean), weight=("vertex", frame.weights)
    )
    if frame.brain is not None:
        dataset["brain"] = ("row", "column"), frame.brain
    for (key, dims), values in (
        zip(_TEMPLATE.items(), [*template.mesh, *template.crests], strict=True) if template else ()
    ):
        dataset[key] = dims, values
    inputs = [*filter(None, [getattr(job.study.inputs[name], "scan", None)]), name]
    classifier = fitted._replace(model=model)
    linear.save_model(
        job, store, classifier, p_value, more_attrs, kind=linear.OF_SHAPES, inputs=inputs, more={_GROUP: dataset}
    )


def load_model(store: Place) -> ShapeModel:
    classifier = linear.load_model(store)
    with reading_model(store):
        own = load_store(store, group=_GROUP)
        brain = own["brain"].values if "brain" in own else None
        frame = Frame(own["upright"].values, brain, own["mean"].values, own["weight"].values, own.attrs["scale"])
        arrays = [own[key].values for key in _TEMPLATE if key in own]
        template = Template(Mesh(*arrays[:2]), CrestLines(*arrays[2:])) if arrays else None
        # A model that does not say so was fitted without imputing or relaxing.
        method = Method(impute=False, relax=False)._replace(
            **dict(zip(Method._fields, own.attrs["method"], strict=False))
        )
        rest = method, own.attrs["join_within"], own.attrs["landmarks"]
        return ShapeModel(classifier, Recipe(frame, template, *rest))


def assess_shapes(workers: Workers, store: Place, look_over: Callable[..., NewSubjects]) -> Assessment:
    model, recipe = load_model(store)
    people, (name,), readings = look_over(model), model.measures, dict[str, Reading]()
    if found := people.validated.landmarks.get(name):
        path = people.validated.study.locate(people.validated.study.inputs[name].model_dump()["path"])
        if absent := [each for each in recipe.landmarks if each not in found.names]:
            raise InputError(f"{path} lacks landmarks that the model needs: {listed(absent)}.")
        if (axes := found.points.shape[-1]) != recipe.frame.mean.shape[-1]:
            raise InputError(f"{path} has {axes} axes, and the model's landmarks {recipe.frame.mean.shape[-1]}.")
        points = recipe.frame.aligned(found.points[:, list(map(list(found.names).index, recipe.landmarks))])
    else:
        workers.will_need([store / METADATA, *people.validated.sample_of_files()])
        readings, held = read_scans(workers, people.validated.sources, _fitted, name, delayed(load_model)(store))
        points = np.array(dask.compute(*held, scheduler=workers.client))
    return assess_values(model, people, readings, {name: da.from_array(points.reshape(len(points), -1))}, "sync")


def _fitted(native: "SubjectInputs", name: str, model: ShapeModel) -> np.ndarray:
    box = native.volumes[name]
    outline = Outline(lambda: box, native.inputs[name][name].attrs | {"digest": ""})
    points, badly_fitted = new_shape(model.recipe, name, outline)
    native.notes.extend(f"the template fits `{name}` badly ({side}). {IN_DOUBT}" for side in badly_fitted)
    return points
