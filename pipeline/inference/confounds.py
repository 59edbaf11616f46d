"""Site and covariates as a design matrix, and regressing them out of a Gram matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.terms import BY_SITE, SITE, Terms, as_labels, curves, knots_of, terms_of

# A direction of a design that is this much weaker than the strongest is a dependence between its columns.
_DEPENDENT = 1e-9
_ROWS_AT_ONCE = 256


class Regression(NamedTuple):
    """A regression fitted on a training set, as a map on the subjects: its fit of y is ``basis @ fitted.T @ y``."""

    basis: np.ndarray  # (subject, rank), orthonormal on the training rows
    fitted: np.ndarray  # (subject, rank), zero on the other rows

    def adjust_gram(self, gram: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Turn the Gram matrix of the features into that of their residuals, or into some of its columns.

        That is (I - B Fᵀ) K (I - F Bᵀ) = K - B Hᵀ - H Bᵀ, with H = K F - B Fᵀ K F / 2.
        """
        basis, fitted = self
        half = gram @ fitted
        half -= basis @ (fitted.T @ half / 2)
        left, right = np.concatenate([basis, half], axis=1), np.concatenate([half, basis], axis=1)
        adjusted, right = (gram.copy(), right) if columns is None else (gram.take(columns, axis=1), right[columns])
        for top in range(0, len(gram), _ROWS_AT_ONCE):
            adjusted[top : top + _ROWS_AT_ONCE] -= left[top : top + _ROWS_AT_ONCE] @ right.T
        return adjusted


@dataclass(frozen=True)
class Confounds:
    """A column for each numeric term, and an indicator for each level of the others. ``design`` adds the splines."""

    values: np.ndarray  # (subject, column)
    term: np.ndarray  # (column,), the term's name
    is_level: np.ndarray  # (column,)
    splines: Mapping[int, int] = field(default_factory=dict)  # the degrees of freedom of the columns that have one
    by_site: tuple[int, ...] = ()  # the columns that have a slope for each site
    weights: np.ndarray | None = None  # (subject,), in the regression

    @classmethod
    def encode(cls, columns: Mapping[str, np.ndarray], subjects: int, terms: Terms | None = None) -> "Confounds":
        """Encode numbers and text. With the ``terms`` of another cohort, a new level has no indicator."""
        terms = terms_of(columns, {}, subjects) if terms is None else terms
        sloped = [name.removesuffix(BY_SITE) for name in terms if name.endswith(BY_SITE)]
        terms = {name: each for name, each in terms.items() if not name.endswith(BY_SITE)}
        numeric = {name: each for name, each in terms.items() if each is None or isinstance(each, int)}
        parts = {
            name: columns[name][:, None] if name in numeric else as_labels(columns[name])[:, None] == np.array(levels)
            for name, levels in terms.items()
        }
        term = [name for name, part in parts.items() for _ in range(part.shape[1])]
        return cls(
            np.hstack([np.empty((subjects, 0)), *parts.values()]),
            np.array(term, dtype=str),
            np.array([name not in numeric for name in term], dtype=bool),
            {term.index(name): freedom for name, freedom in numeric.items() if freedom},
            tuple(map(term.index, sloped)),
        )

    def by_person(self, person: np.ndarray) -> "Confounds":
        """Let each person count once in the regression, however many scans they have.

        Otherwise those with many scans pull the fit towards themselves. Where mostly patients come back, that leaves
        held-out scans an offset by site that points towards the patients: 55% accuracy on pure noise.
        """
        visits = np.bincount(person)[person]
        return replace(self, weights=1 / visits if np.ptp(visits) else None)

    def moments(self, train: np.ndarray) -> np.ndarray:
        """Give rows by column: the training mean; the SD, 0 for a constant; and any spline's standardised knots."""
        values = self.values[train]
        moments = np.zeros((3 + max(self.splines.values(), default=-1), values.shape[1]))
        mean, sd = moments[:2] = values.mean(axis=0), values.std(axis=0) * (np.ptp(values, axis=0) > 0)
        for column, freedom in self.splines.items():
            moments[2 : 3 + freedom, column] = (knots_of(values[:, column], freedom) - mean[column]) / (sd[column] or 1)
        return moments

    def design(self, moments: np.ndarray) -> np.ndarray:
        """Give an intercept, the columns standardised by the training ``moments``, then curves and slopes by site.

        A subject at a level that training has not seen is given the training average of that term.
        """
        mean, sd = moments[:2]
        columns = np.divide(self.values - mean, sd, out=np.zeros(self.values.shape), where=sd > 0)
        for name in set(self.term[self.is_level]):
            own = self.term == name
            columns[np.ix_(~self.values[:, own & (mean > 0)].any(axis=1), own)] = 0
        bends = [curves(columns[:, column], moments[2 : 3 + count, column]) for column, count in self.splines.items()]
        slopes = [columns[:, [column]] * columns[:, self.term == SITE] for column in self.by_site]
        return np.column_stack([np.ones(len(columns)), columns, *bends, *slopes])

    def whole_design(self) -> np.ndarray:
        """Give the design when nobody is held out."""
        return self.design(self.moments(np.arange(len(self.values))))

    def covariates(self, design: np.ndarray) -> np.ndarray:
        """Take the intercept and the site out of a design."""
        return np.delete(design[:, 1:], np.flatnonzero(self.term == SITE), axis=1)

    def regression(self, train: np.ndarray) -> Regression:
        """Fit on the training rows, whose residuals get a mean of 0."""
        if not self.term.size:
            basis = np.full((len(self.values), 1), len(train) ** -0.5)
        else:
            design = self.design(self.moments(train))
            basis = design @ orthonormalizer(design[train])
        own, fitted = basis[train], np.zeros(basis.shape)
        if self.weights is None or not self.term.size:
            fitted[train] = own
        else:
            weighted = self.weights[train, None] * own
            solver = np.linalg.solve(own.T @ weighted, weighted.T).T
            fitted[train] = solver + np.outer(1 - solver @ own.sum(axis=0), own.mean(axis=0))
        return Regression(basis, fitted)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Fit (subject, feature) on everyone; ``design @ coefficients`` is the fit."""
        return np.asarray(self._solver @ values)

    @cached_property
    def _solver(self) -> np.ndarray:
        basis, fitted = self.regression(np.arange(len(self.values)))
        return np.linalg.lstsq(self.whole_design(), basis, rcond=_DEPENDENT)[0] @ fitted.T


def basis_of(design: np.ndarray) -> np.ndarray:
    return design @ orthonormalizer(design)


def orthonormalizer(design: np.ndarray) -> np.ndarray:
    """Give T such that design @ T is an orthonormal basis of a design whose columns may be dependent."""
    _, singular, right = np.linalg.svd(design, full_matrices=False)
    kept = singular > _DEPENDENT * singular[0]
    return right[kept].T / singular[kept]


def centre_sites(rows: np.ndarray, site: np.ndarray, new: np.ndarray, on: np.ndarray | None = None) -> np.ndarray:
    """Subtract from the rows of each ``new`` site their own mean, or that of those to centre ``on``, if it has any."""
    rows = rows.copy()
    for code in new:
        if (own := site == code if on is None else on & (site == code)).any():
            rows[site == code] -= rows[own].mean(axis=0)
    return rows
