"""How a diffusion scan is preprocessed and fitted: keys of a study's `dwi` input."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from neurocohort.pipeline.settings import Settings

Millimetres = Annotated[float, Field(ge=0, le=100)]
VoxelSize = Annotated[float, Field(ge=0.25, le=20)]

# The Methods' sentence for each word that a step leaves in ``Scan.done``, in the order of the steps.
DONE_IN_WORDS = {
    "unringed": "Gibbs ringing was removed from {:,} scans by local subvoxel shifts (Kellner et al. 2016).",
    "corrected": "{:,} diffusion scans were corrected for motion and eddy currents, and their gradients rotated.",
    "still": "{:,} diffusion scans showed no motion, and were left as they were.",
    "dropout": "In {:,} scans, any slices with signal dropout were detected and replaced by their prediction from the "
    "other volumes, after Andersson et al. 2016.",
    "susceptibility": "In {:,} scans, susceptibility distortion was estimated from b0 images of opposite phase "
    "encoding (Andersson et al. 2003), and corrected with Jacobian modulation.",
    "both": "In {:,} scans, the volumes of both phase-encoding directions were concatenated.",
    "uniform": "The corrections of {:,} scans were applied in one resampling, by low-pass interpolation whose "
    "smoothing does not depend on the displacement.",
    "denoised": "{:,} diffusion scans were denoised by MP-PCA (Veraart et al. 2016).",
    "tissue": "In {:,} scans, the brain was extracted by its weighted intensity and its attenuation.",
    "otsu": "In {:,} scans, the brain was extracted by Otsu's threshold on the mean weighted volume.",
}


class HarmonicFit(Settings):
    shell: float | None = Field(None, gt=0, description="Its b-value; by default the shell with the most directions")
    order: int | None = Field(None, ge=2, le=16, multiple_of=2, description="Even; by default what they bear, up to 8")


class Preprocessing(Settings):
    # Raise this when a step's result changes. See ``ImageInput`` for both.
    version: ClassVar[int] = 1
    added_keys: ClassVar[dict[str, object]] = {
        "harmonics": None,
        "check_volumes": False,
        "denoise": False,
        "unring": False,
        "replace_dropout": False,
        "brain_extraction": "otsu",
        "interpolation": "spline",
    }

    brain_extraction: Literal["tissue", "otsu"] = Field(
        "tissue", description="`tissue`, or `otsu` for the plain threshold of release 0.1, which can take in scalp"
    )
    check_volumes: bool = Field(
        True, description="Leave out a volume that is not what its b-value says, and scale series of unlike gain"
    )
    denoise: bool = Field(False, description="Denoise by MP-PCA")
    unring: bool = Field(False, description="Remove Gibbs ringing")
    replace_dropout: bool | None = Field(
        None, description="Replace slices whose signal dropped out; by default unless FSL's eddy or QSIPrep has run"
    )
    correct_motion: bool | None = Field(
        None, description="Correct motion and eddy currents; by default unless FSL's eddy or QSIPrep has"
    )
    phase_encoding: Literal["i", "j", "k"] | None = Field(
        None, description="The voxel axis: `i`, `j` or `k`; by default the sidecar's, or anterior-posterior"
    )
    interpolation: Literal["uniform", "spline"] = Field(
        "uniform",
        description="`uniform` treats still and moving scans alike. `spline` is sharper, but lowers the FA of "
        "those who moved. It goes with release 0.1's estimate of motion.",
    )
    voxel_size: VoxelSize | None = Field(None, description="Resample to cubic voxels of this many mm before the fit")
    smooth: Millimetres = Field(0, description="Then smooth; FWHM in mm")
    fit: Literal["wls", "ols"] = Field("wls", description="`wls`, or `ols` for the log-linear fit")
    max_b: float | None = Field(None, gt=0, description="Highest shell to fit; by default 1500, or what a tensor needs")
    harmonics: HarmonicFit | None = Field(
        None, description="Fixes the fit behind `gfa` and `gn`. `{}` stores both though nothing asks for them."
    )
