"""The final model: a procedure fitted to all subjects, which can score new people."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.confounds import Confounds, centre_sites
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.cleaning import Cleaning, combat_sums, fill, fit_cleaning, training_means
from neurocohort.pipeline.learn.combat import ComBat
from neurocohort.pipeline.learn.discriminant import Leading, Ridge
from neurocohort.pipeline.learn.fitting import Dual, fit_measure
from neurocohort.pipeline.learn.gram import blocks_of
from neurocohort.pipeline.learn.pca import decompose, project
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import Validation, cross_validate
from neurocohort.pipeline.learn.solvers import Given, Solver
from neurocohort.pipeline.learn.splits import Fold
from neurocohort.pipeline.learn.trials import Plan, gather, over_trials
from neurocohort.pipeline.learn.ways import is_large

_BLOCK_VALUES = 2**22


class MeasureModel(NamedTuple):
    cleaning: Cleaning
    weight: np.ndarray  # on the adjusted features times ``cleaning.factor``
    spread: np.ndarray  # a distance is the root mean square of the adjusted features over this

    def assess(
        self, values: da.Array, site: np.ndarray, confounds: Confounds, moments: np.ndarray, *, known_sites: int
    ) -> tuple[Delayed, Delayed]:
        """Give new subjects' share of the score, and their distance from the training data, lazily.

        If the model knows any site, codes from ``known_sites`` on are new sites, each centred on its own subjects.
        """
        values = values.rechunk((-1, max(1, _BLOCK_VALUES // len(site))), method="tasks")
        edges = np.cumsum([0, *values.chunks[1]])
        parts = [
            delayed(_assess)(self._of(slice(start, stop)), block, site, confounds, moments, known_sites)
            for block, start, stop in zip(blocks_of(Features(values)), edges[:-1], edges[1:], strict=True)
        ]
        total = delayed(sum)(parts)
        return total[0], (total[1] / total[2]) ** 0.5

    def _of(self, features: slice) -> "MeasureModel":
        means, combat, coefficients, factor = self.cleaning
        combat = combat and ComBat(*(array[:, features] for array in combat))
        cleaning = Cleaning(means[features], combat, coefficients[:, features], factor[features])
        return MeasureModel(cleaning, self.weight[features], self.spread[features])


def _assess(
    model: MeasureModel, values: np.ndarray, site: np.ndarray, confounds: Confounds, moments: np.ndarray, known: int
) -> np.ndarray:
    adjusted = model.cleaning.adjust(values, np.where(site < known, site, -1), confounds, moments)
    if known:
        adjusted = centre_sites(adjusted, site, np.unique(site[site >= known]))
    known_values = ~np.isnan(values)
    score = adjusted @ (model.weight * model.cleaning.factor)
    return np.array([score, (adjusted**2 * known_values) @ model.spread**-2, known_values.sum(axis=1)])


class FinalModel(NamedTuple):
    """A score is the sum of the measures' scores, less ``offset`` and that of its site."""

    measures: list[MeasureModel]
    offset: float
    site_offset: np.ndarray  # (site,)
    scale: float  # as in ``Validation``
    components: np.ndarray  # (measure,)
    patterns: list[np.ndarray]  # covariance of each adjusted feature with the score (Haufe et al. 2014)
    apparent_score: np.ndarray
    distances: np.ndarray  # (measure, subject)


def final_choices(measures: Sequence[Features], subjects: Subjects, procedure: Procedure) -> list[Delayed]:
    """Make the nested choices on all subjects: a split that holds nobody out."""
    return cross_validate(measures, subjects, procedure, np.zeros((1, len(subjects.patient)), dtype=bool))


def fit_final(
    measures: Sequence[Features], subjects: Subjects, procedure: Procedure, choices: Validation
) -> FinalModel:
    """Fit the model whose nested choices ``final_choices`` made. Computes, in a few passes over the features."""
    offset, fitted = float(choices.join_offset[0]), []
    score = -offset - choices.site_offset[0, subjects.site]
    for features, count, penalty, gain in zip(
        measures, choices.components[0], choices.penalty[0], choices.join_weights[0], strict=True
    ):
        rule = Leading(int(count)) if procedure.rule == "auto" else procedure.rule
        rule = Ridge(penalty) if isinstance(rule, Ridge) else rule
        cleanings, adjusted, prepared = _prepare(features, subjects, procedure)
        combination, own_offset, margins = _dual(features, prepared, subjects, replace(procedure, rule=rule))
        score, offset, dual = score + gain * margins, offset + gain * own_offset, gain * combination
        fitted.append((features, cleanings, adjusted, dual))
    models, patterns, distances = zip(*(_back_to_features(*each, score) for each in fitted), strict=True)
    scale = float(choices.scale[0])
    return FinalModel(
        [*models], offset, choices.site_offset[0], scale, choices.components[0], [*patterns], score, np.array(distances)
    )


