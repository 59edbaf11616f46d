"""What is known of a cohort's subjects, beside their measures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.terms import Form

_FEW_SUBJECTS = 12


@dataclass(frozen=True)
class Labels:
    ids: list[str]
    patient: np.ndarray | None
    site: np.ndarray | None
    person: np.ndarray | None
    family: np.ndarray | None
    covariates: dict[str, np.ndarray]  # floats or text
    forms: dict[str, Form]  # those that are stated, or that the values show

    def select(self, rows: np.ndarray) -> "Labels":
        patient, site, person, family = (
            None if each is None else each[rows] for each in (self.patient, self.site, self.person, self.family)
        )
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return Labels([self.ids[row] for row in rows], patient, site, person, family, covariates, self.forms)

    @property
    def person_codes(self) -> np.ndarray:
        return np.unique(self.ids if self.person is None else self.person, return_inverse=True)[1]

    @property
    def unit_codes(self) -> np.ndarray:
        """Number what makes scans dependent: their family, or else their person."""
        return self.person_codes if self.family is None else np.unique(self.family, return_inverse=True)[1]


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
