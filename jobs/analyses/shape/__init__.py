"""The exports, summaries and figures of `shape` and `asymmetry`."""
