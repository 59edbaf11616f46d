"""The exports, summary and figures of `regress`."""
