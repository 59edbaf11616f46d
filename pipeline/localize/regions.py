"""Regions as numbered voxels: LDA on their means, and their names in an atlas."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.localize.training import Training, cross_validated_error

MOST_FOR_LDA = 10
_MOST_NAMES, _LEAST_PROPORTION = 3, 0.05


def gram_of_means(means: np.ndarray) -> np.ndarray:
    centred = means - means.mean(axis=0)
    return centred @ centred.T


class RegionModel(NamedTuple):
    """LDA on the means of regions that all subjects helped to choose."""

    weight: np.ndarray  # (region,), per SD of the adjusted mean, with a peak of 1
    apparent_error: float


def classify_by_regions(
    means: np.ndarray, subjects: Subjects, held_out: np.ndarray, *, out_of_fold: bool = False
) -> RegionModel:
    gram, everyone = gram_of_means(means), Training(subjects, np.arange(len(means)))
    weight = everyone.fit(gram, MOST_FOR_LDA).dual @ means * adjusted(means, subjects).std(axis=0)
    (error,) = cross_validated_error([gram], subjects, held_out, MOST_FOR_LDA, out_of_fold=out_of_fold)
    return RegionModel(weight / (np.abs(weight).max(initial=0) or 1), float(error))


def adjusted(means: np.ndarray, subjects: Subjects) -> np.ndarray:
    """Regress the confounds out of (subject, region), without the groups, and keep the overall level."""
    basis, fitted = subjects.confounds.regression(np.arange(len(means)))
    return means - basis @ (fitted.T @ means) + means.mean(axis=0)


def name_label(label: int, names: Mapping[int, str]) -> str:
    return names.get(label, f"label {label}") if label else ""


def name_region(labels: np.ndarray, names: Mapping[int, str]) -> str:
    """Name the atlas labels that cover most of a region, given the label at each of its voxels; 0 is none."""
    found, counts = np.unique(labels[labels != 0], return_counts=True)
    ranked = [(int(found[i]), counts[i] / len(labels)) for i in np.argsort(-counts, kind="stable")[:_MOST_NAMES]]
    parts = [
        f"{name_label(label, names)} ({proportion:.0%})"
        for label, proportion in ranked
        if proportion >= _LEAST_PROPORTION
    ]
    return "; ".join(parts) or (f"no region covers {_LEAST_PROPORTION:.0%} of it" if ranked else "outside every region")
