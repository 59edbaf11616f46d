"""Slices whose signal dropped out, because the head or the brain moved while they were being weighted.

As in FSL's eddy (Andersson et al. 2016), a slice is held against what the other volumes of its shell predict for it,
and is replaced by that prediction. Both happen in the slices as they were acquired, before any resampling mixes them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from neurocohort.pipeline.diffusion.design import design_matrix, shell_volumes
from neurocohort.pipeline.diffusion.motion import aligned_mean, rotated_gradients, volumes_of
from neurocohort.pipeline.spatial.interpolation import linear
from neurocohort.pipeline.spatial.rigid import Pose
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop

# A slice has dropped out if it lacks both so many robust SDs and this proportion of its signal.
_SDS, _LEAST_LOSS = 4.0, 0.1
# Drift may dim a whole volume by this much.
_DRIFT = 0.05
_FEWEST_VOLUMES = 4
# Slices with less brain than this, in mm², are not judged; those with the second have twice the least variance.
_SMALLEST, _SMALL = 1000, 4000
# Prior variances of the signal's harmonics of order 2 and 4, over that of the noise: in a slice's mean and a voxel.
_OF_A_SLICE, _OF_A_VOXEL = (3.0, 0.0), (30.0, 0.3)
_MARGIN_VOXELS = 3


def find_dropout(
    dwi: Volume, mask: np.ndarray, bval: np.ndarray, bvec: np.ndarray, poses: list[Pose], slice_axis: int
) -> np.ndarray:
    """Give (gradient, slice), true where the signal dropped out."""
    found, across = np.zeros((len(bval), dwi.shape[slice_axis]), dtype=bool), tuple({0, 1, 2} - {slice_axis})
    dwi, box = crop(dwi, mask, margin=_MARGIN_VOXELS * dwi.voxel_sizes.max())
    inner = ndimage.binary_erosion(mask, border_value=1)[box].astype(np.float32)
    # Every other voxel within a slice is plenty for its mean.
    step = np.where(np.arange(3) == slice_axis, 1, 2)
    voxel_area, some = (step * dwi.voxel_sizes)[list(across)].prod(), tuple(slice(None, None, each) for each in step)
    for shell in _shells(bval):
        volumes, sums = volumes_of(dwi, shell), []
        mean = aligned_mean(volumes, [poses[number] for number in shell]).data
        for number, volume in zip(shell, volumes, strict=True):
            back, own = np.linalg.inv(poses[number].in_voxels(dwi.affine)) * [*step, 1], volume.data[some]
            inside, usual = (linear(each, back, own.shape) for each in (inner, mean))
            sums.append([(inside * each).sum(axis=across) for each in (1, own, usual)])
        voxels, seen, expected = np.moveaxis(np.array(sums, dtype=float), 1, 0)
        area = voxels.min(axis=0) * voxel_area
        if (judged := np.flatnonzero((area > _SMALLEST) & (expected > 0).all(axis=0))).size:
            ratios = np.log(np.maximum(seen[:, judged] / expected[:, judged], 0.01))
            directions = rotated_gradients(bvec, poses)[shell]
            dropped = _outliers(ratios, directions, area[judged]) & ~_fits_a_tensor(ratios, directions, shell)
            found[np.ix_(shell, box[slice_axis].start + judged)] = dropped
    return found


def _fits_a_tensor(ratios: np.ndarray, bvec: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the slices that one tensor explains, with or without a steady drift: their fibres all run one way."""
    tensor, fits = design_matrix(np.ones(len(bvec)), bvec)[:, :6], np.zeros(ratios.shape[1], dtype=bool)
    for design in (tensor, np.column_stack([tensor, times / times.max()])):
        unexplained = np.eye(len(bvec)) - design @ np.linalg.pinv(design)
        if (free := unexplained.diagonal()).min() > 1e-3:
            fits |= (np.abs(unexplained @ ratios / free[:, None]) < _LEAST_LOSS / 2).all(axis=0)
    return fits


