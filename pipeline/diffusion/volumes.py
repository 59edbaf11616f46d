"""Holding a scan's volumes against its b-values: those that are something else, and series of unlike gain.

A volume's level is its median over the head. A b0 is brighter than the weighted volumes of its series, and as bright
as that series' other b0s.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.diffusion.design import design_matrix, shell_volumes
from neurocohort.pipeline.diffusion.gain import check_gain_between_shells, gain_of_file, gain_within_shell
from neurocohort.pipeline.errors import DataError, listed

_VOXELS = 20_000
# Logarithms of ratios of levels. The b0s of a real series are within 2% of each other.
_STEP, _OTHER, _BRIGHTER = 0.05, 0.2, 0.1
_ALIKE, _MORE_ALIKE = 0.8, 0.05  # correlations
_FEWEST_IN_A_SERIES = 3
_WELL_WEIGHTED = 300  # s/mm²
_FAINTEST = 0.01  # of the typical signal: a floor for the logarithm
_NO_B0 = "has b = 0 but is unlike the b0s, as a scanner's trace or ADC image would be"


class Review(NamedTuple):
    kept: np.ndarray  # by volume
    gain: np.ndarray  # likewise: what it is to be divided by
    notes: list[str]


def review_volumes(
    signal: np.ndarray,
    bval: np.ndarray,
    bvec: np.ndarray,
    parts: tuple[int, ...] = (),
    *,
    search: bool = True,
    highest_b: float = np.inf,
) -> Review:
    """Review (x, y, z, volume), and raise a ``DataError`` if a gain that matters cannot be told.

    ``parts`` are the lengths of its files, which are scaled by their b0s even without a ``search``. No measure is
    fitted to volumes above ``highest_b``, so their gain does not matter.
    """
    review = Review(np.ones(len(bval), dtype=bool), np.ones(len(bval)), [])
    if not (search or parts) or (head := _head(signal, bval)) is None:
        return review
    with np.errstate(divide="ignore"):
        level = np.log(np.median(head, axis=0).clip(0), dtype=float)
    files = np.split(np.arange(len(bval)), np.cumsum(parts[:-1], dtype=int))
    # Blank volumes are for the later steps to name.
    files = [own[np.isfinite(level[own])] for own in files]
    if search:
        _search_files(head, level, bval, bvec, files, review)
    if parts:
        _scale_files(level, bval, files, review)
    if search:
        _scale_series_without_b0(head, bval, bvec, [file[review.kept[file]] for file in files], highest_b, review)
    gain = review.gain[shown := np.flatnonzero(review.kept & np.isfinite(level))]
    if shown.size and np.ptp(np.log(gain)) > _STEP:
        starts = shown[np.flatnonzero(np.diff(gain, prepend=0))]
        gains = listed(f"{review.gain[number]:.2f} from volume {number}" for number in starts)
        review.notes.append(f"its series differ in gain ({gains}), so they are scaled to match.")
    return review


def _search_files(
    head: np.ndarray, level: np.ndarray, bval: np.ndarray, bvec: np.ndarray, files: list[np.ndarray], review: Review
) -> None:
    """Search each by itself, and then hold the others' b0s against the first that can be trusted."""
    found = [(_search(head, level, bval, bvec, own, review), own) for own in files]
    reference, trusted = next((each for each in found if each[0] is not None), found[0])
    for own in (own for own in files if own is not trusted):
        if reference is not None:
            b0s = own[(bval[own] == 0) & review.kept[own]]
            is_derived = _are_derived(head, b0s, reference, trusted[bval[trusted] > 0])
            _leave_out(review, b0s[is_derived | _are_dark(level, bval, own, b0s)], _NO_B0)


def _scale_files(level: np.ndarray, bval: np.ndarray, files: list[np.ndarray], review: Review) -> None:
    first = None
    for own in files:
        if (b0s := own[(bval[own] == 0) & review.kept[own]]).size:
            mean = np.mean(level[b0s] - np.log(review.gain[b0s]))
            first = mean if first is None else first
            review.gain[own] *= np.exp(mean - first)


def _scale_series_without_b0(
    head: np.ndarray, bval: np.ndarray, bvec: np.ndarray, files: list[np.ndarray], highest_b: float, review: Review
) -> None:
    """Scale the fitted volumes whose gain no b0 shows. ``files`` holds the numbers of each file's sound volumes."""
    files = [file[bval[file] <= highest_b] for file in files]
    with_b0 = [file for file in files if (bval[file] == 0).any()]
    if not with_b0:
        return
    log_signal = np.log(np.maximum(head, _FAINTEST * np.median(head)), dtype=float)

    def scaled() -> np.ndarray:
        return log_signal - np.log(review.gain)

    for file in with_b0:
        b0s = file[bval[file] == 0]
        for in_shell in shell_volumes(bval[file]).values():
            volumes = file[in_shell]
            review.gain[volumes] *= gain_within_shell(scaled(), bval, bvec, volumes, b0s, file)
    known = np.concatenate(with_b0)
    for file in files:
        if file.size and bval[file].all():
            review.gain[file] *= gain_of_file(scaled(), bval, bvec, file, known)
            known = np.union1d(known, file)
    check_gain_between_shells(scaled(), bval, bvec, known)


def _head(signal: np.ndarray, bval: np.ndarray) -> np.ndarray | None:
    """Give some voxels of the head, as (voxel, volume)."""
    step = max(1, round((signal[..., 0].size / _VOXELS) ** (1 / 3)))
    voxels = signal[::step, ::step, ::step].reshape(-1, len(bval))
    typical = np.median(voxels[:, bval > 0] if bval.any() else voxels, axis=1)
    inside = (typical > 0) & (
        typical >= min(1.5 * typical.mean(), np.median(typical[typical >= 0.999 * typical.mean()]))
    )
    return voxels[inside] if inside.any() else None


