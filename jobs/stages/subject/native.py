"""All of one subject's inputs, from their files to what their store holds."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from neurocohort.jobs.config.inputs import AnatomyInput, DwiInput, LabelsInput, MapInput, VentriclesInput
from neurocohort.jobs.stages.subject.anatomy import Anatomy, read_anatomy
from neurocohort.jobs.stages.subject.coregistration import find_links, link_attrs
from neurocohort.jobs.stages.subject.diffusion import fit_scan
from neurocohort.jobs.stages.subject.labels import read_structure
from neurocohort.jobs.stages.subject.segmentation import read_ventricles
from neurocohort.jobs.validation.headers import Headers
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.pipeline.spatial.coregistration import Coregistration
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.stores.keys import fingerprint_of, key_of
from neurocohort.storage.stores.variables import DISTORTION


class SubjectInputs(NamedTuple):
    inputs: dict[str, xr.Dataset]
    links: dict[str, Coregistration]  # by variable: from the anatomical scan's world, for those that lie in another
    notes: list[str]
    quality: dict[str, float]
    fingerprints: dict[str, str]  # by input, of its values before any preprocessing

    @property
    def volumes(self) -> dict[str, Volume]:
        return {
            str(name): Volume(values.values, np.array(dataset.attrs["affine"]))
            for dataset in self.inputs.values()
            for name, values in dataset.data_vars.items()
        }


def read_native(sources: dict[str, Source]) -> SubjectInputs:
    """The sources come in the order of ``Study.images``."""
    native = SubjectInputs({}, {}, [], {}, {})
    with ExitStack() as scratch:
        readable = {name: scratch.enter_context(each.converted(native.notes)) for name, each in sources.items()}
        for name in (name for name, each in readable.items() if each is not sources[name]):
            native.notes.extend(f"input `{name}`: {note.text}" for note in readable[name].open().notes)
        _read_into(native, readable)
    return native


def _read_into(native: SubjectInputs, sources: dict[str, Source]) -> None:
    (inputs, _, notes, quality, fingerprints), anatomies = native, dict[str, Anatomy]()
    for name, source in sources.items():
        settings = source.settings
        if isinstance(settings, DwiInput):
            inputs[name] = fit_scan(settings, _fingerprinting(source.open(), name, fingerprints), notes, quality)
        elif isinstance(settings, AnatomyInput):
            fingerprints[name] = fingerprint_of((headers := source.open()).image.read())
            brain = anatomies.setdefault(name, read_anatomy(settings, headers, notes)).brain
            inputs[name] = _as_dataset(name, brain)
            quality.setdefault("brain_volume", float(np.count_nonzero(brain.data) * brain.voxel_sizes.prod() / 1000))
        elif isinstance(settings, VentriclesInput):
            scan = sources[str(settings.scan)].settings
            assert isinstance(scan, AnatomyInput)
            inputs[name] = read_ventricles(name, source, anatomies[str(settings.scan)], scan.kind, notes)
        elif isinstance(settings, LabelsInput):
            inputs[name] = read_structure(name, settings, source.open(), notes)
        else:
            values = (image := source.open().image).read()[..., 0]
            # A healthy person's map of lesions is empty. Any other aligned map then has none of the mask.
            may_be_empty = isinstance(settings, MapInput) and settings.aligned and not is_fa(name)
            if not (np.isfinite(values) & ((values != 0) | may_be_empty)).any():
                raise InputError(f"{image.path} holds nothing but zeros or NaN.")
            # A NIfTI's axes run the other way, which would slow each later pass.
            inputs[name] = _as_dataset(name, Volume(np.ascontiguousarray(values), image.grid.affine))
        if name not in fingerprints:
            fingerprints[name] = fingerprint_of(inputs[name][name].values)
    for name, link in find_links(sources, inputs, anatomies, notes, quality).items() if anatomies else ():
        attrs = link_attrs(link)
        if link.distortion:
            inputs[DISTORTION], attrs["digest"] = _as_dataset(DISTORTION, link.distortion), key_of(*link.distortion)
        native.links.update(dict.fromkeys(map(str, inputs[name].data_vars), link))
        inputs[name].attrs["link"] = attrs


def _fingerprinting(headers: Headers, name: str, fingerprints: dict[str, str]) -> Headers:
    """Take a scan's fingerprint when it is read: it is too large to read twice, or to keep."""

    def load() -> np.ndarray:
        fingerprints[name] = fingerprint_of(values := headers.image.read())
        return values

    return headers._replace(image=replace(headers.image, load=load))


def _as_dataset(name: str, volume: Volume) -> xr.Dataset:
    return xr.Dataset({name: (("x", "y", "z"), volume.data)}, attrs={"affine": volume.affine.tolist()})
