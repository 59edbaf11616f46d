"""Susceptibility distortion, from two b0s of opposite phase encoding (Andersson et al. 2003; Ruthotto et al. 2012).

One smooth shift d along the phase-encoding axis makes F(x + d)(1 + d') equal R(x - d)(1 - d'). Swapping the two only
changes its sign, so neither the polarity nor the readout time has to be known.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.rigid import Pose, Target, blurred, improve, points_in, values_and_slopes
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop, resample_isotropic, sample_on

_SIGMAS_MM = 8, 5, 3, 2, 0
# The weight of the penalty on the shift's gradient. With less, the shift explains the b0s' noise, and FA agrees less.
_STIFFNESS = 0.25
_FINEST_MM, _MARGIN_MM = 2, 20
_STEPS, _CG_STEPS = 5, 30
_STEEPEST = 0.95
# Real pairs reach 0.99, and the b0s of two people 0.7 to 0.85.
_LEAST_AGREEMENT = 0.9


class Susceptibility(NamedTuple):
    shift: Volume  # in the first scan, in mm along its phase-encoding axis
    to_reverse: np.ndarray  # the head's motion: from the first scan's world to the second's
    gain: float  # brings the second scan to the first one's intensity
    agreement: tuple[float, float]  # the b0s' correlation within the brain, before and after


def estimate_susceptibility(
    forward: Volume, reverse: Volume, mask: np.ndarray, phase_axis: int, shift_ratio: float = 1
) -> Susceptibility:
    """``shift_ratio`` is the size of the second scan's shift over the first one's, both in mm."""
    forward, box = crop(forward, mask, margin=_MARGIN_MM)
    brain, level = Volume(mask[box], forward.affine), np.median(forward.data[mask[box]])
    points, scales = points_in(brain, 10_000), np.array([1, -shift_ratio])
    forward, shift = forward._replace(data=forward.data / level), brain._replace(data=np.zeros(brain.shape, np.float32))
    if not (reverse.data > 0).any():
        raise DataError("has a `reverse` b0 without any signal.")
    motion = _aligned(forward, reverse, points, _SIGMAS_MM[0])
    for sigma in _SIGMAS_MM:
        moved = reverse._replace(affine=np.linalg.inv(motion) @ reverse.affine)
        in_view = sample_on(moved._replace(data=np.ones(moved.shape, np.float32)), forward) > 0.5
        second = forward._replace(data=sample_on(moved, forward, order=3, extend=True).clip(0))
        # The distortion moves signal, but loses none.
        around = in_view & ndimage.binary_dilation(brain.data, iterations=4)
        gain = forward.data[around].sum() / max(second.data[around].sum(), 1e-30)
        pair = forward, second._replace(data=second.data * gain)
        size = max(sigma, _FINEST_MM, forward.voxel_sizes.min())
        *images, weights = (
            _coarser(each, size) for each in (*(blurred(each, sigma) for each in pair), Volume(in_view, forward.affine))
        )
        start = sample_on(shift, weights, extend=True)
        shift = weights._replace(data=_solve(images, weights.data > 0.9, start, phase_axis, scales))
        shift = forward._replace(data=sample_on(shift, forward, extend=True))
        undone = [_undone(each, scale * shift.data, phase_axis)[0] for each, scale in zip(pair, scales, strict=True)]
        if sigma:
            motion = motion @ _aligned(
                forward._replace(data=undone[0]), forward._replace(data=undone[1]), points, sigma / 2
            )
    inside = brain.data & in_view
    before, after = (_correlation(a[inside], b[inside]) for a, b in ([each.data for each in pair], undone))
    if not after > _LEAST_AGREEMENT or inside.sum() < brain.data.sum() / 2:
        raise DataError(
            f"and its `reverse` could not be matched: corrected, their b0s correlate at only {after:.2f}, over "
            f"{inside.sum() / brain.data.sum():.0%} of the brain. Are both of one person, and of one visit?"
        )
    # Motion along the phase encoding cannot be told from a constant shift. Taking it for none centres the result.
    along, centre = forward.affine[:3, phase_axis] / forward.voxel_sizes[phase_axis], points.mean(axis=0)
    moved_by = (apply_affine(motion, centre) - centre) @ along
    constant, affine = moved_by / (1 + shift_ratio), shift.affine.copy()
    affine[:3, 3] += constant * along
    motion[:3, 3] -= moved_by * along
    return Susceptibility(Volume(shift.data - constant, affine), motion, float(gain * level), (before, after))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if len(first) > 1 and np.ptp(first) and np.ptp(second) else 0.0


def _coarser(image: Volume, size: float) -> Volume:
    return resample_isotropic(image, size) if size > 1.01 * image.voxel_sizes.min() else image


def _aligned(fixed: Volume, moving: Volume, points: np.ndarray, sigma: float) -> np.ndarray:
    wanted, _, inside = values_and_slopes(blurred(fixed, sigma), points)
    try:
        return improve(Pose(), blurred(moving, sigma), Target(points, np.vander(wanted, 2), inside))[0].rigid
    except DataError:
        raise DataError("does not overlap its `reverse`, by their headers.") from None


def _undone(image: Volume, shift: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the corrected image, and its derivatives by the shift and by the shift's slope."""
    size, last = float(image.voxel_sizes[axis]), image.shape[axis] - 1
    position = (np.indices(image.shape, sparse=True)[axis] + shift / size).clip(0, last)
    below = np.minimum(position.astype(int), last - 1)

    def at(values: np.ndarray) -> np.ndarray:
        low, high = (np.take_along_axis(values, below + step, axis) for step in (0, 1))
        return low + (position - below) * (high - low)

    values, stretch = at(image.data), 1 + np.gradient(shift, size, axis=axis)
    return values * stretch, at(np.gradient(image.data, size, axis=axis)) * stretch, values