def _leave_out(review: Review, numbers: np.ndarray, why: str) -> None:
    if len(numbers):
        review.kept[numbers] = False
        review.notes.append(f"volume {listed(numbers)}, counting from 0, {why}, and is left out.")


def _search(
    head: np.ndarray, level: np.ndarray, bval: np.ndarray, bvec: np.ndarray, own: np.ndarray, review: Review
) -> int | None:
    """Review one file's volumes, and give a b0 that can be trusted, if it has any."""
    b0s, weighted = own[bval[own] == 0], own[bval[own] > 0]
    if not (b0s.size and weighted.size):
        return None
    is_dark, bright = _are_dark(level, bval, own, b0s), _like_b0s(level, bval, weighted, level[b0s].max())
    brighter = weighted[level[weighted] > level[b0s].max() + _OTHER]
    if brighter.size or (is_dark.any() and bright.size):
        raise DataError(
            f"does not fit its b-values: volume {listed(brighter if brighter.size else bright)}, counting from 0, is "
            f"weighted, but brighter than the b0 in volume {b0s[level[b0s].argmin()]}. "
            "Are the gradient files in the order of the volumes?"
        )
    if is_dark.all():
        return None
    if len(bright) >= _FEWEST_IN_A_SERIES and (np.diff(bright) == 1).any():
        raise DataError(
            f"does not fit its b-values: volume {listed(bright)}, counting from 0, is weighted, but as bright as a b0. "
            "If those are b0s, correct their b-values. If they are a series of a higher gain, give it as a file of its "
            "own."
        )
    _leave_out(review, bright, "has a b-value but is as bright as a b0")
    weighted, reference = np.setdiff1d(weighted, bright), b0s[~is_dark][0]
    is_other = is_dark | _are_derived(head, b0s, reference, weighted)
    residual = _unexplained(bval[weighted], bvec[weighted], level[weighted])
    gain, is_alone = _gains(level, b0s[~is_other], weighted, residual)
    _leave_out(review, np.union1d(b0s[is_other], b0s[~is_other][is_alone]), _NO_B0)
    review.gain[own] = np.exp(gain[own])
    return int(reference)


def _are_dark(level: np.ndarray, bval: np.ndarray, own: np.ndarray, b0s: np.ndarray) -> np.ndarray:
    """Tell which b0s are hardly brighter than the well weighted volumes both just before and just after them."""
    weighted = own[bval[own] >= _WELL_WEIGHTED]
    sides = [(weighted[weighted < number][-6:], weighted[weighted > number][:6]) for number in b0s]
    beside = [min((np.median(level[side]) for side in pair if side.size), default=-np.inf) for pair in sides]
    return level[b0s] < np.array(beside) + _BRIGHTER


def _unexplained(bval: np.ndarray, bvec: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Give the matrix that leaves of the levels what one tensor, and an offset for each shell, does not fit.

    A whole brain's level hardly depends on the direction. There the tensor is held back, or with few directions it
    would fit a step too.
    """
    shells = np.column_stack(list(shell_volumes(bval).values())).astype(float)
    design = np.column_stack([design_matrix(bval / bval.max(), bvec), shells])
    free, even = (np.eye(len(bval)) - each @ np.linalg.pinv(each) for each in (design, shells))
    is_even = len(levels) > 1 and np.median(np.abs(np.diff(levels))) < _BRIGHTER
    return (free + even) / 2 if is_even else free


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
    level: np.ndarray, b0s: np.ndarray, weighted: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each volume's log gain, and mark the b0s that belong to no series.

    A series starts where the b0s' level steps. Its weighted volumes follow its b0s, or come before them, or the step
    is in that b0 alone: whichever lets one tensor fit the levels.
    """
    series = np.cumsum([0, *(abs(b - a) > _STEP for a, b in pairwise(level[b0s]))])
    if not series.any():
        return np.zeros(len(level)), series > 0
    levels = np.bincount(series, level[b0s]) / np.bincount(series)
    # After an odd b0, the level that returns is the same.
    levels = levels[(np.abs(levels - levels[:, None]) < _STEP / 2).argmax(axis=1)]
    after = np.searchsorted(b0s, weighted)
    choices = [series[each.clip(0, len(b0s) - 1)] for each in (after - 1, after)][:: 1 if after[0] else -1]
    choices.insert(1, np.full(len(weighted), np.bincount(choices[0]).argmax()))
    misfits = [np.std(residual @ (level[weighted] - levels[each])) for each in choices]
    # The first of those that fit alike, as any two do that give all volumes to one series.
    owner = choices[np.flatnonzero(np.array(misfits) <= min(misfits) + 1e-4)[0]]
    # One or two volumes cannot confirm a small step.
    sizes = np.bincount(owner)
    owner = np.where((sizes[owner] < 3) & (abs(levels[owner] - levels[sizes.argmax()]) < _OTHER), sizes.argmax(), owner)
    gain, has_weighted = np.zeros(len(level)), np.isin(series, owner)
    gain[weighted], gain[b0s[has_weighted]] = (
        levels[owner] - levels[owner[0]],
        levels[series[has_weighted]] - levels[owner[0]],
    )
    # One without weighted volumes joins the series whose level it is near.
    apart = np.abs(level[b0s, None] - levels[np.unique(owner)])
    gain[b0s[~has_weighted]] = levels[np.unique(owner)][apart.argmin(axis=1)][~has_weighted] - levels[owner[0]]
    return gain, ~has_weighted & (apart.min(axis=1) > _OTHER)
