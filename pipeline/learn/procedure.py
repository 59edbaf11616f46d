"""What is known of the subjects and features, and what is to be done in each training set."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import dask.array as da
import numpy as np

from neurocohort.pipeline.learn.confounds import SITE, Confounds
from neurocohort.pipeline.learn.discriminant import Rule


class Features(NamedTuple):
    """One measure. Each chunk of ``values`` holds every subject."""

    values: da.Array  # (subject, feature)
    has_missing: bool = False

    def of(self, rows: np.ndarray) -> "Features":
        """Keep some subjects, given by ascending row numbers."""
        if len(rows) == len(self.values):
            return self
        return Features(self.values[rows].rechunk({0: -1}, method="tasks"), self.has_missing)


@dataclass(frozen=True)
class Subjects:
    patient: np.ndarray
    person: np.ndarray  # integer codes
    site: np.ndarray  # integer codes from 0; all 0 without sites
    confounds: Confounds  # what is regressed out


@dataclass(frozen=True)
class Procedure:
    """In order: fill missing values, ComBat, regress out the confounds, standardise, PCA, LDA."""

    rule: Rule | Literal["auto"] = "auto"
    pooled: bool = False
    combat: bool = False
    centre_new_sites: bool = False  # the one option under which held-out subjects shape each other's scores
    seed: int = 0

    def removes_site(self, subjects: Subjects) -> bool:
        return self.combat or SITE in subjects.confounds.term
