"""The subjects' corresponding points in one frame, on the workers, and what a result keeps of how they were found."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.analyses.core.backend import Cache
from neurocohort.pipeline.analyses.core.native import Outline
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.design.independence import sampled_columns
from neurocohort.pipeline.analyses.options.shapes import OfShapes
from neurocohort.pipeline.analyses.parts.fitting import (
    Fitted,
    Labelled,
    crest_examples,
    fit_all,
    load_points,
    method_of,
)
from neurocohort.pipeline.datasets import names_along, variable
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.morphometry.brain import semi_axes
from neurocohort.pipeline.morphometry.correspondence import Accuracy, Method, Template, fit_template
from neurocohort.pipeline.morphometry.correspondence import accuracy as accuracy_of
from neurocohort.pipeline.morphometry.matching import ROUNDS
from neurocohort.pipeline.morphometry.model import Frame, Shapes, aligned_shapes
from neurocohort.pipeline.morphometry.procrustes import centroid_size
from neurocohort.pipeline.morphometry.repair import Repair
from neurocohort.pipeline.morphometry.surfaces import MIRROR

# A fit is bad from this distance on, in mm or in voxels if those are larger, or from this proportion of flipped
# triangles or of imputed vertices.
FAR, FLIPPED, IMPUTED = 0.5, 0.01, 0.25

STRUCTURE_VARIABLES = {
    "mean_shape": ("vertex, axis", "Mean of all aligned shapes; in its frame, left sides are mirrored"),
    "faces": ("face, corner", "Vertices of each triangle, anticlockwise from outside in that frame"),
    "procrustes_weight": ("vertex", "Weight in the alignment"),
    "distance_from_mean": ("subject, side", "RMS distance of the aligned points from the mean shape"),
    "brain_semi_axis": ("subject, brain_axis", "Of the brain's ellipsoid, longest first, mm"),
    "volume": ("subject, side", "Of the labels before repair, mm³"),
    "pieces": ("subject, side", "Number of pieces before repair"),
    "joined_volume": ("subject, side", "Of the pieces that were joined to the largest, mm³"),
    "dropped_volume": ("subject, side", "Of those that were dropped, mm³"),
    "added_volume": ("subject, side", "Of the joining tubes and filled cavities, mm³"),
    "surface_distance": ("subject, side", "Mean of the next two, mm"),
    "distance_to_surface": ("subject, side", "Mean distance of the fitted surface from the repaired one, mm"),
    "distance_from_surface": ("subject, side", "And of the repaired surface from the fitted one, mm"),
    "warp_distance": ("subject, side", "Mean distance of the vertices after the crest lines' warp alone, mm"),
    "flipped": ("subject, side", "Proportion of the triangles that face against the surface"),
    "bad_fit": (
        "subject, side",
        "Whether a distance reaches 0.5 mm (half a voxel, if more), `flipped` 1% or `imputed` 25%",
    ),
    "imputed": (
        "subject, side",
        "Proportion of the vertices that lie in a part which the labels lack",
    ),
    "symmetry_index": ("subject, side", "Proportion of the crest matches that both directions agree on"),
    "round_kind": ("round", "`rigid`, `affine` or `spline`"),
    "matches": ("subject, side, round", "Number of matched crest points"),
    "changed_matches": ("subject, side, round", "Proportion of them that are new in this round"),
    "match_distance": ("subject, side, round", "Their mean distance after it, mm"),
    "crest_segment": ("segment, end, axis", "Crest lines and their matches, of the least and the most symmetric fit"),
    "crest_structure": ("segment", "Whose it is"),
    "crest_kind": ("segment", "A line of the posed `template` or of the `structure`, or a `match` between them"),
    "template_move": ("template_round", "How far the template's surface moved, mm"),
}


class Recipe(NamedTuple):
    """Gives a new structure's points in a cohort's frame."""

    frame: Frame
    template: Template | None  # none for landmarks
    method: Method
    join_within: float
    landmarks: list[str]


class Population(NamedTuple):
    result: xr.Dataset
    shapes: Delayed  # of ``Shapes``
    points: da.Array  # (subject, side, vertex, axis): where they lie in each subject's own world
    structures: list[Labelled]  # by subject, then side; none for landmarks
    person: np.ndarray
    recipe: Recipe
    modelled: Delayed  # of ``Shapes``: those that the modes are taken from
    rows: np.ndarray  # of ``shapes`` among those


def gather_population(sample: Sample, options: OfShapes) -> Population:
    result, name = sample.labelled(), sample.measures[0]
    taken = np.arange(len(sample.everyone)) if options.shared_model else sample.rows
    ids, rows = [sample.everyone[row] for row in taken], sample.rows if options.shared_model else np.arange(len(taken))
    if not sample.contents.structures[name]:
        along = next(dim for dim in sample.cohort[name].dims if dim not in ("subject", "axis"))
        own = variable(sample.cohort, name, "subject", along, "axis").values[taken, None].astype(float)
        if own.shape[2] < 3 or own.shape[3] not in (2, 3):
            raise CohortError(
                f"`{name}` has {own.shape[2]} landmarks in {own.shape[3]} axes; expected 3 or more, in 2 or 3."
            )
        if who := listed(np.array(ids)[~(np.ptp(own, axis=2).sum(axis=(1, 2)) > 0)]):
            raise CohortError(f"`{name}` is NaN, or all at one place, for {who}; expected a place for each landmark.")
        result = result.assign_coords(
            side=["single"], vertex=names_along(sample.cohort, along), axis=list("xyz"[: own.shape[-1]])
        )
        result["centroid_size"] = ("subject", "side"), centroid_size(own[rows])
        points, lazy, structures, brains = da.from_array(own[rows], chunks=-1), delayed(own), [], None
        template, landmarks = None, list(map(str, names_along(sample.cohort, along)))
    else:
        everyone = fit_all(sample, options, ids)
        fitted = everyone.of(rows)
        template, landmarks = fitted.template, []
        structures, sides = fitted.structures, fitted.structures[0].outline.facts["sides"]
        result = result.assign_coords(side=sides, vertex=np.arange(len(fitted.template.mesh.points)), axis=list("xyz"))
        shape = tuple(result.sizes[each] for each in ("subject", "side", "vertex", "axis"))
        result = result.assign(_of_fits(fitted, shape[:2])).assign_attrs(template_start=fitted.start)
        if options.check_fits and options.refine and options.project:
            _reject_failed_fits(fitted)
        result = result.assign(crest_examples(sample, fitted, method_of(options)))
        mirror = _mirrors(sides)
        if (brains := _brains(sample, everyone.structures[:: len(sides)], needed=options.brain_size)) is not None:
            result["brain_semi_axis"] = ("subject", "brain_axis"), semi_axes(brains[rows])
            brains = _by_side(brains, sides) if options.brain_size else None
        lazy = delayed(load_points)(everyone.handles).reshape(-1, *shape[1:])
        points = da.from_delayed(lazy[rows], shape, np.float32) * mirror[:, None]
    weighted = bool(structures) if options.weighted is None else options.weighted
    shapes = delayed(aligned_shapes)(lazy, brains, weighted=weighted, scale=options.size == "remove")
    modelled = sample.backend.persist(shapes)[0]
    shapes = sample.backend.persist(modelled.of(rows))[0] if options.shared_model else modelled
    tasks = [delayed(Shapes.distances_from_mean)(modelled)[rows], modelled.mean, modelled.frame]
    distances, mean, frame = sample.backend.compute("Procrustes analysis", tasks)
    if structures:
        (sampled,) = sample.backend.compute("Looking for repeat scans", [delayed(_sampled_coordinates)(shapes)])
        sample.check_scans(name, sampled)
    result = result.assign(
        distance_from_mean=(("subject", "side"), distances),
        mean_shape=(("vertex", "axis"), mean),
        procrustes_weight=("vertex", frame.weights),
    )
    person = sample.labels.person_codes
    result.attrs |= {"brain_scaled": brains is not None, "persons": int(person.max() + 1), "adjusted_for": []}
    recipe = Recipe(frame, template, method_of(options), options.join_within, landmarks)
    return Population(result, shapes, points, structures, person, recipe, modelled, rows)


def _sampled_coordinates(shapes: Shapes) -> np.ndarray:
    return sampled_columns(shapes.points.reshape(len(shapes.points), -1))


def new_shape(recipe: Recipe, measure: str, outline: Outline) -> tuple[np.ndarray, list[str]]:
    """Give a new structure's aligned (side, vertex, axis), and the sides that were fitted badly."""
    assert recipe.template
    sides, brain, points, bad = outline.facts["sides"], outline.facts["brain"], [], []
    if recipe.frame.brain is not None and not brain:
        raise CohortError(
            f"`{measure}` holds no brain, by whose size the model scales it. The input's `mask` can give one."
        )
    for side in sides:
        structure, _ = Labelled("", side, measure, outline, recipe.join_within, Cache()).prepared()
        fit = fit_template(recipe.template, structure, recipe.method)
        points.append(fit.points)
        if _is_bad(accuracy_of(fit, recipe.template.mesh.faces, structure.mask), structure.mask.voxel_sizes[0]):
            bad.append(side)
    return recipe.frame.aligned(np.array(points), _by_side(np.array([brain]), sides)[0] if brain else None), bad


