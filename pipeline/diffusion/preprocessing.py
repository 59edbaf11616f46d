"""The chain of steps from a raw diffusion scan to its measures. Each step gives a new ``Scan``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from neurocohort.pipeline.diffusion import denoising, dropout, motion, unringing
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import tensor_volumes
from neurocohort.pipeline.diffusion.harmonics import Harmonics
from neurocohort.pipeline.diffusion.options import Preprocessing
from neurocohort.pipeline.diffusion.quality import noise
from neurocohort.pipeline.diffusion.resampling import Series, resample
from neurocohort.pipeline.diffusion.reverse_gradients import direction_agreement
from neurocohort.pipeline.diffusion.susceptibility import Susceptibility, estimate_susceptibility
from neurocohort.pipeline.diffusion.tensor import as_dataset, tensor_measures
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.interpolation import BANDWIDTH
from neurocohort.pipeline.spatial.rigid import Pose
from neurocohort.pipeline.spatial.volume import Volume, centre_of, crop, resample_isotropic, sample_on, smooth_within

_ABSURD_MM, _DENOISED_MM = 40, 10
_ALIGNED = {"corrected", "still"}
# The slices that dropped out, as a proportion of all, from which the motion is estimated again.
_MISLEADING_DROPOUT = 0.005
# Opposite phase encodings whose b0s correlate this well before correction are hardly opposite.
_ALIKE = 0.97
# A correlation. Two real pairs reach 0.9, and 0.34 at most with one table flipped, permuted or out of order.
_SAME_DIRECTIONS = 0.5
# Of a voxel's b0. Below that a signal is noise or a scanner's zero, whose logarithm can give a diffusivity of 1 mm²/s.
_FAINTEST = 1e-3


@dataclass(frozen=True)
class Scan:
    dwi: Volume
    mask: np.ndarray  # may be rough until the brain is extracted
    bval: np.ndarray
    bvec: np.ndarray
    phase_axis: int = 1
    slice_axis: int = 2
    mask_is_given: bool = False
    holes: np.ndarray | None = None  # voxels in the brain whose signal was not a number, if there are any
    reverse: "Scan | None" = None  # of the opposite phase encoding, until it is resampled into this one
    shift_ratio: float = 1  # its susceptibility shift over this one's, in mm and without the sign
    poses: list[Pose] | None = None  # of each volume, while they are still to be undone
    susceptibility: Susceptibility | None = None  # likewise
    uncorrected_b0: Volume | None = None  # kept to show what the correction of that did
    in_view: np.ndarray | bool = True  # the voxels for which every volume has a signal
    series: tuple[int, ...] = ()  # the volumes of each, once the reverse scan is appended
    noise: float | None = None  # the SD that denoising found
    motion_parameters: np.ndarray | None = None  # (gradient, 6)
    dropout: np.ndarray | None = None  # (gradient): the slices that were replaced
    quality: dict[str, float] = field(default_factory=dict)
    done: tuple[str, ...] = ()  # keys of ``DONE_IN_WORDS``
    notes: tuple[str, ...] = ()

    @property
    def pose_of_each(self) -> list[Pose]:
        return self.poses or [Pose()] * len(self.bval)

    def noting(self, text: str) -> "Scan":
        return replace(self, notes=(*self.notes, text))


Step = Callable[[Scan, Preprocessing], Scan]


def on_both_directions(step: Step) -> Step:
    """Have a step work on the reverse scan too, by itself: until they are corrected, the two do not line up."""

    def both(scan: Scan, options: Preprocessing) -> Scan:
        if scan.reverse:
            try:
                other = step(scan.reverse, options)
            except DataError as error:
                raise DataError(f"has a `reverse` that {error}") from None
            notes = (*scan.notes, *(f"in its `reverse`, {text}" for text in other.notes))
            scan = replace(scan, reverse=replace(other, notes=()), notes=notes)
        return step(scan, options)

    return both


@on_both_directions
def unring(scan: Scan, options: Preprocessing) -> Scan:
    if not options.unring:
        return scan
    data = unringing.unring(scan.dwi, scan.mask, scan.slice_axis)
    return replace(scan, dwi=scan.dwi._replace(data=data), done=(*scan.done, "unringed"))


def _with_motion(scan: Scan, options: Preprocessing) -> Scan:
    brain, found, is_uniform = Volume(scan.mask, scan.dwi.affine), None, options.interpolation == "uniform"
    with suppress(DataError):
        found = motion.estimate_motion(scan.dwi, scan.mask, scan.bval, scan.bvec, scan.phase_axis, guarded=is_uniform)
    if not (found and found.largest_shift(brain) < _ABSURD_MM):
        raise DataError(
            "has volumes that could not be aligned with each other. Look for one that is spoiled, or set "
            "`correct_motion: false`."
        )
    done = tuple(word for word in scan.done if word not in _ALIGNED)
    scan = replace(scan, motion_parameters=found.parameters)
    # Otherwise even a still scan is resampled, so that it is treated exactly like one that moved.
    if not is_uniform and found.is_still(brain, scan.bval):
        return replace(scan, poses=None, done=(*done, "still"))
    return replace(scan, poses=found.poses, done=(*done, "corrected"))


@on_both_directions
def estimate_motion(scan: Scan, options: Preprocessing) -> Scan:
    if options.correct_motion is False:
        return scan
    if not motion.can_be_aligned(scan.mask):
        return scan.noting(
            "the scan is too small, or shows too little of the brain's outline, to be corrected for motion."
        )
    return _with_motion(scan, options)


@on_both_directions
def replace_dropout(scan: Scan, options: Preprocessing) -> Scan:
    if options.replace_dropout is False:
        return scan

    def replaced(poses: list[Pose]) -> tuple[Volume, np.ndarray]:
        arguments = scan.dwi, scan.mask, scan.bval, scan.bvec, poses, scan.slice_axis
        found = dropout.find_dropout(*arguments)
        return dropout.replace_dropout(*arguments, found) if found.any() else scan.dwi, found

    result, (dwi, found) = scan, replaced(scan.pose_of_each)
    if _ALIGNED & {*scan.done} and found.mean() > _MISLEADING_DROPOUT:
        result = _with_motion(replace(scan, dwi=dwi), options)
        dwi, found = replaced(result.pose_of_each)
    return replace(result, dwi=dwi, dropout=found.sum(axis=1), done=(*result.done, "dropout"))


def estimate_distortion(scan: Scan, options: Preprocessing) -> Scan:
    if not scan.reverse:
        return scan
    if not motion.can_be_aligned(scan.mask):
        raise DataError("is too small, or shows too little of the brain's outline, to be matched with its `reverse`.")
    b0s = []
    for each in (scan, scan.reverse):
        chosen = np.flatnonzero(each.bval == 0)
        b0s.append(motion.aligned_mean(motion.volumes_of(each.dwi, chosen), [each.pose_of_each[n] for n in chosen]))
    found = estimate_susceptibility(b0s[0], b0s[1], scan.mask, scan.phase_axis, scan.shift_ratio)
    if found.agreement[0] > _ALIKE:
        scan = scan.noting("its `reverse` is distorted just as it is, or neither is. Are the phase encodings opposite?")
    return replace(scan, susceptibility=found, uncorrected_b0=b0s[0], done=(*scan.done, "susceptibility"))


def resample_once(scan: Scan, options: Preprocessing) -> Scan:
    """Undo what has been estimated, and append the reverse scan if it has weighted volumes."""
    if not (scan.poses or scan.susceptibility):
        return scan if scan.holes is None else replace(scan, in_view=~scan.holes)
    series, shift = [Series(scan.dwi, scan.pose_of_each, 1, holes=scan.holes)], None
    if (found := scan.susceptibility) and (other := scan.reverse):
        shift = sample_on(found.shift, scan.dwi, extend=True)
        if other.bval.any():
            poses = [pose._replace(rigid=pose.rigid @ found.to_reverse) for pose in other.pose_of_each]
            series.append(Series(other.dwi, poses, -scan.shift_ratio, found.gain, other.holes))
            scan = _joined(scan, other, poses)
    dwi, in_view = resample(
        series, scan.mask, shift=shift, phase_axis=scan.phase_axis, interpolation=options.interpolation
    )
    if options.interpolation == "uniform":
        b0 = dwi.data[..., scan.bval == 0].mean(axis=-1, keepdims=True)
        np.maximum(dwi.data, _FAINTEST * b0, out=dwi.data)
    scan = replace(scan, done=(*scan.done, options.interpolation))
    if options.interpolation == "uniform" or scan.susceptibility:
        scan = replace(scan, in_view=in_view)
    bvec = motion.rotated_gradients(scan.bvec, [pose for each in series for pose in each.poses])
    return replace(scan, dwi=dwi, bvec=bvec, reverse=None, poses=None, susceptibility=None)


def _joined(scan: Scan, other: Scan, poses: list[Pose]) -> Scan:
    """Append what is kept by volume. ``poses`` lead from the first scan to the other's volumes."""
    if scan.motion_parameters is not None:
        more = motion.Motion(poses, centre_of(Volume(scan.mask, scan.dwi.affine))).parameters
        # The pause between the two is no step from one volume to the next.
        steps = np.mean([motion.framewise_displacement(each) for each in (scan.motion_parameters, more)])
        parameters, quality = np.vstack([scan.motion_parameters, more]), scan.quality | {"motion": float(steps)}
        scan = replace(scan, motion_parameters=parameters, quality=quality)
    if scan.dropout is not None and other.dropout is not None:
        scan = replace(scan, dropout=np.r_[scan.dropout, other.dropout])
    bval, bvec = np.r_[scan.bval, other.bval], np.vstack([scan.bvec, other.bvec])
    return replace(scan, bval=bval, bvec=bvec, series=(len(scan.bval), len(other.bval)), done=(*scan.done, "both"))


