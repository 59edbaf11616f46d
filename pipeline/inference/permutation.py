"""Testing the linear model in a family of columns: the observed statistics, the one loop over draws, and p."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from neurocohort.pipeline.inference.column_fits import BlockFit, Fit, Residuals, fit_block
from neurocohort.pipeline.inference.draws import Draws, Layout
from neurocohort.pipeline.inference.linear_model import LEAST_SCATTER, Estimates, LinearModel, tail
from neurocohort.pipeline.inference.p_values import TIE, familywise_p, fdr_p, wider_null
from neurocohort.pipeline.inference.skewness import ThirdMoments, corrected_size, tail_weights

# The draws' absolute t are counted in bins with these edges.
_EDGES = np.arange(1025) / 32
# Fewer draws, or fewer that reach a column's own t, say too little of the tails.
_FEWEST_TO_POOL, _FEWEST_HITS = 19, 10

# Values (scan, column), or a function that reads them; and what makes their residuals.
Block = tuple[np.ndarray | Callable[[], np.ndarray], Residuals]
# Turns one draw's t (column,) into a number whose null distribution is wanted besides that of the largest t.
Summary = Callable[[np.ndarray], float]


class Observed(NamedTuple):
    fit: Fit
    statistic: np.ndarray  # (column,): t as it is held against the draws, corrected for skew and missing values
    tail_weight: np.ndarray  # (2, column): of the correction for skew, as ``tail_weights`` gives it
    difference: np.ndarray  # (column,): patients minus controls, or the slope, in the column's unit

    @classmethod
    def of(cls, model: LinearModel, blocks: Sequence[BlockFit]) -> "Observed":
        """Join the fits of all blocks of a family."""
        fit = Fit(*(np.concatenate(field, axis=-1) for field in zip(*(block.fit for block in blocks), strict=True)))
        moments = reduce(ThirdMoments.plus, (block.third_moments for block in blocks))
        # The mean of fewer persons is more skewed.
        typical = moments.effect_skewness(model.tested, fit.direction) * np.sqrt(model.freedom / fit.freedom)
        tail_weight = tail_weights(fit.skewness, fit.effect_skewness, typical)

        robust_size = np.abs(fit.effect) / np.sqrt(np.maximum(fit.robust, LEAST_SCATTER * fit.pooled))
        size = np.minimum(np.abs(fit.t), corrected_size(robust_size, tail_weight[0]))

        partial = ~np.isclose(fit.t_freedom, model.t_freedom) & fit.varies
        p = tail(size[partial], fit.t_freedom[partial], model.contrasts)
        size[partial] = np.minimum(size[partial], _size_with(p, model.t_freedom, model.contrasts))

        difference = fit.effect * fit.peak / fit.length / model.tested_sd
        return cls(fit, np.copysign(size, fit.effect), tail_weight, difference)

    @property
    def corrected_estimates(self) -> Estimates:
        """The fit's, with each effect shrunk as its t was. A test of several columns together starts from these."""
        t = self.fit.t
        shrinkage = np.divide(self.statistic, t, out=np.ones_like(t), where=t != 0)
        return self.fit.estimates._replace(effect=self.fit.effect * shrinkage)


def observe(model: LinearModel, values: np.ndarray) -> Observed:
    """Fit a family of columns (scan, column) that is one block."""
    return Observed.of(model, [fit_block(model, values)])


def _size_with(p: np.ndarray, freedom: float, contrasts: int) -> np.ndarray:
    """Give the absolute t, or the root of F, that has this p."""
    unexplained = np.maximum(betaincinv(freedom / 2, contrasts / 2, p), 1e-300)
    return np.sqrt(freedom / contrasts * (1 / unexplained - 1))


def drawn_statistics(
    model: LinearModel,
    blocks: Sequence[Block],
    numbers: range,
    statistic: Callable[[Estimates], np.ndarray] = attrgetter("t"),
) -> Iterator[np.ndarray]:
    """Yield, for each of the model's schemes, a ``statistic`` (..., draw, column) of the draws with these numbers."""
    for scheme in model.schemes:
        draws = Draws(Layout(model, scheme), numbers)
        pieces = []
        for values, recipe in blocks:
            residuals = recipe.of(model, values() if callable(values) else values)
            for first in range(0, residuals.shape[1], draws.columns_at_once):
                estimates = draws.estimates(residuals[:, first : first + draws.columns_at_once])
                pieces.append(statistic(estimates).astype(np.float32))
        yield np.concatenate(pieces, axis=-1)


