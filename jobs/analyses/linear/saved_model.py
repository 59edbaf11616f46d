"""The store of a linear model: all that ``predict`` needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.trained import Trained, far_out, reading_model, trained_attrs, trained_fields
from neurocohort.pipeline.analyses.core.backend import FinalFit
from neurocohort.pipeline.learn.cleaning import Cleaning
from neurocohort.pipeline.learn.combat import ComBat
from neurocohort.pipeline.learn.model import FinalModel, MeasureModel
from neurocohort.pipeline.spatial.skeleton import Skeleton
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place
from neurocohort.storage.stores.atomic import staged
from neurocohort.storage.stores.attributes import JOINT_MODEL_FORMAT_VERSION, read_attrs
from neurocohort.storage.stores.datasets import load_store, write_dataset
from neurocohort.storage.stores.subject_stores import read_volume
from neurocohort.storage.stores.variables import SKELETON

# An earlier release knows only the first, and so misreads neither of the others.
OF_GROUPS, OF_A_TARGET, OF_SHAPES = "model", "regression model", "shape model"

_COMBAT = {"combat_expected": "combat_term", "combat_shift": "site", "combat_stretch": "site"}


@dataclass(frozen=True)
class SavedModel(Trained):
    measures: dict[str, MeasureModel]
    feature_names: dict[str, list[str]]  # of the measures that are tables
    far_out: list[float]
    offset: float
    site_offset: list[float]  # by the model's sites; in format 1, none
    scale: float
    mask: Volume | None
    template: Volume | None
    skeleton: Skeleton | None
    skeleton_from: str | None  # the FA that chooses each subject's voxels


def save_model(
    job: Job,
    store: Place,
    fitted: FinalFit,
    p_value: float | None,
    more_attrs: Mapping[str, Any],
    *,
    kind: str = OF_GROUPS,
    inputs: Sequence[str] = (),
    more: Mapping[str, xr.Dataset] | None = None,
) -> None:
    """A structure names its own ``inputs``, and has ``more`` groups of variables."""
    study, out, measures = job.study, job.study.out, job.options.measures
    design = fitted.design
    model: FinalModel = fitted.model
    of_images = measures[0] in study.image_measures
    attrs = trained_attrs(job, fitted, inputs or study.inputs_for(measures), measures, p_value) | {
        **more_attrs,
        "kind": kind,
        "measures": measures,
        "far_out": far_out(model.distances).tolist(),
        "offset": model.offset,
        "site_offset": model.site_offset.tolist() if design.removes_site else [],
        "scale": model.scale,
    }
    if model.confound_weights.size:
        attrs["confound_weights"] = model.confound_weights.tolist()
    if attrs.keys() & {"confound_weights", "norm"}:
        attrs["format_version"] = JOINT_MODEL_FORMAT_VERSION
    root = xr.Dataset(attrs=attrs)
    if of_images:
        root["mask"], root.attrs["affine"] = (("x", "y", "z"), job.cohort["mask"].values), job.cohort.attrs["affine"]
    if of_images and study.skeleton_from:
        root.update(load_store(out.skeleton)[list(SKELETON)])
        root.attrs["skeleton_from"] = study.skeleton_from
    if of_images and study.is_registered(study.measures_for(measures)):
        template, affine = read_volume(out.template, "template")
        root["template"] = ("template_x", "template_y", "template_z"), template
        root.attrs["template_affine"] = affine.tolist()
    with staged(store, out.staging) as draft:
        write_dataset(root, draft, kind="model")
        for name, part in zip(measures, model.measures, strict=True):
            dataset = _as_dataset(part)
            if name in job.subjects.validated.tables:
                dataset["feature"] = job.cohort[f"{name}_feature"].values.tolist()
            write_dataset(dataset, draft, kind="model measure", group=f"measures/{name}")
        for name, dataset in (more or {}).items():
            write_dataset(dataset, draft, kind=f"model {name}", group=name)


def load_model(store: Place) -> SavedModel:
    if read_attrs(store).get("kind") not in (OF_GROUPS, OF_A_TARGET, OF_SHAPES):
        raise InputError(
            f"{store} is not a model. `classify`, `regress`, `biomarkers` and `shape` each save one as "
            "models/NAME.zarr in the output."
        )
    with reading_model(store):
        root = load_store(store)
        parts = {name: load_store(store, group=f"measures/{name}") for name in root.attrs["measures"]}
        attrs = root.attrs
        return SavedModel(
            **trained_fields(attrs),
            measures={name: _as_model(part) for name, part in parts.items()},
            feature_names={name: part["feature"].values.tolist() for name, part in parts.items() if "feature" in part},
            far_out=attrs["far_out"],
            offset=attrs["offset"],
            site_offset=attrs.get("site_offset", []),
            scale=attrs["scale"],
            mask=Volume(root["mask"].values, np.array(attrs["affine"])) if "mask" in root else None,
            template=Volume(root["template"].values, np.array(attrs["template_affine"]))
            if "template" in root
            else None,
            skeleton=Skeleton(*(root[name].values for name in SKELETON)) if "skeleton_from" in attrs else None,
            skeleton_from=attrs.get("skeleton_from"),
        )


def _as_dataset(part: MeasureModel) -> xr.Dataset:
    cleaning = part.cleaning
    vectors = {"fill": cleaning.means, "factor": cleaning.factor, "weight": part.weight, "spread": part.spread}
    dataset = xr.Dataset({name: ("feature", values) for name, values in vectors.items()})
    dataset.attrs["imputes_from_confounds"] = not cleaning.fills_with_means
    dataset["coefficient"] = ("term", "feature"), cleaning.coefficients
    if cleaning.combat:
        for (name, dim), values in zip(_COMBAT.items(), cleaning.combat, strict=True):
            dataset[name] = (dim, "feature"), values
    return dataset


def _as_model(part: xr.Dataset) -> MeasureModel:
    combat = ComBat(*(part[name].values for name in _COMBAT)) if "combat_shift" in part else None
    fills_with_means = not part.attrs.get("imputes_from_confounds")
    cleaning = Cleaning(
        part["fill"].values, combat, part["coefficient"].values, part["factor"].values, fills_with_means
    )
    return MeasureModel(cleaning, part["weight"].values, part["spread"].values)
