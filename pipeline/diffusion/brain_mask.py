"""A brain mask from a diffusion-weighted scan."""

import numpy as np
from dipy.segment.threshold import otsu
from scipy import ndimage

from neurocohort.pipeline.spatial.head import fill, largest_piece
from neurocohort.pipeline.spatial.volume import Volume, smooth

_SMOOTHING_MM = 5
_BRIDGE_MM = 4
_DARK = 0.2


def brain_mask(dwi: Volume, bval: np.ndarray) -> np.ndarray:
    """Find the brain in ``dwi`` (x, y, z, gradient): Otsu's threshold, then the largest piece, filled.

    The threshold is on the mean weighted volume, in which scalp and eyes are dark. On a b0, bright CSF
    draws the threshold up into the white matter.
    """
    weighted = dwi.data @ ((bval > 0) / (bval > 0).sum()).astype(np.float32)
    b0 = dwi.data @ (bval == 0).astype(np.float32)
    has_signal = b0 > 0
    # The square root keeps tissue far from the coils on the bright side of the threshold.
    image = np.sqrt(np.maximum(smooth(Volume(weighted, dwi.affine), _SMOOTHING_MM).data, 0))
    if np.ptp(image) <= 1e-6 * image.max():
        return has_signal
    bright = image > otsu(image)
    if image[~bright].mean() > 0.75 * image[bright].mean():
        # No background: a phantom, or a block cut from inside a brain.
        return has_signal

    depth = ndimage.distance_transform_edt(bright, sampling=dwi.voxel_sizes)
    core = largest_piece(depth > min(_BRIDGE_MM, depth.max() / 2))
    reach = _BRIDGE_MM + dwi.voxel_sizes.max()
    brain = bright & (ndimage.distance_transform_edt(~core, sampling=dwi.voxel_sizes) <= reach)
    # An enclosed gap that is dark on the b0 too holds air or bone, whose noise would get a high FA.
    return (brain | (fill(brain) & (b0 > _DARK * np.median(b0[brain])))) & has_signal
