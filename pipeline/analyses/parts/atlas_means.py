"""From a cohort's images and its atlas to a table of each subject's mean in each region."""

from collections.abc import Iterator, Mapping

import dask
import dask.array as da
import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.core.dataset import SPACE
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.datasets import ATLAS, shared_image
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.baseline import of_numbers
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.localize.regions import name_label
from neurocohort.pipeline.spatial.atlas import better_shift, region_sums
from neurocohort.pipeline.spatial.volume import Volume

WHOLE_MASK = "Whole mask"
# Proportions of a region's voxels, and of the mask's.
_LITTLE_OF_A_REGION, _MANY_ZEROS = 0.5, 0.25
# The groups' coverage of a region is unlike beyond this difference, if chance does not explain it.
_UNLIKE_COVERAGE = 0.02


def atlas_means(sample: Sample, *, skip_zeros: bool) -> tuple[xr.Dataset, list[str]]:
    """Give the start of a result, with the whole mask as region 0; and what the user should know of it."""
    mask, (labels, names) = sample.mask_with_gaps, _atlas(sample.cohort)
    numbers = np.r_[0, np.setdiff1d(labels[mask], 0)]
    if ATLAS in sample.cohort and len(numbers) == 1:
        raise CohortError(
            f"no region of the atlas has a voxel in the mask, and {np.count_nonzero(labels):,} of its voxels lie on "
            "the cohort's grid. The atlas has to be in the cohort's space: view it over the mask."
        )
    index = np.where(labels[mask], 1 + numbers[1:].searchsorted(labels[mask]), 0)
    images = [sample.backend.slabs(sample.cohort, name, sample.rows) for name in sample.measures]
    lazy = da.stack([region_sums(each, mask, index, skip_zeros=skip_zeros) for each in images], axis=2)
    with sample.backend.stage("means of the regions"):
        found, background = dask.compute(lazy, da.where(da.isfinite(images[0]), images[0], 0).mean(axis=0))
    found[..., 0] = found.sum(axis=-1)
    (sums, counts), sizes = found, np.r_[mask.sum(), np.bincount(index)[1:]]
    dims = "subject", "measure", "region"
    result = sample.on_grid(mask, background).assign(
        region_mean=(dims, np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)),
        region_voxels=(dims, counts.astype(np.int32)),
        region_size=("region", sizes),
        atlas=(SPACE, labels),
    )
    named = [WHOLE_MASK, *(name_label(number, names) for number in numbers[1:].tolist())]
    result = result.assign_coords(region=numbers, region_name=("region", named))
    if ATLAS not in sample.cohort:
        return result, [
            "There is no `atlas`, so the whole mask is the only region.",
            *_gaps(result, skip_zeros, sample.design.subjects.compared),
        ]
    return result, [*_atlas_notes(result, names), *_gaps(result, skip_zeros, sample.design.subjects.compared)]


def _atlas(cohort: xr.Dataset) -> tuple[np.ndarray, dict[int, str]]:
    if ATLAS not in cohort:
        return np.zeros([cohort.sizes[axis] for axis in SPACE], dtype=np.int32), {}
    labels, names = np.nan_to_num(shared_image(cohort, ATLAS).astype(float)), cohort[ATLAS].attrs.get("names", {})
    if (labels != labels.round()).any() or np.abs(labels).max() >= 2**31:
        raise CohortError("`atlas` is not an image of labels; expected a whole number for each region, and 0 for none.")
    if not isinstance(names, Mapping) or not all(str(key).removeprefix("-").isdecimal() for key in names):
        raise CohortError('`atlas` has `attrs["names"]` of another form; expected a mapping such as {3: "Genu"}.')
    return labels.astype(np.int32), {int(key): str(name) for key, name in names.items()}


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


def _gaps(result: xr.Dataset, skip_zeros: bool, compared: np.ndarray) -> Iterator[str]:
    """If a number is ``compared``, the groups are those above and below its mean."""
    part = result["region_voxels"].values / result["region_size"].values
    usual = np.median(part, axis=0)
    for measure, has in zip(result["measure"].values, usual[:, 0], strict=True):
        if skip_zeros and has < 1 - _MANY_ZEROS:
            yield (
                f"In a typical scan, {1 - has:.0%} of the mask is 0 or missing in `{measure}`, and counts for no mean. "
                "If 0 is a value there, as in a map of lesions, set `zeros: value`."
            )
    unlike = np.zeros(part.shape[2], dtype=bool)
    for side in (side for side in (compared > compared.mean(axis=0)).T if side.any()):
        apart = np.abs(part[side].mean(axis=0) - part[~side].mean(axis=0)) > _UNLIKE_COVERAGE
        for measure, region in np.argwhere(apart):
            # Where it is the same throughout each group, there is no p.
            unlike[region] |= not of_numbers(part[:, measure, region], side).p >= ALPHA
    if unlike.any():
        yield (
            "The groups' scans cover different amounts of these regions, which by itself makes their means differ: "
            f"{listed(result['region_name'].values[unlike])}. Do not rely on those, or give a `mask` that everyone has."
        )
    little = ((part > 0) & (part < _LITTLE_OF_A_REGION * usual)).any(axis=1)
    if little.any():
        names, ids = result["region_name"].values, result["subject"].values
        who = [f"{ids[row]} ({listed(names[little[row]], 2)})" for row in np.flatnonzero(little.any(axis=1))]
        yield f"Some means rest on under half of the voxels that others have: {listed(who, 5)}."
