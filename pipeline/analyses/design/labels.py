"""What is known of a cohort's subjects, beside their measures."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from neurocohort.pipeline.analyses.options.base import CONTROL, NEITHER, PATIENT, Group, Options
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.terms import Form

_FEW_SUBJECTS = 12
_FEWEST_WITH_A_DIAGNOSIS = 3

# Tells who has one of some values in a column, and raises if nobody has.
Among = Callable[[str, Sequence[str]], np.ndarray]


@dataclass(frozen=True)
class Labels:
    ids: list[str]
    patient: np.ndarray | None
    site: np.ndarray | None
    person: np.ndarray | None
    family: np.ndarray | None
    covariates: dict[str, np.ndarray]  # floats or text
    forms: dict[str, Form]  # those that are stated, or that the values show
    _: KW_ONLY
    neither: np.ndarray | None = None  # who is in neither group, and so no control for not being a patient
    outcome: np.ndarray | None = None  # an analysis's target or effect: floats or text
    reference: np.ndarray | None = None  # whom it trains on
    group_value: np.ndarray | None = None  # text: the values in the column that defines the groups

    def select(self, rows: np.ndarray) -> "Labels":
        along = self.patient, self.site, self.person, self.family, self.neither, self.outcome, self.reference
        patient, site, person, family, *more = (None if each is None else each[rows] for each in along)
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        ids, optional = (
            [self.ids[row] for row in rows],
            dict(zip(("neither", "outcome", "reference"), more, strict=True)),
        )
        optional["group_value"] = None if self.group_value is None else self.group_value[rows]
        return Labels(ids, patient, site, person, family, covariates, self.forms, **optional)

    @property
    def groups(self) -> np.ndarray | None:
        if self.patient is None:
            return None
        groups = np.where(self.patient, PATIENT, CONTROL)
        return groups if self.neither is None else np.where(self.neither, NEITHER, groups)

    @property
    def diagnoses(self) -> np.ndarray | None:
        """Give the ``groups``, divided where one pools several values, as patients with two disorders.

        A group's commonest value keeps the group's name, and so do those that too few have to be adjusted for.
        """
        groups = self.groups
        if groups is None or self.group_value is None:
            return self.group_value if groups is None else groups
        diagnoses = groups.astype(object)
        for group in np.unique(groups):
            members = groups == group
            _, *others = Counter(self.group_value[members].tolist()).most_common()
            for value, count in others:
                if count >= _FEWEST_WITH_A_DIAGNOSIS:
                    diagnoses[members & (self.group_value == value)] = f"{group} {value}"
        return diagnoses.astype(str)

    @property
    def person_codes(self) -> np.ndarray:
        return np.unique(self.ids if self.person is None else self.person, return_inverse=True)[1]

    @property
    def unit_codes(self) -> np.ndarray:
        """Number what makes scans dependent: their family, or else their person."""
        return self.person_codes if self.family is None else np.unique(self.family, return_inverse=True)[1]


def in_subgroup(subgroup: Mapping[str, Sequence[str]], among: Among, count: int) -> np.ndarray:
    return np.logical_and.reduce([np.ones(count, dtype=bool), *(among(*each) for each in subgroup.items())])


def sides_in(group: Group, among: Among) -> tuple[np.ndarray, np.ndarray]:
    """Give the patients and the controls."""
    patient, control = among(group.column, group.patient), among(group.column, group.control)
    if (patient & control).any():
        raise CohortError(f"`group` counts a value of `{group.column}` in both groups.")
    return patient, control


def rows_of(options: Options, among: Among, neither: np.ndarray, group_column: str) -> np.ndarray:
    """Give an analysis's subjects: those of its own groups or else of the study's, who are in its subgroup."""
    chosen = ~neither | options.reaches_beyond(group_column)
    if options.own_group:
        chosen = np.logical_or(*sides_in(options.own_group, among))
    return np.flatnonzero(chosen & in_subgroup(options.where, among, len(neither)))


def oddities(name: str, values: np.ndarray, ids: Sequence[str]) -> Iterator[str]:
    """Point out what looks like a typing error or a code for a missing value, such as -999."""
    if len(ids) < _FEW_SUBJECTS:
        return
    if values.dtype.kind == "f":
        low, high = np.quantile(values, [0.1, 0.9])
        odd = (high > low) & (np.abs(values - np.median(values)) > 5 * (high - low))
    else:
        levels, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        if len(levels) > len(ids) / 2:
            raise CohortError(
                f"`{name}` holds {len(levels)} different labels ({listed(levels, 3)}). Should it be numbers?"
            )
        odd = counts[which] == 1
    if odd.any():
        who = listed(f"{ids[row]} ({values[row]})" for row in np.flatnonzero(odd).tolist())
        yield f"`{name}` is unlike the rest for {who}."
