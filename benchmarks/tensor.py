"""The weighted tensor fit and its measures, beside dipy and MRtrix, on real scans and one thread."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from threadpoolctl import threadpool_limits

from benchmarks.measuring import data_folder, print_table, seconds
from neurocohort.pipeline.diffusion.brain_mask import brain_mask
from neurocohort.pipeline.diffusion.tensor import tensor_measures
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image

SCANS = ("siemens/4_DWI_SagAPmosaic", "toshiba/7006_DTI_ortho", "tractor/data")


def compare(name: str, folder: Path) -> list[str]:
    image = open_image(data_folder() / f"dwi/{name}.nii.gz")
    dwi, (bval, bvec, *_) = image.read(), read_gradients(image)
    mask = brain_mask(Volume(dwi, image.grid.affine), bval)
    for file, values in (("dwi.nii", dwi), ("mask.nii", mask.astype(np.uint8))):
        nib.save(nib.Nifti1Image(values, image.grid.affine), folder / file)
    np.savetxt(folder / "gradients.txt", np.column_stack([bvec, bval]))

    def ours(signal: np.ndarray = dwi) -> np.ndarray:
        arrays = {"dwi": (("x", "y", "z", "gradient"), signal), "mask": (("x", "y", "z"), mask)}
        scan = xr.Dataset(arrays | {"bval": ("gradient", bval), "bvec": (("gradient", "axis"), bvec)})
        return tensor_measures(scan)["fa"].values

    def ours_with_files() -> None:
        nib.save(nib.Nifti1Image(ours(open_image(folder / "dwi.nii").read()), image.grid.affine), folder / "fa.nii")

    def dipy() -> np.ndarray:
        return TensorModel(gradient_table(bval, bvecs=bvec), fit_method="WLS").fit(dwi, mask=mask).fa

    def mrtrix() -> None:
        # One reweighting of an ordinary fit, which is our estimator and less work than its default.
        options = "-ols -iter 1 -nthreads 0 -quiet -force -mask mask.nii -grad gradients.txt dwi.nii tensor.nii"
        subprocess.run(["dwi2tensor", *options.split()], cwd=folder, check=True)

    own, own_files, peer, other = (seconds(work, runs=5) for work in (ours, ours_with_files, dipy, mrtrix))
    return [
        f"{name.partition('/')[0]}, {mask.sum():,} x {len(bval)}",
        f"{own:.3f}",
        f"{peer:.2f}",
        f"{peer / own:.0f}x",
        f"{np.abs(ours() - dipy()).max():.0e}",
        f"{own_files:.3f}",
        f"{other:.2f}",
        f"{other / own_files:.1f}x",
    ]


if __name__ == "__main__":
    if not shutil.which("dwi2tensor"):
        sys.exit("This benchmark needs MRtrix's dwi2tensor (Debian: mrtrix3).")
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        print_table(
            [
                "Scan, voxels x volumes",
                "Ours, s",
                "dipy, s",
                "Ratio",
                "Largest FA difference",
                "Ours with files, s",
                "dwi2tensor, s",
                "Ratio",
            ],
            (compare(name, Path(scratch)) for name in SCANS),
        )
