"""The ``shape`` and ``asymmetry`` analyses, of labelled structures or of landmarks."""

from neurocohort.jobs.analyses.shape.settings import Asymmetry, Shape

__all__ = ["Asymmetry", "Shape"]
