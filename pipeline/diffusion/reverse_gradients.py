"""Holding the gradient table of a reverse scan against what the scan itself shows of the same head.

A scanner or converter can give a reverse scan the table of another series. Nothing within the reverse scan need
contradict it, but the tensors of the first scan predict the signal at any b-value and direction.
"""

from itertools import product

import numpy as np

from neurocohort.pipeline.diffusion.design import design_matrix, shell_volumes, tensor_volumes

# Logarithms of ratios. The apparent diffusivities of one head at one b-value agree this well. At other b-values they
# may also differ by this power of the b-values' ratio, as diffusion is not Gaussian.
_SAME_DIFFUSIVITY = 0.15
_NON_GAUSSIAN_POWER = 0.5
_VOXELS = 5000
_FAINTEST = 0.01  # of the typical signal: a floor for the logarithm
# The RMS by which the log signal has to vary with direction for the directions to be judged.
_LEAST_ANISOTROPY = 0.04
_FEWEST_DIRECTIONS = 6


def false_shell(
    levels: np.ndarray, bval: np.ndarray, bvec: np.ndarray, is_reverse: np.ndarray
) -> tuple[int, float] | None:
    """Find a shell of the reverse scan that is not attenuated as its b-value says.

    ``levels`` (volume,) is the mean signal in the brain of the volumes of both scans. Gives the shell's b-value, and
    the b-value that its attenuation suggests.
    """
    b0_level = np.where(is_reverse, levels[is_reverse & (bval == 0)].mean(), levels[~is_reverse & (bval == 0)].mean())
    attenuation = -np.log(np.maximum(levels / b0_level, _FAINTEST))
    predicted = _predict(attenuation, bval, bvec, is_reverse)

    def relative_diffusivities(of_scan: np.ndarray) -> dict[int, float]:
        shells = shell_volumes(np.where(of_scan, bval, 0))
        return {b: attenuation[volumes].sum() / predicted[volumes].sum() for b, volumes in shells.items()}

    if not predicted[bval > 0].mean() > 0:
        return None
    expected = relative_diffusivities(~is_reverse)
    for b, diffusivity in relative_diffusivities(is_reverse).items():
        distances = {other: abs(np.log(max(other, 1) / max(b, 1))) for other in expected}
        nearest = min(distances, key=distances.__getitem__)
        ratio = diffusivity / expected[nearest]
        limit = np.exp(_SAME_DIFFUSIVITY + _NON_GAUSSIAN_POWER * distances[nearest])
        if not 1 / limit < ratio < limit:
            return b, max(float(b * ratio), 0)
    return None


def direction_agreement(
    dwi: np.ndarray, mask: np.ndarray, bval: np.ndarray, bvec: np.ndarray, is_reverse: np.ndarray
) -> float:
    """Correlate how the reverse scan's signal varies with direction with how the first scan's tensors say it should.

    ``dwi`` (x, y, z, volume) holds both scans, aligned. It is NaN where there is too little anisotropy to tell.
    """
    voxels = np.argwhere(mask)
    voxels = voxels[:: 1 + len(voxels) // _VOXELS]
    # Averaging each voxel with its neighbours keeps noise from lowering the correlation.
    neighbours = (np.clip(voxels + step, 0, np.array(mask.shape) - 1) for step in product((-1, 0, 1), repeat=3))
    signal = np.mean([dwi[tuple(shifted.T)] for shifted in neighbours], axis=0)
    log_signal = np.log(np.maximum(signal, _FAINTEST * signal.mean()), dtype=float)
    shells = shell_volumes(np.where(is_reverse & tensor_volumes(bval, bvec), bval, 0)).values()
    volumes = max(shells, key=np.count_nonzero, default=np.zeros(len(bval), dtype=bool))
    if volumes.sum() < _FEWEST_DIRECTIONS:
        return np.nan
    observed = log_signal[:, volumes]
    observed -= observed.mean(axis=1, keepdims=True)
    predicted = _predict(log_signal, bval, bvec, is_reverse)[:, volumes]
    predicted -= predicted.mean(axis=1, keepdims=True)
    if not predicted.std() > _LEAST_ANISOTROPY:
        return np.nan
    return float(np.mean(observed * predicted) / max(observed.std() * predicted.std(), 1e-30))


def _predict(log_signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray, is_reverse: np.ndarray) -> np.ndarray:
    """Fit a tensor to the first scan's part of (..., volume), and give what it predicts for all volumes."""
    fitted = np.flatnonzero(~is_reverse)[tensor_volumes(bval[~is_reverse], bvec[~is_reverse])]
    design = design_matrix(bval / bval.max(), bvec)
    return log_signal[..., fitted] @ (design @ np.linalg.pinv(design[fitted])).T
