"""Whose own values a saved model would give away.

A model holds each feature's regression on the site and covariates. Its fitted values for a level are the mean of that
level's subjects, and so for a level of one person they are that person's features.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.feasibility import can_be_cross_validated
from neurocohort.pipeline.inference.balance import standardized
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.inference.terms import SITE, Form

# No level or group in a shared model has fewer persons. It is the usual least count in published health statistics.
FEWEST_PERSONS = 5
# From this leverage on, half or more of a person's fitted value is their own value.
MOST_LEVERAGE = 0.5
# By default, accuracy is measured on models that lack as many.
MOST_LEFT_OUT = 0.2

_FEW = f"fewer than {FEWEST_PERSONS} persons"
_ROUNDING = 1e-9


class Exposure(NamedTuple):
    exposed: np.ndarray  # (scan,)
    causes: list[str]  # in words that name no level and no person
    rest: Design | None  # of the others; None if too few are left for a model


def exposure_in(design: Design, has_value: np.ndarray) -> Exposure:
    """Find the persons to leave out, until the design of the rest exposes nobody.

    ``has_value`` (scan, feature) marks the values that are not missing, of any features that have gaps. If it can, this
    looks at the site and all covariates, adjusted for or not: two of a study's models that differed by a person would
    give that person away.
    """
    adjusted = list(dict.fromkeys([SITE, *design.adjust] if design.removes_site else design.adjust))
    exposure = _exposure_through(list(design.confounds), design, has_value)
    return exposure if exposure.rest else _exposure_through(adjusted, design, has_value)


def _exposure_through(names: list[str], design: Design, has_value: np.ndarray) -> Exposure:
    kept = np.ones(len(design.ids), dtype=bool)
    causes: dict[str, None] = {}
    rest = design
    while not (small_group := _small_group(rest)):
        by_cause = _exposed_by_cause(names, rest, has_value[kept])
        if not by_cause:
            is_feasible = rest is design or can_be_cross_validated(rest)
            return Exposure(~kept, list(causes), rest if is_feasible else None)
        causes |= dict.fromkeys(by_cause)
        persons = rest.person[np.logical_or.reduce(list(by_cause.values()))]
        kept[kept] = ~np.isin(rest.person, persons)
        if _count_persons(design, ~kept) > MOST_LEFT_OUT * (design.person.max() + 1):
            return Exposure(~kept, list(causes), None)
        rest = _of_the_rest(design, kept)
    return Exposure(~kept, [*causes, small_group], None)


def _count_persons(design: Design, scans: np.ndarray) -> int:
    return len(np.unique(design.person[scans]))


def _small_group(design: Design) -> str:
    """Say so if the model's weights would contrast a few persons with the rest."""
    if design.effect:
        is_few = _count_persons(design, _uncommon(design.effect.values)) < FEWEST_PERSONS
        return f"a target that sets apart {_FEW}" if is_few else ""
    smaller = min(_count_persons(design, design.patient), _count_persons(design, ~design.patient))
    return f"a group of {_FEW}" if smaller < FEWEST_PERSONS else ""


def _exposed_by_cause(names: list[str], design: Design, has_value: np.ndarray) -> dict[str, np.ndarray]:
    """Give (scan,) for each cause that applies, of the plainest kind that does."""
    terms = design.terms(names)
    factors = {name: design.confounds[name] for name in names if isinstance(terms[name], list)}
    by_level = {
        f"a value of `{name}` that {_FEW} have": _with_rare_values(design, name, name in factors) for name in names
    }
    if rare := {cause: scans for cause, scans in by_level.items() if scans.any()}:
        return rare
    levels = [values == level for values in factors.values() for level in np.unique(values)]
    if (scans := _with_rare_features(design, has_value, levels)).any():
        return {f"a feature that {_FEW} have, in all or at a site or level": scans}
    if (scans := _leverage(design, names) >= MOST_LEVERAGE - _ROUNDING).any():
        return {"covariates or a target that set a person apart from all others": scans}
    return {}


def _uncommon(values: np.ndarray) -> np.ndarray:
    """Mark all but the commonest value."""
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(values != distinct[counts.argmax()])


def _with_rare_values(design: Design, name: str, is_categorical: bool) -> np.ndarray:
    """Give (scan,): who is at a rare level. A number has two: its commonest value, as a dose of 0 is, and any other."""
    if not is_categorical:
        is_other = _uncommon(design.confounds[name])
        return is_other & (_count_persons(design, is_other) < FEWEST_PERSONS)
    level = np.unique(design.confounds[name], return_inverse=True)[1]
    persons = np.bincount(np.unique([level, design.person], axis=1)[0])
    return np.asarray(persons[level] < FEWEST_PERSONS)


def _with_rare_features(design: Design, has_value: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """Give (scan,): who has a feature that few have, of everyone or of one of the ``levels``, each (scan,)."""
    exposed = np.zeros(len(design.ids), dtype=bool)
    for members in [np.ones_like(exposed), *levels] if has_value.size else ():
        present = has_value & members[:, None]
        is_rare = np.count_nonzero(means_by(design.person, present * 1.0), axis=0) < FEWEST_PERSONS
        exposed |= present[:, is_rare].any(axis=1)
    return exposed


def _leverage(design: Design, names: list[str]) -> np.ndarray:
    """Give (scan,): each one's person's leverage in these terms and any target, which the weights follow."""
    matrix = design.encode(names).whole_design()
    if design.effect:
        matrix = np.hstack([matrix, standardized(design.effect.tested(design.patient))])
    basis = basis_of(means_by(design.person, matrix))
    return np.asarray(np.square(basis).sum(axis=1)[design.person])


def _of_the_rest(design: Design, kept: np.ndarray) -> Design:
    """Give the design of the ``kept`` scans, with a spline wherever that of everyone has one.

    A number that no longer varies has no slope. As a level, it makes the model reject people with another value.
    """
    rest = design.select(kept)
    forms: dict[str, Form] = {}
    for name, term in design.terms(list(design.confounds)).items():
        if name in rest.confounds and not isinstance(term, list):
            form: Form = "spline" if term else "linear"
            forms[name] = form if np.ptp(rest.confounds[name]) else "categorical"
    return replace(rest, forms=design.forms | forms)
