"""What of a model may leave the output. `models` holds that, and `private` the whole model if it is more."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.report.wording import counted, joined
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.analyses.core.backend import FinalFit, Refit
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.exposure import FEWEST_PERSONS, exposure_in
from neurocohort.pipeline.analyses.options.base import Options
from neurocohort.pipeline.analyses.options.shapes import OfShapes
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import JOINT_MODEL_FORMAT_VERSION, read_attrs
from neurocohort.storage.stores.datasets import save_dataset
from neurocohort.storage.stores.output import STORES, Output

WITHHELD = "withheld model"

# Writes a model to a store, with some more attributes.
Save = Callable[[Place, FinalFit, Mapping[str, Any]], None]


def save_models(
    validated: ValidatedStudy,
    name: str,
    whole: FinalFit,
    refit: Refit | None,
    save: Save,
    provenance: Mapping[str, Any],
) -> None:
    """Save a model that exposes nobody: the whole one, one fitted without a few persons, or a note in its place."""
    out = validated.study.out
    ledger = out.ledger(STORES)
    shared = out.model(name)
    private = out.private_model(name)
    options = validated.study.analyses[name]
    exposed, causes, rest = exposure_in(whole.design, _values_present(validated, options, whole.design))
    held = list(_individuals_held(validated, options, whole.design))
    if not (causes or held):
        with ledger.writing([shared]):
            save(shared, whole, {})
        ledger.remove([private])
        return
    with ledger.writing([private]):
        save(private, whole, {})
    if held or not (rest and refit):
        attrs = {"kind": WITHHELD, "format_version": JOINT_MODEL_FORMAT_VERSION, "exposed_by": held or causes}
        with ledger.writing([shared]):
            save_dataset(xr.Dataset(attrs={**provenance, **attrs}), shared, out.staging, kind=None)
        return
    reduced = refit(~exposed, rest)
    persons = len(np.unique(whole.design.person[exposed]))
    with ledger.writing([shared]):
        save(shared, reduced, {"exposed_by": causes, "persons_left_out": persons})


def _values_present(validated: ValidatedStudy, options: Options, design: Design) -> np.ndarray:
    """Give (scan, feature) for the features of the model's tables that anyone lacks."""
    rows = np.isin(validated.participants.ids, design.ids)
    tables = [table.values[rows] for name, table in validated.tables.items() if name in options.measures]
    present = ~np.isnan(np.hstack([np.empty((len(design.ids), 0)), *tables]))
    return present[:, ~present.all(axis=0)]


def _individuals_held(validated: ValidatedStudy, options: Options, design: Design) -> Iterator[str]:
    """Say what of single persons this kind of model cannot do without."""
    study, participants = validated.study, validated.participants
    if options.kind == "biomarkers":
        yield "each training scan's densities and group"
    elif isinstance(options, OfShapes):
        if options.measures[0] in study.images and not options.template_rounds:
            yield "one person's surface, as its template"
        outside = set(participants.person_codes[~np.isin(participants.ids, design.ids)])
        if options.shared_model and 0 < len(outside) < FEWEST_PERSONS:
            yield f"the mean shape of fewer than {FEWEST_PERSONS} persons, who are in its frame and not in its groups"
    elif study.is_registered(study.measures_for(options.measures)):
        built_from = read_attrs(study.out.template).get("subjects")
        if built_from and len(built_from) < FEWEST_PERSONS:
            yield f"a template of fewer than {FEWEST_PERSONS} scans"


def stores_of_model(out: Output, name: str) -> list[Place]:
    """Give the shared model, and the whole one if that says there is one."""
    has_private = "exposed_by" in read_attrs(out.model(name))
    return [out.model(name), out.private_model(name)] if has_private else [out.model(name)]


def sharing_notes(out: Output, name: str) -> Iterator[Note]:
    attrs = read_attrs(out.model(name))
    if "exposed_by" not in attrs:
        return
    causes = joined(attrs["exposed_by"])
    if attrs["kind"] == WITHHELD:
        text = f"it can only be used inside this output, as the model would give away {causes}."
    else:
        text = (
            f"fitted without {counted(attrs['persons_left_out'], 'person')}, whose values it would give away through "
            f"{causes}. The results are of everyone."
        )
    yield Note(f"models/{name}.zarr", f"{text} The whole model is private/{name}.zarr.", "private-model")


def usable_model(store: Place) -> Place:
    """Give the store itself, or for a withheld model the whole one, if it still lies in its output."""
    attrs = read_attrs(store)
    if attrs.get("kind") != WITHHELD:
        return store
    private = Output(store.parent.parent).private_model(store.stem)
    if read_attrs(private).get("key") != attrs["key"]:
        raise InputError(
            f"{store} holds no model, as that would give away {joined(attrs['exposed_by'])}. The whole model is "
            f"private/{store.name} in its study's output, and has to be protected as the scans are."
        )
    return private
