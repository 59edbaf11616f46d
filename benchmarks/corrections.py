"""Each correction of a diffusion scan, on real scans and one thread: what it leaves, and what it costs."""

import os
import subprocess
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import nibabel as nib
import numpy as np
import xarray as xr
from scipy import fft, ndimage

from benchmarks.heads import RELEASE, enigma, head_of, path_of, person_of, preprocessed, read_dwi, scan_of
from benchmarks.measuring import print_table, run_parts
from neurocohort.pipeline.diffusion import denoising, unringing
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.design import design_matrix
from neurocohort.pipeline.diffusion.preprocessing import Scan
from neurocohort.pipeline.simulate.motion import with_dropout
from neurocohort.pipeline.spatial.volume import Volume, smooth
from neurocohort.storage.writers.images import write_nifti

TWELVE_DIRECTIONS = "toshiba/7006_DTI_ortho", "canon/oblique", "tractor/rawdata", "philips/partial"
PHILIPS, DRAWS = "dwi/philips/whole-brain", 3


def white_matter(scan: Scan, fa: np.ndarray) -> np.ndarray:
    """Choose by smoothed FA, so that one scan's noise does not decide."""
    return (smooth(Volume(fa, scan.dwi.affine), 5).data > 0.3) & ndimage.binary_erosion(scan.mask, iterations=2)


def _worst(changes: list[float]) -> str:
    return f"{max(changes, key=abs):+.2%}"


def dropout(_: Path) -> None:
    rows = []
    for name in TWELVE_DIRECTIONS:
        dwi, bval, bvec = read_dwi(f"dwi/{name}")
        (scan, clean), untouched = (preprocessed(dwi, bval, bvec, replace_dropout=each) for each in (True, False))
        white = white_matter(scan, clean["fa"].values)

        def change(ours: xr.Dataset, base: xr.Dataset, measure: str, white: np.ndarray = white) -> float:
            return float(ours[measure].values[white].mean() / base[measure].values[white].mean() - 1)

        spoiled = [with_dropout(dwi, scan.mask, bval, 0.03, np.random.default_rng(seed))[0] for seed in range(DRAWS)]
        rows.append([name, scan.quality["dropout_slices"], _worst([change(clean, untouched[1], "fa")])])
        for wanted, base in ((False, untouched[1]), (True, clean)):
            fits = [preprocessed(each, bval, bvec, replace_dropout=wanted)[1] for each in spoiled]
            rows[-1] += [_worst([change(each, base, measure) for each in fits]) for measure in ("fa", "md")]
    print_table(
        ["Scan", "Slices found as it is", "Their effect on FA", "With dropout: FA", "MD", "Replaced: FA", "MD"], rows
    )


def susceptibility(_: Path) -> None:
    rows = []
    for name in ("xa30", "uih"):
        scans, row = [read_dwi(f"dwi/{name}/dir-{direction}") for direction in ("AP", "PA")], [name]
        b0s = [
            Scan(dwi._replace(data=dwi.data[..., :1]), brain_mask(dwi, bval), bval[:1], bvec[:1])
            for dwi, bval, bvec in scans
        ]
        times = []
        for reverses in ([None, None], b0s[::-1]):
            start = time.perf_counter()
            (first, ap), (second, pa) = (
                preprocessed(*scan, reverse) for scan, reverse in zip(scans, reverses, strict=True)
            )
            times.append((time.perf_counter() - start) / 2)
            both = first.mask & second.mask
            row.append(f"{np.corrcoef(ap['fa'].values[both], pa['fa'].values[both])[0, 1]:.3f}")
        rows.append([*row, f"{times[1] - times[0]:.1f}"])
    print_table(["Scans", "Correlation of FA, uncorrected", "Corrected", "More seconds"], rows)


def shifted(dwi: Volume, mm: float, rng: np.random.Generator) -> Volume:
    """Shift each volume but the first by a phase ramp, which unlike a spline blurs nothing."""
    data = dwi.data.copy()
    for volume in np.moveaxis(data, -1, 0)[1:]:
        spectrum = fft.fftn(np.pad(volume, 8, mode="symmetric"))
        moved = ndimage.fourier_shift(spectrum, rng.uniform(-mm, mm, 3) / dwi.voxel_sizes)
        volume[:] = fft.ifftn(moved).real[8:-8, 8:-8, 8:-8]
    return dwi._replace(data=data)