def _outliers(ratios: np.ndarray, bvec: np.ndarray, area: np.ndarray) -> np.ndarray:
    """In each slice, set aside the volume that is furthest below its prediction from the rest, until none is far."""
    ratios = ratios - np.median(ratios, axis=0)
    ratios -= np.median(ratios, axis=1, keepdims=True).clip(-_DRIFT)
    covariance, spread = _covariance(bvec, _OF_A_SLICE), np.sqrt(1 + _SMALL / area)

    def left_out(column: int, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        pull = precision @ ratios[kept, column]
        return pull / precision.diagonal(), pull / np.sqrt(precision.diagonal()) / spread[column]

    # The noise is judged without what may be dropout, and in the second round without what was found to be.
    dropped = ratios < -max(_LEAST_LOSS, _SDS * 1.4826 * np.median(np.abs(ratios)))
    for _ in range(2):
        scores = np.concatenate([left_out(column, ~each)[1] for column, each in enumerate(dropped.T)])
        limit, dropped = _SDS * 1.4826 * np.median(np.abs(scores)), np.zeros_like(dropped)
        for column in range(len(area)):
            while len(kept := np.flatnonzero(~dropped[:, column])) > max(len(bvec) // 2, _FEWEST_VOLUMES - 1):
                residual, score = left_out(column, kept)
                # One that is no darker than its fellows only looks it, beside a direction that is bright.
                far = (score < -limit) & (np.maximum(residual, ratios[kept, column]) < np.log(1 - _LEAST_LOSS))
                if not far.any():
                    break
                dropped[kept[np.where(far, score, 0).argmin()], column] = True
    return dropped


def replace_dropout(
    dwi: Volume,
    mask: np.ndarray,
    bval: np.ndarray,
    bvec: np.ndarray,
    poses: list[Pose],
    slice_axis: int,
    dropped: np.ndarray,
) -> Volume:
    """Give a copy in which those slices, in and around the brain, are predicted from the sound ones of their shell."""
    data, matrices = dwi.data.copy(order="K"), [pose.in_voxels(dwi.affine) for pose in poses]
    near = np.argwhere(ndimage.binary_dilation(mask, iterations=_MARGIN_VOXELS))
    for shell in _shells(bval):
        covariance = _covariance(rotated_gradients(bvec, poses)[shell], _OF_A_VOXEL)
        floor = max(0.01 * dwi.data[..., shell[0]][mask].mean(), 1e-30)
        for row in np.flatnonzero(dropped[shell].any(axis=1)):
            voxels = near[dropped[shell[row], near[:, slice_axis]]]
            points = apply_affine(np.linalg.inv(matrices[shell[row]]), voxels)
            signal, sound = np.zeros((len(voxels), len(shell))), np.zeros((len(voxels), len(shell)), dtype=bool)
            for column, number in enumerate(shell):
                there = apply_affine(matrices[number], points).T
                signal[:, column] = ndimage.map_coordinates(dwi.data[..., number], there, order=1, mode="nearest")
                sound[:, column] = np.interp(there[slice_axis], np.arange(dropped.shape[1]), dropped[number]) < 0.1
            _, first, pattern = np.unique(np.packbits(sound, axis=1), axis=0, return_index=True, return_inverse=True)
            for number, kept in enumerate(sound[first]):
                if kept.any():
                    weights = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, row])
                    own = pattern.ravel() == number
                    predicted = np.exp(np.log(np.maximum(signal[np.ix_(own, kept)], floor)) @ weights)
                    data[(*voxels[own].T, shell[row])] = predicted
    return dwi._replace(data=data)


def _shells(bval: np.ndarray) -> Iterator[np.ndarray]:
    return (np.flatnonzero(each) for each in shell_volumes(bval).values() if each.sum() >= _FEWEST_VOLUMES)


def _covariance(bvec: np.ndarray, variances: tuple[float, float]) -> np.ndarray:
    """Of the log signal between directions: any constant, Legendre polynomials of their cosine, and noise."""
    terms = 1e6, 0, variances[0], 0, variances[1]
    return np.polynomial.legendre.legval(bvec @ bvec.T, terms) + np.eye(len(bvec))
