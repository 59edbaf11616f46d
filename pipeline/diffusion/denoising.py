"""Removing thermal noise by MP-PCA (Veraart et al. 2016)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# With six, a tensor leaves nothing over to tell the noise by, and FA falls by a tenth.
FEWEST_WEIGHTED = 10

_BATCH_VALUES = 2**20


def denoise(dwi: np.ndarray, region: np.ndarray, *, bandwidth: float = 1) -> tuple[np.ndarray, float]:
    """Give ``dwi`` (x, y, z, gradient) denoised in and around a region, and the noise's median SD there.

    A patch keeps the principal components that stand out from the Marchenko-Pastur law of pure noise. The paper centres
    one on every voxel, and keeps that voxel alone. Here they are three voxels apart, and a voxel is the mean over those
    that hold it, with more weight for fewer components (Manjón et al. 2013).

    ``bandwidth`` is the proportion of each axis's frequencies that the noise still has. With less, a patch's voxels
    are fewer independent samples.
    """
    dwi, volumes = np.ascontiguousarray(dwi, np.float32), dwi.shape[3]
    side = max(5, int(np.ceil(volumes ** (1 / 3))) | 1)
    window = tuple(min(side, size) for size in region.shape)
    starts = [np.unique([*range(0, n - w, (side + 1) // 2), n - w]) for n, w in zip(region.shape, window, strict=True)]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 3)
    corners = corners[sliding_window_view(region, window)[tuple(corners.T)].any(axis=(1, 2, 3))]
    first = np.ravel_multi_index(tuple(corners.T), region.shape)
    offsets = np.ravel(np.ravel_multi_index(tuple(np.indices(window)), region.shape))
    signal, variances = dwi.reshape(-1, volumes), []
    total, weights = np.zeros_like(signal), np.zeros(len(signal), dtype=np.float32)
    for batch in np.array_split(first, 1 + len(first) * len(offsets) * volumes // _BATCH_VALUES):
        patches = signal[batch[:, None] + offsets]
        exact = patches.astype(float)
        values, vectors = np.linalg.eigh(exact.swapaxes(1, 2) @ exact)
        rank, variance = _signal_rank(values, len(offsets), bandwidth**3)
        weight, most = (1 / (1 + rank)).astype(np.float32), volumes - rank.max()
        kept = (vectors * (np.arange(volumes) >= volumes - rank[:, None])[:, None])[..., most:].astype(np.float32)
        cleaned = patches @ kept @ (kept * weight[:, None, None]).swapaxes(1, 2)
        for column, offset in enumerate(offsets):
            total[batch + offset] += cleaned[:, column]
            weights[batch + offset] += weight
        variances.append(variance)
    total /= np.maximum(weights, 1e-30)[:, None]
    # As in interpolation, a signal near the noise floor must not be taken to zero.
    noise = float(np.sqrt(np.median(np.concatenate(variances))))
    np.minimum(signal, 0.5 * noise, out=total, where=(total < 0.5 * noise) & (total < signal))
    np.copyto(total, signal, where=(weights == 0)[:, None])
    return total.reshape(dwi.shape), noise


def _signal_rank(values: np.ndarray, voxels: int, independent: float) -> tuple[np.ndarray, np.ndarray]:
    """From each patch's rising eigenvalues, give how many are signal, and the variance of the noise.

    The noise is the longest run of the smallest whose spread is less than the law allows for their mean. The law's
    aspect ratio leaves out the signal's components (Cordero-Grande et al. 2019).
    """
    few, many = sorted((values.shape[1], voxels))
    values, count = values[:, -few:].clip(0) / many, np.arange(1, few + 1)
    mean = values.cumsum(axis=1) / count
    is_noise = (values - values[:, :1]) / (4 * np.sqrt(count / (independent * (many - few + count)))) <= mean
    rank = is_noise[:, ::-1].argmax(axis=1)
    # A patch always keeps its mean signal, however faint.
    return np.maximum(rank, 1), mean[np.arange(len(mean)), few - 1 - rank]
