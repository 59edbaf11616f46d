"""What is known of the subjects and features, and what is to be done in each training set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.learn.confounds import SITE, Confounds
from neurocohort.pipeline.learn.discriminant import Rule


class Features(NamedTuple):
    """One measure. Each chunk of ``values`` holds every subject."""

    values: da.Array  # (subject, feature)
    has_missing: bool = False
    gram: Callable[[], Delayed] | None = None  # gives ``shared_gram``, where that is kept
    read_block: Callable[[int], np.ndarray] | None = None  # for a task that needs all blocks, where they do not fit

    def of(self, rows: np.ndarray) -> "Features":
        """Keep some subjects, given by ascending row numbers."""
        if len(rows) == len(self.values):
            return self
        values, whole = self.values[rows].rechunk({0: -1}, method="tasks"), self.gram
        if whole is None:
            return Features(values, self.has_missing)
        return Features(values, self.has_missing, lambda: delayed(centred_among, pure=True)(whole(), rows))


def centred_among(gram: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give the Gram matrix of some subjects, centred on their own mean."""
    own = gram[np.ix_(rows, rows)]
    own -= own.mean(axis=0)
    own -= own.mean(axis=1, keepdims=True)
    return own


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
