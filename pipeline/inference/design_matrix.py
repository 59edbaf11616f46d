"""Choosing the design matrix from the table of participants. No scan has a say."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from neurocohort.pipeline.inference.balance import association, imbalanced
from neurocohort.pipeline.inference.confounds import Confounds, basis_of
from neurocohort.pipeline.inference.subjects import Subjects, means_by
from neurocohort.pipeline.inference.terms import Form, Terms, curves, knots_of, terms_of

_ADDED_BELOW, _PERSONS_A_COLUMN = 0.1, 4
# A term that explains more of the group than this would leave nothing to compare.
_MOST_EXPLAINED = 0.9


def choose_terms(
    columns: Mapping[str, np.ndarray],
    forms: Mapping[str, Form],
    patient: np.ndarray,
    person: np.ndarray,
    site: np.ndarray,
) -> Terms:
    """Give a number without a stated form a spline if the groups differ in it, and otherwise a line.

    Where they do not differ, a curve that is left in is only noise, and a spline would cost more power than it gains.
    """
    persons = len(np.unique(person))
    plain = terms_of(columns, forms, persons)
    differing = imbalanced(Subjects(patient, person, site, Confounds.encode(columns, len(person), plain)))
    curved: dict[str, Form] = {name: "spline" for name in differing if plain[name] is None}
    return terms_of(columns, curved | dict(forms), persons)


def design_of_persons(subjects: Subjects) -> tuple[np.ndarray, list[str]]:
    """Give each person's mean row, and the names of the terms that were added to the confounds.

    A spline's further knots and its interactions are added if they are associated with the group, as only then could
    they pass for it.
    """
    patient = subjects.of_persons(subjects.patient)
    design, added = means_by(subjects.person, subjects.confounds.whole_design()), []
    for name, columns in _further_terms(subjects.confounds):
        wider = np.hstack([design, means_by(subjects.person, columns)])
        explained, p = association(patient, design, wider)
        is_small = basis_of(wider).shape[1] * _PERSONS_A_COLUMN <= len(wider)
        if p < _ADDED_BELOW and explained < _MOST_EXPLAINED and is_small:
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
