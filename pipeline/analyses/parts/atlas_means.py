"""From a cohort's images and its atlas to a table of each subject's mean in each region."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.dataset import SPACE
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.options.regions import Zeros
from neurocohort.pipeline.datasets import ATLAS, shared_image
from neurocohort.pipeline.errors import CohortError, DataError, listed
from neurocohort.pipeline.localize.region_means import RegionMeans, region_means
from neurocohort.pipeline.localize.regions import name_label
from neurocohort.pipeline.spatial.atlas import better_shift
from neurocohort.pipeline.spatial.atlas_checks import reject_graded_map, reject_misfit_names
from neurocohort.pipeline.spatial.volume import Volume

WHOLE_MASK = "Whole mask"
# Of the voxels of a region that others have.
_LITTLE_OF_A_REGION = 0.5


def atlas_means(sample: Sample, zeros: Zeros) -> tuple[xr.Dataset, list[str]]:
    """Give the start of a result, with the whole mask as region 0; and what the user should know of it."""
    mask = sample.mask
    labels, names = _atlas(sample.cohort)
    numbers = np.r_[0, np.setdiff1d(labels[mask], 0)]
    if ATLAS in sample.cohort and len(numbers) == 1:
        raise CohortError(
            f"no region of the atlas has a voxel in the mask, and {np.count_nonzero(labels):,} of its voxels lie on "
            "the cohort's grid. The atlas has to be in the cohort's space: view it over the mask."
        )
    index = np.where(labels[mask], 1 + numbers[1:].searchsorted(labels[mask]), 0)
    measures = sample.features_with_gaps(zeros)
    tasks = [region_means(features, index, sample.design.subjects) for features in measures]
    by_measure = sample.backend.compute("means of the regions", tasks)
    means = RegionMeans(*np.stack(by_measure, axis=2))
    sizes = np.r_[mask.sum(), np.bincount(index)[1:]]

    dims = "subject", "measure", "region"
    result = sample.new_result().assign(
        region_mean=(dims, means.plain_means),
        region_voxels=(dims, means.own_voxels.astype(np.int32)),
        comparable_mean=(dims, means.means),
        region_size=("region", sizes),
        atlas=(SPACE, labels),
    )
    named = [WHOLE_MASK, *(name_label(number, names) for number in numbers[1:].tolist())]
    result = result.assign_coords(region=numbers, region_name=("region", named))
    result.attrs["incomplete_means"] = bool((means.voxels < sizes).any())
    gaps = _gaps(result, means.voxels / sizes)
    if ATLAS not in sample.cohort:
        return result, ["There is no `atlas`, so the whole mask is the only region.", *gaps]
    return result, [*_atlas_notes(result, names), *gaps]


def _atlas(cohort: xr.Dataset) -> tuple[np.ndarray, dict[int, str]]:
    if ATLAS not in cohort:
        return np.zeros([cohort.sizes[axis] for axis in SPACE], dtype=np.int32), {}
    labels, names = np.nan_to_num(shared_image(cohort, ATLAS).astype(float)), cohort[ATLAS].attrs.get("names", {})
    if (labels != labels.round()).any() or np.abs(labels).max() >= 2**31:
        raise CohortError("`atlas` is not an image of labels; expected a whole number for each region, and 0 for none.")
    if not isinstance(names, Mapping) or not all(str(key).removeprefix("-").isdecimal() for key in names):
        raise CohortError('`atlas` has `attrs["names"]` of another form; expected a mapping such as {3: "Genu"}.')
    labels = labels.astype(np.int32)
    names = {int(key): str(name) for key, name in names.items()}
    try:
        reject_graded_map(labels)
        if names and labels.any():
            reject_misfit_names(set(np.unique(labels).tolist()) - {0}, names)
    except DataError as error:
        raise CohortError(f"`atlas` {error}") from None
    return labels, names


def _atlas_notes(result: xr.Dataset, names: Mapping[int, str]) -> Iterator[str]:
    labels, kept = result["atlas"].values, set(result["region"].values.tolist())
    if empty := sorted({*names, *np.unique(labels).tolist()} - kept):
        text = f"Left out, for having no voxel in the mask: {listed([name_label(n, names) for n in empty], 20)}."
        yield f"{text} That is most of the atlas: is it in the cohort's space?" if len(empty) >= len(kept) else text
    shift = better_shift(labels, Volume(result["background"].values, np.array(result.attrs["affine"])))
    if shift is not None:
        yield (
            f"The atlas may not be in the cohort's space: it would fit the mean image better if it were moved by about "
            f"({', '.join(map(str, shift))}) mm. View it over that image before you trust the regions."
        )


def _gaps(result: xr.Dataset, part: np.ndarray) -> Iterator[str]:
    """``part`` (subject, measure, region) is the proportion of its region that each comparable mean rests on."""
    usual = np.median(part, axis=0)
    if (reduced := ((usual > 0) & (usual < _LITTLE_OF_A_REGION)).any(axis=0)).any():
        yield (
            "Most scans of a group lack most of these regions, so their means are of the part that both groups have: "
            f"{listed(result['region_name'].values[reduced])}."
        )
    little = ((part > 0) & (part < _LITTLE_OF_A_REGION * usual)).any(axis=1)
    if little.any():
        names, ids = result["region_name"].values, result["subject"].values
        who = [f"{ids[row]} ({listed(names[little[row]], 2)})" for row in np.flatnonzero(little.any(axis=1))]
        yield f"Some means rest on under half of the voxels that others have: {listed(who, 5)}."
