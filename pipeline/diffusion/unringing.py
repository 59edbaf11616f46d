"""Removing Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

dipy has the method too, but takes minutes for a scan. Here the shifts are matrix products on whole slices.
"""

from functools import cache

import numpy as np
from scipy import fft

from neurocohort.pipeline.spatial.volume import Volume, crop

# In voxels, the smallest first, which wins a tie.
_SHIFTS = np.array([0, *(sign * step / 20 for step in range(1, 11) for sign in (1, -1))], dtype=np.float32)
_MARGIN_MM = 12
_BLOCK_VALUES = 2**15


def unring(dwi: Volume, region: np.ndarray, slice_axis: int) -> np.ndarray:
    """Give ``dwi`` (x, y, z, gradient) without the ringing within its slices, in the box around a region."""
    data = dwi.data.copy(order="K")
    box = np.moveaxis(data[crop(dwi, region, margin=_MARGIN_MM)[1]], slice_axis, 2)
    # Ringing along one axis is taken from the part of the spectrum that is high along it and low along the other.
    first, second = (
        1 + np.cos(2 * np.pi * fft.fftfreq(box.shape[0])),
        1 + np.cos(2 * np.pi * fft.rfftfreq(box.shape[1])),
    )
    along_first = ((second + 1e-9) / (first[:, None] + second + 2e-9)).astype(np.float32)[..., None]
    for volume in np.moveaxis(box, -1, 0):
        part = fft.irfft2(fft.rfft2(volume, axes=(0, 1)) * along_first, volume.shape[:2], axes=(0, 1))
        cleaned = _along_first_axis(part) + _along_first_axis((volume - part).swapaxes(0, 1)).swapaxes(0, 1)
        # A signal of zero would spoil the tensor.
        volume[:] = np.maximum(cleaned, 0.1 * volume)
    return data


def _along_first_axis(image: np.ndarray) -> np.ndarray:
    """Give each voxel the value from the shift with which the image oscillates least, on either side of it."""
    lines, count = image.reshape(len(image), -1), len(image)
    result, width = np.empty_like(lines), max(1, _BLOCK_VALUES // count)
    for start in range(0, lines.shape[1], width):
        block = np.ascontiguousarray(lines[:, start : start + width])
        least, best = np.full_like(block, np.inf), block.copy()
        for shift, matrix in zip(_SHIFTS, _shift_matrices(count), strict=True):
            shifted = matrix @ block
            steps = np.abs(shifted[1:] - shifted[:-1])
            sums = steps[:-2] + steps[1:-1] + steps[2:]
            variation = np.minimum(sums[:count], sums[5:])
            own, back = shifted[4:-4], shifted[3:-5] if shift > 0 else shifted[5:-3]
            best += (variation < least) * (own + abs(shift) * (back - own) - best)
            np.minimum(least, variation, out=least)
        result[:, start : start + width] = best
    return result.reshape(image.shape)


@cache
def _shift_matrices(count: int) -> np.ndarray:
    """Give (shift, count + 8, count): each samples a periodic line further on, with four more voxels at each end."""
    phases = np.exp(2j * np.pi * _SHIFTS[:, None] * fft.rfftfreq(count))[..., None]
    matrices = fft.irfft(phases * fft.rfft(np.eye(count), axis=0), count, axis=1)
    return np.pad(matrices, [(0, 0), (4, 4), (0, 0)], mode="wrap").astype(np.float32)