def _mirrors(sides: list[str]) -> np.ndarray:
    return np.array([MIRROR.diagonal()[:3] if side == "left" else np.ones(3) for side in sides], np.float32)


def _by_side(brains: np.ndarray, sides: list[str]) -> np.ndarray:
    """Give (subject, side, axis, axis): each brain's covariance, mirrored as that side is."""
    return brains[:, None] * _mirrors(sides)[:, None] * _mirrors(sides)[:, :, None]


def _is_bad(found: Accuracy, voxel_size: Any) -> Any:
    far = np.maximum(found.to_surface, found.from_surface) >= FAR * np.maximum(voxel_size, 1)
    return far | (found.flipped >= FLIPPED) | (found.imputed >= IMPUTED)


def _reject_failed_fits(fitted: Fitted) -> None:
    """Name the structures whose fitted surface lies, on average, a voxel or more from the true one."""
    failed = []
    for structure, (_, _, measured, _, voxel_size) in zip(fitted.structures, fitted.diagnostics, strict=True):
        accuracy = Accuracy(*measured)
        distance = max(accuracy.to_surface, accuracy.from_surface)
        if distance >= max(float(voxel_size), 1):
            failed.append(f"{structure.subject} ({structure.side}, {distance:.1f} mm)")
    if failed:
        raise CohortError(
            f"The template could not be fitted to {listed(failed, 20)}, so the fitted shape is not theirs. Correct "
            "their labels, list them under `exclude`, or name another `template`. `check_fits: false` keeps them."
        )


