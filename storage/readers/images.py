"""Finding and opening images in NIfTI, Analyze, MGZ and NRRD."""

import math
import re
from pathlib import Path

import numpy as np

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.image import Image, readable
from neurocohort.storage.readers.nibabel_images import Orientation, open_nibabel
from neurocohort.storage.readers.nrrd_images import open_nrrd

MAX_IMAGE_VALUES = 2**32

_TWINS = [pair[::way] for pair in ((".nii", ".nii.gz"), (".img", ".img.gz"), (".mgh", ".mgz")) for way in (1, -1)]
# No head is this many times as long as it is wide, in voxels. A list of vertices is, also reshaped as 27307 x 1 x 6.
_LONGEST_SIDE = 50

_ANNEX = "a git-annex pointer, without the image. Fetch that with `datalad get` or `git annex get`."
_AS_A_TABLE = "Give the values of its vertices or regions as a `table`, with a row for each subject."
# What a file is and what to do, by a pattern of its name, a line break and its first bytes.
_OTHER_FORMATS = {
    r"\nversion https://git-lfs": "a Git LFS pointer, without the image. Fetch that with `git lfs pull`.",
    r"\n\S*/annex/objects/": _ANNEX,
    r"\.(dcm|ima)\n|\n.{128}DICM": "one file of DICOM. Give its folder, as the path of a `dwi`, `t1` or `t2`.",
    r"\.mi[fh](\.gz)?\n|\nmrtrix image": "in MRtrix's format, which is not read. Convert it to NIfTI with `mrconvert`.",
    r"\.mnc(\.gz)?\n|\nCDF": "in the MINC format, which is not read. Convert it to NIfTI with `mnc2nii`.",
    r"\.(par|rec)\n": "in Philips's PAR/REC format, which is not read. Convert it to NIfTI with `dcm2niix`.",
    r"\.(head|brik)(\.gz)?\n": "in AFNI's format, which is not read. Convert it to NIfTI with `3dAFNItoNIFTI`.",
    r"\.mh[ad]\n|\nObjectType": "in the MetaImage format, which is not read. Convert it to NIfTI with `c3d`.",
    r"\.(fib|src|fz|sz)(\.gz)?\n": "in DSI Studio's format, which is not read. Export it from there as NIfTI.",
    r"\.(trk|tck|trx|tt)(\.gz)?\n": "a tractogram, and no image. Give its tract profiles as a `table`.",
    r"\.(vtk|vtp)\n": "in VTK's format, which is not read. Convert an image to NIfTI with `c3d`.",
    r"\.gii(\.gz)?\n|<GIFTI": f"GIFTI, which holds a surface or its values, and no volume. {_AS_A_TABLE}",
    r"<CIFTI": f"CIFTI, which holds surface values, and no volume. {_AS_A_TABLE}",
    r"^[lr]h\.\w+\n|\.annot\n": f"a FreeSurfer surface or its values, and no volume. {_AS_A_TABLE}",
}


def find_image(path: Path) -> Path | None:
    """Find an image under the name given, or under its compressed or uncompressed twin."""
    twins = [path.with_name(path.name.removesuffix(old) + new) for old, new in _TWINS if path.name.endswith(old)]
    try:
        for file in (path, *twins):
            # A link of git-annex counts though its content has not been fetched, so that the user is told that.
            if file.is_file() or (file.is_symlink() and "annex" in file.readlink().parts):
                return file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return None


def find_scan(path: Path) -> Path | None:
    """Find an image, or a folder that may hold DICOM."""
    return find_image(path) or (path if path.is_dir() else None)


def open_image(path: Path, *, orientation: Orientation | None = None, by_volume: bool = False) -> Image:
    """Read an image's header. ``orientation`` settles left and right where the header does not.

    One that is read ``by_volume`` may have any number of them.
    """
    found = find_image(path)
    if found is None:
        raise InputError(
            f"{path} is a folder, where an image is needed." if path.is_dir() else f"{path} does not exist."
        )
    try:
        image = open_nrrd(found) if found.suffix.lower() in (".nrrd", ".nhdr") else open_nibabel(found, orientation)
    except InputError:
        _reject_other_format(found)
        raise
    shape = (*image.grid.shape, image.volumes)
    if min(shape) < 1 or math.prod(shape[:3] if by_volume and image.stream else shape) > MAX_IMAGE_VALUES:
        raise InputError(
            f"{found} claims {' x '.join(map(str, shape))} values; the limit is {MAX_IMAGE_VALUES:,} in all. "
            "Its header is probably damaged."
        )
    _, width, length = sorted(image.grid.shape)
    if length > _LONGEST_SIDE * width:
        sides = " x ".join(map(str, image.grid.shape))
        raise InputError(f"{found} is no volume: its {sides} values are a list, as of a surface. {_AS_A_TABLE}")
    affine = image.grid.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{found} has a voxel-to-world matrix that cannot be inverted. Fix its header.")
    return image


def _reject_other_format(path: Path) -> None:
    """Say what a file that could not be opened is, if that is known."""
    if not path.exists():
        raise InputError(f"{path} is {_ANNEX}") from None
    with readable(path), path.open("rb") as file:
        start = file.read(1024).decode("latin-1")
    for pattern, what in _OTHER_FORMATS.items():
        if re.search(pattern, f"{path.name}\n{start}", re.IGNORECASE | re.DOTALL):
            raise InputError(f"{path} is {what}") from None


def open_map(path: Path, *, orientation: Orientation | None = None) -> Image:
    """Like ``open_image``, for an image of one volume, which ``read`` gives as (x, y, z, 1)."""
    image = open_image(path, orientation=orientation)
    if image.volumes != 1:
        raise InputError(f"{image.path} has {image.volumes} volumes, where a single map is needed.")
    return image
