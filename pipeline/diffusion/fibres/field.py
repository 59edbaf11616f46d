"""A scan as the filter reads it: the signal over the mean b0, at any point of the brain."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.diffusion.design import design_matrix
from neurocohort.pipeline.diffusion.fibres.kalman import aligned_zeros
from neurocohort.pipeline.diffusion.fibres.lanes import LANES, LOG2_E, as_lanes, every, inner, kernel
from neurocohort.pipeline.diffusion.fibres.options import filter_volumes
from neurocohort.pipeline.diffusion.signal import relative_signal
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume

DIFFUSIVITY_UNIT = 1e-6


class Field(NamedTuple):
    signal: np.ndarray  # (row, block of gradients, LANES)
    rows: np.ndarray  # (x, y, z): each voxel's row, or -1 outside the brain
    design: np.ndarray  # (gradient, 6): a tensor leaves 2 ** (design @ tensor) of the signal
    affine: np.ndarray
    to_voxels: np.ndarray  # (3, 3), from millimetres
    sharpness: np.ndarray  # (3,): a neighbour weighs exp(-sharpness @ its squared distance in voxels)

    @classmethod
    def of(
        cls,
        dwi: Volume,
        mask: np.ndarray,
        bval: np.ndarray,
        bvec: np.ndarray,
        *,
        full: bool,
        max_b: float | None = None,
    ) -> "Field":
        used = filter_volumes(bval, bvec, full=full, max_b=max_b)
        if not mask.any():
            raise DataError("has an empty mask.")
        inside, values = relative_signal(dwi.data, mask, bval, used)
        if not inside.any():
            raise DataError("has no b0 signal inside its mask.")
        signal = aligned_zeros(len(values), -(-used.sum() // LANES), LANES)
        signal.reshape(len(values), -1)[:, : used.sum()] = values
        rows = np.full(mask.shape, -1, np.int32)
        rows[inside] = np.arange(len(values))
        design = LOG2_E * DIFFUSIVITY_UNIT * design_matrix(bval[used], bvec[used])[:, :6]
        sizes, affine = dwi.voxel_sizes, np.ascontiguousarray(dwi.affine, dtype=float)
        to_voxels = np.ascontiguousarray(np.linalg.inv(affine[:3, :3]))
        return cls(signal, rows, np.ascontiguousarray(design, np.float32), affine, to_voxels, sizes**2 / sizes.min())


@inner
def is_inside(rows: np.ndarray, x: float, y: float, z: float) -> bool:
    x, y, z = x + 0.5, y + 0.5, z + 0.5
    if not (0 <= x < rows.shape[0] and 0 <= y < rows.shape[1] and 0 <= z < rows.shape[2]):
        return False
    return bool(rows[int(x), int(y), int(z)] >= 0)


@inner
def _neighbours(position: float, sharpness: float) -> tuple[int, tuple[float, float, float]]:
    """Give the first of three voxels along an axis, and their weights over that of the nearest."""
    nearest = int(position + 0.5)
    offset = 2 * (position - nearest)
    return nearest - 1, (np.exp(-sharpness * (1 + offset)), 1.0, np.exp(-sharpness * (1 - offset)))


@kernel
def interpolate(field: Field, positions: np.ndarray, out: np.ndarray, room: np.ndarray) -> None:
    """Fill ``out`` (gradient, point) from the 27 nearest voxels that are in the brain. The nearest has to be."""
    signal, rows, sharpness = as_lanes(field.signal), field.rows, field.sharpness
    sums = as_lanes(room)
    flat = room.ravel()
    for point in range(len(positions)):
        x0, x_weights = _neighbours(positions[point, 0], sharpness[0])
        y0, y_weights = _neighbours(positions[point, 1], sharpness[1])
        z0, z_weights = _neighbours(positions[point, 2], sharpness[2])
        total = 0.0
        for block in range(len(sums)):
            sums[block] = every(0)
        for x in range(max(x0, 0), min(x0 + 3, rows.shape[0])):
            for y in range(max(y0, 0), min(y0 + 3, rows.shape[1])):
                outer = x_weights[x - x0] * y_weights[y - y0]
                for z in range(max(z0, 0), min(z0 + 3, rows.shape[2])):
                    row = rows[x, y, z]
                    if row >= 0:
                        weight = outer * z_weights[z - z0]
                        total += weight
                        for block in range(len(sums)):
                            sums[block] += weight * signal[row, block]
        factor = np.float32(1 / total)
        for g in range(len(out)):
            out[g, point] = flat[g] * factor
