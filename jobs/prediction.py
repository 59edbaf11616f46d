"""Scoring new people with a saved model, from their raw scans, maps or table rows."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed
from distributed import Client

from neurocohort.jobs.analyses.classify.saved_model import SavedModel, load_model
from neurocohort.jobs.analyses.wording import ALPHA
from neurocohort.jobs.newcomers import Newcomers, survey_newcomers
from neurocohort.jobs.per_subject import attempt
from neurocohort.jobs.sources import Source
from neurocohort.jobs.stages.common_space import CommonSpace
from neurocohort.jobs.stages.native import read_native
from neurocohort.jobs.workers import Workers
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError, listed, merge_notes
from neurocohort.storage.exports import write_table
from neurocohort.storage.places import Place, as_place
from neurocohort.storage.stores import METADATA

NOTICE = "For research, not diagnosis."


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
    model = load_model(store)
    people = survey_newcomers(model, participants.absolute(), inputs, centre=centre)
    ids = people.survey.roster.ids
    if people.tables:
        features, scheduler = {name: da.from_array(values) for name, values in people.tables.items()}, "sync"
    else:
        features, scheduler = _image_features(workers, store, model, people), None

    score, distance = np.full(len(ids), -model.offset), np.zeros(len(ids))
    for (name, part), limit in zip(model.measures.items(), model.far_out, strict=True):
        lazy = part.assess(features[name], people.site, people.confounds, model.moments, known_sites=len(model.sites))
        own_score, own_distance = dask.compute(*lazy, scheduler=scheduler)
        score, distance = score + own_score, np.maximum(distance, own_distance / limit)
    notes = merge_notes(people.survey.notes)
    far = distance > 1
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
        notes.append(f"The study behind this model found no difference between its groups (p = {model.p_value:.2g}).")
    for note in notes:
        workers.say(f"Warning: {note}")
    probability = model.calibration.probability(score / model.scale, prevalence)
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


def _image_features(workers: Workers, store: Place, model: SavedModel, people: Newcomers) -> dict[str, Any]:
    """Give each measure as a lazy (subject, voxel), from rows that stay on the workers."""
    assert model.mask
    survey, study = people.survey, people.survey.study
    space = CommonSpace(model.mask.shape, model.mask.affine, study.aligned_measures, study.space.smooth)
    workers.will_need([store / METADATA, *survey.sample_of_files()])
    shared = delayed(load_model)(store)
    tasks = [
        delayed(attempt)(_masked_maps, sources, shared, space, study.registered_by, study.space.registration)
        for sources in survey.sources.values()
    ]
    rows = workers.client.persist(tasks, optimize_graph=False)
    outcomes = workers.compute(f"Preparing {len(rows)} scans", [delayed(_problems)(row) for row in rows])
    if failures := [f"{name}: {text}" for name, texts in zip(survey.sources, outcomes, strict=True) for text in texts]:
        raise InputError(*failures)
    shape = (int(model.mask.data.sum()),)
    return {name: da.stack([da.from_delayed(row[name], shape, np.float32) for row in rows]) for name in model.measures}


def _masked_maps(
    sources: dict[str, Source], model: SavedModel, space: CommonSpace, registered_by: str | None, method: Any
) -> dict[str, np.ndarray]:
    assert model.mask
    maps = {
        str(name): Volume(values.values, np.array(dataset.attrs["affine"]))
        for dataset in read_native(sources, []).values()
        for name, values in dataset.data_vars.items()
    }
    transform = None
    if model.template and registered_by:
        from neurocohort.pipeline.spatial.registration import register

        transform = register(model.template, maps[registered_by], method=method)
    rows = {
        name: values[model.mask.data] for name, values in space.bring(((n, maps[n]) for n in model.measures), transform)
    }
    for name, row in rows.items():
        if gaps := np.isnan(row).sum():
            raise InputError(f"{gaps} voxels of `{name}` inside the model's mask are NaN.")
    return rows


def _problems(row: object) -> tuple[str, ...]:
    return row.problems if isinstance(row, InputError) else ()
