"""The store of a biomarker model. Its classifiers need the training subjects' densities, which it holds without ids."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.trained import Trained, far_out, reading_model, trained_attrs, trained_fields
from neurocohort.pipeline.analyses.core.backend import FinalFit
from neurocohort.pipeline.analyses.parts.densities import Recipe
from neurocohort.pipeline.density.densities import Span
from neurocohort.pipeline.density.model import DensityModel
from neurocohort.pipeline.density.procedure import Classifiers
from neurocohort.pipeline.diffusion.fibres.options import FilterOptions
from neurocohort.storage.places import Place
from neurocohort.storage.stores.datasets import load_store, save_dataset

KIND = "biomarker model"


@dataclass(frozen=True)
class BiomarkerModel(Trained):
    recipe: Recipe
    fitted: DensityModel
    far_out: float


def save_model(job: Job, store: Place, fitted: FinalFit, p_value: float | None, more_attrs: Mapping[str, Any]) -> None:
    recipe, final = fitted.model
    study = job.study
    model = final.model
    spans = {name: span for (name, span), used in zip(recipe.spans.items(), final.used, strict=True) if used}
    fibres = [name for name in recipe.along_streamlines if name in spans]
    needed = [study.scan if name in fibres else study.measures[name] for name in spans]
    inputs = [name for name, entry in study.inputs.items() if any(entry is each for each in needed)]
    attrs = trained_attrs(job, fitted, inputs, spans, p_value) | {
        **more_attrs,
        "kind": KIND,
        "spans": list(spans.values()),
        "along_fibres": fibres,
        "tracking": recipe.options and recipe.options._asdict(),
        "max_b": recipe.max_b,
        "classifiers": model.classifiers._asdict(),
        "far_out": float(far_out(model.distances(model.proportions))),
    }
    variables = {
        "share": (("scan", "measure", "bin"), model.proportions),
        "patient": ("scan", model.patient),
        "person": ("scan", model.person),
        "threshold": (("classifier", "site"), model.thresholds),
        "coefficient": (("term", "measure", "bin"), model.coefficients),
    }
    dataset = xr.Dataset(variables, {"measure": list(spans)}, attrs)
    save_dataset(dataset, store, study.out.staging, kind=KIND)


def load_model(store: Place) -> BiomarkerModel:
    with reading_model(store):
        stored = load_store(store)
        attrs, names = stored.attrs, stored["measure"].values.tolist()
        spans = {name: Span(*span) for name, span in zip(names, attrs["spans"], strict=True)}
        options = attrs["tracking"] and FilterOptions(**attrs["tracking"])
        arrays = [np.asarray(stored[name]) for name in ("share", "patient", "person", "coefficient")]
        # In format 1 they lie at 0.
        thresholds = np.asarray(stored.get("threshold", np.zeros((1, 1))))
        return BiomarkerModel(
            **trained_fields(attrs),
            recipe=Recipe(spans, stored.sizes["bin"], attrs["along_fibres"], options, attrs["max_b"]),
            fitted=DensityModel._make([*arrays, Classifiers(**attrs["classifiers"]), thresholds]),
            far_out=attrs["far_out"],
        )
