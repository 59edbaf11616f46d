"""What is known of a cohort's subjects, beside their measures."""

from dataclasses import dataclass

import numpy as np

from neurocohort.pipeline.inference.terms import Form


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
