"""Holding a scan's volumes against its b-values: those that are something else, and series of unlike gain.

A volume's level is its median over the head. A b0 is brighter than the weighted volumes of its series, and as bright
as that series' other b0s.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.diffusion.design import design_matrix, shell_volumes
from neurocohort.pipeline.errors import DataError, listed

_VOXELS = 20_000
# Logarithms of ratios of levels. The b0s of a real series are within 2% of each other.
_STEP, _OTHER, _BRIGHTER = 0.05, 0.2, 0.1
_ALIKE, _MORE_ALIKE = 0.8, 0.05  # correlations
_WELL_FITTED = 0.02


class Review(NamedTuple):
    kept: np.ndarray  # by volume
    gain: np.ndarray  # likewise: what it is to be divided by
    notes: list[str]


def review_volumes(
    signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray, parts: tuple[int, ...] = (), *, search: bool = True
) -> Review:
    """Review (x, y, z, volume). ``parts`` are the lengths of its files, which are scaled even without a ``search``."""
    review = Review(np.ones(len(bval), dtype=bool), np.ones(len(bval)), [])
    if not (search or parts) or (head := _head(signal, bval)) is None:
        return review
    with np.errstate(divide="ignore"):
        level = np.log(np.median(head, axis=0).clip(0), dtype=float)
    files = np.split(np.arange(len(bval)), np.cumsum(parts[:-1], dtype=int))
    for own in files if search else ():
        # Blank volumes are for the later steps to name.
        _search(head, level, bval, bvec, own[np.isfinite(level[own])], review)
    if parts:
        b0s = [own[(bval[own] == 0) & review.kept[own] & np.isfinite(level[own])] for own in files]
        levels = [np.mean(level[own] - np.log(review.gain[own])) for own in b0s if own.size]
        for own, each in zip((own for own, b0 in zip(files, b0s, strict=True) if b0.size), levels, strict=True):
            review.gain[own] *= np.exp(each - levels[0])
        if len(levels) < len(files):
            review.notes.append("one of its files has no b0 to scale it by, and is taken to have the first one's gain.")
    if np.ptp(np.log(review.gain[review.kept])) > _STEP:
        starts = [0, *(np.flatnonzero(np.diff(review.gain[review.kept])) + 1)]
        gains = listed(f"{review.gain[n]:.2f} from volume {n}" for n in np.flatnonzero(review.kept)[starts])
        review.notes.append(f"its series differ in gain ({gains}), so each is scaled by its own b0s.")
    return review


def _head(signal: np.ndarray, bval: np.ndarray) -> np.ndarray | None:
    """Give some voxels of the head, as (voxel, volume)."""
    step = max(1, round((signal[..., 0].size / _VOXELS) ** (1 / 3)))
    voxels = signal[::step, ::step, ::step].reshape(-1, len(bval))
    typical = np.median(voxels[:, bval > 0] if bval.any() else voxels, axis=1)
    inside = (typical > 0) & (
        typical >= min(1.5 * typical.mean(), np.median(typical[typical >= 0.999 * typical.mean()]))
    )
    return voxels[inside] if inside.any() else None


def _search(
    head: np.ndarray, level: np.ndarray, bval: np.ndarray, bvec: np.ndarray, own: np.ndarray, review: Review
) -> None:
    def leave_out(numbers: np.ndarray, why: str) -> None:
        if len(numbers):
            review.kept[numbers] = False
            review.notes.append(f"volume {listed(numbers)}, counting from 0, {why}, and is left out.")

    b0s, weighted = own[bval[own] == 0], own[bval[own] > 0]
    if not (b0s.size and weighted.size):
        return
    is_dark = np.array([level[n] < min(_beside(level, bval, own, n)) + _BRIGHTER for n in b0s])
    bright, brighter = (
        _like_b0s(level, bval, weighted, level[b0s].max()),
        weighted[level[weighted] > level[b0s].max() + _OTHER],
    )
    if brighter.size or (is_dark.any() and bright.size):
        raise DataError(
            f"does not fit its b-values: volume {listed(brighter if brighter.size else bright)}, counting from 0, is "
            f"weighted, but brighter than the b0 in volume {b0s[level[b0s].argmin()]}. "
            "Are the gradient files in the order of the volumes?"
        )
    if is_dark.all():
        return
    leave_out(bright, "has a b-value but is as bright as a b0")
    weighted, reference = np.setdiff1d(weighted, bright), b0s[~is_dark][0]
    is_other = is_dark | _are_derived(head, b0s, reference, weighted)
    gain, is_alone = _gains(level, bval, bvec, b0s[~is_other], weighted)
    strangers = np.union1d(b0s[is_other], b0s[~is_other][is_alone])
    leave_out(strangers, "has b = 0 but is unlike the b0s, as a scanner's trace or ADC image would be")
    review.gain[own] = np.exp(gain[own])


def _beside(level: np.ndarray, bval: np.ndarray, own: np.ndarray, number: int) -> list[float]:
    """Give the levels of the weighted volumes just before a b0, and of those just after it."""
    weighted = own[bval[own] > 0]
    sides = weighted[weighted < number][-6:], weighted[weighted > number][:6]
    return [float(np.median(level[side])) for side in sides if side.size]


def _like_b0s(level: np.ndarray, bval: np.ndarray, weighted: np.ndarray, b0: float) -> np.ndarray:
    """Find the few weighted volumes that have lost no signal, where the rest of their shell has lost much."""
    lost, found = b0 - level[weighted], np.zeros(len(weighted), dtype=bool)
    for shell in shell_volumes(bval[weighted]).values():
        found[shell] = (lost[shell] < _BRIGHTER) & (np.median(lost[shell]) > 2 * _OTHER)
    return weighted[found]


def _are_derived(head: np.ndarray, b0s: np.ndarray, reference: int, weighted: np.ndarray) -> np.ndarray:
    """Tell which b0s look more like the trace or the ADC than like the reference, whatever their level."""
    b0, trace = head[:, reference].astype(float), head[:, weighted].mean(axis=1, dtype=float)
    with np.errstate(all="ignore"):
        adc = np.log(b0.clip(1e-3 * trace.mean()) / trace)
        likeness = np.nan_to_num(np.corrcoef(np.vstack([b0, trace, adc, head[:, b0s].T]))[:3, 3:])
    return likeness[1:].max(axis=0) > np.maximum(_ALIKE, likeness[0] + _MORE_ALIKE)


def _gains(
    level: np.ndarray, bval: np.ndarray, bvec: np.ndarray, b0s: np.ndarray, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each volume's log gain, and mark the b0s that belong to no series.

    A series starts where the b0s' level steps. Its weighted volumes follow its b0s, or come before them, or the step
    is in that b0 alone: whichever lets one tensor fit the levels.
    """
    series = np.cumsum([0, *(abs(b - a) > _STEP for a, b in pairwise(level[b0s]))])
    if not series.any():
        return np.zeros(len(level)), series > 0
    levels = np.bincount(series, level[b0s]) / np.bincount(series)
    after = np.searchsorted(b0s, weighted)
    choices = [series[each.clip(0, len(b0s) - 1)] for each in (after - 1, after)][:: 1 if after[0] else -1]
    choices.append(np.full(len(weighted), np.bincount(choices[0]).argmax()))
    design = np.column_stack(
        [design_matrix(bval / bval.max(), bvec)[weighted], *shell_volumes(bval[weighted]).values()]
    )
    residual = np.eye(len(weighted)) - design @ np.linalg.pinv(design)
    misfits = [np.std(residual @ (level[weighted] - levels[each])) for each in choices]
    owner = choices[np.argmin(misfits) if misfits[0] > max(_WELL_FITTED, 2 * min(misfits)) else 0]
    gain, has_weighted = np.zeros(len(level)), np.isin(series, owner)
    gain[weighted], gain[b0s[has_weighted]] = (
        levels[owner] - levels[owner[0]],
        levels[series[has_weighted]] - levels[owner[0]],
    )
    # One without weighted volumes joins the series whose level it is near.
    apart = np.abs(level[b0s, None] - levels[np.unique(owner)])
    gain[b0s[~has_weighted]] = levels[np.unique(owner)][apart.argmin(axis=1)][~has_weighted] - levels[owner[0]]
    return gain, ~has_weighted & (apart.min(axis=1) > _OTHER)
