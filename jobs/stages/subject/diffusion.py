"""From a diffusion scan's files to its measures and its quality."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.jobs.validation.sources import Headers, naming
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.motion import can_be_aligned
from neurocohort.pipeline.diffusion.options import HarmonicFit
from neurocohort.pipeline.diffusion.preprocessing import Scan, preprocess
from neurocohort.pipeline.diffusion.quality import WRONG_GRADIENTS, gradient_fit
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradients import fsl_frame


def read_scan(headers: Headers, notes: list[str]) -> tuple[Volume, np.ndarray, np.ndarray, np.ndarray]:
    """Give a DWI, its brain mask, and its b-values and directions."""
    assert headers.gradients
    image, bval, bvec = headers.image, headers.gradients.bval, headers.gradients.bvec
    dwi = Volume(image.read(), image.grid.affine)
    sound = np.isfinite(dwi.data).all(axis=-1)
    if not sound.all():
        if (blank := np.flatnonzero(~np.isfinite(dwi.data).any(axis=(0, 1, 2)))).size:
            raise InputError(f"{image.path} has no signal, only NaN, in volume {listed(blank)}, counting from 0.")
        dwi = Volume(np.where(sound[..., None], dwi.data, 0), dwi.affine)
    if (mask := headers.read_mask()) is None:
        mask = brain_mask(dwi, bval)
    if lost := _gaps(mask, sound):
        notes.append(f"{lost} voxels in the brain have a signal that is not a number, and are left out.")
    mask &= sound
    if not (mask & dwi.data.any(axis=-1)).any():
        raise InputError(f"{image.path} has no signal" + (f" inside {headers.mask.path}." if headers.mask else "."))
    return dwi, mask, bval, bvec


def _gaps(mask: np.ndarray, sound: np.ndarray) -> int:
    from scipy.ndimage import binary_fill_holes

    return 0 if sound.all() else int((binary_fill_holes(mask) & ~sound).sum())


def phase_axis(settings: DwiInput, headers: Headers) -> int:
    """Unless the study or the sidecar says, take the voxel axis that runs from front to back."""
    if settings.phase_encoding:
        return "ijk".index(settings.phase_encoding)
    axis = headers.sidecar.phase_axis
    return int(np.abs(fsl_frame(headers.image.grid.affine)[1]).argmax()) if axis is None else axis


def fit_scan(settings: DwiInput, headers: Headers, notes: list[str], quality: dict[str, float]) -> xr.Dataset:
    scan = Scan(*read_scan(headers, notes), phase_axis(settings, headers), bool(headers.mask), {})
    if (corrected := headers.corrected) and corrected.steps is not None and np.isfinite(corrected.steps).any():
        scan = scan._replace(quality={"motion": float(np.nanmean(corrected.steps))})
    elif corrected:
        scan = scan._replace(motion_parameters=corrected.parameters)
    settled: dict[str, Any] = {"correct_motion": not corrected} if settings.correct_motion is None else {}
    if harmonics := headers.harmonics:
        settled["harmonics"] = HarmonicFit(shell=harmonics.shell, order=harmonics.order)
    with naming(headers.image.path):
        scan, fitted = preprocess(scan, settings.model_copy(update=settled))
    notes += scan.notes
    quality |= scan.quality
    if can_be_aligned(scan.mask):
        fa = Volume(fitted["fa"].values, scan.dwi.affine)
        quality["gradient_fit"], best = gradient_fit(fa, fitted["v1"].values, fsl_frame(fa.affine))
        if quality["gradient_fit"] < WRONG_GRADIENTS:
            notes.append(
                f"the gradient table looks flipped or permuted: fibres go on better with its rows as {best}. That "
                "spoils directions and fibres, but not FA. It can also mean that the image is mirrored."
            )
    return fitted.assign_attrs(prepared=list(scan.done))