class Null(NamedTuple):
    """What a batch of draws gave. A balanced design's t follows its distribution, and needs no counts."""

    largest: np.ndarray  # (draw, scheme, statistic): the largest absolute t of all columns, and then each ``Summary``
    hits: np.ndarray  # (scheme, column): how often the column's draws reached its observed statistic
    counts: np.ndarray  # (scheme, bin): of the absolute t of all draws and columns


def draw_null(
    model: LinearModel, blocks: Sequence[Block], statistic: np.ndarray, numbers: range, *summaries: Summary
) -> Null:
    """Sum up the draws with these numbers, against the observed ``statistic`` of each column."""
    largest = np.empty((len(numbers), len(model.schemes), 1 + len(summaries)))
    hits = np.zeros((len(model.schemes), 0 if model.is_balanced else len(statistic)), np.int32)
    counts = np.zeros((len(model.schemes), len(_EDGES)), int)
    reached_from = (np.abs(statistic) * TIE).astype(np.float32)
    for scheme, draws in enumerate(drawn_statistics(model, blocks, numbers)):
        for column, summary in enumerate(summaries, 1):
            largest[:, scheme, column] = list(map(summary, draws))
        sizes = np.abs(draws, out=draws)
        largest[:, scheme, 0] = sizes.max(axis=1)
        if not model.is_balanced:
            hits[scheme] = np.count_nonzero(sizes >= reached_from, axis=0)
            for piece in np.array_split(sizes.ravel(), 1 + sizes.size // 2**16):
                bins = (piece.clip(max=_EDGES[-1]) / np.float32(_EDGES[1])).astype(int)
                counts[scheme] += np.bincount(bins, minlength=len(_EDGES))
    return Null(largest, hits, counts)


def largest_of(batches: Sequence[tuple[np.ndarray, ...]], statistic: int = 0) -> np.ndarray:
    """Give (draw,): the null distribution of one statistic of ``Null.largest``, the wider of the schemes'."""
    return wider_null(np.concatenate([batch[0][..., statistic] for batch in batches])) if batches else np.empty(0)


def p_values(
    model: LinearModel, observed: Observed, batches: Sequence[tuple[np.ndarray, ...]]
) -> dict[str, np.ndarray]:
    """Give ``p``, ``p_fdr`` and ``p_fwe`` of each column from batches of ``Null``. Each is 1 where nothing is tested.

    In an unbalanced design t can be far from its distribution. So the draws of all columns check it, and each column's
    own draws too, where they reach it often enough.
    """
    size = np.abs(observed.statistic)
    null = largest_of(batches)
    p = model.p(size)
    if not model.is_balanced and len(null) >= _FEWEST_TO_POOL:
        own = np.sum([batch[1] for batch in batches], axis=0).max(axis=0)
        counts = np.sum([batch[2] for batch in batches], axis=0)
        beyond = counts[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0) / max(observed.fit.varies.sum(), 1)
        checks = [
            tail(size, model.freedom, model.contrasts),
            np.interp(size, _EDGES, beyond / len(null)).clip(max=1),
            np.where(own >= _FEWEST_HITS, own / len(null), 0),
        ]
        p = np.max(checks, axis=0)
    return {"p": p, "p_fdr": fdr_p(p, observed.fit.varies), "p_fwe": np.maximum(familywise_p(size, null), p)}


def pair_p_values(
    models: Sequence[LinearModel],
    observed: Sequence[Observed],
    draws: Sequence[Sequence[tuple[np.ndarray, ...]]],
) -> dict[str, np.ndarray]:
    """Give each p as (contrast, column) for several contrasts, whose batches are ``as_one_family``."""
    by_contrast = [p_values(*contrast) for contrast in zip(models, observed, draws, strict=True)]
    joined = {name: np.array([p[name] for p in by_contrast]) for name in by_contrast[0]}
    return joined | {"p_fdr": fdr_p(joined["p"], np.array([contrast.fit.varies for contrast in observed]))}
