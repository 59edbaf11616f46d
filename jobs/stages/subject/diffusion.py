"""From a diffusion scan's files to its measures and its quality."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import binary_fill_holes

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.jobs.validation.dwi_files import differ_in_echo
from neurocohort.jobs.validation.headers import AS_THEY_ARE, Headers, naming, phase_axis
from neurocohort.pipeline.diffusion.b0_dropout import dark_b0_slices
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import shell_volumes, tensor_volumes
from neurocohort.pipeline.diffusion.fibres.options import filter_volumes
from neurocohort.pipeline.diffusion.motion import can_be_aligned
from neurocohort.pipeline.diffusion.options import HarmonicFit
from neurocohort.pipeline.diffusion.preprocessing import Scan, preprocess
from neurocohort.pipeline.diffusion.quality import WRONG_GRADIENTS, gradient_fit
from neurocohort.pipeline.diffusion.reverse_gradients import false_shell
from neurocohort.pipeline.diffusion.volumes import review_volumes
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.volume import Volume, sample_on
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.gradients import fsl_frame
from neurocohort.storage.readers.sidecars import Corrected

_UNLESS_CORRECTED = "replace_dropout", "correct_motion"
# No b0 is this much darker than another, and every weighted volume is.
_B0_LEVEL = 0.7
_SAME_SIZE = 0.05  # of a voxel's side


def read_scan(settings: DwiInput, headers: Headers, notes: list[str], *, rough: bool = False) -> Scan:
    """Give a DWI as it was acquired, with its brain mask, which may be ``rough``, and any reverse scan."""
    highest_b = _highest_fitted_b(settings, headers)
    signal = _read_signal(settings, headers, highest_b, notes)
    mask = _find_brain(settings, headers, signal, rough=rough)
    if spoiled := _spoiled_b0s(settings, headers, signal, mask, notes):
        signal = signal.without(spoiled)
        mask = _find_brain(settings, headers, signal, rough=rough)
    dwi, sound, bval, bvec, kept = signal
    holes, mask = _holes(mask, sound, "the brain", notes), mask & sound
    scan = Scan(dwi, mask, bval, bvec, phase_axis(settings, headers), _slice_axis(headers), bool(headers.mask), holes)
    scan = _with_earlier_motion(scan, headers.corrected, kept)
    if not headers.reverse:
        return scan
    reverse = _read_reverse(settings, scan, headers.reverse, highest_b, notes)
    if settings.check_volumes and reverse.bval.any() and (why := _unlike_scan(scan, reverse, headers)):
        notes.append(f"the weighted volumes of its `reverse`, {headers.reverse.image.path.name}, are left out: {why}.")
        reverse = _only_b0s(reverse)
    return replace(scan, reverse=reverse, shift_ratio=_shift_ratio(scan, reverse, headers, notes))


def _unlike_scan(scan: Scan, reverse: Scan, headers: Headers) -> str | None:
    """Say why the weighted volumes of a reverse scan cannot be fitted with the scan's, if they cannot."""
    assert headers.reverse
    echo_time = headers.sidecar.echo_time
    reverse_echo_time = headers.reverse.sidecar.echo_time
    if differ_in_echo(echo_time, reverse_echo_time):
        return f"their echo time is {reverse_echo_time:g} s, and the scan's {echo_time:g} s"
    sizes = np.sort([reverse.dwi.voxel_sizes, scan.dwi.voxel_sizes])
    if not np.allclose(sizes[0], sizes[1], rtol=_SAME_SIZE):
        in_words = [" x ".join(f"{size:.3g}" for size in voxel) for voxel in sizes]
        return f"their voxels are {in_words[0]} mm, and the scan's {in_words[1]} mm"
    levels = np.concatenate([part.dwi.data[part.mask].mean(axis=0, dtype=float) for part in (scan, reverse)])
    is_reverse = np.arange(len(levels)) >= len(scan.bval)
    if shell := false_shell(levels, np.r_[scan.bval, reverse.bval], np.r_[scan.bvec, reverse.bvec], is_reverse):
        return f"those labelled b = {shell[0]} have the signal of about b = {round(shell[1], -1):.0f} in the scan"
    return None


