"""The skeleton store: the cohort's mean FA, and where each voxel of the skeleton looks for a subject's tract."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.common_space import CommonSpace
from neurocohort.jobs.stages.cohort.subject_maps import stored_maps
from neurocohort.pipeline.learn.gram import sum_in_order
from neurocohort.pipeline.spatial.masks import fa_scale
from neurocohort.pipeline.spatial.skeleton import SKELETON_ABOVE, Skeleton, near, ridge_of, skeleton_on
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import DamagedError, InputError
from neurocohort.storage.grids import reorder
from neurocohort.storage.places import Place
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.attributes import provenance, read_attrs
from neurocohort.storage.stores.datasets import load_store, save_dataset
from neurocohort.storage.stores.keys import file_marks, key_of, versioned
from neurocohort.storage.stores.output import STORES, Output
from neurocohort.storage.stores.subject_stores import read_array
from neurocohort.storage.stores.variables import SKELETON

VERSION = 2

_SUBJECTS_A_TASK = 8
# Of a given skeleton: how much has to lie in the cohort's white matter, and how much of that on its tracts' centres.
# In a noisy mean, chance alone puts 80% there.
_LEAST_INSIDE, _LEAST_CENTRED = 0.25, 0.9


def prepare_skeleton(
    study: Study,
    space: CommonSpace,
    fa_keys: Mapping[str, object],
    gaps: Mapping[str, dict[str, float]],
    workers: Workers,
) -> xr.Dataset:
    """Bring the store up to date. ``fa_keys`` stand for each subject's FA in the common space. No group has a say."""
    out, fa, path = study.out, str(study.skeleton_from), study.skeleton_path
    settings = {"measure": fa, "path": path and study.space.skeleton, "above": study.skeleton_above}
    key = versioned(key_of(fa_keys, settings, path and file_marks(open_map(path).files)), VERSION)
    try:
        if read_attrs(out.skeleton).get("key") == key:
            return load_store(out.skeleton)
    except DamagedError as error:
        workers.say(f"Note: {error.what} It is built anew.")
    subjects = [(subject, gaps.get(subject, {})) for subject in sorted(fa_keys)]
    sums = [
        delayed(_sum_and_count)(out, dict(subjects[first : first + _SUBJECTS_A_TASK]), fa, space)
        for first in range(0, len(subjects), _SUBJECTS_A_TASK)
    ]
    attrs = provenance(key=key, settings=settings, seed=study.seed) | {"affine": space.affine.tolist()}
    saved = delayed(_save)(sum_in_order(sums), space, path, delayed(attrs, traverse=False), out)
    with out.ledger(STORES).writing([out.skeleton]):
        problem = workers.compute("Mean FA and its skeleton", [*map(delayed(type), sums), saved])[-1]
    if problem:
        raise InputError(f"{study.file}: `space.skeleton`: {problem}")
    return load_store(out.skeleton)


def read_skeleton(store: Place) -> Skeleton:
    return Skeleton(*(read_array(store, name) for name in SKELETON))


def _sum_and_count(out: Output, gaps: Mapping[str, dict[str, float]], fa: str, space: CommonSpace) -> np.ndarray:
    total = np.zeros((2, *space.shape))
    for subject, own in gaps.items():
        ((_, values),) = stored_maps(out, subject, [fa], own, space)
        total[0] += np.where(known := np.isfinite(values), values, 0)
        total[1] += known
    return total


def _save(total: np.ndarray, space: CommonSpace, path: Any, attrs: dict[str, Any], out: Output) -> str:
    """Give what is wrong, if there can be no skeleton."""
    mean = Volume((total[0] / np.maximum(total[1], 1)).astype(np.float32), space.affine)
    fa = attrs["settings"]["measure"]
    above = attrs["settings"]["above"]
    scale = fa_scale(mean.data)
    above = above and above * (scale if above < 1 else 1)
    if path is None:
        mask = ridge_of(mean, above := SKELETON_ABOVE * scale if above is None else above)
    else:
        image = open_map(path)
        mask = reorder(image.read()[..., 0] > 0, image.grid, space.grid)
        white = mask & (mean.data > SKELETON_ABOVE * scale)
        if (inside := white.sum() / mask.sum()) < _LEAST_INSIDE:
            return f"only {inside:.0%} of {path} lies in the cohort's white matter. Is it in the cohort's space?"
        if (centred := near(white, ridge_of(mean, SKELETON_ABOVE * scale))) < _LEAST_CENTRED:
            return (
                f"only {centred:.0%} of {path.name} lies within a voxel of the centres of the cohort's tracts. "
                "Name the template that it was made from under `space.template`, or use `skeleton: true`."
            )
        mask &= above is None or mean.data > above
    if not mask.any():
        return f"the mean of `{fa}` has no ridge above {above:g}. Lower `mask.above`."
    parts = zip(SKELETON.items(), skeleton_on(mask, mean), strict=True)
    variables: dict[str, Any] = {name: (entry.dims.split(", "), values) for (name, entry), values in parts}
    variables["mean_fa"] = ("x", "y", "z"), mean.data
    save_dataset(xr.Dataset(variables, attrs=attrs), out.skeleton, out.staging, kind="skeleton")
    return ""
