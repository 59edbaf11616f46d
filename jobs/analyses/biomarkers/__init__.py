"""The ``biomarkers`` analysis: classifying by each subject's densities of measures, without registration."""

from neurocohort.jobs.analyses.biomarkers.settings import Biomarkers

__all__ = ["Biomarkers"]
