"""The ``classify`` analysis: cross-validated PCA/LDA, its permutation test, its controls and its final model."""

from neurocohort.jobs.analyses.classify.settings import Classify

__all__ = ["Classify"]
