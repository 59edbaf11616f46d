"""The final model: a procedure fitted to all subjects, which can score new people."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.inference.confounds import Confounds, Regression, centre_sites
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.cleaning import Cleaning, combat_sums, fill, fit_cleaning, training_means
from neurocohort.pipeline.learn.combat import ComBat
from neurocohort.pipeline.learn.discriminant import Contrast, Leading, Ridge, fit_discriminant
from neurocohort.pipeline.learn.gram import blocks_of, needs_own_grams, shared_gram
from neurocohort.pipeline.learn.pca import decompose, project
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import Validation, cross_validate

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
        gram = None if needs_own_grams(features, procedure) else partial(_adjusted_gram, features, subjects)
        spectrum, _ = decompose(prepared, int(rule.count) if isinstance(rule, Leading) else None, gram)
        contrast = Contrast.of(spectrum, subjects.patient[None])
        model = fit_discriminant(spectrum, contrast.uncut() if procedure.out_of_fold else contrast, rule)
        score += gain * model.margins(spectrum.train)[0]
        offset += gain * model.offset.item()
        dual = spectrum.train @ (gain * model.coefficients[0] / spectrum.eigenvalues)
        fitted.append((features, cleanings, adjusted, dual))
    models, patterns, distances = zip(*(_back_to_features(*each, score) for each in fitted), strict=True)
    scale = float(choices.scale[0])
    return FinalModel(
        [*models], offset, choices.site_offset[0], scale, choices.components[0], [*patterns], score, np.array(distances)
    )


def _adjusted_gram(features: Features, subjects: Subjects) -> Delayed:
    regression = subjects.confounds.regression(np.arange(len(subjects.patient)))
    return delayed(Regression.adjust_gram)(regression, shared_gram(features))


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
