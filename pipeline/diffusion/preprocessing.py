"""The chain of steps from a raw diffusion scan to its measures. Each step gives a new ``Scan``."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from neurocohort.pipeline.diffusion import motion
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.diffusion.options import Preprocessing
from neurocohort.pipeline.diffusion.quality import noise
from neurocohort.pipeline.diffusion.tensor import as_dataset, tensor_measures
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, resample_isotropic, smooth

_ABSURD_MM = 40


class Scan(NamedTuple):
    dwi: Volume
    mask: np.ndarray
    bval: np.ndarray
    bvec: np.ndarray
    phase_axis: int
    mask_is_given: bool
    quality: dict[str, float]
    motion_parameters: np.ndarray | None = None  # (gradient, 6)
    done: tuple[str, ...] = ()  # keys of ``DONE_IN_WORDS``
    notes: tuple[str, ...] = ()


def correct_motion(scan: Scan, options: Preprocessing) -> Scan:
    if options.correct_motion is False:
        return scan
    if not motion.can_be_aligned(scan.mask):
        note = "the scan is too small, or shows too little of the brain's outline, to be corrected for motion."
        return scan._replace(notes=(*scan.notes, note))
    brain, found = Volume(scan.mask, scan.dwi.affine), None
    with suppress(DataError):
        found = motion.estimate_motion(scan.dwi, scan.mask, scan.bval, scan.bvec, scan.phase_axis)
    if not (found and found.largest_shift(brain) < _ABSURD_MM):
        raise DataError(
            "has volumes that could not be aligned with each other. Look for one that is spoiled, or set "
            "`correct_motion: false`."
        )
    scan = scan._replace(motion_parameters=found.parameters)
    if found.is_still(brain, scan.bval):
        return scan._replace(done=(*scan.done, "still"))
    dwi, bvec = motion.undo_motion(scan.dwi, scan.mask, scan.bvec, found)
    mask = scan.mask if scan.mask_is_given else brain_mask(dwi, scan.bval)
    return scan._replace(dwi=dwi, bvec=bvec, mask=mask, done=(*scan.done, "corrected"))


def measure_quality(scan: Scan, options: Preprocessing) -> Scan:
    """Resampling and smoothing would hide the noise, so this comes before them."""
    used = tensor_volumes(scan.bval, scan.bvec, max_b=options.max_b)
    snr, residual = noise(scan.dwi.data, scan.mask, scan.bval, scan.bvec, used)
    volume = float(scan.mask.sum() * scan.dwi.voxel_sizes.prod() / 1000)
    found = {"snr": snr, "tensor_residual": residual, "brain_volume": volume}
    if scan.motion_parameters is not None:
        found["motion"] = motion.framewise_displacement(scan.motion_parameters)
    return scan._replace(quality=scan.quality | found)


def resample_and_smooth(scan: Scan, options: Preprocessing) -> Scan:
    dwi, mask = scan.dwi, scan.mask
    if size := options.voxel_size:
        dwi, mask = resample_isotropic(dwi, size), resample_isotropic(Volume(mask, dwi.affine), size).data >= 0.5
    return scan._replace(dwi=smooth(dwi, options.smooth), mask=mask)


STEPS = [correct_motion, measure_quality, resample_and_smooth]


def preprocess(scan: Scan, options: Preprocessing) -> tuple[Scan, xr.Dataset]:
    """Give the scan after every step, and a dataset of it with its measures."""
    for step in STEPS:
        scan = step(scan, options)
    fitted = as_dataset(scan.dwi, scan.mask, scan.bval, scan.bvec)
    if scan.motion_parameters is not None:
        fitted["motion_parameters"] = ("gradient", "rigid_parameter"), scan.motion_parameters
    if fit := options.harmonics:
        harmonics = Harmonics.of(scan.bval, scan.bvec, shell=fit.shell, order=fit.order)
        for name, values in harmonics.measures(scan.dwi.data, scan.mask, scan.bval).items():
            fitted[name] = ("x", "y", "z"), values
    measures = tensor_measures(fitted, fit=options.fit, max_b=options.max_b, b0_threshold=0)
    return scan, fitted.assign(measures.data_vars)
