"""Building a template from the cohort itself, without its labels.

Subjects are aligned affinely to MNI and averaged. Each round then registers them to the average, averages
again, and undoes their mean displacement, so that the template keeps the cohort's mean shape.
"""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.spatial.mni import mni_fa, mni_map
from neurocohort.pipeline.spatial.registration import Method, register, scaled_to_peak
from neurocohort.pipeline.spatial.transform import Transform, invert, pull
from neurocohort.pipeline.spatial.volume import Volume, world_points

ROUNDS = 2


class Contribution(NamedTuple):
    """The sum of some subjects' registered maps, each scaled to a peak of 1, and of their displacements."""

    image: np.ndarray
    displacement: np.ndarray | float
    subjects: int = 1


def starting_target(voxel_size: float, *, is_fa: bool) -> Volume:
    return mni_fa(voxel_size) if is_fa else mni_map("t1", voxel_size)


def affine_contribution(target: Volume, moving: Volume, matrix: np.ndarray) -> Contribution:
    return Contribution(pull(scaled_to_peak(moving), world_points(target.shape, matrix @ target.affine)), 0.0)


def warped_contribution(template: Volume, moving: Volume, matrix: np.ndarray, *, method: Method) -> Contribution:
    transform = register(template, moving, method=method, matrix=matrix, draft=True)
    return Contribution(transform.warp(scaled_to_peak(moving)), transform.displacement.data)


def add(first: Contribution, second: Contribution) -> Contribution:
    return Contribution(
        first.image + second.image, first.displacement + second.displacement, first.subjects + second.subjects
    )


def average(total: Contribution, grid: Volume) -> Volume:
    """Turn the sum over all subjects into the next template."""
    mean = Volume(total.image / total.subjects, grid.affine)
    if not isinstance(total.displacement, np.ndarray):
        return mean
    back = invert(Volume(total.displacement / total.subjects, grid.affine))
    return Volume(Transform(np.eye(4), back).warp(mean), grid.affine)
