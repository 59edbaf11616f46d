"""How a diffusion scan is preprocessed and fitted: keys of a study's `dwi` input."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from neurocohort.pipeline.settings import Settings

Millimetres = Annotated[float, Field(ge=0, le=100)]
VoxelSize = Annotated[float, Field(ge=0.25, le=20)]

# The Methods' sentence for each word that a step leaves in ``Scan.done``, in the order of the steps.
DONE_IN_WORDS = {
    "converted": "DICOM series were converted with dcm2niix (Li et al. 2016)",
    "precorrected": "Diffusion-weighted images were supplied already corrected for motion and eddy currents",
    "unringed": "Gibbs ringing was removed by local subvoxel shifts (Kellner et al. 2016)",
    "corrected": "Head motion and eddy-current distortion were estimated for each volume by registration, and the "
    "gradient directions were rotated accordingly",
    "still": "Head motion was estimated, found to be negligible, and left uncorrected",
    "dropout": "Slices with signal dropout were detected and replaced by their Gaussian-process prediction from the "
    "other volumes, following Andersson et al. 2016",
    "susceptibility": "Susceptibility distortion was estimated from b = 0 images with opposite phase encoding, "
    "following Andersson et al. 2003",
    "both": "The volumes of both phase-encoding directions were concatenated",
    "uniform": "These corrections were applied in a single resampling with Jacobian modulation, by band-limited "
    "interpolation whose smoothing does not depend on the displacement",
    "spline": "These corrections were applied in a single resampling with Jacobian modulation, by cubic splines",
    "denoised": "The data were denoised by Marchenko-Pastur principal component analysis (Veraart et al. 2016)",
    "tissue": "Brain masks were derived from the intensity and attenuation of the diffusion-weighted signal",
    "otsu": "Brain masks were derived by Otsu thresholding of the mean diffusion-weighted image",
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
        True,
        description="Leave out a volume that is not what its b-value says, scale series of unlike gain, and reject a "
        "scan whose volumes or gradients do not fit together",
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
