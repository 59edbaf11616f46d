"""Scoring new people with a saved model, from their raw scans, maps or table rows."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from pydantic import ValidationError

from neurocohort.jobs.analyses.biomarkers.saved_model import KIND
from neurocohort.jobs.analyses.fingerprints import fingerprints
from neurocohort.jobs.analyses.linear.saved_model import OF_SHAPES
from neurocohort.jobs.analyses.model_paths import AbsolutePaths
from neurocohort.jobs.analyses.new_sites import fitted_target, new_site_offsets
from neurocohort.jobs.analyses.new_subjects import Assessment, validate_new_subjects
from neurocohort.jobs.analyses.sharing import usable_model
from neurocohort.jobs.analyses.trained import Trained
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.prediction.external import validation_of
from neurocohort.jobs.stages.s1_preprocess import preprocessing_notes
from neurocohort.pipeline.analyses.options.base import Group
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.learn.imputation import MOST_IMPUTED
from neurocohort.pipeline.settings import as_written, explain
from neurocohort.storage.errors import InputError, listed, merge_notes
from neurocohort.storage.places import as_place
from neurocohort.storage.stores.attributes import read_attrs

NOTICE = "For research, not diagnosis."
# A scan this distant is in other units or of another kind, and a row of a table that lacks this much is mostly imputed.
_MOST_DISTANT = 5
_MOST_MISSING = 0.5
_ASSESSORS = {KIND: "biomarkers.scoring:assess_densities", OF_SHAPES: "shape.saved_model:assess_shapes"}


def predict(
    model: str | os.PathLike[str],
    participants: str | os.PathLike[str],
    client: Client | None = None,
    *,
    inputs: Mapping[str, str] | None = None,
    prevalence: float = 0.5,
    center_new_sites: bool = False,
    group: Mapping[str, Any] | None = None,
    target: str | None = None,
) -> xr.Dataset:
    """Give ``score``, ``probability``, ``distance`` and ``far_out`` along ``subject``. For research, not diagnosis.

    A model of ``regress`` gives ``prediction`` in place of the first two. Files are found by the training study's
    patterns, from the folder of ``participants``; ``inputs`` gives other patterns by input name. ``probability`` holds
    where this ``prevalence`` of people like these are patients.

    If the table has the outcome, ``attrs["validation"]`` holds the tables ``metrics``, ``calibration`` and ``roc``,
    each as a dict of columns. ``group`` or ``target`` says where it is, if not where the training study had it.
    """
    with Workers(client) as workers:
        return predict_on(
            workers,
            model,
            Path(participants),
            inputs or {},
            prevalence=prevalence,
            centre=center_new_sites,
            outcome=as_written({"group": group, "target": target}),
        )


def predict_on(
    workers: Workers,
    where: str | os.PathLike[str],
    participants: Path,
    inputs: Mapping[str, str],
    *,
    prevalence: float,
    centre: bool,
    outcome: Mapping[str, Any],
) -> xr.Dataset:
    """``outcome`` may give a `group`, or some of its keys, and a `target`, in place of the model's."""
    if not 0 < prevalence < 1:
        raise InputError(f"The prevalence is a proportion between 0 and 1, not {prevalence}.")
    store = usable_model(as_place(where, Path.cwd()))
    attrs = read_attrs(store)
    assess = _ASSESSORS.get(attrs.get("kind", ""), "linear.scoring:assess_features")
    look_over = partial(
        validate_new_subjects,
        table_path=participants.absolute(),
        inputs=inputs,
        absolute=AbsolutePaths.beside(store),
        centre=centre,
        outcome=_settled(attrs.get("outcome", {}), outcome),
    )
    found: Assessment = resolve_name(f"neurocohort.jobs.analyses.{assess}")(workers, store, look_over)
    model, people = found.model, found.people
    ids = people.validated.participants.ids
    noted = [note for who, each in found.readings.items() for note in preprocessing_notes(who, each.notes)]
    notes = list(map(str, merge_notes([*people.notes, *noted])))

    unscorable = _unscorable(found)
    found = found._replace(score=np.where(unscorable, np.nan, found.score))
    columns = _of_target(found) if "target" in model.outcome else _of_groups(found, prevalence)
    far_out = unscorable | (found.distance > 1) | (found.unscanned > MOST_IMPUTED)
    columns |= {"distance": found.distance, "far_out": far_out}
    if model.training_set:
        of_images = {who: each.fingerprints for who, each in found.readings.items()}
        columns["in_training"] = model.training_set.holds(
            fingerprints(people.validated, of_images, model.inputs_scored).values()
        )
    scores = xr.Dataset({name: ("subject", values) for name, values in columns.items()}, {"subject": ids})
    notes += _of_scans(found, scores)
    validation = validation_of(found, scores, notes)
    notes += _of_the_model(model)
    for note in notes:
        workers.say(f"Warning: {note}")
    scores.attrs = {"prevalence": prevalence} if "probability" in scores else {}
    return scores.assign_attrs(
        {"notice": NOTICE, "warnings": notes} | ({"validation": validation} if validation else {})
    )


