"""A brain mask from a diffusion-weighted scan."""

from typing import Literal

import numpy as np
from dipy.segment.threshold import otsu
from scipy import ndimage

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.head import fill, largest_piece
from neurocohort.pipeline.spatial.interpolation import linear
from neurocohort.pipeline.spatial.volume import Volume, crop, resample_isotropic, smooth

_SMOOTHING_MM = 5
_BRIDGE_MM = 4
_DARK = 0.2

# Radii: of what is surely brain, of the thickest scalp, and of the sulci that are closed.
_CORE_MM, _SCALP_MM, _SULCUS_MM = 10, 7, 8
_BIAS_FWHM_MM, _NOISE_FWHM_MM, _COARSE_MM, _ROUGH_MM = 40, 3, 8, 6.1
_TISSUE = 0.55  # of the local level
# Cortex that shares its voxel with CSF is dim when weighted, and white matter loses little signal.
_CORTEX_GAIN, _WHITE_GAIN = 1.4, 1.5


def brain_mask(
    dwi: Volume, bval: np.ndarray, method: Literal["tissue", "otsu"] = "tissue", *, rough: bool = False
) -> np.ndarray:
    """Find the brain in ``dwi`` (x, y, z, gradient). A ``rough`` mask is right to a few millimetres, and quicker.

    Both methods start from Otsu's threshold on the mean weighted volume, in which the eyes and most of the scalp are
    dark. On a b0, bright CSF draws the threshold up into the white matter.
    """
    b0, weighted = (_mean_volume(dwi, chosen) for chosen in (bval == 0, bval > 0))
    has_signal = b0.data > 0
    # The square root keeps tissue far from the coils on the bright side of the threshold.
    image = np.sqrt(np.maximum(smooth(weighted, _SMOOTHING_MM).data, 0))
    if np.ptp(image) <= 1e-6 * image.max():
        return has_signal
    bright = Volume(image > otsu(image), dwi.affine)
    if image[~bright.data].mean() > 0.75 * image[bright.data].mean():
        # No background: a phantom, or a block cut from inside a brain.
        return has_signal
    if method == "otsu":
        brain = _cut_loose(bright, _BRIDGE_MM)
        return (brain | (fill(brain) & _is_no_gap(b0, brain))) & has_signal
    step = np.maximum(_ROUGH_MM // dwi.voxel_sizes, 1).astype(int)
    start, *pair = (_every(step, each) for each in (bright, b0, weighted))
    brain = _tissue(_core(start, _CORE_MM), *pair)
    for axis in range(3):
        brain = brain.take((np.arange(dwi.shape[axis]) + step[axis] // 2) // step[axis], axis, mode="clip")
    if not rough:
        part, box = crop(b0, brain, margin=_SULCUS_MM + _SCALP_MM)
        brain[box] = _closed(_tissue(brain[box], part, part._replace(data=weighted.data[box])), part)
    return brain & has_signal & (bright.data | _is_no_gap(b0, brain))


def _is_no_gap(b0: Volume, brain: np.ndarray) -> np.ndarray:
    """An enclosed gap that is dark on the b0 too holds air or bone, whose noise would get a high FA."""
    return b0.data > _DARK * np.median(b0.data[brain])


def _mean_volume(dwi: Volume, chosen: np.ndarray) -> Volume:
    mean = np.einsum("xyzg,g->xyz", dwi.data, (chosen / chosen.sum()).astype(np.float32))
    return Volume(np.ascontiguousarray(mean), dwi.affine)


def _every(step: np.ndarray, image: Volume) -> Volume:
    return Volume(image.data[:: step[0], :: step[1], :: step[2]], image.affine @ np.diag([*step, 1]))


def _tissue(start: np.ndarray, b0: Volume, weighted: Volume) -> np.ndarray:
    """Take what is bright when weighted, which CSF and eyes are not, and loses signal by it, which fat does not."""
    solid, lost = start & (weighted.data >= 0.5 * np.median(weighted.data[start])), b0.data - weighted.data
    if not min(np.median(lost[solid]), np.median(weighted.data[solid])) > 0:
        raise DataError("is no darker in its weighted volumes than in its b0s, or blank in them. Check its b-values.")
    level = _local_mean(weighted, solid)
    without_csf = lost.clip(0, 2 * level * np.median((lost / level)[solid]))
    loss = lost / _local_mean(b0._replace(data=without_csf), solid)
    likeness = np.minimum(weighted.data / level * loss.clip(1, _CORTEX_GAIN), _WHITE_GAIN * loss).clip(0, 1)
    # The deep part stays in any case, so that a dark slice of the b0 cannot cut the brain in two.
    deep = ndimage.binary_erosion(start, iterations=int(np.ceil(_CORE_MM / b0.voxel_sizes.min())))
    tissue = fill(deep | (smooth(b0._replace(data=likeness), _NOISE_FWHM_MM).data > _TISSUE))
    return largest_piece(_cut_loose(Volume(tissue, b0.affine), _SCALP_MM)) if tissue.any() else start


def _closed(brain: np.ndarray, b0: Volume) -> np.ndarray:
    """Add the sulci and a rim of one voxel, as far as they hold cortex or CSF."""
    sizes = b0.voxel_sizes
    closed = _depth(_depth(~brain, sizes) <= _SULCUS_MM, sizes) > _SULCUS_MM - 1.01 * sizes.min()
    return fill(brain | (closed & (b0.data > _TISSUE * np.median(b0.data[brain]))))


def _local_mean(image: Volume, inside: np.ndarray) -> np.ndarray:
    """Follow the coils' sensitivity. Far from ``inside``, give the overall mean."""
    total, count = (
        smooth(resample_isotropic(image._replace(data=each), _COARSE_MM), _BIAS_FWHM_MM)
        for each in (image.data * inside, inside)
    )
    mean = (total.data + 1e-4 * image.data[inside].mean()) / (count.data + 1e-4)
    return linear(mean, np.linalg.inv(total.affine) @ image.affine, image.shape)


def _depth(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(mask, sampling=sizes)


def _core(mask: Volume, radius: float) -> np.ndarray:
    depth = _depth(mask.data, mask.voxel_sizes)
    return largest_piece(depth > min(radius, depth.max() / 2))


def _cut_loose(mask: Volume, radius: float) -> np.ndarray:
    """Keep the largest piece that is left once bridges of up to twice this radius are cut."""
    return mask.data & (_depth(~_core(mask, radius), mask.voxel_sizes) <= radius + mask.voxel_sizes.max())