def _only_b0s(scan: Scan) -> Scan:
    is_b0 = scan.bval == 0
    dwi = scan.dwi._replace(data=scan.dwi.data[..., is_b0])
    return replace(scan, dwi=dwi, bval=scan.bval[is_b0], bvec=scan.bvec[is_b0])


def _shift_ratio(scan: Scan, reverse: Scan, headers: Headers, notes: list[str]) -> float:
    """Give the reverse scan's susceptibility shift over the scan's, in mm.

    The off-resonance in Hz times the total readout time is a shift in voxels along the phase-encoding axis.
    """
    assert headers.reverse
    size_ratio = float(reverse.dwi.voxel_sizes[reverse.phase_axis] / scan.dwi.voxel_sizes[scan.phase_axis])
    readout_time = headers.sidecar.readout_time
    reverse_readout_time = headers.reverse.sidecar.readout_time
    if readout_time and reverse_readout_time:
        return size_ratio * reverse_readout_time / readout_time
    if abs(size_ratio - 1) > _SAME_SIZE:
        notes.append(
            "its `reverse` has another voxel size, and is taken to be distorted by as many mm. Give both sidecars a "
            "`TotalReadoutTime`."
        )
    return 1


class _Signal(NamedTuple):
    dwi: Volume
    sound: np.ndarray  # the voxels where all of it is a number. The others are 0.
    bval: np.ndarray
    bvec: np.ndarray
    kept: np.ndarray  # of the files' volumes

    def without(self, volumes: list[int]) -> "_Signal":
        kept = self.kept.copy()
        kept[np.flatnonzero(kept)[volumes]] = False
        stays = kept[self.kept]
        dwi = self.dwi._replace(data=self.dwi.data[..., stays])
        return _Signal(dwi, self.sound, self.bval[stays], self.bvec[stays], kept)


def _find_brain(settings: DwiInput, headers: Headers, signal: _Signal, *, rough: bool) -> np.ndarray:
    path = headers.image.path
    if (mask := headers.read_mask()) is None:
        with naming(path):
            mask = brain_mask(signal.dwi, signal.bval, settings.brain_extraction, rough=rough)
    if not (mask & signal.sound & signal.dwi.data.any(axis=-1)).any():
        raise InputError(f"{path} has no signal" + (f" inside {headers.mask.path}." if headers.mask else "."))
    return mask


def _highest_fitted_b(settings: DwiInput, headers: Headers) -> float:
    """Give the highest b-value that the tensor, the harmonics or tractography can draw on."""
    assert headers.gradients
    bval, bvec = headers.gradients[:2]
    fitted = tensor_volumes(bval, bvec, max_b=settings.max_b)
    with suppress(DataError):  # too few directions for tractography
        fitted |= filter_volumes(bval, bvec, full=False, max_b=settings.max_b)
    if headers.harmonics:
        fitted |= shell_volumes(bval)[headers.harmonics.shell]
    return float(bval[fitted].max())


def _read_signal(settings: DwiInput, headers: Headers, highest_b: float, notes: list[str]) -> _Signal:
    assert headers.gradients
    image, (bval, bvec, *_), data = headers.image, headers.gradients, headers.image.read()
    sound = np.isfinite(data).all(axis=-1)
    if not sound.all():
        if (blank := np.flatnonzero(~np.isfinite(data).any(axis=(0, 1, 2)))).size:
            raise InputError(f"{image.path} has no signal, only NaN, in volume {listed(blank)}, counting from 0.")
        data = np.where(sound[..., None], data, 0)
    with naming(image.path, AS_THEY_ARE):
        kept, gain, found = review_volumes(
            data, bval, bvec, headers.parts, search=settings.check_volumes, highest_b=highest_b
        )
    notes += found
    if (gain != 1).any():
        data = data / gain.astype(np.float32)
    return _Signal(
        Volume(data if kept.all() else data[..., kept], image.grid.affine), sound, bval[kept], bvec[kept], kept
    )


