"""The variables of a linear model's result if it tests an ``effect``, in place of the groups' difference."""

from collections.abc import Sequence

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.inference.effect_sizes import Effects, coefficient_interval
from neurocohort.pipeline.inference.p_values import as_one_family, fdr_p
from neurocohort.pipeline.inference.subjects import Subjects, means_by
from neurocohort.pipeline.localize.region_tests import p_values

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
        "slope_interval": coefficient_interval(effects),
        "partial_r": effects.partial_r,
        "partial_r_interval": np.stack([effects.r_low, effects.r_high], axis=-1),
    }


def of_pairs(effects: Sequence[Effects], draws: Sequence[Sequence[tuple[np.ndarray, ...]]]) -> dict[str, np.ndarray]:
    tests = [p_values(*each) for each in zip(effects, as_one_family(draws), strict=True)]
    together, p = Effects(*np.stack(effects, axis=1)), np.array([each["p"] for each in tests])
    return {
        "pair_difference": together.difference,
        "pair_difference_interval": np.array(list(map(coefficient_interval, effects))),
        "pair_t": together.t,
        "pair_p": p,
        "pair_p_fdr": fdr_p(p, together.variance > 0),
        "pair_p_fwe": np.array([each["p_fwe"] for each in tests]),
    }
