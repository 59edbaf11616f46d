"""The stages of a run. Each is keyed by its inputs and settings, and does only what is missing."""