def _solve(images: list[Volume], seen: np.ndarray, shift: np.ndarray, axis: int, scales: np.ndarray) -> np.ndarray:
    """Lower the squared difference plus the penalty, by Gauss-Newton steps that fold the image nowhere."""
    shape, sizes = shift.shape, images[0].voxel_sizes

    def along(which: int, matrix: np.ndarray) -> sparse.csr_array:
        parts = [sparse.csr_array(matrix) if n == which else sparse.eye_array(size) for n, size in enumerate(shape)]
        return reduce(sparse.kron, parts).tocsr()

    slope = along(axis, np.asarray(np.gradient(np.eye(shape[axis]), sizes[axis], axis=0)))
    steps = (np.diff(np.eye(count), axis=0) / size for count, size in zip(shape, sizes, strict=True))
    penalty = _STIFFNESS * sum(along(n, each.T @ each) for n, each in enumerate(steps))
    # Bright CSF would otherwise decide alone.
    weights = (seen / np.sqrt(0.5 + ndimage.gaussian_filter(images[0].data + images[1].data, 2).clip(0) / 4)).ravel()

    def misfit(flat: np.ndarray) -> tuple[float, np.ndarray, sparse.csr_array]:
        first, second = (
            _undone(each, scale * flat.reshape(shape), axis) for each, scale in zip(images, scales, strict=True)
        )
        residual = weights * (first[0] - second[0]).ravel()
        by_shift, by_slope = (weights * (scales[0] * first[n] - scales[1] * second[n]).ravel() for n in (1, 2))
        jacobian = sparse.diags_array(by_shift) + sparse.diags_array(by_slope) @ slope
        return residual @ residual + flat @ (penalty @ flat), residual, jacobian

    flat = shift.ravel().astype(float)
    cost, residual, jacobian = misfit(flat)
    for _ in range(_STEPS):
        normal = (jacobian.T @ jacobian + penalty).todia()
        scaling = sparse.diags_array(1 / normal.diagonal())
        step = cg(normal, -(jacobian.T @ residual + penalty @ flat), rtol=0.01, maxiter=_CG_STEPS, M=scaling)[0]
        for length in (1, 0.5, 0.25):
            tried = _unfolded(
                (flat + length * step).reshape(shape), axis, _STEEPEST * sizes[axis] / np.abs(scales).max()
            )
            if (found := misfit(tried.ravel()))[0] < cost:
                break
        else:
            break
        flat, (cost, residual, jacobian) = tried.ravel(), found
    return flat.reshape(shape).astype(np.float32)


def _unfolded(shift: np.ndarray, axis: int, most: float) -> np.ndarray:
    """Limit the difference between neighbours: take the mean of the nearest such shifts above and below."""
    if np.abs(np.diff(shift, axis=axis)).max() <= most:
        return shift
    lines = np.moveaxis(shift, axis, -1)
    ramp = most * np.arange(lines.shape[-1])

    def under(values: np.ndarray) -> np.ndarray:
        values = np.minimum.accumulate(values - ramp, axis=-1) + ramp
        return (np.minimum.accumulate(values[..., ::-1] - ramp, axis=-1) + ramp)[..., ::-1]

    return np.moveaxis(under(lines) - under(-lines), -1, axis) / 2