def _settled(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    outcome = dict(saved)
    if given.get("target"):
        if "target" not in saved:
            raise InputError("This model tells groups apart, and has no target.")
        outcome |= {"target": given["target"], "is_stated": True}
    if given.get("group"):
        data = (saved.get("group") or {}) | given["group"] if isinstance(given["group"], dict) else given["group"]
        try:
            outcome |= {"group": Group.model_validate(data).model_dump(), "is_stated": True}
        except ValidationError as error:
            raise InputError(*(f"`group`: {text}" for text in explain(error, data))) from None
        # A reference that is one of the groups follows it to its new name.
        old, new = saved.get("group") or {}, outcome["group"]
        for side in ("patient", "control"):
            if old and saved.get("train_on", {}).get(old["column"]) == old[side]:
                others = {name: values for name, values in saved["train_on"].items() if name != old["column"]}
                outcome["train_on"] = others | {new["column"]: new[side]}
    return outcome


def _unscorable(found: Assessment) -> np.ndarray:
    """Give (subject,): whose score would say nothing of them."""
    unscorable = (found.distance > _MOST_DISTANT) | (found.unscanned_weight > _MOST_MISSING)
    for values in found.people.tables.values():
        unscorable |= np.isnan(values).mean(axis=1) > _MOST_MISSING
    return np.asarray(unscorable)


def _of_groups(found: Assessment, prevalence: float) -> dict[str, np.ndarray]:
    return {"score": found.score, "probability": found.probability(prevalence)}


def _of_target(found: Assessment) -> dict[str, np.ndarray]:
    model = found.model
    outcome = found.people.outcome
    in_own_unit = np.exp if model.outcome["is_log"] else np.asarray
    observed = fitted_target(model, outcome)

    def at_new_sites(residual: np.ndarray) -> np.ndarray | float:
        # Only a joint model has a level of the target for each site.
        return new_site_offsets(residual, found.people.site, len(model.sites), outcome) if model.confound_weights else 0

    predicted = found.score + at_new_sites(observed - found.score)
    columns = {"prediction": in_own_unit(predicted)}
    if model.norm and outcome.target is not None:
        design = found.people.confounds(model, found.readings).design(model.moments)
        gap = found.score - model.norm.expected(design, observed)
        gap = np.where(found.unscanned > MOST_IMPUTED, np.nan, gap)
        gap = gap - at_new_sites(gap)
        columns["deviation"] = in_own_unit(predicted) - in_own_unit(predicted - gap)
    return columns


def _of_scans(found: Assessment, scores: xr.Dataset) -> Iterator[str]:
    ids = scores["subject"].values
    if partly := [f"{who} ({100 * part:.2g}%)" for who, part in np.broadcast(ids, found.unscanned) if part]:
        yield f"{listed(partly, 20)}: so much of the model's mask was not scanned, and is imputed."
    unscored = np.isnan(found.score)
    for far, result in (
        (unscored, "there is no score"),
        (scores["far_out"].values & ~unscored, "the score is in doubt"),
    ):
        if far.any():
            yield (
                f"{listed(ids[far], 20)}: far outside the training data, or incomplete, so {result}. "
                "Check the scan, its units and its covariates, and that it has what the model uses."
            )
    if "in_training" in scores and (seen := scores["in_training"].values).any():
        yield f"{listed(ids[seen], 20)}: in the model's training set, so scored far too well. No metric counts it."


def _of_the_model(model: Trained) -> Iterator[str]:
    if model.calibration and not model.calibration.slope:
        yield "This model did no better than chance on held-out subjects, so every probability is the prevalence."
    elif model.p_value is not None and model.p_value >= ALPHA:
        claim = "its scans predict the target" if "target" in model.outcome else "its groups differ"
        yield f"The study behind this model did not show that {claim} (p = {model.p_value:.2g})."
