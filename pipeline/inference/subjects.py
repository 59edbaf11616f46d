"""Who is compared: scans, the persons whose scans they are, and their families."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from neurocohort.pipeline.inference.confounds import Confounds

# A voxel is analysed if its ``Subjects.coverage`` is above this.
MOST_OF_A_GROUP = 0.5


def averaging(codes: np.ndarray) -> sparse.csr_array:
    """Give (code, row), which averages the rows of each code that occurs, in ascending order."""
    _, index, counts = np.unique(codes, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / counts[index], (index, np.arange(len(codes)))))


def sums_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Turn (..., row, column) into (..., code, column), by adding the rows of each code. Codes count from 0."""
    if np.array_equal(codes, np.arange(len(codes))):
        return values
    member = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    rows_first = np.moveaxis(values, -2, 0)
    sums = member @ rows_first.reshape(len(codes), -1)
    return np.moveaxis(sums.reshape(len(sums), *rows_first.shape[1:]), 0, -2)


def means_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average along the first axis. A value that is missing in some of a code's rows comes from the others."""
    means, flat = averaging(codes), values.reshape(len(values), -1)
    # About each code's first row, so that equal values have exactly that mean.
    _, first, index = np.unique(codes, return_index=True, return_inverse=True)
    found = flat[first] + means @ np.subtract(flat, flat[first[index]], dtype=float)
    if np.isnan(found).any():
        with np.errstate(invalid="ignore"):
            found = means @ np.nan_to_num(flat) / (means @ ~np.isnan(flat))
    return np.asarray(found).reshape(len(found), *values.shape[1:])


@dataclass(frozen=True)
class Subjects:
    """Everything runs along the scans."""

    patient: np.ndarray
    person: np.ndarray  # integer codes
    site: np.ndarray  # integer codes from 0; all 0 without sites
    confounds: Confounds  # what is regressed out
    family: np.ndarray | None = None  # integer codes
    tested: np.ndarray | None = None  # (scan, column): what is tested or predicted, if not the groups' difference
    reference: np.ndarray | None = None  # whom a model may be trained on, if not everyone

    @property
    def compared(self) -> np.ndarray:
        """Give (scan, column): whatever is tested."""
        return self.patient[:, None] if self.tested is None else self.tested

    @property
    def labels(self) -> np.ndarray:
        """Give what a model learns: the groups as booleans, or a target as floats."""
        return self.compared[:, 0]

    @property
    def unit(self) -> np.ndarray:
        """Scans of different units are independent. A unit is a family, or else a person."""
        return self.person if self.family is None else self.family

    @property
    def has_visits(self) -> bool:
        return len(np.unique(self.person)) < len(self.person)

    def coverage(self, present: np.ndarray) -> np.ndarray:
        """Give (column,): the proportion of scans that are ``present`` (scan, column), in the group that has fewer."""
        groups = [side for side in (self.patient, ~self.patient) if side.any()]
        return np.min([present[side].mean(axis=0) for side in groups], axis=0)

    def of_persons(self, values: np.ndarray) -> np.ndarray:
        """Give (person,) of what all scans of a person share."""
        return values[np.unique(self.person, return_index=True)[1]]

    def select(self, rows: np.ndarray) -> "Subjects":
        """Give some scans, with the same terms."""
        person, site = (np.unique(codes[rows], return_inverse=True)[1] for codes in (self.person, self.site))
        confounds = replace(self.confounds, values=self.confounds.values[rows], weights=None)
        rest = (None if each is None else each[rows] for each in (self.family, self.tested, self.reference))
        return Subjects(self.patient[rows], person, site, confounds, *rest)

    def averaged(self) -> "Subjects":
        """Give a row for each person, as ``means_by`` does. Their site is the one with most of their scans."""
        site = means_by(self.person, self.site[:, None] == np.arange(self.site.max() + 1)).argmax(axis=1)
        confounds = replace(self.confounds, values=means_by(self.person, self.confounds.values), weights=None)
        family = None if self.family is None else self.of_persons(self.family)
        tested = None if self.tested is None else means_by(self.person, self.tested)
        return Subjects(self.of_persons(self.patient), np.arange(len(site)), site, confounds, family, tested)
