"""The first stage: each subject's files become a store of measures in its own space."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.inputs import DwiInput, LabelsInput
from neurocohort.jobs.per_subject import for_subjects
from neurocohort.jobs.sources import Headers, Source
from neurocohort.jobs.stages.labels import read_structure
from neurocohort.jobs.survey import Survey
from neurocohort.jobs.workers import Workers
from neurocohort.pipeline.spatial.volume import Volume, resample_isotropic, smooth
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.grids import reorder
from neurocohort.storage.keys import key_of
from neurocohort.storage.places import Place
from neurocohort.storage.stores import provenance, read_each_attrs
from neurocohort.storage.subject_stores import save_subject

# By subject, then measure: a digest of the map.
Digests = dict[str, dict[str, str]]

# Values this many times the cohort's, or this many times smaller, are hardly biology.
_OTHER_UNITS = 3


def ingest(survey: Survey, workers: Workers) -> Digests:
    """Store the subjects that are new or changed. Any subject's failure is raised once the others are stored."""
    study, out = survey.study, survey.study.out
    settings = {name: entry.model_dump() for name, entry in study.images.items()}
    wanted, stores = {}, [out.subject(subject) for subject in survey.sources]
    for (subject, sources), stored in zip(survey.sources.items(), read_each_attrs(stores), strict=True):
        key = key_of(survey.keys[subject])
        if stored.get("key") != key:
            attrs = provenance(key=key, settings=settings, seed=study.seed) | {"subject": subject}
            wanted[subject] = (sources, out.subject(subject), out.staging, attrs)
    _, failures = for_subjects(workers, f"Reading {len(wanted)} of {len(survey.roster.ids)} subjects", _store, wanted)
    survey.raise_failures(*failures)

    digests, levels = {}, {}
    for subject, attrs in zip(survey.sources, read_each_attrs(stores), strict=True):
        digests[subject] = {measure: entry["digest"] for measure, entry in attrs["maps"].items()}
        levels[subject] = {measure: attrs["maps"][measure]["level"] for measure in study.image_measures}
        survey.notes += [Note(subject, text) for text in attrs["notes"]]
        survey.scan_keys[subject] = attrs.get("scan_key", attrs["key"])
    _flag_copies(survey, digests)
    _flag_other_units(survey, levels)
    return digests


def read_native(sources: dict[str, Source], notes: list[str]) -> dict[str, xr.Dataset]:
    """Read each input of a subject, and fit the tensor to a DWI."""
    inputs = {}
    for name, source in sources.items():
        headers = source.open()
        if isinstance(source.settings, DwiInput):
            inputs[name] = _fit_scan(source.settings, headers, notes)
        elif isinstance(source.settings, LabelsInput):
            inputs[name] = read_structure(name, source.settings, headers, notes)
        else:
            values = headers.image.read()[..., 0]
            if not (np.isfinite(values) & (values != 0)).any():
                raise InputError(f"{headers.image.path} holds nothing but zeros or NaN.")
            attrs = {"affine": headers.image.grid.affine.tolist()}
            inputs[name] = xr.Dataset({name: (("x", "y", "z"), values)}, attrs=attrs)
    return inputs


def read_volumes(sources: dict[str, Source]) -> dict[str, Volume]:
    """Give all that a subject's store would hold, by name."""
    return {
        str(name): Volume(values.values, np.array(dataset.attrs["affine"]))
        for dataset in read_native(sources, []).values()
        for name, values in dataset.data_vars.items()
    }


def _store(sources: dict[str, Source], target: Place, staging: Place, attrs: dict[str, Any]) -> None:
    notes: list[str] = []
    inputs = read_native(sources, notes)
    for scan in (each for each in inputs.values() if "v1" in each):
        # The tensors stand for the signal, which is many times their size.
        parts = (scan[name].values for name in ("fa", "md", "v1", "bval", "bvec"))
        attrs = attrs | {"scan_key": key_of(*parts, scan.attrs["affine"])}
    save_subject(inputs, target, staging, attrs | {"notes": notes})


