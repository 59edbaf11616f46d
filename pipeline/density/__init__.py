"""Biomarkers without registration, after Rathi et al. (2010): densities, their selection, and three classifiers."""