def check_reverse_directions(scan: Scan, options: Preprocessing) -> Scan:
    """Reject a reverse scan whose directions are not those of its volumes. That only shows once the two line up."""
    if not (scan.series and options.check_volumes):
        return scan
    is_reverse = np.arange(len(scan.bval)) >= scan.series[0]
    agreement = direction_agreement(scan.dwi.data, scan.mask & scan.in_view, scan.bval, scan.bvec, is_reverse)
    if agreement < _SAME_DIRECTIONS:
        raise DataError(
            f"and its `reverse` disagree on the direction of the fibres (r = {agreement:.2f}), so one of their "
            "gradient tables is flipped, permuted or another scan's. Correct `bvec` or `reverse_bvec`, or give only "
            "the b0s as `reverse`."
        )
    return scan


def denoise(scan: Scan, options: Preprocessing) -> Scan:
    """Denoise once the volumes line up. Before that, MP-PCA lowers FA by up to 3% more in a head that moved.

    It is usually run first, as interpolation leaves each volume another noise. The uniform one does not.
    """
    if not options.denoise:
        return scan
    box, data, sds = crop(scan.dwi, scan.mask, margin=_DENOISED_MM)[1], scan.dwi.data.copy(order="K"), []
    # The two phase encodings are stretched in opposite ways, and their noise with them.
    for part, bval in zip(*(np.split(each, scan.series[:-1], axis=-1) for each in (data[box], scan.bval)), strict=True):
        if (count := np.count_nonzero(bval)) < denoising.FEWEST_WEIGHTED:
            scan = scan.noting(f"a series of {count} weighted volumes is too short to denoise without lowering its FA.")
            continue
        part[:], sd = denoising.denoise(part, scan.mask[box], bandwidth=BANDWIDTH if "uniform" in scan.done else 1)
        sds.append(sd)
    if not sds:
        return scan
    return replace(scan, dwi=scan.dwi._replace(data=data), noise=float(np.mean(sds)), done=(*scan.done, "denoised"))


