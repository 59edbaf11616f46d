"""Whose own values a saved model would give away.

A model holds each feature's regression on the site and covariates. Its fitted values for a level are the mean of that
level's subjects, and so for a level of one person they are that person's features.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.inference.terms import SITE, Form

# No mean in a shared model is of fewer persons. It is the usual least count in published health statistics.
FEWEST_PERSONS = 5
# Above this leverage, more than half of a person's fitted value is their own value.
MOST_LEVERAGE = 0.5
# By default, accuracy is measured on models that lack as many.
MOST_LEFT_OUT = 0.2


class Exposure(NamedTuple):
    exposed: np.ndarray  # (scan,)
    causes: list[str]  # in words that name no level and no person
    rest: Design | None  # of the others; None if too few are left for a model


def exposure_in(design: Design, has_value: np.ndarray) -> Exposure:
    """Find the persons to leave out, until the design of the rest exposes nobody.

    ``has_value`` (scan, feature) marks the values that are not missing, of any features that have gaps.
    """
    kept = np.ones(len(design.ids), dtype=bool)
    causes: dict[str, None] = {}
    rest = design
    while not _has_a_small_group(rest):
        by_cause = {cause: scans for cause, scans in _exposed_by_cause(rest, has_value[kept]).items() if scans.any()}
        if not by_cause:
            return Exposure(~kept, list(causes), rest)
        causes |= dict.fromkeys(by_cause)
        persons = rest.person[np.logical_or.reduce(list(by_cause.values()))]
        kept[kept] = ~np.isin(rest.person, persons)
        if _count_persons(design, ~kept) > MOST_LEFT_OUT * (design.person.max() + 1):
            return Exposure(~kept, list(causes), None)
        rest = _of_the_rest(design, kept)
    return Exposure(~kept, [*causes, f"a group of fewer than {FEWEST_PERSONS} persons"], None)


def _count_persons(design: Design, scans: np.ndarray) -> int:
    return len(np.unique(design.person[scans]))


def _has_a_small_group(design: Design) -> bool:
    groups = [np.ones(len(design.ids), dtype=bool)] if design.effect else [design.patient, ~design.patient]
    return any(_count_persons(design, members) < FEWEST_PERSONS for members in groups)


def _exposed_by_cause(design: Design, has_value: np.ndarray) -> dict[str, np.ndarray]:
    """Give (scan,) for each cause. Leverage is only looked at once the plainer causes are gone."""
    names = list(dict.fromkeys([SITE, *design.adjust] if design.removes_site else design.adjust))
    terms = design.terms(names)
    few = f"fewer than {FEWEST_PERSONS} persons"
    by_cause: dict[str, np.ndarray] = {}
    for name in names:
        is_categorical = isinstance(terms[name], list)
        by_cause[f"a value of `{name}` that {few} have"] = _with_rare_values(design, name, is_categorical)
    if has_value.size:
        is_rare = np.count_nonzero(means_by(design.person, has_value * 1.0), axis=0) < FEWEST_PERSONS
        by_cause[f"a feature that {few} have"] = np.asarray(has_value[:, is_rare].any(axis=1))
    if any(scans.any() for scans in by_cause.values()):
        return by_cause
    basis = basis_of(means_by(design.person, design.encode(names).whole_design()))
    leverage = np.square(basis).sum(axis=1)
    return {"covariates that set a person apart from all others": leverage[design.person] > MOST_LEVERAGE}


def _with_rare_values(design: Design, name: str, is_categorical: bool) -> np.ndarray:
    """Give (scan,): who is at a rare level. A number has two: its commonest value, as a dose of 0 is, and any other."""
    _, level, counts = np.unique(design.confounds[name], return_inverse=True, return_counts=True)
    if not is_categorical:
        is_other = level != counts.argmax()
        return is_other & (_count_persons(design, is_other) < FEWEST_PERSONS)
    persons = np.bincount(np.unique([level, design.person], axis=1)[0])
    return np.asarray(persons[level] < FEWEST_PERSONS)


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
