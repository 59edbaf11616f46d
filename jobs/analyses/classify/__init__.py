"""The exports, summary and figures of `classify`."""
