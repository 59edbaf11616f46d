"""Site and covariates as a design matrix, and regressing them out of a Gram matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

SITE = "site"

# Each term's levels, or None for a number.
Terms = Mapping[str, Sequence[str] | None]


@dataclass(frozen=True)
class Confounds:
    """A column for each numeric term, and an indicator for each level of the others."""

    values: np.ndarray  # (subject, column)
    term: np.ndarray  # (column,), the term's name
    is_level: np.ndarray  # (column,)

    @classmethod
    def encode(cls, columns: Mapping[str, np.ndarray], subjects: int, terms: Terms | None = None) -> "Confounds":
        """Encode numbers and text. With the ``terms`` of another cohort, a new level has no indicator."""
        terms = terms_of(columns) if terms is None else terms
        parts = {
            name: columns[name][:, None] if levels is None else columns[name][:, None] == np.array(levels)
            for name, levels in terms.items()
        }
        term = np.array([name for name, part in parts.items() for _ in range(part.shape[1])], dtype=str)
        is_level = np.array([terms[name] is not None for name in term], dtype=bool)
        return cls(np.hstack([np.empty((subjects, 0)), *parts.values()]), term, is_level)

    def moments(self, train: np.ndarray) -> np.ndarray:
        """Give (2, column): the training mean and SD, the latter 0 for a constant."""
        values = self.values[train]
        return np.array([values.mean(axis=0), values.std(axis=0) * (np.ptp(values, axis=0) > 0)])

    def design(self, moments: np.ndarray) -> np.ndarray:
        """Give (subject, 1 + column): an intercept, then the columns standardised by the training ``moments``.

        A subject at a level that training has not seen is given the training average of that term.
        """
        mean, sd = moments
        columns = np.divide(self.values - mean, sd, out=np.zeros(self.values.shape), where=sd > 0)
        for name in set(self.term[self.is_level]):
            own = self.term == name
            columns[np.ix_(~self.values[:, own & (mean > 0)].any(axis=1), own)] = 0
        return np.column_stack([np.ones(len(columns)), columns])

    def covariates(self, design: np.ndarray) -> np.ndarray:
        """Take the intercept and the site out of a design."""
        return design[:, 1:][:, self.term != SITE]

    def basis(self, train: np.ndarray) -> np.ndarray:
        """Give B, (subject, rank), orthonormal on the training rows: the regression's fit is B @ B[train].T @ y."""
        if not self.term.size:
            return np.full((len(self.values), 1), len(train) ** -0.5)
        design = self.design(self.moments(train))
        return design @ orthonormalizer(design[train])


def terms_of(columns: Mapping[str, np.ndarray]) -> Terms:
    return {
        name: None if values.dtype.kind == "f" else sorted(set(values.tolist())) for name, values in columns.items()
    }


def orthonormalizer(design: np.ndarray) -> np.ndarray:
    """Give T such that design @ T is an orthonormal basis of a design whose columns may be dependent."""
    _, singular, right = np.linalg.svd(design, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    return right[kept].T / singular[kept]


def adjust_gram(gram: np.ndarray, basis: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Turn the Gram matrix of the features into that of their residuals from a regression fitted on ``train``.

    With F the basis zeroed off the training rows, that is (I - B Fᵀ) K (I - F Bᵀ) = K - B Hᵀ - H Bᵀ,
    where H = K F - B Fᵀ K F / 2.
    """
    fitted = np.zeros(basis.shape)
    fitted[train] = basis[train]
    half = gram @ fitted
    half -= basis @ (fitted.T @ half / 2)
    return gram - np.concatenate([basis, half], axis=1) @ np.concatenate([half, basis], axis=1).T


def centre_sites(rows: np.ndarray, site: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Subtract from the rows of each ``new`` site their own mean."""
    rows = rows.copy()
    for code in new:
        rows[site == code] -= rows[site == code].mean(axis=0)
    return rows
