"""The subjects' corresponding points in one frame, on the workers, and what a result keeps of how they were found."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.shape.fitting import Fitted, Labelled, fit_all, load_points
from neurocohort.jobs.analyses.shape.settings import OfShapes
from neurocohort.pipeline.morphometry.brain import semi_axes
from neurocohort.pipeline.morphometry.correspondence import Accuracy
from neurocohort.pipeline.morphometry.matching import ROUNDS
from neurocohort.pipeline.morphometry.model import Shapes, aligned_shapes
from neurocohort.pipeline.morphometry.procrustes import centroid_size
from neurocohort.pipeline.morphometry.repair import Repair
from neurocohort.pipeline.morphometry.surfaces import MIRROR
from neurocohort.storage.errors import Note, listed

# A fit is bad from this distance on, in mm or in voxels if those are larger, or from this share of flipped triangles.
FAR, FLIPPED = 0.5, 0.01


class Population(NamedTuple):
    result: xr.Dataset
    shapes: Delayed  # of ``Shapes``
    points: da.Array  # (subject, side, vertex, axis): where they lie in each subject's own world
    structures: list[Labelled]  # by subject, then side; none for landmarks
    person: np.ndarray


def gather_population(settings: OfShapes, job: Job) -> Population:
    result, name = job.labelled(), job.measures[0]
    if name in job.validated.landmarks:
        landmarks = job.validated.landmarks[name]
        own = landmarks.points[job.rows, None]
        result = result.assign_coords(side=["single"], vertex=landmarks.names, axis=list("xyz"[: own.shape[-1]]))
        result["centroid_size"] = ("subject", "side"), centroid_size(own)
        points, lazy, structures, brains = da.from_array(own, chunks=-1), delayed(own), [], None
    else:
        fitted = fit_all(settings, job)
        structures, sides = fitted.structures, fitted.structures[0].entry["sides"]
        result = result.assign_coords(side=sides, vertex=np.arange(len(fitted.template.mesh.points)), axis=list("xyz"))
        shape = tuple(result.sizes[each] for each in ("subject", "side", "vertex", "axis"))
        result = result.assign(_of_fits(fitted, shape[:2])).assign_attrs(template_start=fitted.start)
        mirror = np.array([MIRROR.diagonal()[:3] if side == "left" else np.ones(3) for side in sides], np.float32)
        if (brains := _brains(job, structures[:: len(sides)], needed=settings.brain_size)) is not None:
            result["brain_semi_axis"] = ("subject", "brain_axis"), semi_axes(brains)
            brains = brains[:, None] * mirror[:, None] * mirror[:, :, None] if settings.brain_size else None
        lazy = delayed(load_points)(fitted.files).reshape(shape)
        points = da.from_delayed(lazy, shape, np.float32) * mirror[:, None]
    weighted = bool(structures) if settings.weighted is None else settings.weighted
    shapes = delayed(aligned_shapes)(lazy, brains, weighted=weighted, scale=settings.size == "remove")
    shapes = job.workers.client.persist(shapes)
    tasks = [delayed(Shapes.distances_from_mean)(shapes), shapes.mean, shapes.weights]
    distances, mean, weights = job.workers.compute(f"{job.name}: Procrustes analysis", tasks)
    result = result.assign(
        distance_from_mean=(("subject", "side"), distances),
        mean_shape=(("vertex", "axis"), mean),
        procrustes_weight=("vertex", weights),
    )
    person = np.unique(
        result["subject"] if job.participants.person is None else job.participants.person[job.rows], return_inverse=True
    )[1]
    result.attrs |= {"brain_scaled": brains is not None, "persons": int(person.max() + 1), "adjusted_for": []}
    return Population(result, shapes, points, structures, person)


def _brains(job: Job, subjects: list[Labelled], *, needed: bool) -> np.ndarray | None:
    lacking = [each.subject for each in subjects if not each.entry["brain"]]
    if lacking and needed:
        whose = "" if len(lacking) == len(subjects) else f" of {listed(lacking)}"
        text = f"the labels{whose} hold no brain, so nobody is scaled by its size. The input's `mask` can give one."
        job.notes.append(Note(f"input `{job.measures[0]}`", text, "no-brain"))
    return None if lacking else np.array([each.entry["brain"] for each in subjects])


def _of_fits(fitted: Fitted, shape: tuple[int, ...]) -> dict[str, Any]:
    history, symmetry, accuracies, repairs, voxel_size = (
        np.reshape(each, (*shape, *each[0].shape)) for each in zip(*fitted.diagnostics, strict=True)
    )
    accuracy, repair = Accuracy(*np.moveaxis(accuracies, -1, 0)), Repair(*np.moveaxis(repairs, -1, 0))
    far = np.maximum(accuracy.to_surface, accuracy.from_surface) >= FAR * np.maximum(voxel_size, 1)
    by_structure = {
        **repair._asdict(),
        "pieces": np.array(repair.pieces, dtype=int),
        "surface_distance": (accuracy.to_surface + accuracy.from_surface) / 2,
        "distance_to_surface": accuracy.to_surface,
        "distance_from_surface": accuracy.from_surface,
        "warp_distance": accuracy.warp_distance,
        "flipped": accuracy.flipped,
        "symmetry_index": symmetry,
        "bad_fit": far | (accuracy.flipped >= FLIPPED),
    }
    by_round = dict(zip(("matches", "changed_matches", "match_distance"), np.moveaxis(history, -1, 0), strict=True))
    return {
        **{name: (("subject", "side"), values) for name, values in by_structure.items()},
        **{name: (("subject", "side", "round"), values) for name, values in by_round.items()},
        "round_kind": ("round", list(ROUNDS)),
        "faces": (("face", "corner"), fitted.template.mesh.faces.astype(np.int32)),
        "template_move": ("template_round", fitted.moves),
    }
