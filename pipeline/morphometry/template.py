"""The template: a typical structure, moved round by round to the mean of the fits. It never sees a group."""

from collections.abc import Sequence

import numpy as np

from neurocohort.pipeline.morphometry.brain import moments
from neurocohort.pipeline.morphometry.correspondence import Template
from neurocohort.pipeline.morphometry.crest_lines import crest_lines
from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.pipeline.morphometry.procrustes import align
from neurocohort.pipeline.morphometry.refinement import find_pose
from neurocohort.pipeline.morphometry.remeshing import remesh
from neurocohort.pipeline.morphometry.repair import padded
from neurocohort.pipeline.morphometry.surfaces import filled, sphere_like_surface
from neurocohort.pipeline.spatial.volume import Volume


def template_of(mask: Volume, vertices: int) -> Template:
    return Template(remesh(sphere_like_surface(mask), vertices), crest_lines(mask))


def dimensions(mask: Volume) -> np.ndarray:
    """Give the logarithms of the volume and of the variance along each principal axis."""
    return np.log([mask.data.sum() * mask.voxel_sizes.prod(), *np.linalg.eigvalsh(moments(mask))])


def typical(each: Sequence[np.ndarray]) -> int:
    """Choose the structure whose ``dimensions`` are nearest the medians."""
    return int(np.abs(each - np.median(each, axis=0)).sum(axis=1).round(6).argmin())


def mean_template(template: Template, fitted: Sequence[np.ndarray], voxel_size: float) -> Template:
    """Make a template of the mean shape, with new triangles and crest lines of its own."""
    shapes = np.array(fitted)
    mean = template.mesh.at(align(shapes)(shapes).mean(axis=0))
    return Template(remesh(mean, len(mean.points)), crest_lines(padded(filled(mean, voxel_size), 6)))


def shape_distance(one: Mesh, other: Mesh) -> float:
    """Give the mean distance between two surfaces, in both directions, once the first is posed on the second."""
    posed = one.at(find_pose(one, other, None)(one.points))
    return (posed.distance_to(other) + other.distance_to(posed)) / 2
