"""The real heads of the public data, and simulated people who are each a variation on one of them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from benchmarks.measuring import data_folder
from neurocohort.jobs.config.inputs import Space
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import design_matrix
from neurocohort.pipeline.diffusion.options import Preprocessing
from neurocohort.pipeline.diffusion.preprocessing import Scan, preprocess
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.spatial.field_of_view import field_of_view
from neurocohort.pipeline.spatial.head import fill, largest_piece
from neurocohort.pipeline.spatial.interpolation import linear
from neurocohort.pipeline.spatial.registration import register
from neurocohort.pipeline.spatial.rigid import Pose, rigid_matrix
from neurocohort.pipeline.spatial.volume import (
    Volume,
    apply_affine,
    centre_of,
    crop,
    resample_isotropic,
    sample,
    world_points,
)
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image

# The defaults were chosen on the first set. A head's first scan stands for it, and the others are its rescans.
HEADS = {
    "tuning": {
        "toshiba": [f"dwi/toshiba/{name}" for name in ("7006_DTI_ortho", "10006_DTI_ALL_20d", "6006_DTI_SAG_30d")],
        "uih": ["dwi/uih/dir-AP", "dwi/uih/dir-PA"],
        "philips-partial": ["dwi/philips/partial"],
        **{name: [f"native-fa/{name}"] for name in ("tractor", "dingo", "inccsight-a")},
    },
    "held out": {
        "canon": [f"dwi/canon/{name}" for name in ("oblique", "triple-oblique", "head-turned", "head-turned-oblique")],
        "xa30": ["dwi/xa30/dir-AP", "dwi/xa30/dir-PA"],
        "philips": ["dwi/philips/whole-brain"],
        "siemens": ["dwi/siemens/4_DWI_SagAPmosaic"],
        **{name: [f"native-fa/{name}"] for name in ("colby", "inccsight-b")},
    },
}
RADIUS_MM, VOXEL_MM, SNR = 8, 2.5, 25


class Settings(NamedTuple):
    dwi: dict[str, Any]
    space: dict[str, Any]


DEFAULTS = Settings({}, {})
RELEASE = Settings(dict(Preprocessing.added_keys), {"registration": "greedy", **Space.added_keys})


def path_of(name: str) -> Path:
    return data_folder() / f"{name}.nii.gz"


def read_map(name: str) -> Volume:
    image = open_image(path_of(name))
    return Volume(np.nan_to_num(image.read()[..., 0]), image.grid.affine)


def enigma() -> Volume:
    image = read_map("templates/ENIGMA_DTI_FA")
    return resample_isotropic(image._replace(data=image.data / 10_000), 2)


def read_dwi(name: str) -> tuple[Volume, np.ndarray, np.ndarray]:
    image = open_image(path_of(name))
    return Volume(image.read(), image.grid.affine), *read_gradients(image)[:2]


def preprocessed(
    dwi: Volume, bval: np.ndarray, bvec: np.ndarray, reverse: Scan | None = None, **keys: Any
) -> tuple[Scan, Any]:
    options, phase_axis = Preprocessing(**keys), int(np.abs(dwi.affine[1, :3] / dwi.voxel_sizes).argmax())
    mask = brain_mask(dwi, bval, options.brain_extraction, rough=True)
    return preprocess(Scan(dwi, mask, bval, bvec, phase_axis, reverse=reverse), options)


def fa_of(dwi: Volume, bval: np.ndarray, bvec: np.ndarray, **keys: Any) -> Volume:
    return Volume(preprocessed(dwi, bval, bvec, **keys)[1]["fa"].values, dwi.affine)


def native_fa(name: str, **keys: Any) -> Volume:
    return fa_of(*read_dwi(name), **keys) if name.startswith("dwi") else read_map(name)


def in_template(template: Volume, fa: Volume, how: Space) -> np.ndarray:
    """Whatever the settings, what was not scanned is NaN, so that it counts against none of them."""
    return register(template, fa, how).warp(fa, field_of_view(fa), even=how.is_even)


def in_head(template: Volume, fa: Volume, points: np.ndarray) -> np.ndarray:
    """Find points of the template in a head."""
    matrix, displacement = register(template, fa, Space())
    return apply_affine(matrix, points + sample(displacement, points))


class Head(NamedTuple):
    tensors: Volume  # (x, y, z, 7): the tensor, and the b0 with a median of 1 in the brain
    sites: np.ndarray  # where effects are planted


def head_of(name: str, template: Volume, sites: np.ndarray) -> Head:
    """Fit a scan; or give an FA map tensors that lie along its tracts."""
    if name.startswith("dwi"):
        scan, fitted = preprocessed(*read_dwi(name), interpolation="spline")
        fa, brain, design = Volume(fitted["fa"].values, scan.dwi.affine), scan.mask, design_matrix(scan.bval, scan.bvec)
        signal = scan.dwi.data / np.median(scan.dwi.data[..., 0][brain])
        tensors = np.log(np.maximum(signal, 0.01)) @ np.linalg.pinv(design).T
        tensors[..., 6] = np.exp(tensors[..., 6])
    else:
        fa = resample_isotropic(read_map(name), 1.5)
        brain = ndimage.binary_dilation(
            largest_piece(ndimage.binary_erosion(fa.data > 0, iterations=3, border_value=1)), iterations=3
        )
        brain = fill(brain)
        slope = np.stack(np.gradient(ndimage.gaussian_filter(fa.data, 1)), axis=-1) @ np.linalg.inv(fa.affine[:3, :3])
        structure = ndimage.gaussian_filter(slope[..., :, None] * slope[..., None, :], 2.5, axes=(0, 1, 2))
        along, tensors = np.linalg.eigh(structure[brain])[1][..., 0], np.zeros((*fa.shape, 7))
        value, identity = fa.data[brain].clip(0, 0.95)[:, None], np.array([1, 1, 1, 0, 0, 0])
        outer = along[:, [0, 1, 2, 0, 0, 1]] * along[:, [0, 1, 2, 1, 2, 2]]
        tensors[brain, :6] = 0.75e-3 * (identity + value / np.sqrt(3 - 2 * value**2) * (3 * outer - identity))
        tensors[..., 6] = brain
    return Head(crop(Volume(tensors.astype(np.float32), fa.affine), brain, margin=14)[0], in_head(template, fa, sites))


class Person(NamedTuple):
    tensors: Volume  # as a head's, on voxels of half the scan's side
    from_sites: np.ndarray  # (site, x, y, z): whether a voxel is within the radius of each
    seed: int


def person_of(head: Head, seed: int) -> Person:
    """Bend the head at two scales, vary its FA overall and from place to place, and lay it down anew."""
    rng, source = np.random.default_rng([seed, 0]), head.tensors
    shape = tuple(2 * (source.shape * source.voxel_sizes // VOXEL_MM).astype(int))
    affine = source.affine @ np.diag([*(VOXEL_MM / 2 / source.voxel_sizes), 1])

    def field(sigma: float, sd: float) -> np.ndarray:
        coarse = ndimage.gaussian_filter(rng.normal(size=np.array(shape) // 2), sigma / VOXEL_MM, mode="wrap")
        return linear(coarse * sd / coarse.std(), np.diag([0.5, 0.5, 0.5, 1]), shape)

    points = world_points(shape, affine) + np.stack([field(16, 1.5) + field(6, 1) for _ in range(3)], axis=-1)
    tensors = _with_fa_times(sample(source, points, extend=True), rng.normal(1, 0.03) + field(5, 0.05))
    from_sites = np.array([((points - site) ** 2).sum(axis=-1) < RADIUS_MM**2 for site in head.sites])
    return Person(Volume(tensors, affine), from_sites, seed)


def _with_fa_times(tensors: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Scale the anisotropic part, so that MD stays."""
    isotropic = tensors[..., :3].mean(axis=-1, keepdims=True) * np.float32([1, 1, 1, 0, 0, 0])
    deviation = tensors[..., :6] - isotropic
    squares = deviation**2 @ np.float32([1, 1, 1, 2, 2, 2])
    part = np.minimum(squares / (squares + 3 * isotropic[..., 0] ** 2 + 1e-20), 0.66)
    scale = factor * np.sqrt((1 - part) / np.maximum(1 - factor**2 * part, 0.1))
    return np.concatenate([isotropic + scale[..., None] * deviation, tensors[..., 6:]], axis=-1, dtype=np.float32)