def _dual(features: Features, prepared: da.Array, subjects: Subjects, procedure: Procedure) -> Dual:
    """Fit one measure by a rule that leaves no choice: a large cohort as its splits are, and others by dask-ml."""
    everyone, labels = np.arange(len(subjects.patient)), subjects.patient[None]
    if is_large(len(everyone)):
        plan = Plan.of([features], subjects, procedure, np.zeros_like(labels), labels)
        found = gather(dask.compute(*over_trials(_fit_dual, plan, [features]), optimize_graph=False))
        return Dual(*(each[0] for each in found))
    spectrum, _ = decompose(prepared, int(procedure.rule.count) if isinstance(procedure.rule, Leading) else None)
    trial = Trial(subjects, procedure, 0, [Fold(everyone, everyone[:0])], labels)
    return fit_measure(trial, Given(trial, spectrum)).dual()


def _fit_dual(plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[Any, ...]:
    return fit_measure(trial, solvers[0]).dual()


def _back_to_features(
    features: Features, cleanings: list[Delayed], adjusted: da.Array, dual: np.ndarray, score: np.ndarray
) -> tuple[MeasureModel, np.ndarray, np.ndarray]:
    """Give a measure's model, whose weights are ``dual`` times its subjects; its pattern; and their distances."""
    maps = project(adjusted, np.array([dual, (score - score.mean()) / (len(score) - 1)]))
    lazy = cleanings, maps, (adjusted**2).mean(axis=0)
    parts, (weight, pattern), variance = dask.compute(*lazy, optimize_graph=False)
    cleaning = _joined(parts)
    # The added term keeps features that hardly vary in training from deciding who is far out.
    typical = max((variance * cleaning.factor**2).mean(), 1e-300)
    with np.errstate(divide="ignore"):
        spread = np.sqrt(variance + typical / cleaning.factor**2)
    known = ~da.isnan(features.values)
    squares = (adjusted / da.from_array(spread, chunks=(adjusted.chunks[1],))) ** 2
    distance = da.sqrt((squares * known).sum(axis=1) / known.sum(axis=1)).compute(optimize_graph=False)
    return MeasureModel(cleaning, weight * cleaning.factor, spread), pattern, distance


def _prepare(features: Features, subjects: Subjects, procedure: Procedure) -> tuple[list[Delayed], da.Array, da.Array]:
    """Give each block's cleaning, the adjusted features, and those standardised as well."""
    blocks, known, settings = blocks_of(features), *(delayed(each, traverse=False) for each in (subjects, procedure))
    sums = delayed(sum)([delayed(_combat_sums)(block, known) for block in blocks]) if procedure.combat else None
    cleanings = [delayed(fit_cleaning)(block, known, sums, settings) for block in blocks]
    adjusted = [delayed(_adjust)(cleaning, block, known) for cleaning, block in zip(cleanings, blocks, strict=True)]
    scaled = adjusted
    if procedure.standardizes:
        scaled = [delayed(_scale)(cleaning, block) for cleaning, block in zip(cleanings, adjusted, strict=True)]
    return cleanings, _as_array(adjusted, features.values), _as_array(scaled, features.values)


def _combat_sums(block: np.ndarray, subjects: Subjects) -> np.ndarray:
    everyone = np.arange(len(block))
    return combat_sums(fill(block, training_means(block, everyone)), subjects, everyone)


def _adjust(cleaning: Cleaning, block: np.ndarray, subjects: Subjects) -> np.ndarray:
    confounds = subjects.confounds
    return cleaning.adjust(block, subjects.site, confounds, confounds.moments(np.arange(len(block))))


def _scale(cleaning: Cleaning, adjusted: np.ndarray) -> np.ndarray:
    return adjusted * cleaning.factor


def _as_array(blocks: Sequence[Delayed], like: da.Array) -> da.Array:
    shapes = [(like.shape[0], width) for width in like.chunks[1]]
    return da.concatenate([da.from_delayed(*pair, dtype=float) for pair in zip(blocks, shapes, strict=True)], axis=1)


def _joined(parts: Sequence[Cleaning]) -> Cleaning:
    def side_by_side(arrays: Any) -> np.ndarray:
        return np.concatenate(arrays, axis=-1)

    means, combats, coefficients, factors = zip(*parts, strict=True)
    combat = ComBat(*map(side_by_side, zip(*combats, strict=True))) if combats[0] else None
    return Cleaning(side_by_side(means), combat, side_by_side(coefficients), side_by_side(factors))
