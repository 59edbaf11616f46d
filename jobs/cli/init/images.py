"""What kind of input a subject's images are: by their values first, and by their names where those leave it open."""

import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from neurocohort.jobs.cli.init.layouts import Entry
from neurocohort.jobs.cli.init.page import QUESTION
from neurocohort.jobs.config.gaps import GAP
from neurocohort.jobs.validation.dicom_choice import Role, can_be, choose
from neurocohort.pipeline.spatial.atlas_checks import holds_labels
from neurocohort.storage.errors import InputError, Problems
from neurocohort.storage.readers.dicom import convert
from neurocohort.storage.readers.gradient_files import stem_of
from neurocohort.storage.readers.gradients import count_volumes
from neurocohort.storage.readers.images import open_image

_OF_DICOM: tuple[Role, ...] = "dwi", "t1", "t2"
_MEASURES = "fa", "md", "rd", "ad", "gm", "wm"
_VENTRICLES = {"left": [4, 5], "right": [43, 44]}
# Probabilities, FA, diffusivities and Jacobians lie below this, and a scanner's intensities above.
_LEAST_INTENSITY = 20
# Of a masked image's voxels, more than this proportion are 0.
_MASKED = 0.4


def dicom_input(folder: Path, pattern: str) -> tuple[str, Entry, list[str]]:
    with TemporaryDirectory(prefix="neurocohort-dicom-") as scratch:
        conversion = convert(folder, Path(scratch))
    kinds = [kind for kind in _OF_DICOM if any(can_be(series, kind) for series in conversion.series)]
    if not kinds:
        raise InputError(f"{folder} holds no diffusion scan, T1 or T2.")
    faults = Problems()
    with faults.gather("Still to be settled: "):
        choose(conversion, kinds[0], None, [], [])
    return kinds[0], {"kind": kinds[0], "path": pattern}, faults.found


def image_input(files: Sequence[Path], pattern: str, stated: str | None) -> tuple[str, Entry, list[str]]:
    """Give the input's name, keys and remarks. The user may have ``stated`` the kind."""
    images = [open_image(file) for file in files[:: 1 + len(files) // 8]]
    if images[0].volumes > 1:
        if not (count_volumes(images[0].path) or images[0].fields):
            raise InputError(f"{images[0].path} has several volumes, but no gradient table.")
        return "dwi", {"kind": "dwi", "path": pattern}, []
    words = set.intersection(*(set(re.findall("[a-z][a-z0-9]*", stem_of(each.path).casefold())) for each in images))
    measure = next((word for word in _MEASURES if word in words), None)
    contrast = next((kind for kind in ("t1", "t2") if {kind, f"{kind}w"} & words), None)
    # FreeSurfer puts every head on one grid, without aligning it.
    is_aligned = len(images) > 1 and images[0].path.suffix != ".mgz"
    is_aligned &= all(image.grid.equals(images[0].grid) for image in images)

    values = np.nan_to_num(images[0].read()[..., 0])
    if not stated and ("aseg" in words or holds_labels(values)):
        if "aseg" in words or np.isin([4, 43], values).all():
            return "ventricle", {"kind": "labels", "path": pattern, **_VENTRICLES}, []
        question = f"{QUESTION}The images at {pattern} hold labels. Which are those of the structure to analyse?"
        return "structure", {"kind": "labels", "path": pattern, "labels": [GAP]}, [question]
    # A skull-stripped T1 in a common space looks like a map of tissue that was saved as whole numbers.
    is_like_a_map = is_aligned and (values == 0).mean() > _MASKED
    is_map = values.max() < _LEAST_INTENSITY or measure
    kind = stated or ("map" if is_map else None if is_like_a_map else contrast)
    if not kind:
        raise InputError(f"Are the images at {pattern} maps of a measure, T1s or T2s? Say so with --kind.")
    if kind != "map":
        return kind, {"kind": kind, "path": pattern}, []
    remarks = ["The maps that were looked at share one grid, so they are taken to be aligned already."] * is_aligned
    return measure or "image", {"kind": "map", "path": pattern, "aligned": is_aligned}, remarks