def extract_brain(scan: Scan, options: Preprocessing) -> Scan:
    mask = scan.mask
    if not scan.mask_is_given:
        mask = brain_mask(scan.dwi, scan.bval, options.brain_extraction)
        scan = replace(scan, done=(*scan.done, options.brain_extraction))
    if not (mask := mask & scan.in_view).any():
        raise DataError("has no brain left in the field of view once it is corrected.")
    return replace(scan, mask=mask)


def measure_quality(scan: Scan, options: Preprocessing) -> Scan:
    """Smoothing and a change of voxel size would hide the noise, so this comes before them."""
    used = tensor_volumes(scan.bval, scan.bvec, max_b=options.max_b)
    snr, residual = noise(scan.dwi.data, scan.mask, scan.bval, scan.bvec, used, scan.noise)
    # Of the scan as it was acquired.
    snr *= BANDWIDTH**1.5 if "uniform" in scan.done else 1
    volume = float(scan.mask.sum() * scan.dwi.voxel_sizes.prod() / 1000)
    found = {"snr": snr, "tensor_residual": residual, "brain_volume": volume}
    if scan.motion_parameters is not None:
        found["motion"] = motion.framewise_displacement(scan.motion_parameters)
    if scan.dropout is not None:
        found["dropout_slices"] = int(scan.dropout.sum())
    return replace(scan, quality=found | scan.quality)


def resample_and_smooth(scan: Scan, options: Preprocessing) -> Scan:
    dwi, mask = scan.dwi, scan.mask
    in_view = np.broadcast_to(scan.in_view if "uniform" in scan.done else True, mask.shape)
    if size := options.voxel_size:
        mask, in_view = (resample_isotropic(Volume(each, dwi.affine), size).data >= 0.5 for each in (mask, in_view))
        dwi = resample_isotropic(dwi, size)
    return replace(scan, dwi=smooth_within(dwi, in_view, options.smooth), mask=mask)


STEPS: list[Step] = [
    unring,
    estimate_motion,
    replace_dropout,
    estimate_distortion,
    resample_once,
    check_reverse_directions,
    denoise,
    extract_brain,
    measure_quality,
    resample_and_smooth,
]


def preprocess(scan: Scan, options: Preprocessing) -> tuple[Scan, xr.Dataset]:
    """Give the scan after every step, and a dataset of it with its measures."""
    for step in STEPS:
        scan = step(scan, options)
    fitted = as_dataset(scan.dwi, scan.mask, scan.bval, scan.bvec)
    if scan.motion_parameters is not None:
        fitted["motion_parameters"] = ("gradient", "rigid_parameter"), scan.motion_parameters
    if scan.dropout is not None:
        fitted["dropout_slices"] = "gradient", scan.dropout
    if scan.uncorrected_b0:
        fitted["uncorrected_b0"] = ("x", "y", "z"), sample_on(scan.uncorrected_b0, scan.dwi)
    if fit := options.harmonics:
        harmonics = Harmonics.of(scan.bval, scan.bvec, shell=fit.shell, order=fit.order)
        for name, values in harmonics.measures(scan.dwi.data, scan.mask, scan.bval).items():
            fitted[name] = ("x", "y", "z"), values
    measures = tensor_measures(fitted, fit=options.fit, max_b=options.max_b, b0_threshold=0)
    return scan, fitted.assign(measures.data_vars)