def motion(_: Path) -> None:
    """A moved scan and its still one have the same noise, which by itself changes mean FA by up to 0.4%."""
    pairs, template = {}, enigma()
    for name in (*TWELVE_DIRECTIONS, "xa30/dir-AP"):
        dwi, bval, bvec = read_dwi(f"dwi/{name}")
        moved = [shifted(dwi, 1.5, np.random.default_rng(seed)) for seed in range(DRAWS)]
        pairs[f"{name}, shifted"] = [(dwi, bval, bvec)], [(each, bval, bvec) for each in moved]
    for name in ("dwi/canon/oblique", PHILIPS):
        person = person_of(head_of(name, template, np.zeros((1, 3))), 0)
        pairs[f"{name[4:]}, simulated"] = tuple(
            [scan_of(person, np.zeros(1), motion=mm, visit=visit) for visit in range(DRAWS)] for mm in (0, 1.5)
        )
    rows = []
    for name, (stills, moved) in pairs.items():
        rows.append([name])
        for keys in (RELEASE.dwi, {}):
            fits = [preprocessed(*each, **keys) for each in (*stills, *moved)]
            maps = np.array([fitted["fa"].values for _, fitted in fits])
            white = white_matter(fits[0][0], maps.mean(axis=0)) & np.all([scan.mask for scan, _ in fits], axis=0)
            before, after = np.split(maps[:, white].mean(axis=1, dtype=float), [len(stills)])
            rows[-1].append(f"{np.mean(after / before - 1):+.2%} ({_worst(list(after / before - 1))})")
        sharp = preprocessed(*stills[0], interpolation="spline")[1]["fa"].values[white].mean()
        rows[-1].append(f"{before[0] / sharp - 1:+.1%}")
    print_table(
        ["Scan", "FA of the moved scan: release", "Defaults", "FA of the still one, `uniform` against `spline`"], rows
    )


def _mrtrix(program: str, source: Path, folder: Path) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    subprocess.run([program, source, folder / "out.nii", "-force", "-quiet", "-nthreads", "0"], check=True)
    seconds = time.perf_counter() - start
    subprocess.run(
        ["mrconvert", folder / "out.nii", folder / "read.nii", "-strides", source, "-force", "-quiet"], check=True
    )
    return nib.load(folder / "read.nii").get_fdata(dtype=np.float32), seconds


def noise(folder: Path) -> None:
    """The truth is the scan's tensor fit, with a part of its residual so that it is no simpler than a real signal."""
    dwi, bval, bvec = read_dwi(PHILIPS)
    mask, design, everywhere = brain_mask(dwi, bval), design_matrix(bval, bvec), np.ones(dwi.shape, dtype=bool)
    rows = []
    for name, program, ours in (
        ("Denoising", "dwidenoise", lambda scan, region: denoising.denoise(scan.data, region)[0]),
        ("Unringing", "mrdegibbs", lambda scan, region: unringing.unring(scan, region, 2)),
    ):
        times = []
        for region in (everywhere, mask):
            start = time.perf_counter()
            write_nifti(folder / "ours.nii", result := ours(read_dwi(PHILIPS)[0], region), dwi.affine)
            times.append(time.perf_counter() - start)
        theirs, peer = _mrtrix(program, path_of(PHILIPS), folder)
        alike = np.corrcoef(*((each - dwi.data)[mask].ravel() for each in (result, theirs)))[0, 1]
        rows.append([name, f"{peer:.0f}", *(f"{each:.1f} ({peer / each:.0f}x)" for each in times), f"{alike:.2f}"])
    print_table(
        ["Step", "MRtrix, s", "Ours, whole image", "As a study runs it", "Correlation of what they remove"], rows
    )

    level, rng, rows, slab = np.median(dwi.data[..., 0][mask]), np.random.default_rng(0), [], np.s_[20:-20, :, 24:36]
    fitted = np.exp(np.log(np.maximum(dwi.data[slab], 0.01 * level)) @ (design @ np.linalg.pinv(design)))
    truth = fitted + ndimage.gaussian_filter(dwi.data[slab] - fitted, (1, 1, 1, 0))
    for snr in (10, 20, 40):
        real, imaginary = rng.normal(0, level / snr, (2, *truth.shape))
        write_nifti(folder / "noisy.nii", noisy := np.hypot(truth + real, imaginary).astype(np.float32), dwi.affine)
        found = noisy, _mrtrix("dwidenoise", folder / "noisy.nii", folder)[0], denoising.denoise(noisy, mask[slab])[0]
        rows.append([snr, *(f"{np.sqrt(np.mean((each - truth)[mask[slab]] ** 2)) / level:.4f}" for each in found)])
    print_table(["SNR", "RMS error, noisy", "dwidenoise", "Ours"], rows)


if __name__ == "__main__":
    run_parts(dropout, susceptibility, motion, noise)
