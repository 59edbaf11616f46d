"""The variables of a linear model's result if it tests an ``effect``, in place of the groups' difference."""

from collections.abc import Sequence

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.inference.effect_sizes import Effects, effects_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import as_one_family
from neurocohort.pipeline.inference.permutation import Observed, pair_p_values
from neurocohort.pipeline.inference.subjects import Subjects, means_by

EFFECT_VARIABLES = {
    "effect_value": ("subject", "With `effect`: the value in its column"),
    "slope": (
        "regions",
        "For one unit of that; of two categories, the second minus the first; of an interaction, the patients' less "
        "the controls'",
    ),
    "partial_r": ("regions", "Its partial correlation, given what is adjusted for"),
    "f": ("regions", "Robust F of three or more categories, in place of `t`"),
    "eta_squared": ("regions", "Its partial η²"),
    "pair_difference": ("pair, regions", "One category minus another, within the model of all"),
    "pair_t": ("pair, regions", "Its robust t"),
    "pair_p": ("pair, regions", "Two-sided p, uncorrected"),
    "pair_p_fdr": ("pair, regions", "That p, adjusted for the false discovery rate over all pairs too"),
    "pair_p_fwe": ("pair, regions", "Family-wise p over the same"),
}
REGION_EFFECT_VARIABLES = {
    "slope_interval": ("regions, bound", "95% confidence interval of the slope"),
    "partial_r_interval": ("regions, bound", "And of the partial correlation"),
    "pair_difference_interval": ("pair, regions, bound", "And of a pair's difference, for itself"),
    "persons": ("regions", "With `effect`: persons who have a value"),
    "level_persons": ("level, regions", "The same in each category"),
    "level_mean": ("level, regions", "Their mean, not adjusted"),
    "level_sd": ("level, regions", "Their SD"),
}


def by_side(subjects: Subjects, values: np.ndarray, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Give the number of persons who have a value, their mean and their SD, each as (side, column)."""
    persons, found = means_by(subjects.person, values), []
    for own in (persons[subjects.of_persons(side)] for side in sides):
        count = np.isfinite(own).sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.nansum(own, axis=0) / count
            found.append((count, mean, np.sqrt(np.nansum((own - mean) ** 2, axis=0) / (count - 1).clip(0))))
    return list(map(np.array, zip(*found, strict=True)))


def of_effect(design: Design, contrasts: int, effects: Effects, values: np.ndarray) -> dict[str, np.ndarray]:
    effect = design.effect
    assert effect
    found = {"persons": np.isfinite(means_by(design.person, values)).sum(axis=0), "degrees_of_freedom": effects.freedom}
    if effect.levels and not effect.is_interaction:
        by_level = by_side(design.subjects, values, [effect.values == level for level in effect.levels])
        found |= dict(zip(("level_persons", "level_mean", "level_sd"), by_level, strict=True))
    if contrasts > 1:
        return found | {"f": effects.t**2, "eta_squared": effects.partial_r**2}
    return found | {
        "t": effects.t,
        "slope": effects.difference,
        "slope_interval": effects.difference_interval,
        "partial_r": effects.partial_r,
        "partial_r_interval": np.stack([effects.r_low, effects.r_high], axis=-1),
    }


def of_pairs(
    models: Sequence[LinearModel], observed: Sequence[Observed], draws: Sequence[Sequence[tuple[np.ndarray, ...]]]
) -> dict[str, np.ndarray]:
    """Give each variable of the pairs of categories in regions, as (pair, column, ...)."""
    effects = Effects(*np.stack([effects_of(*pair) for pair in zip(models, observed, strict=True)], axis=1))
    variables = {"difference": effects.difference, "difference_interval": effects.difference_interval, "t": effects.t}
    variables |= pair_p_values(models, observed, as_one_family(draws))
    return {f"pair_{name}": values for name, values in variables.items()}
