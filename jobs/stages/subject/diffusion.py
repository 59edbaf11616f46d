"""From a diffusion scan's files to its measures and its quality."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.jobs.validation.sources import Headers, naming, phase_axis
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.motion import can_be_aligned
from neurocohort.pipeline.diffusion.options import HarmonicFit
from neurocohort.pipeline.diffusion.preprocessing import Scan, preprocess
from neurocohort.pipeline.diffusion.quality import WRONG_GRADIENTS, gradient_fit
from neurocohort.pipeline.spatial.volume import Volume, sample_on
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradients import fsl_frame
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.sidecars import Corrected

_UNLESS_CORRECTED = "denoise", "replace_dropout", "correct_motion"
# No b0 is this much darker than another, and every weighted volume is.
_B0_LEVEL = 0.7


def read_scan(settings: DwiInput, headers: Headers, notes: list[str], *, rough: bool = False) -> Scan:
    """Give a DWI as it was acquired, with its brain mask, which may be ``rough``, and any reverse scan."""
    assert headers.gradients
    image, (bval, bvec, *_), (dwi, sound) = headers.image, headers.gradients, _read_signal(headers.image)
    if (mask := headers.read_mask()) is None:
        with naming(image.path):
            mask = brain_mask(dwi, bval, settings.brain_extraction, rough=rough)
    if lost := _gaps(mask, sound):
        notes.append(f"{lost} voxels in the brain have a signal that is not a number, and are left out.")
    mask &= sound
    if not (mask & dwi.data.any(axis=-1)).any():
        raise InputError(f"{image.path} has no signal" + (f" inside {headers.mask.path}." if headers.mask else "."))
    scan = Scan(dwi, mask, bval, bvec, phase_axis(settings, headers), _slice_axis(headers), bool(headers.mask))
    if not headers.reverse:
        return scan
    first, second = headers.sidecar.readout_time, headers.reverse.sidecar.readout_time
    return replace(
        scan, reverse=_read_reverse(scan, headers.reverse), readout_ratio=second / first if first and second else 1
    )


def _read_signal(image: Image) -> tuple[Volume, np.ndarray]:
    """Give the signal, and the voxels where all of it is a number. The others are 0."""
    data = image.read()
    sound = np.isfinite(data).all(axis=-1)
    if not sound.all():
        if (blank := np.flatnonzero(~np.isfinite(data).any(axis=(0, 1, 2)))).size:
            raise InputError(f"{image.path} has no signal, only NaN, in volume {listed(blank)}, counting from 0.")
        data = np.where(sound[..., None], data, 0)
    return Volume(data, image.grid.affine), sound


def _read_reverse(scan: Scan, headers: Headers) -> Scan:
    assert headers.gradients
    (dwi, _), (bval, bvec, *_), path = _read_signal(headers.image), headers.gradients, headers.image.path
    mask = sample_on(Volume(scan.mask.astype(np.float32), scan.dwi.affine), dwi) > 0.5
    if not mask.any():
        raise InputError(f"{path} does not overlap the brain of its scan, by their headers.")
    levels = dwi.data[mask].mean(axis=0)[bval == 0]
    if not levels.min() > _B0_LEVEL * levels.max():
        raise InputError(
            f"{path} is taken for b0s in volumes that are blank or far darker than others. If it has weighted "
            "volumes, give its `reverse_bval` and `reverse_bvec`."
        )
    along = np.abs(np.linalg.solve(dwi.affine[:3, :3], scan.dwi.affine[:3, scan.phase_axis]) * dwi.voxel_sizes)
    return Scan(dwi, mask, bval, bvec, int(along.argmax()), _slice_axis(headers))


def _slice_axis(headers: Headers) -> int:
    """Unless the sidecar says, take the third voxel axis, or another whose voxels are clearly longer."""
    if headers.sidecar.slice_axis is not None:
        return headers.sidecar.slice_axis
    return int((np.linalg.norm(headers.image.grid.affine[:3, :3], axis=0) * [1, 1, 1.15]).argmax())


def _gaps(mask: np.ndarray, sound: np.ndarray) -> int:
    from scipy.ndimage import binary_fill_holes

    return 0 if sound.all() else int((binary_fill_holes(mask) & ~sound).sum())


def _with_earlier_motion(scan: Scan, corrected: Corrected | None) -> Scan:
    if corrected and corrected.steps is not None and np.isfinite(corrected.steps).any():
        return replace(scan, quality={"motion": float(np.nanmean(corrected.steps))})
    return replace(scan, motion_parameters=corrected.parameters) if corrected else scan


def fit_scan(settings: DwiInput, headers: Headers, notes: list[str], quality: dict[str, float]) -> xr.Dataset:
    corrected = headers.corrected
    settled: dict[str, Any] = {key: not corrected for key in _UNLESS_CORRECTED if getattr(settings, key) is None}
    if harmonics := headers.harmonics:
        settled["harmonics"] = HarmonicFit(shell=harmonics.shell, order=harmonics.order)
    with naming(headers.image.path):
        # Under no name here, so that the raw signal is freed once it is resampled.
        scan, fitted = preprocess(
            _with_earlier_motion(read_scan(settings, headers, notes, rough=True), corrected),
            settings.model_copy(update=settled),
        )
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
