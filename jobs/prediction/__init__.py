"""Scoring new people with a saved model, and validating it on them."""
