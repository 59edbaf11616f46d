"""The final model: a procedure fitted to all subjects, which can score new people."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.confounds import Confounds, centre_sites
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.cleaning import Cleaning, combat_sums, fit_cleaning
from neurocohort.pipeline.learn.combat import ComBat
from neurocohort.pipeline.learn.discriminant import Leading, Ridge
from neurocohort.pipeline.learn.fitting import Dual, fit_measure
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.pca import decompose
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import Validation, cross_validate
from neurocohort.pipeline.learn.solvers import Given, Solver
from neurocohort.pipeline.learn.splits import Fold
from neurocohort.pipeline.learn.trials import Plan, gather, over_trials
from neurocohort.pipeline.learn.ways import is_large

_BLOCK_VALUES, _PIECE_VALUES = 2**22, 2**19

# The subjects, ComBat's sums over all blocks, and the procedure.
_Fitting = tuple[Delayed, Delayed | None, Delayed]


class MeasureModel(NamedTuple):
    cleaning: Cleaning
    weight: np.ndarray  # on the adjusted features times ``cleaning.factor``
    spread: np.ndarray  # a distance is the root mean square of the adjusted features over this

    def assess(
        self,
        values: da.Array,
        site: np.ndarray,
        confounds: Confounds,
        moments: np.ndarray,
        *,
        known_sites: int,
        centre_on: np.ndarray | None = None,
    ) -> tuple[Delayed, Delayed]:
        """Give new subjects' part of the score, and their distance from the training data, lazily.

        If the model knows any site, codes from ``known_sites`` on are new sites, each centred on its own subjects, or
        on some of them.
        """
        if values.numblocks[0] > 1 or values.numblocks[1] == 1:
            values = values.rechunk((-1, max(1, _BLOCK_VALUES // len(site))), method="tasks")
        edges = np.cumsum([0, *values.chunks[1]])
        shared = delayed(site), delayed(confounds, traverse=False), moments, known_sites, delayed(centre_on)
        parts = [
            delayed(_assess)(delayed(self._of(slice(start, stop)), traverse=False), block, *shared)
            for block, start, stop in zip(blocks_of(Features(values)), edges[:-1], edges[1:], strict=True)
        ]
        total = delayed(sum)(parts)
        return total[0], (total[1] / total[2]) ** 0.5

    def _of(self, features: slice) -> "MeasureModel":
        return MeasureModel(self.cleaning.of(features), self.weight[features], self.spread[features])


def _pieces(block: np.ndarray) -> list[slice]:
    """Cut the features so finely that the allocator reuses the temporary arrays."""
    step = max(1, _PIECE_VALUES // len(block))
    return [slice(first, first + step) for first in range(0, block.shape[1], step)]


def _assess(
    model: MeasureModel,
    values: np.ndarray,
    site: np.ndarray,
    confounds: Confounds,
    moments: np.ndarray,
    known: int,
    centre_on: np.ndarray | None,
) -> np.ndarray:
    total, design = np.zeros((3, len(values))), confounds.design(moments)
    for piece in _pieces(values):
        own, is_missing = model._of(piece), np.isnan(values[:, piece])
        adjusted = own.cleaning.adjust(values[:, piece], np.where(site < known, site, -1), confounds, design)
        if known and site.max() >= known:
            adjusted = centre_sites(adjusted, site, np.unique(site[site >= known]), centre_on)
        total[0] += adjusted @ (own.weight * own.cleaning.factor)
        adjusted[is_missing] = 0
        total[1] += np.square(adjusted, out=adjusted) @ own.spread**-2
        total[2] += adjusted.shape[1] - np.count_nonzero(is_missing, axis=1)
    return total


class FinalModel(NamedTuple):
    """A score is the sum of the measures' scores, less ``offset`` and that of its site.

    The prediction of a target adds the confounds' design matrix times ``confound_weights``.
    """

    measures: list[MeasureModel]
    offset: float
    site_offset: np.ndarray  # (site,)
    scale: float  # as in ``Validation``
    components: np.ndarray  # (measure,)
    patterns: list[np.ndarray]  # covariance of each adjusted feature with the score (Haufe et al. 2014)
    apparent_score: np.ndarray
    distances: np.ndarray  # (measure, subject)
    stacking_weights: np.ndarray  # (measure,)
    apparent_margins: np.ndarray  # (measure, subject): the apparent score is their weighted sum, less an offset
    confound_weights: np.ndarray  # (design column,); empty for a classifier, and where nothing is adjusted for


def final_choices(measures: Sequence[Features], subjects: Subjects, procedure: Procedure) -> list[Delayed]:
    """Make the nested choices on all subjects: a split that holds nobody out."""
    return cross_validate(measures, subjects, procedure, np.zeros((1, len(subjects.patient)), dtype=bool))


def fit_final(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, choices: Validation
) -> FinalModel:
    """Fit the model whose nested choices ``final_choices`` made. Computes, in a few passes over the features."""
    offset, fitted, known = float(choices.stacking_offset[0]), [], delayed(subjects, traverse=False)
    score, by_measure = -offset - choices.site_offset[0, subjects.site], []
    for features, count, penalty, gain in zip(
        measures, choices.components[0], choices.penalty[0], choices.stacking_weights[0], strict=True
    ):
        rule = Leading(int(count)) if procedure.rule == "auto" else procedure.rule
        rule = Ridge(penalty) if isinstance(rule, Ridge) and not np.isnan(penalty) else rule
        sums = None
        if procedure.combat:
            sums = delayed(sum)([delayed(_combat_sums)(block, known) for block in blocks_of(features)])
        fitting = known, sums, delayed(procedure, traverse=False)
        combination, own_offset, margins = _dual(features, fitting, subjects, replace(procedure, rule=rule))
        score, offset = score + gain * margins, offset + gain * own_offset
        fitted.append((features, fitting, gain * combination))
        by_measure.append(margins)
    models, patterns, distances = zip(*(_back_to_features(*each, score, subjects) for each in fitted), strict=True)
    scale = float(choices.scale[0])
    confound_weights = np.empty(0)
    if subjects.tested is not None and subjects.confounds.term.size:
        confound_weights = fit_confounds(subjects)
        score = score + subjects.confounds.whole_design() @ confound_weights
    return FinalModel(
        [*models],
        offset,
        choices.site_offset[0],
        scale,
        choices.components[0],
        [*patterns],
        score,
        np.array(distances),
        choices.stacking_weights[0],
        np.array(by_measure),
        confound_weights,
    )


def fit_confounds(subjects: Subjects) -> np.ndarray:
    """Give (design column,): the least-squares weights of the site and covariates for the target, less its mean.

    Adjusted features are orthogonal to the design matrix, so the joint model is this plus the model of the features.
    """
    target = subjects.labels
    return subjects.confounds.coefficients(target - target.mean())


def _dual(features: Features, fitting: _Fitting, subjects: Subjects, procedure: Procedure) -> Dual:
    """Fit one measure by a rule that leaves no choice: a large cohort as its splits are, and others by dask-ml."""
    everyone, labels = np.arange(len(subjects.patient)), subjects.labels[None]
    if is_large(len(everyone)):
        plan = Plan.of([features], subjects, procedure, np.zeros(labels.shape, dtype=bool), labels)
        found = gather(dask.compute(*over_trials(_fit_dual, plan, [features]), optimize_graph=False))
        return Dual(*(each[0] for each in found))
    prepared = _as_array([delayed(_prepared)(block, *fitting) for block in blocks_of(features)], features.values)
    spectrum, _ = decompose(prepared, int(procedure.rule.count) if isinstance(procedure.rule, Leading) else None)
    trial = Trial(subjects, procedure, 0, [Fold(everyone, everyone[:0])], labels)
    return fit_measure(trial, Given(trial, spectrum)).dual()


def _fit_dual(plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[Any, ...]:
    return fit_measure(trial, solvers[0]).dual()


def _back_to_features(
    features: Features, fitting: _Fitting, dual: np.ndarray, score: np.ndarray, subjects: Subjects
) -> tuple[MeasureModel, np.ndarray, np.ndarray]:
    """Give a measure's model, whose weights are ``dual`` times its subjects; its pattern; and their distances."""
    rows = delayed(np.array([dual, (score - score.mean()) / (len(score) - 1)]))
    tasks = [delayed(_project)(block, *fitting, rows) for block in blocks_of(features)]
    cleanings, maps = zip(*chain(*dask.compute(*tasks, optimize_graph=False)), strict=True)
    cleaning, (weight, pattern, variance) = _joined(cleanings), np.hstack(maps)
    # The added term keeps features that hardly vary in training from deciding who is out of distribution.
    typical = max((variance * cleaning.factor**2).mean(), 1e-300)
    with np.errstate(divide="ignore"):
        model = MeasureModel(cleaning, weight * cleaning.factor, np.sqrt(variance + typical / cleaning.factor**2))
    confounds, sites = subjects.confounds, int(subjects.site.max() + 1)
    moments = confounds.moments(np.arange(len(score)))
    _, distance = model.assess(features.values, subjects.site, confounds, moments, known_sites=sites)
    return model, pattern, distance.compute(optimize_graph=False)


