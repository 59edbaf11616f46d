"""ComBat with parametric empirical Bayes priors (Johnson et al. 2007), fitted a block of features at a time.

The priors pool all features, so fitting takes two passes: add up ``prior_sums`` over the blocks, then ``fit_combat``.
"""

from typing import NamedTuple

import numpy as np


class ComBat(NamedTuple):
    expected: np.ndarray  # (1 + covariate, feature): the grand mean, then the slopes that are kept
    shift: np.ndarray  # (site, feature)
    stretch: np.ndarray  # (site, feature)

    def apply(self, values: np.ndarray, site: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Harmonise (subject, feature). Subjects of a site that has no code, -1, stay as they are."""
        harmonized = values.astype(float)
        for code in np.unique(site[site >= 0]):
            rows = site == code
            expected = self.expected[0] + covariates[rows] @ self.expected[1:]
            harmonized[rows] = (values[rows] - expected - self.shift[code]) / self.stretch[code] + expected
        return harmonized


class _Estimates(NamedTuple):
    sites: np.ndarray  # codes of those with two scans or more
    counts: np.ndarray  # (site, 1)
    expected: np.ndarray
    varying: np.ndarray  # the features that vary in every site; the fields below hold only these
    sd: np.ndarray
    location: np.ndarray  # (site, feature), in units of sd
    variance: np.ndarray


def _estimate(values: np.ndarray, site: np.ndarray, covariates: np.ndarray) -> _Estimates:
    sites = np.flatnonzero(np.bincount(site) > 1)
    rows = np.isin(site, sites)
    if not rows.all():
        values, site, covariates = values[rows], site[rows], covariates[rows]
    member = (site == sites[:, None]).astype(float)
    counts = member.sum(axis=1, keepdims=True)
    varying = np.full(values.shape[1], bool(sites.size))
    for code in sites:
        varying &= np.ptp(values[site == code], axis=0) > 0

    means, covariate_means = member @ values / counts, member @ covariates / counts
    within = covariates - member.T @ covariate_means
    # A covariate that only differs between sites has no slope of its own.
    within[:, np.abs(within).max(axis=0, initial=0) < 1e-9] = 0
    slopes = np.linalg.pinv(within, 1e-9) @ values
    residuals = values - np.hstack([member.T, within]) @ np.vstack([means, slopes])
    squares = member @ np.square(residuals, out=residuals)
    varying &= squares.sum(axis=0) > 0
    intercepts = means - covariate_means @ slopes
    grand = (counts * intercepts).sum(axis=0) / max(len(site), 1)
    sd = np.sqrt(squares[:, varying].sum(axis=0) / max(len(site), 1))
    location, variance = (intercepts - grand)[:, varying] / sd, squares[:, varying] / (counts - 1) / sd**2
    return _Estimates(sites, counts, np.vstack([grand, slopes]), varying, sd, location, variance)


def prior_sums(values: np.ndarray, site: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Give (5, site, 1): the number of features, and the sums and sums of squares of their locations and variances."""
    found = _estimate(values, site, covariates)
    parts = [np.ones_like(found.location), found.location, found.location**2, found.variance, found.variance**2]
    return np.array([part.sum(axis=1, keepdims=True) for part in parts])


def fit_combat(values: np.ndarray, site: np.ndarray, covariates: np.ndarray, sums: np.ndarray, *, sites: int) -> ComBat:
    """Fit training subjects. Features that are constant in a site, and sites of one scan, are left untouched."""
    found = _estimate(values, site, covariates)
    location, variance = _posterior(found, sums)
    shift, stretch = np.zeros((sites, values.shape[1])), np.ones((sites, values.shape[1]))
    fitted = np.ix_(found.sites, found.varying)
    shift[fitted], stretch[fitted] = location * found.sd, np.sqrt(np.maximum(variance, 1e-12))
    return ComBat(found.expected, shift, stretch)


def _posterior(found: _Estimates, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Iterate the normal posterior mean of each location and the inverse-gamma one of each variance."""
    features, n = sums[0], found.counts
    if not found.location.size or features.min() < 2:
        return found.location, found.variance
    centre, mean = sums[1] / features, sums[3] / features
    tau2 = np.maximum(sums[2] - features * centre**2, 0) / (features - 1)
    spread = np.maximum((sums[4] - features * mean**2) / (features - 1), 1e-12)
    a, b = 2 + mean**2 / spread, mean + mean**3 / spread
    variance = found.variance
    for _ in range(100):
        location = (n * tau2 * found.location + variance * centre) / np.maximum(n * tau2 + variance, 1e-300)
        squares = (n - 1) * found.variance + n * (found.location - location) ** 2
        previous, variance = variance, (squares / 2 + b) / (n / 2 + a - 1)
        if np.abs(variance - previous).max() < 1e-9:
            break
    return location, variance
