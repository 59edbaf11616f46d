"""Ranking scans by how far their quality falls short of the others'. It never sees a group."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

FLAGGED_FROM = 4.0
FEWEST_TO_FLAG = 3  # Two scans lie equally far from their median.
OWN_MEDIAN_FROM = 5  # scans at a site


class Scale(NamedTuple):
    worse: int  # 1 if more is worse, -1 if less is
    least_spread: float  # so that a very even cohort flags no trifle
    log_of_plus: float | None = None
    is_of_the_brain: bool = False  # an illness may change it, so the groups are not expected to be alike

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.worse * (
            values if self.log_of_plus is None else np.log(np.maximum(values + self.log_of_plus, 1e-9))
        )


SCALES = {
    "motion": Scale(1, 0.2, 0.3),
    "dropout_slices": Scale(1, 0.3, 5),
    "snr": Scale(-1, 0.1, 0),
    "tensor_residual": Scale(1, 0.1, 0.005),
    "gradient_fit": Scale(-1, 0.01),
    "brain_volume": Scale(-1, 0.08, 0),
    "coverage": Scale(-1, 0.015),
    "template_correlation": Scale(-1, 0.02),
    "map_coverage": Scale(-1, 0.01),
    "cohort_correlation": Scale(-1, 0.04, is_of_the_brain=True),
    "cohort_distance": Scale(1, 0.25, 0.01, is_of_the_brain=True),
    "features_present": Scale(-1, 0.125),
    "feature_distance": Scale(1, 0.3, 0.01, is_of_the_brain=True),
}


def robust_z_scores(measures: Mapping[str, np.ndarray], site: np.ndarray) -> np.ndarray:
    """Give (subject, measure): robust SDs by which each is worse than the median of its site. 0 where it is unknown."""
    found = np.zeros((len(site), len(measures)))
    for column, (name, values) in zip(found.T, measures.items(), strict=True):
        known = np.isfinite(values)
        scaled, own_site = SCALES[name].of(values[known]), site[known]
        off = scaled - np.median(scaled)
        for code in np.flatnonzero(np.bincount(own_site) >= OWN_MEDIAN_FROM):
            off[own_site == code] -= np.median(off[own_site == code])
        column[known] = off / max(1.4826 * np.median(np.abs(off)), SCALES[name].least_spread)
    return found


def group_p_values(measures: Mapping[str, np.ndarray], patient: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Compare the groups' ranks within sites (van Elteren), and correct for the number of measures (Bonferroni)."""
    from scipy.stats import norm, rankdata

    found = []
    for values in measures.values():
        total = variance = 0.0
        for own in np.isfinite(values) & (site == np.unique(site)[:, None]):
            if (count := own.sum()) > 1:
                ranks, group = rankdata(values[own]) / (count + 1) - 0.5, patient[own] - patient[own].mean()
                total, variance = total + ranks @ group, variance + ranks @ ranks * (group @ group) / (count - 1)
        found.append(2 * norm.sf(abs(total) / np.sqrt(variance)) if variance > 1e-12 else 1.0)
    return np.minimum(np.multiply(found, len(found)), 1)
