"""Building a template from the cohort itself, without its labels.

Subjects are aligned affinely to MNI and averaged. Each round then registers them to the average, averages
again, and undoes their mean displacement, so that the template keeps the cohort's mean shape.
"""

import operator
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.spatial.field_of_view import view_of
from neurocohort.pipeline.spatial.intensity import scaled_to_peak
from neurocohort.pipeline.spatial.mni import mni_fa, mni_map
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.registration import register
from neurocohort.pipeline.spatial.transform import Transform, invert, pull
from neurocohort.pipeline.spatial.volume import Volume, world_points

ROUNDS = 2


class Contribution(NamedTuple):
    """The sum of some subjects' registered maps, each scaled to a peak of 1, and of their displacements."""

    image: np.ndarray
    scanned: np.ndarray  # in how many of them
    displacement: np.ndarray | float
    subjects: int = 1


def starting_target(voxel_size: float, *, is_fa: bool) -> Volume:
    return mni_fa(voxel_size) if is_fa else mni_map("t1", voxel_size)


def contribution(
    template: Volume, moving: Volume, matrix: np.ndarray, how: Registration, *, warp: bool
) -> Contribution:
    if warp:
        transform = register(template, moving, how, matrix=matrix, draft=True)
        points, shift = transform.subject_points(template.shape, template.affine), transform.displacement.data
    else:
        points = world_points(template.shape, matrix @ template.affine)
    scanned = view_of(moving, how).holds(points)
    return Contribution(
        pull(scaled_to_peak(moving), points) * scanned, scanned.astype(np.float32), shift if warp else 0.0
    )


def add(first: Contribution, second: Contribution) -> Contribution:
    return Contribution(*map(operator.add, first, second))


def average(total: Contribution, last: Volume) -> Volume:
    """Turn the sum over all subjects into the next template.

    Where nobody was scanned it stays as it was, so that coverage is still a proportion of a whole brain.
    """
    mean = Volume(
        np.where(total.scanned > 0, total.image / np.maximum(total.scanned, 1), scaled_to_peak(last).data), last.affine
    )
    if not isinstance(total.displacement, np.ndarray):
        return mean
    back = invert(Volume(total.displacement / total.subjects, last.affine))
    return Volume(Transform(np.eye(4), back).warp(mean), last.affine)
