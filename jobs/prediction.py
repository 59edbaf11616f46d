"""Scoring new people with a saved model, from their raw scans, maps or table rows."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client

from neurocohort.jobs.analyses.biomarkers.saved_model import KIND
from neurocohort.jobs.analyses.biomarkers.scoring import assess_densities
from neurocohort.jobs.analyses.classify.scoring import assess_features
from neurocohort.jobs.analyses.new_subjects import validate_new_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.storage.errors import InputError, listed, merge_notes
from neurocohort.storage.places import as_place
from neurocohort.storage.stores.atomic import read_attrs
from neurocohort.storage.writers.tables import write_table

NOTICE = "For research, not diagnosis."
_MOST_UNSCANNED = 0.1


def predict(
    model: str | os.PathLike[str],
    participants: str | os.PathLike[str],
    client: Client | None = None,
    *,
    inputs: Mapping[str, str] | None = None,
    prevalence: float = 0.5,
    center_new_sites: bool = False,
) -> xr.Dataset:
    """Give ``score``, ``probability``, ``distance`` and ``far_out`` along ``subject``. For research, not diagnosis.

    Files are found by the training study's patterns, from the folder of ``participants``; ``inputs`` gives other
    patterns by input name. ``probability`` holds where this ``prevalence`` of people like these are patients.
    """
    with Workers(client) as workers:
        return predict_on(
            workers, model, Path(participants), inputs or {}, prevalence=prevalence, centre=center_new_sites
        )


def predict_on(
    workers: Workers,
    where: str | os.PathLike[str],
    participants: Path,
    inputs: Mapping[str, str],
    *,
    prevalence: float,
    centre: bool,
) -> xr.Dataset:
    if not 0 < prevalence < 1:
        raise InputError(f"The prevalence is a share between 0 and 1, not {prevalence}.")
    store = as_place(where, Path.cwd())
    assess = assess_densities if read_attrs(store).get("kind") == KIND else assess_features
    model, people, score, scale, distance, unscanned = assess(
        workers,
        store,
        partial(
            validate_new_subjects, table_path=participants.absolute(), inputs=inputs, centre=centre, workers=workers
        ),
    )
    ids, notes = people.validated.participants.ids, list(map(str, merge_notes(people.notes)))
    far = (distance > 1) | (unscanned > _MOST_UNSCANNED)
    if partly := [f"{who} ({100 * part:.2g}%)" for who, part in np.broadcast(ids, unscanned) if part]:
        notes.append(
            f"{listed(partly, 20)}: so much of the model's mask was not scanned, and counts as the training mean."
        )
    for values in people.tables.values():
        far |= np.isnan(values).mean(axis=1) > 0.5
    if far.any():
        notes.append(
            f"{listed(np.array(ids)[far], 20)}: far outside the training data, so the score cannot be trusted. "
            "Check the scan, its units and its covariates, and that most features are there."
        )
    if not model.calibration.slope:
        notes.append(
            "This model did no better than chance on held-out subjects, so every probability is the prevalence."
        )
    elif model.p_value is not None and model.p_value >= ALPHA:
        notes.append(f"The study behind this model did not show that its groups differ (p = {model.p_value:.2g}).")
    for note in notes:
        workers.say(f"Warning: {note}")
    probability = model.calibration.probability(score / scale, prevalence)
    columns = {"score": score, "probability": probability, "distance": distance, "far_out": far}
    attrs = {"prevalence": prevalence, "notice": NOTICE, "warnings": notes}
    return xr.Dataset({name: ("subject", values) for name, values in columns.items()}, {"subject": ids}, attrs)


def check_target(path: Path) -> None:
    """Refuse to write scores over anything but earlier scores."""
    if path.suffix.lower() in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{path}: scores are written as text. Give a name that ends in .tsv or .csv.")
    if not (folder := next(parent for parent in path.absolute().parents if parent.exists())).is_dir():
        raise InputError(f"{path} cannot be written, as {folder} is a file.")
    if path.exists() and (path.is_dir() or (path.stat().st_size and not _holds_scores(path))):
        raise InputError(f"{path} exists and is not a table of scores. Give another name.")


def write_scores(path: Path, scores: xr.Dataset) -> None:
    count = scores.sizes["subject"]
    columns = {"participant_id": scores["subject"].values, **{str(name): scores[name].values for name in scores}}
    write_table(
        path, columns | {"prevalence": np.full(count, scores.attrs["prevalence"]), "notice": np.full(count, NOTICE)}
    )


def _holds_scores(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(200).replace(b"\t", b",").startswith(b"participant_id,score,probability,")
