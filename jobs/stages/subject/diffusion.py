"""From a diffusion scan's files to its measures and its quality."""

import numpy as np
import xarray as xr

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.jobs.validation.sources import Headers
from neurocohort.pipeline.diffusion import motion as moving
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.diffusion.quality import WRONG_GRADIENTS, gradient_fit, noise
from neurocohort.pipeline.diffusion.tensor import tensor_measures
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, resample_isotropic, smooth
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradients import fsl_frame

_ABSURD_MM = 40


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
    dwi, mask, bval, bvec = read_scan(headers, notes)
    parameters, done, harmonics, corrected = None, [], headers.harmonics, headers.corrected
    if settings.corrects_motion(corrected) and (motion := _motion(settings, headers, dwi, mask, notes)):
        parameters, done = (
            motion.parameters,
            ["still" if motion.is_still(Volume(mask, dwi.affine), bval) else "corrected"],
        )
        if "corrected" in done:
            dwi, bvec = moving.undo_motion(dwi, mask, bvec, motion)
            mask = mask if headers.mask else brain_mask(dwi, bval)
            harmonics = harmonics and Harmonics.of(bval, bvec, shell=harmonics.shell, order=harmonics.order)
    elif corrected and corrected.steps is not None and np.isfinite(corrected.steps).any():
        quality["motion"] = float(np.nanmean(corrected.steps))
    elif corrected:
        parameters = corrected.parameters
    used = tensor_volumes(bval, bvec, max_b=settings.max_b)
    quality["snr"], quality["tensor_residual"] = noise(dwi.data, mask, bval, bvec, used)
    quality["brain_volume"] = float(mask.sum() * dwi.voxel_sizes.prod() / 1000)
    if settings.voxel_size:
        mask = resample_isotropic(Volume(mask, dwi.affine), settings.voxel_size).data >= 0.5
        dwi = resample_isotropic(dwi, settings.voxel_size)
    dwi = smooth(dwi, settings.smooth)
    scan = xr.Dataset(
        {
            "dwi": (("x", "y", "z", "gradient"), dwi.data),
            "mask": (("x", "y", "z"), mask),
            "bval": ("gradient", bval),
            "bvec": (("gradient", "axis"), bvec),
        },
        attrs={"affine": dwi.affine.tolist(), "prepared": done},
    )
    if parameters is not None:
        scan["motion_parameters"] = ("gradient", "rigid_parameter"), parameters
        quality["motion"] = moving.framewise_displacement(parameters)
    for name, values in (harmonics.measures(dwi.data, mask, bval) if harmonics else {}).items():
        scan[name] = ("x", "y", "z"), values
    scan = scan.assign(tensor_measures(scan, method=settings.fit, max_b=settings.max_b).data_vars)
    if moving.can_be_aligned(mask):
        fit, best = gradient_fit(Volume(scan["fa"].values, dwi.affine), scan["v1"].values, fsl_frame(dwi.affine))
        quality["gradient_fit"] = fit
        if fit < WRONG_GRADIENTS:
            notes.append(
                f"the gradient table looks flipped or permuted: fibres go on better with its rows as {best}. That "
                "spoils directions and fibres, but not FA. It can also mean that the image is mirrored."
            )
    return scan


def _motion(
    settings: DwiInput, headers: Headers, dwi: Volume, mask: np.ndarray, notes: list[str]
) -> moving.Motion | None:
    assert headers.gradients
    if not moving.can_be_aligned(mask):
        notes.append("the scan is too small, or shows too little of the brain's outline, to be corrected for motion.")
        return None
    try:
        motion = moving.estimate_motion(dwi, mask, *headers.gradients[:2], phase_axis(settings, headers))
        if motion.largest_shift(Volume(mask, dwi.affine)) < _ABSURD_MM:
            return motion
    except DataError:
        pass
    raise InputError(
        f"the volumes of {headers.image.path} could not be aligned with each other. Look for one that is spoiled, or "
        "set `correct_motion: false`."
    )
