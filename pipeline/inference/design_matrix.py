"""Choosing the design matrix from the table of participants. No scan has a say."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from neurocohort.pipeline.inference.balance import association, imbalanced
from neurocohort.pipeline.inference.confounds import Confounds, basis_of
from neurocohort.pipeline.inference.subjects import Subjects, means_by
from neurocohort.pipeline.inference.terms import BY_SITE, SITE, Form, Terms, curves, knots_of, terms_of

_ADDED_BELOW, _PERSONS_A_COLUMN, _FEWEST_AT_A_SITE = 0.1, 4, 8
# A term that explains more of the group than this would leave nothing to compare.
_MOST_EXPLAINED = 0.9


def choose_terms(
    columns: Mapping[str, np.ndarray],
    forms: Mapping[str, Form],
    compared: np.ndarray,
    person: np.ndarray,
    site: np.ndarray,
) -> Terms:
    """Give a number without a stated form a spline if the groups differ in it, and otherwise a line.

    Where they do not differ, a curve that is left in is only noise, and a spline would cost more power than it gains.
    A spline gets a slope for each site too, if that is associated with the group and every site can bear it. What is
    ``compared`` need not be the groups.
    """
    persons = len(np.unique(person))
    plain = terms_of(columns, forms, persons)
    confounds, tested = Confounds.encode(columns, len(person), plain), compared.reshape(len(person), -1) * 1.0
    differing = imbalanced(Subjects(np.zeros(len(person), dtype=bool), person, site, confounds, tested=tested))
    curved: dict[str, Form] = {name: "spline" for name in differing if plain[name] is None}
    terms = dict(terms_of(columns, curved | dict(forms), persons))
    if SITE in terms and min(len(np.unique(person[site == code])) for code in np.unique(site)) >= _FEWEST_AT_A_SITE:
        for name in [name for name, each in terms.items() if isinstance(each, int)]:
            wider = terms | {name + BY_SITE: None}
            designs = (Confounds.encode(columns, len(person), each).whole_design() for each in (terms, wider))
            if _could_pass_for(means_by(person, tested), *(means_by(person, each) for each in designs)):
                terms = wider
    return terms


def among(terms: Terms, names: Sequence[str]) -> Terms:
    """Keep the terms that involve no other columns than these."""
    slopes = [name + BY_SITE for name in names if SITE in names]
    return {name: terms[name] for name in [*names, *slopes] if name in terms}


def _could_pass_for(compared: np.ndarray, design: np.ndarray, wider: np.ndarray) -> bool:
    explained, p = association(compared, design, wider)
    is_small = basis_of(wider).shape[1] * _PERSONS_A_COLUMN <= len(wider)
    return p < _ADDED_BELOW and explained < _MOST_EXPLAINED and is_small


def design_of_scans(subjects: Subjects) -> tuple[np.ndarray, list[str]]:
    """Give the linear model's confounds as (scan, column), and the names of the terms that were added to them.

    A spline's further knots and its interactions are added if they are associated with the group, as only then could
    they pass for it.
    """
    compared = means_by(subjects.person, subjects.compared * 1.0)
    design = subjects.confounds.whole_design()
    added = []
    for name, columns in _further_terms(subjects.confounds):
        wider = np.hstack([design, columns])
        if _could_pass_for(compared, means_by(subjects.person, design), means_by(subjects.person, wider)):
            design = wider
            added.append(name)
    return design, added


def _further_terms(confounds: Confounds) -> Iterator[tuple[str, np.ndarray]]:
    standardized = confounds.whole_design()[:, 1 : 1 + len(confounds.term)]
    for column, freedom in confounds.splines.items():
        values = standardized[:, column]
        yield f"more knots in {confounds.term[column]}", curves(values, knots_of(values, freedom + 2))
    for column, other in product(confounds.splines, dict.fromkeys(confounds.term.tolist())):
        if other != (name := confounds.term[column]):
            yield f"{name} by {other}", standardized[:, [column]] * standardized[:, confounds.term == other]
