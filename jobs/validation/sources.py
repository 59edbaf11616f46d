"""One subject's files for one image input, and what their headers say."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from neurocohort.jobs.config.inputs import AnatomyInput, AnyImage, DwiInput, ScanInput, VentriclesInput, numbered
from neurocohort.jobs.validation.dicom_series import read_files, take_series
from neurocohort.jobs.validation.dwi_files import open_dwi
from neurocohort.jobs.validation.headers import Headers
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place
from neurocohort.storage.readers.dicom import convert, dicom_files
from neurocohort.storage.readers.image import Image
from neurocohort.storage.readers.images import open_image, open_map
from neurocohort.storage.readers.sidecars import read_sidecar


@dataclass(frozen=True)
class Source:
    settings: AnyImage
    paths: dict[str, Path]  # by the keys of ``settings.patterns``
    exports: dict[str, Place] = field(default_factory=dict)  # where a segmentation's `labels` and `scan` are written
    volume: int | None = None  # of a file that holds many subjects, from 0
    unpacked: Place | None = None  # where that file's volumes are, if they have been taken out of it
    series: dict[str, str] = field(default_factory=dict)  # which to take from a folder of DICOM, by its key

    @cached_property
    def dicom_folders(self) -> dict[str, Path]:
        scans = {key: path for key, path in self.paths.items() if re.fullmatch(r"(path|reverse)\d*", key)}
        may_have = isinstance(self.settings, ScanInput | VentriclesInput)
        return {key: path for key, path in scans.items() if may_have and path.is_dir()}

    def files(self) -> list[Path]:
        """Give all that is read, without converting DICOM."""
        if not (self.dicom_folders or isinstance(self.settings, VentriclesInput)):
            return self.open().files
        found = [file for folder in dict.fromkeys(self.dicom_folders.values()) for file in dicom_files(folder)]
        for key, path in self.paths.items():
            if key not in self.dicom_folders:
                found += [path] if re.search("bval|bvec", key) and path.is_file() else self._files_of(key)
        return found

    def _files_of(self, key: str) -> list[Path]:
        return (self.open_map(key) if self.settings.kind != "dwi" else open_image(self.paths[key])).files

    @contextmanager
    def converted(self, notes: list[str]) -> Iterator["Source"]:
        """Give it with NIfTI in place of its DICOM, in a scratch folder that goes with the block."""
        if not (self.dicom_folders and isinstance(self.settings, ScanInput)):
            yield self
            return
        with TemporaryDirectory(prefix="neurocohort-dicom-") as scratch:
            places = {folder: Path(scratch, f"{n:02}") for n, folder in enumerate(set(self.dicom_folders.values()))}
            conversions, files, paths = {}, {}, dict(self.paths)
            for folder, place in places.items():
                place.mkdir()
                conversions[folder] = convert(folder, place)
                files[folder] = read_files(folder)
            for key, folder in self.dicom_folders.items():
                role: Any = "reverse" if key.startswith("reverse") else self.settings.kind
                wanted, taken = self.series.get(key), list(paths.values())
                paths[key] = take_series(conversions[folder], files[folder], role, wanted, taken, notes)
            try:
                yield replace(self, paths=paths)
            except InputError as error:
                problems = error.problems
                for folder, place in places.items():
                    problems = tuple(text.replace(f"{place}{os.sep}", f"{folder}, converted to ") for text in problems)
                raise InputError(*problems) from None

    def lacks_exports(self) -> bool:
        return "corrected" not in self.paths and not all(file.exists() for file in self.exports.values())

    def open(self) -> Headers:
        """Check all that can be checked without reading voxels."""
        settings = self.settings
        if isinstance(settings, DwiInput):
            headers = open_dwi(settings, self.paths)
            mask = self._open_mask(headers.image, "mask")
            # In the order of release 0.1, on which the keys of its stores depend.
            cut = len(headers.image.files) + len(headers.gradients.files if headers.gradients else ())
            return headers._replace(
                mask=mask, files=[*headers.files[:cut], *(mask.files if mask else ()), *headers.files[cut:]]
            )
        if not isinstance(settings, AnatomyInput):
            return self._open_one(0)
        stacks = [self._open_one(number) for number in range(len(settings.path))]
        if len(stacks) > 1:
            stacks = [each._replace(sidecar=read_sidecar(each.image, each.notes)) for each in stacks]
        files = [file for each in stacks for file in (*each.files, *each.sidecar.files)]
        return stacks[0]._replace(files=files, notes=[n for each in stacks for n in each.notes], stacks=tuple(stacks))

    def open_map(self, key: str) -> Image:
        path, orientation, number = self.paths[key], self.settings.orientation, self.volume
        if number is None:
            (image := open_map(path, orientation=orientation)).check_length()
            return image
        (image := open_image(path, orientation=orientation, by_volume=True)).check_length()
        if number >= image.volumes:
            raise InputError(
                f"{image.path} has {image.volumes} volumes, so none is number {number}, counting from 0. "
                "If the column counts from 1, give the input `first_volume: 1`."
            )
        if not self.unpacked:
            return image.volume(number)
        from neurocohort.storage.stores.unpacked import read_unpacked

        return replace(image, volumes=1, load=partial(read_unpacked, self.unpacked, number))

    def _open_one(self, number: int) -> Headers:
        image = self.open_map(numbered("path", number))
        mask = self._open_mask(image, numbered("mask", number))
        return Headers(image, None, mask, [*image.files, *(mask.files if mask else ())], list(image.notes))

    def _open_mask(self, image: Image, key: str) -> Image | None:
        if key not in self.paths:
            return None
        mask = self.open_map(key)
        if not mask.grid.holds_same_voxels(image.grid):
            raise InputError(
                f"{mask.path} has {mask.grid.describe()}, but {image.path.name} has {image.grid.describe()}."
            )
        return mask