def _cleaned(
    block: np.ndarray, subjects: Subjects, sums: np.ndarray | None, procedure: Procedure
) -> Iterator[tuple[Cleaning, np.ndarray]]:
    """Yield each piece's cleaning, and its adjusted features."""
    design = subjects.confounds.whole_design()
    for piece in _pieces(block):
        cleaning = fit_cleaning(values := block[:, piece].astype(float), subjects, sums, procedure)
        yield cleaning, cleaning.adjust(values, subjects.site, subjects.confounds, design)


def _prepared(block: np.ndarray, subjects: Subjects, sums: np.ndarray | None, procedure: Procedure) -> np.ndarray:
    return np.hstack([adjusted * each.factor for each, adjusted in _cleaned(block, subjects, sums, procedure)])


def _project(
    block: np.ndarray, subjects: Subjects, sums: np.ndarray | None, procedure: Procedure, rows: np.ndarray
) -> list[tuple[Cleaning, np.ndarray]]:
    """Give each piece's cleaning, and below ``rows`` times its adjusted features their variance."""
    return [
        (cleaning, np.vstack([rows @ adjusted, np.einsum("sf,sf->f", adjusted, adjusted) / len(block)]))
        for cleaning, adjusted in _cleaned(block, subjects, sums, procedure)
    ]


def _combat_sums(block: np.ndarray, subjects: Subjects) -> np.ndarray:
    return combat_sums(block, subjects, np.arange(len(block)))


def _as_array(blocks: Sequence[Delayed], like: da.Array) -> da.Array:
    shapes = [(like.shape[0], width) for width in like.chunks[1]]
    return da.concatenate([da.from_delayed(*pair, dtype=float) for pair in zip(blocks, shapes, strict=True)], axis=1)


def _joined(parts: Sequence[Cleaning]) -> Cleaning:
    def side_by_side(arrays: Any) -> np.ndarray:
        return np.concatenate(arrays, axis=-1)

    means, combats, coefficients, factors, _ = zip(*parts, strict=True)
    combat = ComBat(*map(side_by_side, zip(*combats, strict=True))) if combats[0] else None
    return Cleaning(side_by_side(means), combat, side_by_side(coefficients), side_by_side(factors))