def scan_of(
    person: Person, deficits: np.ndarray, *, motion: float, dropout: float = 0, snr: float = SNR, visit: int = 0
) -> tuple[Volume, np.ndarray, np.ndarray]:
    """Scan with FA lowered by a proportion at each site, as a scanner would: the random draws do not depend on that.

    Each volume is moved by up to so many mm and degrees on each axis, cut to the scan's part of k-space, which rings,
    and averaged through its slices. A proportion of the weighted slices then drop out, and noise is added last.
    """
    rng, (tensors, affine), (bval, bvec) = (
        np.random.default_rng([person.seed, 1, visit]),
        person.tensors,
        gradient_table(),
    )
    tensors, planted = tensors.copy(), person.from_sites.any(axis=0)
    tensors[planted] = _with_fa_times(tensors[planted], 1 - deficits @ person.from_sites[:, planted])
    centre, shape = centre_of(Volume(tensors[..., 6], affine)), np.array(tensors.shape[:3]) // 2
    moves = (
        rng.uniform(-motion, motion, (len(bval), 6))
        * np.repeat([1, np.pi / 180], 3)
        * (np.arange(len(bval)) > 0)[:, None]
    )
    rows, volumes = fft.fftfreq(shape[0], 1 / shape[0]).round().astype(int), []
    for b, direction, move in zip(bval, bvec, moves, strict=True):
        pose = Pose(rigid_matrix(move, centre))
        weighting = design_matrix(np.array([b]), direction[None] @ pose.rigid[:3, :3])[0].astype(np.float32) * (
            np.arange(7) < 6
        )
        signal = tensors[..., 6] * np.exp(np.minimum(tensors @ weighting, 0))
        # At this offset, linear interpolation blurs a still head as much as it does a moving one on average.
        back = np.linalg.inv(pose.in_voxels(affine))
        back[:3, 3] += 0.21
        fine = linear(signal, back, signal.shape)
        spectrum = fft.rfft2(fine[..., ::2] + fine[..., 1::2], axes=(0, 1))[rows, : shape[1] // 2 + 1]
        image = fft.irfft2(spectrum, shape[:2], axes=(0, 1)) / 8
        image *= np.where(rng.random(shape[2]) < dropout * (b > 0), rng.uniform(0.1, 0.8, shape[2]), 1)
        real, imaginary = rng.standard_normal((2, *shape), dtype=np.float32) / snr
        volumes.append(np.hypot(image + real, imaginary))
    turn = rigid_matrix(np.r_[0, 0, 0, np.radians(rng.normal(0, [5, 3, 3]))], centre)
    coarse = affine @ np.array([[2, 0, 0, 0.21], [0, 2, 0, 0.21], [0, 0, 2, 0.71], [0, 0, 0, 1]])
    return Volume(np.stack(volumes, axis=-1), turn @ coarse), bval, bvec @ turn[:3, :3].T
