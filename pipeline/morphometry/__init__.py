"""Surfaces of labelled structures, their correspondence, and the statistics of their shapes."""
