"""Grids, registration, templates and masks."""