def _read_reverse(settings: DwiInput, scan: Scan, headers: Headers, highest_b: float, notes: list[str]) -> Scan:
    path = headers.image.path
    reverse_notes: list[str] = []
    dwi, sound, bval, bvec, _ = _read_signal(settings, headers, highest_b, reverse_notes)
    notes += [f"in its `reverse`, {text}" for text in reverse_notes]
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
    holes = _holes(mask, sound, "the brain of its `reverse`", notes)
    return Scan(dwi, mask, bval, bvec, int(along.argmax()), _slice_axis(headers), holes=holes)


def _holes(mask: np.ndarray, sound: np.ndarray, where: str, notes: list[str]) -> np.ndarray | None:
    if sound.all() or not (holes := binary_fill_holes(mask) & ~sound).any():
        return None
    notes.append(f"{holes.sum()} voxels in {where} have a signal that is not a number, and are left out.")
    return holes


def _spoiled_b0s(
    settings: DwiInput, headers: Headers, signal: _Signal, mask: np.ndarray, notes: list[str]
) -> list[int]:
    """Give the b0s of ``signal`` to leave out for their dark slices, and fail if one is blank or none would be left."""
    path = headers.image.path
    number_in_files = np.flatnonzero(signal.kept)
    b0s = np.flatnonzero(signal.bval == 0)
    for volume in b0s:
        if not signal.dwi.data[..., volume][mask].any():
            raise InputError(
                f"{path} is blank in volume {number_in_files[volume]}, a b0, counting from 0. "
                "Take it out of the scan and its gradient files."
            )
    if not settings.check_volumes:
        return []
    dark = dark_b0_slices(signal.dwi.data, mask, signal.bval, _slice_axis(headers))
    if not dark:
        return []
    where = "; ".join(f"volume {number_in_files[volume]} in slice {listed(slices)}" for volume, slices in dark.items())
    if len(dark) == len(b0s):
        raise InputError(f"{path} has no b0 without signal dropout ({where}, counting from 0). {AS_THEY_ARE}")
    notes.append(f"a b0 with signal dropout is left out ({where}, counting from 0).")
    return list(dark)


def _slice_axis(headers: Headers) -> int:
    """Unless the sidecar says, take the third voxel axis, or another whose voxels are clearly longer."""
    if headers.sidecar.slice_axis is not None:
        return headers.sidecar.slice_axis
    return int((np.linalg.norm(headers.image.grid.affine[:3, :3], axis=0) * [1, 1, 1.15]).argmax())


def _with_earlier_motion(scan: Scan, corrected: Corrected | None, kept: np.ndarray) -> Scan:
    if corrected and corrected.steps is not None and np.isfinite(corrected.steps).any():
        return replace(scan, quality={"motion": float(np.nanmean(corrected.steps))})
    return (
        replace(scan, motion_parameters=corrected.parameters[kept])
        if corrected and corrected.parameters is not None
        else scan
    )


def fit_scan(settings: DwiInput, headers: Headers, notes: list[str], quality: dict[str, float]) -> xr.Dataset:
    corrected = headers.corrected
    settled: dict[str, Any] = {key: not corrected for key in _UNLESS_CORRECTED if getattr(settings, key) is None}
    if harmonics := headers.harmonics:
        settled["harmonics"] = HarmonicFit(shell=harmonics.shell, order=harmonics.order)
    with naming(headers.image.path):
        # Under no name here, so that the raw signal is freed once it is resampled.
        scan, fitted = preprocess(read_scan(settings, headers, notes, rough=True), settings.model_copy(update=settled))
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
    used = scan.bval[tensor_volumes(scan.bval, scan.bvec, max_b=settings.max_b)]
    shells = [[0, int(np.sum(used == 0))], *([b, int(volumes.sum())] for b, volumes in shell_volumes(used).items())]
    return fitted.assign_attrs(prepared=[*(["precorrected"] if corrected else []), *scan.done], fitted_shells=shells)
