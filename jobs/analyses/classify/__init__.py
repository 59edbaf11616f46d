"""The exports, summary, figures and saved model of `classify`."""
