"""Choosing the voxels that analyses use. No mask sees a label."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.measure_names import is_fa

# The proportion of the subjects who have to have a voxel of the mask.
_LEAST_COVERAGE = 0.5
_FA_SCALES, _HIGH_FA, _SURELY_SCALED = (100, 255, 1000, 10_000), 0.6, 20


class Survey(NamedTuple):
    """One measure over the subjects who have a finite value. All but the first are (x, y, z)."""

    subjects: int
    highest: np.ndarray
    lowest: np.ndarray
    total: np.ndarray
    known: np.ndarray  # how many those subjects are
    nonzero: np.ndarray  # and how many of them are not 0

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.known, 1)

    @property
    def is_covered(self) -> np.ndarray:
        """Where most subjects have no value is background, whatever the rest hold."""
        return self.known >= _LEAST_COVERAGE * self.subjects


def survey(measures: Mapping[str, da.Array]) -> dict[str, Survey]:
    """Sum up each measure (subject, x, y, z) in one reading."""
    (summaries,) = dask.compute({name: _summary(measure) for name, measure in measures.items()})
    return {name: Survey(len(measures[name]), *summary) for name, summary in summaries.items()}


def _summary(measure: da.Array) -> da.Array:
    """Give the arrays of ``Survey`` as (field, x, y, z)."""
    fields = len(Survey._fields) - 1
    meta = np.empty((0,) * measure.ndim)
    parts = measure.map_blocks(_slab_summary, chunks=((fields,) * measure.numblocks[0], *measure.chunks[1:]), meta=meta)
    return da.reduction(
        parts, _joined, _joined, axis=0, keepdims=True, dtype=float, split_every=16, output_size=fields, meta=meta
    )


def _slab_summary(slab: np.ndarray) -> np.ndarray:
    """Few voxels hold a value that is not finite, so those are summed up apart."""
    count = np.full(slab.shape[1:], len(slab))
    summary = np.array([slab.max(axis=0), slab.min(axis=0), slab.sum(axis=0, dtype=float), count, (slab != 0).sum(0)])
    if (partial := ~np.isfinite(summary[2])).any():
        values = slab[:, partial]
        known = np.isfinite(values)
        summary[:, partial] = [
            values.max(axis=0, where=known, initial=-np.inf),
            values.min(axis=0, where=known, initial=np.inf),
            values.sum(axis=0, where=known, dtype=float),
            known.sum(axis=0),
            (known & (values != 0)).sum(axis=0),
        ]
    return summary


def _joined(parts: np.ndarray, **_: object) -> np.ndarray:
    summaries = parts.reshape(-1, len(Survey._fields) - 1, *parts.shape[1:])
    return np.array([summaries[:, 0].max(axis=0), summaries[:, 1].min(axis=0), *summaries[:, 2:].sum(axis=0)])


def fa_scale(mean: np.ndarray) -> int:
    """Tell from a mean map what FA was multiplied by, to be stored as whole numbers."""
    if not (mean > 0).any() or (level := np.quantile(mean[mean > 0], 0.95)) <= _SURELY_SCALED:
        return 1
    return min(_FA_SCALES, key=lambda each: abs(np.log(each * _HIGH_FA / level)))


def mean_above(measure: Survey, name: str, threshold: float, note: Callable[[str], None]) -> np.ndarray:
    """Pick the voxels whose mean is above a threshold. One below 1 follows an FA that was stored as whole numbers."""
    mean = measure.mean
    if is_fa(name) and threshold < 1 and (scale := fa_scale(mean)) > 1:
        threshold *= scale
        text = f"`{name}` is taken to be FA times {scale:,}, so the mask is where its mean is above {threshold:g}."
        if not (mean > threshold).any():
            raise CohortError(f"{text} That is nowhere. Give a mask, or its `above` in the map's own units.")
        note(text)
    return (mean > threshold) & (measure.known > 0)


def varying(measures: Sequence[Survey]) -> np.ndarray:
    """Pick the voxels at which any measure differs between subjects; with one subject, those that are not 0.

    Where the subjects' maps mostly overlap, what one subject alone has is that subject's background.
    """
    picked = []
    for measure in measures:
        differs = measure.highest != (measure.lowest if measure.subjects > 1 else 0)
        shared = measure.nonzero[2 * measure.nonzero > measure.subjects].sum()
        fewest = 2 if measure.subjects > 2 and 2 * shared > measure.nonzero.sum() else 1
        picked.append(differs & (measure.nonzero >= fewest) & measure.is_covered)
    return np.asarray(np.any(picked, axis=0))


def masked(measure: da.Array, mask: np.ndarray) -> da.Array:
    """Turn (subject, x, y, z), chunked along x alone, into (subject, voxel), in the order of ``values[mask]``."""
    pieces = np.split(mask, np.cumsum(measure.chunks[1])[:-1])
    blocks = [
        da.map_blocks(
            _pick,
            measure.blocks[:, number],
            np.packbits(piece),
            drop_axis=(2, 3),
            chunks=(measure.chunks[0], (int(piece.sum()),)),
            meta=np.empty((0, 0), measure.dtype),
        )
        for number, piece in enumerate(pieces)
        if piece.any()
    ]
    return da.concatenate(blocks, axis=1)


def unmasked(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Turn (..., voxel) into (..., x, y, z), with 0 outside the mask."""
    maps = np.zeros((*values.shape[:-1], *mask.shape), dtype=np.float32)
    maps[..., mask] = values
    return maps


def _pick(slab: np.ndarray, packed: np.ndarray) -> np.ndarray:
    flat = slab.reshape(len(slab), -1)
    return flat.compress(np.unpackbits(packed, count=flat.shape[1]), axis=1)


def covered_part(
    wanted: np.ndarray,
    surveys: Mapping[str, Survey],
    measures: Mapping[str, da.Array],
    ids: Sequence[str],
    note: Callable[[str], None],
    *,
    empty: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mask: the wanted voxels that at least half of the subjects have. Also give those that all have.

    ``empty`` says why no voxel would be wanted.
    """
    mask = wanted & np.all([measure.is_covered for measure in surveys.values()], axis=0)
    complete = wanted & np.all([measure.known == len(ids) for measure in surveys.values()], axis=0)
    if not mask.any():
        raise CohortError(f"the mask is empty: {'most subjects lack each voxel' if wanted.any() else empty}.")
    if lost := np.count_nonzero(wanted & ~mask):
        note(f"{lost} of {wanted.sum()} voxels are left out, for being unscanned or NaN in most subjects.")
    if (partial := mask & ~complete).any():
        missing = da.stack([~da.isfinite(measure) for measure in measures.values()]).any(axis=0)
        lacking = (missing & da.from_array(partial, chunks=missing.chunks[1:])).sum(axis=(1, 2, 3)).compute()
        check_coverage(lacking < mask.sum(), ids)
        worst = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking)]
        note(
            f"{partial.sum()} of the {mask.sum()} voxels are unscanned or NaN in some subjects: "
            f"{listed(f'{ids[row]} ({lacking[row]})' for row in worst)}. Tests take the subjects who have a voxel. "
            "Classifiers impute it, or leave it out if over a fifth of the subjects lack it."
        )
    return mask, complete


def check_coverage(has_a_voxel: np.ndarray, ids: Sequence[str]) -> None:
    """Reject the subjects who have no voxel of the mask."""
    if not has_a_voxel.all():
        raise CohortError(
            f"all of the mask is unscanned or NaN for {listed(np.array(ids)[~has_a_voxel])}. Fix their maps, or leave "
            "the subjects out, as a study does with `exclude`."
        )