def read_scan(headers: Headers, notes: list[str]) -> tuple[Volume, np.ndarray, np.ndarray, np.ndarray]:
    """Give a DWI, its brain mask, and its b-values and directions."""
    from neurocohort.pipeline.diffusion.brain_mask import brain_mask

    assert headers.gradients
    image, bval, bvec = headers.image, headers.gradients.bval, headers.gradients.bvec
    dwi = Volume(image.read(), image.grid.affine)
    sound = np.isfinite(dwi.data).all(axis=-1)
    if not sound.all():
        if (blank := np.flatnonzero(~np.isfinite(dwi.data).any(axis=(0, 1, 2)))).size:
            raise InputError(f"{image.path} has no signal, only NaN, in volume {listed(blank)}, counting from 0.")
        dwi = Volume(np.where(sound[..., None], dwi.data, 0), dwi.affine)
    if headers.mask:
        mask = reorder(headers.mask.read()[..., 0], headers.mask.grid, image.grid) > 0
        if not mask.any():
            raise InputError(f"The mask {headers.mask.path} is empty: none of its voxels is positive.")
    else:
        mask = brain_mask(dwi, bval)
    if lost := _gaps(mask, sound):
        notes.append(f"{lost} voxels in the brain have a signal that is not a number, and are left out.")
    mask &= sound
    if not (mask & dwi.data.any(axis=-1)).any():
        raise InputError(f"{image.path} has no signal" + (f" inside {headers.mask.path}." if headers.mask else "."))
    return dwi, mask, bval, bvec


def _fit_scan(settings: DwiInput, headers: Headers, notes: list[str]) -> xr.Dataset:
    from neurocohort.pipeline.diffusion.tensor import tensor_measures

    dwi, mask, bval, bvec = read_scan(headers, notes)
    if settings.voxel_size:
        mask = resample_isotropic(Volume(mask, dwi.affine), settings.voxel_size).data >= 0.5
        dwi = resample_isotropic(dwi, settings.voxel_size)
    dwi = smooth(dwi, settings.smooth)
    scan = xr.Dataset(
        {
            "dwi": (("x", "y", "z", "gradient"), dwi.data),
            "mask": (("x", "y", "z"), mask),
            "bval": ("gradient", bval),
            "bvec": (("gradient", "axis"), bvec),
        },
        attrs={"affine": dwi.affine.tolist()},
    )
    for name, values in (headers.harmonics.measures(dwi.data, mask, bval) if headers.harmonics else {}).items():
        scan[name] = ("x", "y", "z"), values
    return scan.assign(tensor_measures(scan, method=settings.fit, max_b=settings.max_b).data_vars)


def _gaps(mask: np.ndarray, sound: np.ndarray) -> int:
    from scipy.ndimage import binary_fill_holes

    return 0 if sound.all() else int((binary_fill_holes(mask) & ~sound).sum())


def _flag_copies(survey: Survey, digests: Digests) -> None:
    owners: dict[str, list[str]] = {}
    for subject, by_measure in digests.items():
        owners.setdefault(key_of(by_measure), []).append(subject)
    for same in owners.values():
        if len(same) > 1:
            text = "these have identical images. A copy on both sides of a split inflates accuracy; exclude it."
            survey.notes.append(Note(listed(same), text))


def _flag_other_units(survey: Survey, levels: dict[str, dict[str, float]]) -> None:
    for measure in survey.study.image_measures:
        found = np.array([by_measure[measure] for by_measure in levels.values()])
        usual = np.quantile(found, 0.5, method="lower")
        odd = (found > _OTHER_UNITS * usual) | (found < usual / _OTHER_UNITS)
        if odd.any():
            who = listed(f"{name} ({level:.3g})" for name, level, flag in zip(levels, found, odd, strict=True) if flag)
            text = f"its larger values are near {usual:.3g} in most subjects, but not in {who}. Are the units the same?"
            survey.notes.append(Note(f"measure `{measure}`", text))