def _brains(sample: Sample, subjects: list[Labelled], *, needed: bool) -> np.ndarray | None:
    lacking = [each.subject for each in subjects if not each.outline.facts["brain"]]
    if lacking and needed:
        whose = "" if len(lacking) == len(subjects) else f" of {listed(lacking)}"
        text = f"the labels{whose} hold no brain, so nobody is scaled by its size. The input's `mask` can give one."
        sample.backend.warn(text)
    return None if lacking else np.array([each.outline.facts["brain"] for each in subjects])


def _of_fits(fitted: Fitted, shape: tuple[int, ...]) -> dict[str, Any]:
    history, symmetry, accuracies, repairs, voxel_size = (
        np.reshape(each, (*shape, *each[0].shape)) for each in zip(*fitted.diagnostics, strict=True)
    )
    accuracy, repair = Accuracy(*np.moveaxis(accuracies, -1, 0)), Repair(*np.moveaxis(repairs, -1, 0))
    by_structure = {
        **repair._asdict(),
        "pieces": np.array(repair.pieces, dtype=int),
        "surface_distance": (accuracy.to_surface + accuracy.from_surface) / 2,
        "distance_to_surface": accuracy.to_surface,
        "distance_from_surface": accuracy.from_surface,
        "warp_distance": accuracy.warp_distance,
        "flipped": accuracy.flipped,
        "imputed": accuracy.imputed,
        "symmetry_index": symmetry,
        "bad_fit": _is_bad(accuracy, voxel_size),
    }
    by_round = dict(zip(("matches", "changed_matches", "match_distance"), np.moveaxis(history, -1, 0), strict=True))
    return {
        **{name: (("subject", "side"), values) for name, values in by_structure.items()},
        **{name: (("subject", "side", "round"), values) for name, values in by_round.items()},
        "round_kind": ("round", list(ROUNDS)),
        "faces": (("face", "corner"), fitted.template.mesh.faces.astype(np.int32)),
        "template_move": ("template_round", fitted.moves),
    }
